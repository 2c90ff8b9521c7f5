"""A graph as a file lists it, and the rules that make one graph of that."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from qgnn._memory import require_memory

REPEATS = {"sum": np.add, "max": np.maximum, "min": np.minimum}


@dataclass
class Listing:
    """``edges`` ``[2, E]`` indexes ``names``. ``directed`` is None where the file does not say."""

    names: list[str]
    edges: np.ndarray
    weights: np.ndarray | None
    directed: bool | None
    attributes: dict[str, dict[int, str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    arrays: dict[str, np.ndarray] = field(default_factory=dict)


def numbered_names(size: int, name: str, first: int = 0) -> list[str]:
    require_memory(200 * size, f"{name}, with {size:,} nodes,", "Check the size that it states")
    return [str(index) for index in range(first, first + size)]


def index_names(ends: np.ndarray) -> tuple[list[str], np.ndarray]:
    """Number the names in ``ends`` ``[E, 2]`` as they appear, or by value if all are integers."""
    codes, unique = pd.factorize(ends.ravel())
    names = unique.tolist()
    if all(name.isascii() and name.isdigit() and len(name) < 19 for name in names):
        order = unique.astype(np.int64).argsort(kind="stable")
        names, codes = unique[order].tolist(), order.argsort()[codes]
    return names, codes.reshape(-1, 2).T


def from_records(
    name: str,
    nodes: Sequence[tuple[str, dict[str, str]]],
    edges: Sequence[tuple[str, str, str | None, bool]],
    directed: bool,
) -> Listing:
    """Take nodes as (id, attributes) and edges as (source, target, weight, is directed).

    An edge may name a node that is not declared. Among arcs, an undirected edge goes both ways.
    """
    index: dict[str, int] = {}
    attributes: dict[str, dict[int, str]] = {}
    for node, own in nodes:
        for key, value in own.items():
            attributes.setdefault(key, {})[index.setdefault(node, len(index))] = value
        index.setdefault(node, len(index))
    directed = any(edge[3] for edge in edges) if edges else directed
    pairs, weights = [], []
    for source, target, weight, one_way in edges:
        pair = index.setdefault(source, len(index)), index.setdefault(target, len(index))
        both = directed and not one_way and source != target
        pairs += [pair, pair[::-1]] if both else [pair]
        weights += [_weight(weight, f"{name}: the edge from {source!r} to {target!r}")] * (1 + both)
    weighted = any(edge[2] is not None for edge in edges)
    ends = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
    return Listing(list(index), ends, np.array(weights) if weighted else None, directed, attributes)


def _weight(text: str | None, where: str) -> float:
    try:
        value = 1.0 if text is None else float(text.replace(",", "."))
    except ValueError:
        value = np.nan
    if not np.isfinite(value):
        raise ValueError(f"{where} has the weight {text!r}. Make it a finite number.")
    return value


def resolve(listing: Listing, directed: bool | None, repeats: str) -> Listing:
    """Merge repeated edges and settle the direction. An undirected edge comes out in both."""
    size, notes = len(listing.names), list(listing.notes)
    weighted, merge = listing.weights is not None, REPEATS[repeats]
    keys = listing.edges[0].astype(np.int64) * size + listing.edges[1]
    values = np.ones(len(keys)) if listing.weights is None else listing.weights
    merge = merge if weighted else np.maximum
    keys, values = _merged(keys, values, merge)
    repeated = listing.edges.shape[1] - len(keys)

    sources, targets = np.divmod(keys, size)
    mirror_keys = targets * size + sources
    by_mirror = mirror_keys.argsort()
    places = np.empty_like(keys)
    places[by_mirror] = np.searchsorted(keys, mirror_keys[by_mirror]).clip(max=len(keys) - 1)
    answered = (keys[places] == mirror_keys) & (sources != targets)
    mirrored = answered & (values[places] == values)
    if directed is None:
        directed = listing.directed
    if directed is None:
        directed = bool(answered.any() and not (mirrored | (sources == targets)).all())
        notes += ["directed since only some edges are listed both ways"] * directed
    if not directed:
        added = ~mirrored & (sources != targets)
        repeated += int((answered & ~mirrored).sum()) // 2
        keys, values = _merged(
            np.append(keys, mirror_keys[added]), np.append(values, values[added]), merge
        )
    if repeated:
        notes.append(
            f"{repeated:,} repeated edge(s) "
            + (f"merged by {repeats}" if weighted else "counted once")
        )
    edges = np.stack(np.divmod(keys, size))
    return Listing(
        listing.names,
        edges,
        values if weighted else None,
        directed,
        listing.attributes,
        notes,
        listing.arrays,
    )


def _merged(keys: np.ndarray, values: np.ndarray, merge: np.ufunc) -> tuple[np.ndarray, np.ndarray]:
    if not len(keys):
        return keys, values
    order = keys.argsort()
    keys = keys[order]
    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    return keys[starts], merge.reduceat(values[order], starts)
