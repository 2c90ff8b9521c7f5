"""Repeat Payne and Srouji's sweeps over density, layers, matrix type and size (Figs. 6 to 21).

Each trial finds the largest eigenvalue of a random graph from exact values, once with the paper's
circuit and once with qgnn's default. The error is the distance from a classical solver's result.
For a directed graph that is the true eigenvalue, not the eigenvalue of the symmetric part.
"""

import argparse
import time
import warnings

import networkx as nx
import numpy as np
from report import mean_and_deviation, panels, save

from qgnn.baselines import spectrum
from qgnn.nn import GraphVQE
from qgnn.operators import laplacian, pauli_decompose

MATRICES = {
    "A": lambda *draw: nx.to_numpy_array(nx.gnp_random_graph(*draw)),
    "L": lambda *draw: laplacian(nx.gnp_random_graph(*draw)),
    "directed A": lambda *draw: nx.to_numpy_array(nx.gnp_random_graph(*draw, directed=True)),
    "L in": lambda *draw: laplacian(nx.gnp_random_graph(*draw, directed=True), degree="in"),
    "L out": lambda *draw: laplacian(nx.gnp_random_graph(*draw, directed=True)),
}
# Each sweep has its values, and the settings in which it differs from USUAL.
SWEEPS = {
    "density": ([0.0, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0], {}),
    "layers": ([1, 2, 3, 4, 5, 7, 10, 15, 20], {"size": 4}),
    "matrix": (list(MATRICES), {}),
    "size": ([4, 5, 8, 9, 16, 32, 64], {}),
}
USUAL = {"size": 8, "density": 0.5, "layers": 3, "matrix": "A"}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seeds", type=int, default=5)
parser.add_argument("--steps", type=int, default=2000, help="steps of Nelder-Mead")
args = parser.parse_args()
warnings.filterwarnings("ignore", message=".* has not converged")


def trial(form: str, seed: int, size: int, density: float, layers: int, matrix: str) -> list[float]:
    """Return the error, the processor time in seconds, and the number of gates."""
    given, start = MATRICES[matrix](size, density, seed), time.process_time()
    options = {"ansatz": "paper", "layers": layers} if form == "paper" else {}
    solver = GraphVQE(given, 1, "largest", seed=seed, **options)
    found = solver.fit(args.steps if options else None, progress=False).eigenvalues.item()
    seconds, exact = time.process_time() - start, spectrum(given, 1, "largest")[0].item()
    # Complex eigenvalues come in conjugate pairs, and either one is correct.
    error = min(abs(found - exact), abs(found - exact.conjugate()))
    return [max(error, 1e-16), seconds, solver.resources().gates]


sizes = [4, 8, 16, 32, 64, 128, 256]
terms = [
    max(len(pauli_decompose(MATRICES["A"](size, 0.5, seed))) for seed in range(args.seeds))
    for size in sizes
]
exponent = np.polyfit(np.log(sizes), np.log(terms), 1)[0]
print(f"Most Pauli terms at {sizes} nodes: {terms}, which grows as N^{exponent:.2f}")

figure, axes = panels(2, 4)
print(f"Seeds 0 to {args.seeds - 1}: median error, seconds and gates, and then the mean error")
for column, (name, (values, held)) in zip(axes.T, SWEEPS.items(), strict=True):
    for form in ("paper", "default"):
        medians = []
        for value in values:
            trials = [trial(form, s, **USUAL | held | {name: value}) for s in range(args.seeds)]
            medians.append(np.median(trials, 0))
            print(
                f"{form:8} {name} {value:<11}",
                "{:.1e} {:6.2f} {:4.0f}  ".format(*medians[-1]),
                mean_and_deviation(np.transpose(trials)[0], ".1e"),
                flush=True,
            )
        for panel, series in zip(column, np.transpose(medians), strict=False):
            panel.plot(values, series, "o" if name == "matrix" else "o-", label=form)
    for panel, label in zip(column, ("error", "seconds"), strict=True):
        panel.set(xlabel=name, ylabel=label, yscale="log")
axes[0, 0].legend()
save(figure, "payne_sweeps")
