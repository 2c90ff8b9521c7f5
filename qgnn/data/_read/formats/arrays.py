"""Find a graph, features, classes and splits among named arrays, as the benchmarks store them."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse as sp

from qgnn._support.memory import require_memory
from qgnn._support.messages import Message
from qgnn._support.warnings import warn
from qgnn.data._read.listing import Listing, from_matrix, numbered_names
from qgnn.data._read.source import Source
from qgnn.data._read.targets import encode_labels
from qgnn.data._read.text import AS_POINTS, composed, left_out, listed
from qgnn.data._read.titles import key_of

# Dense or sparse, and None for what only a pickle could load.
Arrays: TypeAlias = dict[str, Any]

_EDGES = ("edgeindex", "edges", "edgelist")
_MATRICES = ("adjacency", "adj", "adjmatrix", "a", "network", "net", "graph", "w")
_FEATURES = (
    *("x", "points", "nodefeatures", "nodefeat", "features", "feat", "fea"),
    *("attr", "attrmatrix", "attributes"),
)
_LABELS = ("y", "nodelabels", "nodelabel", "labels", "label", "gnd", "group", "target")
_STAGES = {"train": ("train",), "val": ("val", "valid"), "test": ("test",)}


class NamedArrays:
    """The arrays of a file, with a record of which ones have been used."""

    def __init__(self, arrays: Arrays, source: Source) -> None:
        self._left, self._source, self.taken = dict(arrays), source, list[str]()
        wanted = tuple(key_of(str(name)) for name in source.options.labels)
        names = {key_of(name.rpartition(".")[2]) for name in arrays}
        self.asked_labels = wanted if len(wanted) == 1 and wanted[0] in names else ()

    def take(self, *keys: str) -> Any:
        """Return the array with the earliest of these names, in any spelling, or None."""
        usable = [name for name, array in self._left.items() if array is not None]
        by_key = {key_of(name.rpartition(".")[2]): name for name in reversed(usable)}
        name = next((by_key[key] for key in keys if key in by_key), None)
        return None if name is None else self._pop(name)

    def main(self, keys: tuple[str, ...], what: str, is_square: bool) -> Any:
        """Return the array that is selected, or has a usual name, or is the only one that fits."""
        usable = {name: array for name, array in self._left.items() if array is not None}
        if name := self._source.selected(list(usable), "array"):
            return self._pop(name)
        if (named := self.take(*keys)) is not None:
            return named
        fitting = [
            name
            for name, array in usable.items()
            if len(usable) == 1
            or (
                array.ndim == 2
                and min(array.shape) > 1
                and (len(set(array.shape)) == 1 or not is_square)
            )
        ]
        if len(fitting) != 1:
            pickled = ""
            if len(usable) < len(self._left):
                pickled = " Some are objects or pickles, which are never loaded."
            raise ValueError(
                f"{self._source.name} holds the arrays {listed(list(self._left))}, and it is not "
                f"clear which is {what}.{pickled} "
                + (
                    Message("Pass `select={!r}`, or another.", fitting[0])
                    if fitting
                    else "Save plain arrays."
                )
            )
        return self._pop(fitting[0])

    def per_node(self, keys: tuple[str, ...], size: int) -> np.ndarray | None:
        """Return a dense array with one row for each node."""
        if (values := self.take(*keys)) is None:
            return None
        values = dense(values, self._source.name)
        values = values.T if values.ndim == 2 and len(values) != size else np.atleast_1d(values)
        if len(values) != size:
            raise ValueError(
                f"{self._source.name}: {self.taken[-1]} must have one row for each of the "
                f"{size:,} nodes. Save it in that shape."
            )
        return values

    def classes(self, size: int) -> dict[str, Any]:
        values = self.per_node(self.asked_labels or _LABELS, size)
        if values is not None and (gaps := self._source.options.gaps):
            values = _with_gaps(values, gaps)
        if values is not None and self._are_targets(values):
            name, is_single = self.taken[-1], values.size == size
            if np.isinf(values).any():
                raise ValueError(
                    f"{self._source.name}: {name} has infinite values. "
                    "Write NaN for a missing value."
                )
            names = [name] if is_single else [f"{name}_{n + 1}" for n in range(values[0].size)]
            values = values if values.dtype.kind == "f" else values.astype(np.float32)
            return {"y": values.ravel() if is_single else values, "target_names": names}
        if values is None or (self.taken[-1] == "y" and _stays_as_it_is(values)):
            # As in PyG, y is whatever is to be predicted, and its numbers stay as they are.
            is_plain = values is not None and values.ndim == 1 and values.dtype.kind in "iu"
            if values is None or not is_plain or not 0 <= values.max() < size:
                return {} if values is None else {"y": values}
            return {"y": values, "class_names": self._class_names(range(values.max() + 1))}
        if values.ndim == 2 and values.shape[1] > 1 and np.isin(values.sum(1), (0, 1)).all():
            values = np.where(values.any(1), values.argmax(1), np.nan)
        if values.size != size:
            if self.asked_labels:
                raise ValueError(
                    f"{self._source.name}: {self.taken[-1]} holds neither a class nor yes-or-no "
                    "labels for each node. Save it as y to have it read as it is."
                )
            # Such as each node's probabilities of the classes.
            self._left[self.taken.pop()] = None
            return {}
        texts = [composed(str(value)).removesuffix(".0") for value in values.ravel().tolist()]
        y, names = encode_labels(
            ["" if text == "-1" else text for text in texts] if "0" in texts else texts
        )
        return {"y": y, "class_names": self._class_names(names)}

    def masks(self, size: int) -> tuple[dict[str, Any], list[str]]:
        """Splits are masks, rows or columns of masks, or the nodes' numbers."""
        masks, count, split = dict[str, Any](), 1, self._source.options.split
        indices: list[np.ndarray] = []
        for stage, words in _STAGES.items():
            forms = ("{}mask", "{}masks", "{}idx", "idx{}", "{}index")
            values = self.take(*(form.format(word) for word in words for form in forms))
            if values is None:
                continue
            values = np.atleast_2d(values)
            is_upright = values.shape[1] != size and (len(values) == size or values.shape[1] == 1)
            values = values.T if is_upright else values
            count = len(values)
            if not 0 <= split < count:
                raise ValueError(
                    f"{self._source.name} has {count} split(s). Pass a split from 0 to {count - 1}."
                )
            is_mask = values.shape[1] == size and np.isin(values, (0, 1)).all()
            if not (is_mask or (values.dtype.kind in "iu" and np.isin(values, range(size)).all())):
                raise ValueError(
                    f"{self._source.name}: {self.taken[-1]} is neither a mask nor a list of node "
                    "indices from 0. Save it as one of those."
                )
            mask = values[split] != 0 if is_mask else np.isin(range(size), values[split])
            masks[f"{stage}_mask"] = mask
            if not is_mask:
                indices.append(values.ravel())
        if indices:
            self.warn_if_counted_from_one(np.concatenate(indices), "the splits")
        masks |= {"num_splits": count} if count > 1 else {}
        return masks, [f"split {split} of 0 to {count - 1} taken"] if count > 1 else []

    def warn_if_counted_from_one(self, indices: np.ndarray, what: str) -> None:
        if self._source.ends_in(".mat") and indices.size and indices.min() > 0:
            warn(
                f"{self._source.name}: the nodes of {what} are counted from 0, though 0 does not "
                "occur. If they count from 1, as in MATLAB, subtract 1 from them."
            )

    @property
    def notes(self) -> list[str]:
        return left_out("array", list(self._left))

    def _are_targets(self, values: np.ndarray) -> bool:
        """Rows that sum to 1 under another name than y are classes, one-hot or soft."""
        if values.ndim == 2 and self.taken[-1] != "y" and np.isin(values, (0, 1)).all():
            # Some node has several labels.
            return bool((values.sum(1) > 1).any())
        if values.dtype.kind != "f" or not (np.isfinite(values) & (values != values.round())).any():
            return False
        return (
            self.taken[-1] == "y" or values.size == len(values) or not np.allclose(values.sum(1), 1)
        )

    def _pop(self, name: str) -> Any:
        self.taken.append(name)
        return self._left.pop(name)

    def _class_names(self, codes: Any) -> list[str]:
        names, codes = self._left.get("class_names"), list(map(str, codes))
        if names is None or not set(codes) <= set(map(str, range(names.size))):
            return codes
        return _texts(self._pop("class_names").ravel()[list(map(int, codes))])


