"""Which of a model's arguments come from its data."""

import inspect
from collections.abc import Sequence
from pydoc import locate
from typing import Any

from qgnn.cli._configs import class_path, given_value
from qgnn.data._targets import CLASSIFICATION, EDGE, REGRESSION

_OUTPUTS = {CLASSIFICATION: "num_classes", REGRESSION: "num_targets", None: "num_outputs"}
_LINKS = {
    "network.in_channels": "num_features",
    "num_classes": "num_classes",
    "embedding.graph": "data",
    "embedding.points": "data.x",
    "solver.graph": "data",
    "solver.matrix": "data",
    "solver.points": "data.x",
}


def links_of(configs: Sequence[dict[str, Any]], flags: Sequence[str]) -> dict[str, str]:
    """Map each model argument that comes from the data to the DataModule's attribute for it."""
    model = _class_of(configs, flags, "model")
    links = dict(_LINKS)
    # For pairs the network gives embeddings, whose width is the user's choice.
    if getattr(model, "_of", None) != EDGE:
        links["network.out_channels"] = _OUTPUTS[getattr(model, "_task", CLASSIFICATION)]
    edge_dim = _arguments(_class_of(configs, flags, "model.network")).get("edge_dim")
    is_required = edge_dim is not None and edge_dim.default is edge_dim.empty
    if is_required and given_value(configs, flags, "model.network.edge_dim") is None:
        links["network.edge_dim"] = "num_edge_features"
    # The parser rejects a link into an argument that the model's class does not have.
    return {key: name for key, name in links.items() if key.partition(".")[0] in _arguments(model)}


def _class_of(configs: Sequence[dict[str, Any]], flags: Sequence[str], key: str) -> Any:
    path = class_path(configs, flags, key)
    homes = [""] if "." in path else ["qgnn.training.", "qgnn.nn.", "qgnn.baselines."]
    return next((kind for home in homes if isinstance(kind := locate(home + path), type)), None)


def _arguments(kind: type | None) -> dict[str, inspect.Parameter]:
    return dict(inspect.signature(kind).parameters) if kind else {}
