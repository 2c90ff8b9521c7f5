"""VQLLE and QLLE beside scikit-learn, and what the clock's precision costs QLLE."""

import warnings
from itertools import chain
from typing import Any

import numpy as np
from measure import Peak, alone, overlap, table, timed
from sklearn.datasets import load_digits
from sklearn.manifold import trustworthiness

from qgnn.baselines import locally_linear_embedding
from qgnn.data import make_points
from qgnn.nn import QLLE, VQLLE

METHODS = {
    "vqe": lambda x: VQLLE(x, design="vqe", seed=0).fit()().numpy(force=True),
    "end-to-end": lambda x: VQLLE(x, design="end-to-end", seed=0).fit()().numpy(force=True),
    "QLLE": lambda x: QLLE()(x).numpy(),
}


def points_of(name: str, size: int) -> np.ndarray:
    if name != "digits":
        return make_points(name, size).x.numpy()
    # Pixel distances tie often, and each method would settle the ties in its own way.
    pixels = load_digits().data
    return pixels + np.random.RandomState(0).uniform(0, 1e-4, pixels.shape)


def measure(name: str, size: int, method: str) -> tuple[Any, ...]:
    points, peak = points_of(name, size), Peak()
    found, ours = timed(lambda: METHODS[method](points))
    memory, (exact, theirs) = peak.total, timed(lambda: locally_linear_embedding(points))
    # Trustworthiness compares all pairs, so it takes a sample of a large set.
    some = slice(2000)
    trust = " / ".join(
        f"{trustworthiness(points[some], embedding[some]):.3f}" for embedding in (found, exact)
    )
    return name, len(points), method, overlap(found, exact), trust, ours, ours / theirs, memory


def with_clock(qubits: int) -> tuple[Any, ...]:
    points = make_points("s_curve", 32).x
    with warnings.catch_warnings(action="ignore"):
        found = QLLE(2, 8, clock_qubits=qubits)(points).numpy()
    return qubits, overlap(found, locally_linear_embedding(points, 2, 8))


def searches(size: int, neighbors: int) -> tuple[Any, ...]:
    result = QLLE(2, neighbors).run(make_points("s_curve", size).x)
    return size, neighbors, result.oracle_calls, size * (size - 1), *result.clock_qubits.values()


if __name__ == "__main__":
    sets = [("s_curve", 256), ("swiss_roll", 256), ("swiss_roll", 1000), ("digits", 0)]
    header = "points", "N", "method", "overlap", "trustworthiness / scikit-learn's", "s"
    rows = (alone(measure, *point_set, method) for point_set in sets for method in METHODS)
    large = (alone(measure, "swiss_roll", n, m) for n in (3000, 10_000) for m in list(METHODS)[:2])
    rows = chain(rows, large)
    table("Ten neighbours", (*header, "× scikit-learn", "peak GB"), rows)
    header = "clock qubits", "overlap"
    table("QLLE on 32 points of the S-curve", header, map(with_clock, range(8, 29, 4)))
    header = "N", "neighbours", "oracle calls", "brute force", "weights' clock", "PCA's clock"
    table("QLLE's searches", header, map(searches, (32, 128, 1024), (8, 10, 10)))