def _stays_as_it_is(y: np.ndarray) -> bool:
    """Whole numbers are classes, of which -1 is a missing one unless 1 is the only other."""
    are_signs = y.dtype.kind == "i" and y.ndim == 1 and np.unique(y).tolist() == [-1, 1]
    return y.dtype.kind in "biuf" and not are_signs


def _with_gaps(values: np.ndarray, gaps: list[str]) -> np.ndarray:
    if values.dtype.kind not in "biuf":
        return np.where(np.isin(values.astype(str), gaps), "", values)
    is_gap = np.isin(values, pd.to_numeric(gaps, errors="coerce").astype(float))
    return np.where(is_gap, np.nan, values) if is_gap.any() else values


def _texts(values: np.ndarray) -> list[str]:
    return [composed(text) for text in values.astype(str).ravel().tolist()]


def dense(values: Any, name: str) -> np.ndarray:
    if not sp.issparse(values):
        return np.asarray(values)
    rows, columns = values.shape
    what = f"{name}, with {rows:,} rows of {columns:,} values,"
    require_memory((values.dtype.itemsize + 5) * rows * columns, what, "Save fewer columns")
    return values.toarray()


def points_of(arrays: Arrays, source: Source) -> tuple[np.ndarray, dict[str, Any], NamedArrays]:
    stored = NamedArrays(arrays, source)
    values = dense(stored.main(_FEATURES, "the points", is_square=False), source.name)
    values = values[:, None] if values.ndim == 1 else values
    return values, stored.classes(len(np.atleast_1d(values))), stored


