"""Give new graphs the feature columns that a model was trained on, whatever their file held.

Columns are matched by name. One named ``property=kind`` is one-hot, and any other is a number.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Data

from qgnn._support.sparse import is_sparse
from qgnn.data._collections.molecules import symbol_of
from qgnn.data._read.columns import moments
from qgnn.data._read.text import listed

# Each matrix, the attribute that names its columns, and the checkpoint's entry for those.
_MATRICES = (
    ("x", "feature_names", "features"),
    ("edge_attr", "edge_feature_names", "edge_features"),
)


def learned(graphs: Sequence[Data], standardize: bool) -> dict[str, Any]:
    """Return the columns of these training graphs, the kinds among them, and their scales."""
    found: dict[str, Any] = {"kinds": sorted(kinds_in(graphs))}
    for key, names_key, entry in _MATRICES:
        having = [graph for graph in graphs if _names(graph, key, names_key)]
        if not having:
            continue
        found[entry] = _names(having[0], key, names_key)
        if standardize and len(values := torch.cat([_dense(graph[key]) for graph in having])):
            mean, spread = map(torch.from_numpy, moments(values.double().numpy(force=True)))
            # Kinds, yes-or-no columns and the codes for an Embedding stay as they are.
            stays = ((values == 0) | (values == 1)).all(0) | (not values.is_floating_point())
            if not stays.all():
                scales = mean.masked_fill(stays, 0), spread.masked_fill(stays, 1)
                found[f"{entry}_moments"] = [each.tolist() for each in scales]
    return found


def kinds_in(graphs: Sequence[Data]) -> set[str]:
    """Return the kinds of nodes and edges that occur. A rare element goes by its own symbol."""
    kinds = set()
    for key, names_key, _ in _MATRICES:
        by_names: dict[tuple[str, ...], list[Tensor]] = {}
        for graph in graphs:
            if names_key in graph and (names := _names(graph, key, names_key)):
                by_names.setdefault(tuple(names), []).append(_dense(graph[key]))
        for names_of, matrices in by_names.items():
            occurs = torch.cat(matrices).any(0).tolist()
            kinds |= {
                name for name, yes in zip(names_of, occurs, strict=True) if yes and "=" in name
            }
    if numbers := [graph.z for graph in graphs if "z" in graph and "smiles" in graph]:
        kinds |= {f"element={symbol_of(z)}" for z in torch.cat(numbers).unique().tolist()}
    return kinds - {"element=other"}


def aligned(graph: Data, known: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of ``graph`` that must change. None stands for one to remove."""
    changes: dict[str, Any] = {}
    for key, names_key, entry in _MATRICES:
        wanted, names, values = known.get(entry), _names(graph, key, names_key), graph.get(key)
        if wanted is None or names is None:
            continue
        if names != wanted and names_key in graph and not wanted[0].startswith("column "):
            if lacking := _lacking(names, wanted):
                # Only a network that takes the edges' features will miss them.
                if key == "x":
                    raise ValueError(
                        f"The model was trained on the features {listed(lacking)}, which these "
                        "graphs lack. Pass graphs of the kind that it was trained on."
                    )
                changes |= {key: None, names_key: None}
                continue
            # A kind that this file lacks reads the column of zeros at the end.
            places = {name: place for place, name in enumerate(names)}
            padded = torch.nn.functional.pad(_dense(values), (0, 1))
            values = padded[:, [places.get(name, -1) for name in wanted]]
            changes |= {key: values, names_key: wanted}
        if scales := known.get(f"{entry}_moments"):
            if (width := _dense(values).shape[1]) != len(wanted):
                raise ValueError(
                    f"The model was trained on {len(wanted)} columns of {key}, and these graphs "
                    f"have {width}. Give them the same ones."
                )
            mean, spread = torch.tensor(scales, dtype=torch.float64)
            changes[key] = ((_dense(values) - mean) / spread).to(values.dtype)
    return changes


def _lacking(names: list[str], wanted: list[str]) -> list[str]:
    present = {name.partition("=")[:2] for name in names}
    properties = dict.fromkeys(name.partition("=")[:2] for name in wanted)
    return [each[0] for each in properties if each not in present]


def _names(graph: Data, key: str, names_key: str) -> list[str] | None:
    """Columns without a name, such as those that a transform has appended, go by their order."""
    values = graph.get(key)
    if not isinstance(values, Tensor) or values.dim() > 2 or values.shape == (0,):
        return None
    width, names = values.shape[1] if values.dim() == 2 else 1, graph.get(names_key) or []
    if len(names) == width:
        return names
    names = names if len(names) < width else []
    return [*names, *(f"column {number + 1}" for number in range(width - len(names)))]


def _dense(values: Tensor) -> Tensor:
    values = values.to_dense() if is_sparse(values) else values
    return values if values.dim() == 2 else values[:, None]
