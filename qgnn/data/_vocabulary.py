"""Give new graphs the feature columns that a model was trained on, whatever their file held.

Columns are matched by name. A *kind* is one value of a categorical property, and has a one-hot
column named ``property=kind``, such as ``element=C``. Any other column holds a number.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from qgnn._support.caches import cached
from qgnn._support.messages import Message
from qgnn._support.sparse import as_dense
from qgnn.data._collections.collection import CODE
from qgnn.data._collections.molecules import symbol_of
from qgnn.data._read.columns import moments
from qgnn.data._read.table import is_number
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
            stays |= torch.tensor([name.endswith(CODE) for name in found[entry]])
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
            # In pieces, so that a large collection's features are not held twice.
            pieces = (matrices[n : n + 1000] for n in range(0, len(matrices), 1000))
            occurs = torch.stack([torch.cat(piece).any(0) for piece in pieces]).any(0).tolist()
            kinds |= {
                name for name, yes in zip(names_of, occurs, strict=True) if yes and "=" in name
            }
    if numbers := [graph.z for graph in graphs if "z" in graph and "smiles" in graph]:
        kinds |= {f"element={symbol_of(z)}" for z in {z for each in numbers for z in each.tolist()}}
    return kinds - {"element=other"}


def aligned(graph: Data, record: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of ``graph`` that must change. None stands for one to remove."""
    changes: dict[str, Any] = {}
    for key, names_key, entry in _MATRICES:
        wanted, names, values = record.get(entry), _names(graph, key, names_key), graph.get(key)
        if wanted is None or names is None:
            continue
        if names != wanted and names_key in graph and not wanted[0].startswith("column "):
            mixing, lacking = _mixing(tuple(names), tuple(wanted))
            if lacking and key == "x":
                raise ValueError(_missing_features_message(lacking, names))
            if lacking:
                # Only a network that takes the edges' features will miss them.
                changes |= {key: None, names_key: None}
                continue
            values = (_dense(values).double() @ mixing).to(values.dtype)
            changes |= {key: values, names_key: wanted}
        if scales := record.get(f"{entry}_moments"):
            if (width := _dense(values).shape[1]) != len(wanted):
                raise ValueError(
                    f"The model was trained on {len(wanted)} columns of {key}, and these graphs "
                    f"have {width}. Give them the same columns."
                )
            mean, spread = torch.tensor(scales, dtype=torch.float64)
            changes[key] = ((_dense(values) - mean) / spread).to(values.dtype)
    return changes


@cached(8)
def _mixing(names: tuple[str, ...], wanted: tuple[str, ...]) -> tuple[Tensor, list[str]]:
    """Return the matrix that maps columns to the ``wanted`` ones, and the missing properties."""
    matrix = np.zeros((len(names), len(wanted)))
    places, present = {name: place for place, name in enumerate(wanted)}, set()
    for row, name in enumerate(names):
        what, equals, kind = name.partition("=")
        present.add(what + equals)
        if name in places:
            matrix[row, places[name]] = 1
        elif what in places and is_number(kind):
            # These numbers happen to be whole here, and were read as kinds.
            matrix[row, places[what]] = float(kind)
            present.add(what)
    needed = dict.fromkeys("".join(name.partition("=")[:2]) for name in wanted)
    return torch.from_numpy(matrix), [name.rstrip("=") for name in needed if name not in present]


def _missing_features_message(lacking: list[str], names: list[str]) -> str:
    was_coded, is_coded = (any(name.endswith(CODE) for name in each) for each in (lacking, names))
    remedy = "Pass graphs of the kind that it was trained on"
    if was_coded != is_coded:
        remedy = Message("Read them with `one_hot={}`, as in training", is_coded)
    return (
        f"The model needs the features {listed(lacking)}, which these graphs lack. " + remedy + "."
    )


def _names(graph: Data, key: str, names_key: str) -> list[str] | None:
    """Return the columns' names. Unnamed ones, such as a transform appends, are numbered."""
    values = graph.get(key)
    if not isinstance(values, Tensor) or values.dim() > 2 or values.shape == (0,):
        return None
    width, names = values.shape[1] if values.dim() == 2 else 1, graph.get(names_key) or []
    if len(names) == width:
        return names
    names = names if len(names) < width else []
    return [*names, *(f"column {number + 1}" for number in range(width - len(names)))]


def _dense(values: Tensor) -> Tensor:
    values = as_dense(values)
    return values if values.dim() == 2 else values[:, None]
