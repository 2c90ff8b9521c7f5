"""The rules that make one graph of what a file lists."""

from dataclasses import replace

import numpy as np

from qgnn.data._read.listing import Listing

REPEATS = {"sum": np.add, "max": np.maximum, "min": np.minimum}
NEGATIVE = ("keep", "absolute", "drop")


def settle_signs(listing: Listing, negative: str) -> Listing:
    if listing.weights is None or not (listing.weights < 0).any():
        return listing
    done = {"keep": "kept", "absolute": "made positive", "drop": "left out"}[negative]
    listing.notes.append(f"{(listing.weights < 0).sum():,} negative entries {done}")
    if negative == "drop":
        listing.pick_edges(listing.weights >= 0)
    elif negative == "absolute":
        listing.weights = abs(listing.weights)
    return listing


def resolve(listing: Listing, directed: bool | None, repeats: str) -> Listing:
    """Merge repeated edges and settle the direction. An undirected edge is listed both ways."""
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
    has_reverse = (keys[places] == mirror_keys) & (sources != targets)
    mirrored = has_reverse & (values[places] == values)
    if directed is None:
        directed = listing.directed
    if directed is None:
        directed = bool(has_reverse.any() and not (mirrored | (sources == targets)).all())
        if directed:
            notes.append("directed since only some edges are listed both ways")
    if not directed:
        added = ~mirrored & (sources != targets)
        repeated += int((has_reverse & ~mirrored).sum()) // 2
        keys, values = _merged(
            np.append(keys, mirror_keys[added]), np.append(values, values[added]), merge
        )
    if repeated:
        notes.append(
            f"{repeated:,} repeated edge(s) "
            + (f"merged by {repeats}" if weighted else "counted once")
        )
    edges = np.stack(np.divmod(keys, size))
    weights = values if weighted else None
    return replace(listing, edges=edges, weights=weights, directed=directed, notes=notes)


def _merged(keys: np.ndarray, values: np.ndarray, merge: np.ufunc) -> tuple[np.ndarray, np.ndarray]:
    if not len(keys):
        return keys, values
    order = keys.argsort()
    keys = keys[order]
    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    return keys[starts], merge.reduceat(values[order], starts)