def graph_of(arrays: Arrays, source: Source) -> Listing:
    stored = NamedArrays(arrays, source)
    array = stored.main((*_EDGES, *_MATRICES), "the graph", is_square=True)
    is_listed = key_of(stored.taken[0]) in _EDGES or len(set(array.shape)) > 1
    if is_listed and not sp.issparse(array) and 2 in array.shape:
        listing = _from_edges(array, stored, arrays, source.name)
    elif array.ndim == 2 and array.dtype.kind in "biufc":
        listing = from_matrix(sp.coo_array(array), source.name)
    else:
        raise ValueError(
            f"{source.name}: {stored.taken[0]} is not a matrix of numbers. Save it as one."
        )
    size = len(listing.names)
    if (names := stored.per_node(("nodenames",), size)) is not None:
        listing.names = _texts(names)
    if (x := stored.per_node(_FEATURES, size)) is not None:
        listing.fields["x"] = x
    masks, notes = stored.masks(size)
    listing.fields |= stored.classes(size) | masks
    listing.has_asked_labels = bool(stored.asked_labels)
    listing.notes += notes + stored.notes
    listing.read_as = f" ({listed(stored.taken)})"
    return listing


def _from_edges(array: np.ndarray, stored: NamedArrays, arrays: Arrays, name: str) -> Listing:
    key = stored.taken[0]
    edges = array if len(array) == 2 and (key != "edges" or array.shape[-1] != 2) else array.T
    weights = stored.take("edgeweight", "edgeweights", "weights")
    weights = None if weights is None else weights.astype(float).reshape(-1)
    if key_of(key) in _EDGES and edges.dtype.kind == "f" and (edges % 1 == 0).all():
        # MATLAB stores every number as a float.
        edges = edges.clip(max=2**53).astype(np.int64)
    whole = edges.ndim == 2 and edges.dtype.kind in "iu" and edges.min(initial=0) >= 0
    if not (
        whole and (weights is None or np.isfinite(weights).sum() == weights.size == edges.shape[1])
    ):
        raise ValueError(
            f"{name}: {key} must hold node numbers from 0 as [2, E] or [E, 2], with one finite "
            "weight each, if any. Or " + AS_POINTS + "."
        )
    stored.warn_if_counted_from_one(edges, key)
    of_nodes = (*_FEATURES, *_LABELS, "nodenames")
    stated = [
        array.shape[0] for k, array in arrays.items() if key_of(k) in of_nodes and np.ndim(array)
    ]
    count = stored.take("numnodes")
    size = max(
        int(edges.max()) + 1 if edges.size else 0,
        0 if count is None else int(count.item()),
        *stated,
    )
    listing = Listing(numbered_names(size, name), edges.astype(np.int64), weights, None)
    if key == "edge_index":
        # As in PyG, each column is a directed edge.
        listing.directed = not listing.is_symmetric
    return listing
