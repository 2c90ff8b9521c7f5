"""The table that predict writes, in the names and units of the user's files."""

from typing import Any

import numpy as np

from qgnn.cli._output import label_column, numbered_columns
from qgnn.training import ClusteringTask, VariationalTask
from qgnn.training._columns import Columns, side_by_side, target_columns


def prediction_columns(model: Any, datamodule: Any, values: np.ndarray) -> Columns:
    data = getattr(datamodule, "data", None)
    if hasattr(datamodule, "_source") and data is None:
        columns: Columns = datamodule._source.identifiers(
            datamodule._described().get("targets") or ()
        )
    else:
        names = getattr(data, "node_names", None) or range(len(values))
        columns = {"graph" if data is None else "node": names}
    if isinstance(model, ClusteringTask):
        found: Columns = {"cluster": values.tolist()}
    elif isinstance(model, VariationalTask):
        found = numbered_columns("dim_", values)
    else:
        found = target_columns(model, datamodule, values)
    return side_by_side(columns, found, label_column(data))
