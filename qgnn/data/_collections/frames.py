"""Molecules that a program already holds: a list of SMILES, or a data frame."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from qgnn.data._collections import tables
from qgnn.data._collections.collection import Collection
from qgnn.data._read.source import Options
from qgnn.data._read.table import Table


def read(given: Any, smiles: str | int | None, options: Options) -> Collection:
    if isinstance(given, pd.DataFrame):
        frame, kind = _with_its_index(given), "data frame"
    else:
        frame, kind, smiles = pd.DataFrame({"smiles": _texts(given)}, dtype=object), "list", None
    if frame.empty:
        raise ValueError(f"The {kind} is empty. Pass at least one SMILES.")
    # As objects, single-precision numbers would get digits that they never had.
    texts = np.array([frame.iloc[:, n].astype(str) for n in range(frame.shape[1])], object).T
    texts[frame.isna().to_numpy()] = ""
    for place, (_, column) in enumerate(frame.items()):
        if options.decimal == "," and pd.api.types.is_float_dtype(column):
            texts[:, place] = [text.replace(".", ",") for text in texts[:, place]]
    cells = np.frompyfunc(str.strip, 1, 1)(texts)
    body = Table.numbered(f"The {kind}, counting rows as lines from 1", cells, ",")
    found = tables.molecules_in(body, [str(title) for title in frame.columns], smiles, f"a {kind}")
    found.name = f"The {kind}"
    return found


def _with_its_index(frame: pd.DataFrame) -> pd.DataFrame:
    """An index that has a name, or holds texts, may be the SMILES or the molecules' names."""
    if not any(frame.index.names) and pd.api.types.is_integer_dtype(frame.index):
        return frame
    columns = frame.reset_index(allow_duplicates=True)
    # It goes last, so that the columns keep their numbers.
    return columns.iloc[:, np.roll(np.arange(columns.shape[1]), -frame.index.nlevels)]


def _texts(given: Any) -> list[Any]:
    is_list = isinstance(given, Iterable) and not isinstance(given, bytes | dict | set)
    items = list(given) if is_list else [given]
    for item in items:
        if not isinstance(item, str) and not (is_list and pd.isna(item) is True):
            raise TypeError(
                "Molecules are read from a path, a list of SMILES or a pandas DataFrame, and not "
                f"from {type(item).__name__}. Convert them to one of those."
            )
    return items
