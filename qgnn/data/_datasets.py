"""Data sets by name."""

from functools import partial
from pathlib import Path
from typing import Any

from torch_geometric.data import Data

from qgnn._support.checks import check_choice, check_count
from qgnn._support.files import PathLike
from qgnn.data import _heterophilous
from qgnn.data._builtin import digits, karate
from qgnn.data._planetoid import planetoid
from qgnn.data._read.graph import read_graph
from qgnn.data._synthetic import planted_communities

_BUILT_IN = {
    "digits": digits,
    "karate": karate,
    "planted": partial(planted_communities, val_share=0.125),
}
_PLANETOID = {name.lower(): name for name in ("Cora", "CiteSeer", "PubMed")}
_NAMES = (*_BUILT_IN, *_PLANETOID, *_heterophilous.NAMES)


def load_dataset(name: str, root: PathLike | None = None, split: int = 0) -> Data:
    """Load a graph for node classification by its name.

    Args:
        name: The data set, in any letter case. ``"digits"``, ``"karate"`` and ``"planted"`` are
            built in. ``"cora"``, ``"citeseer"`` and ``"pubmed"`` are citation graphs with their
            public split. ``"texas"``, ``"wisconsin"``, ``"actor"`` and ``"minesweeper"`` are
            heterophilous, which means that neighbours often differ in class.
        root: The folder that holds ``Cora/raw`` and the like. The default is ``QGNN_DATA``, or else
            ``datasets/`` in a checkout, or else the user's cache. Missing files are downloaded to
            this folder, or to the user's cache if it is read-only.
        split: Which published split to use, counted from 0. The heterophilous graphs have ten
            splits, and the others have one.

    Returns:
        A PyG ``Data`` with features ``x`` ``[N, F]``, ``edge_index`` ``[2, E]``, classes ``y``
        ``[N]``, and the boolean masks ``train_mask``, ``val_mask`` and ``test_mask``.

    >>> load_dataset("karate").num_nodes
    34
    """
    key = str(name).lower()
    check_choice("The data set", key, _NAMES)
    check_count("split", split, 0)
    if key in _heterophilous.NAMES:
        return _heterophilous.heterophilous(key, root, split)
    if split:
        raise ValueError(f"{name} has only one split, number 0. Leave split unset.")
    return _BUILT_IN[key]() if key in _BUILT_IN else planetoid(_PLANETOID[key], root)  # type: ignore[operator]


def is_file(dataset: Any) -> bool:
    """Return whether ``dataset`` is a path, and not a data set's name or a mistyped one."""
    if isinstance(dataset, Data) or str(dataset).lower() in _NAMES:
        return False
    return Path(dataset).is_file() or not str(dataset).isidentifier()


def load_graph(dataset: str | Path | Data, root: str | None, **reading: Any) -> Data:
    """Return a copy of a ``Data``, a named data set, or the graph in a file."""
    given = {key: value for key, value in reading.items() if value is not None}
    if is_file(dataset):
        return read_graph(dataset, **given)
    split = given.pop("split", 0)
    if given:
        raise ValueError(
            f"The options {sorted(given)} apply to a graph file only. Omit them, or pass a file "
            f"as dataset."
        )
    if isinstance(dataset, Data):
        return _with_one_split(Data.from_dict(dataset.to_dict()), split)
    return load_dataset(str(dataset), root, split)


def _with_one_split(graph: Data, split: int) -> Data:
    """Keep one column of each mask, since PyG stores several splits as columns."""
    masks = [key for key in ("train_mask", "val_mask", "test_mask") if key in graph]
    several = [key for key in masks if graph[key].dim() == 2]
    count = min((graph[key].shape[1] for key in several), default=1)
    if split not in range(count):
        raise ValueError(f"The graph has {count} split(s). Pass a split from 0 to {count - 1}.")
    graph.update({key: graph[key][:, split] for key in several})
    return graph.update({"num_splits": count} if several else {})
