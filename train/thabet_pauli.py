"""Reproduce Table 1 and Figs. 2 to 4 of Thabet and Hullo: the Pauli terms of a Laplacian.

A threshold drops the terms whose coefficient h is smaller than it. The approximation level is the
fraction of Σ|h| that remains. It depends on how the nodes are numbered, which the paper does not
state, so Table 1 is computed for two numberings.
"""

import argparse

import networkx as nx
import numpy as np
from report import band, mean_and_deviation, panels, save, spread

from qgnn.data import planted_communities
from qgnn.operators import PauliSum, laplacian, pauli_decompose

THRESHOLDS = (0.1, 0.13, 0.2, 0.5, 0.7)
# The paper's approximation levels at those thresholds, for each p_out.
TABLE_1 = {
    0.01: (0.84, 0.70, 0.59, 0.43, 0.32),
    0.02: (0.84, 0.68, 0.57, 0.42, 0.31),
    0.03: (0.82, 0.66, 0.55, 0.41, 0.31),
    0.04: (0.80, 0.64, 0.54, 0.40, 0.29),
    0.05: (0.79, 0.63, 0.53, 0.40, 0.29),
    0.06: (0.80, 0.62, 0.52, 0.39, 0.29),
    0.07: (0.80, 0.61, 0.52, 0.38, 0.29),
    0.08: (0.79, 0.61, 0.50, 0.37, 0.28),
    0.09: (0.82, 0.59, 0.51, 0.37, 0.28),
    0.1: (0.79, 0.61, 0.50, 0.37, 0.27),
    0.15: (0.81, 0.63, 0.50, 0.37, 0.27),
    0.2: (0.85, 0.64, 0.52, 0.37, 0.28),
}


def random_terms(num_nodes: int, density: float, seed: int) -> PauliSum:
    return pauli_decompose(laplacian(nx.gnp_random_graph(num_nodes, density, seed)))


def planted_terms(p_out: float, seed: int, ordered: bool) -> PauliSum:
    graph = planted_communities(p_out=p_out, seed=seed)
    graph = graph.subgraph(graph.y.argsort(stable=True)) if ordered else graph
    return pauli_decompose(laplacian(graph))


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seeds", type=int, default=9)
seeds = range(parser.parse_args().seeds)

for numbering in ("by community", "at random"):
    print(
        f"Nodes numbered {numbering}. Mean approximation level over seeds 0 to {seeds[-1]} at the "
        f"thresholds {THRESHOLDS}, with the paper's in brackets:"
    )
    differences = []
    for p_out, published in TABLE_1.items():
        sums = [planted_terms(p_out, seed, numbering == "by community") for seed in seeds]
        levels = [np.mean([terms.approximation_level(t) for terms in sums]) for t in THRESHOLDS]
        differences += list(abs(np.subtract(levels, published)))
        print(f"p_out {p_out:<5}", *map("  {:.2f} ({:.2f})".format, levels, published))
    mean, largest = np.mean(differences), max(differences)
    print(f"Difference from the paper: mean {mean:.3f}, largest {largest:.3f}")

figure, ((by_size, by_density, cumulative), matrices) = panels(2, 3)
sizes, densities = [4, 8, 16, 32, 64, 128], np.linspace(0.05, 1, 20).tolist()
for density in (0.1, 0.5, 0.9):
    counts = [[len(random_terms(n, density, s)) for s in seeds] for n in sizes]
    band(by_size, sizes, counts, f"density {density}")
    exponent = np.polyfit(np.log(sizes[2:]), np.log(np.mean(counts, 1)[2:]), 1)[0]
    print(
        f"Density {density}: from 16 to 128 nodes the terms grow as N^{exponent:.2f}, to "
        f"{mean_and_deviation(counts[-1], '.0f')} for about {density * 128 * 127 / 2:.0f} edges"
    )
for size in (16, 32, 64):
    counts = [[len(random_terms(size, p, s)) for s in seeds] for p in densities]
    band(by_density, densities, counts, f"{size} nodes")
by_size.set(xlabel="nodes", ylabel="Pauli terms", xscale="log", yscale="log", title="Fig. 2")
by_density.set(xlabel="density", ylabel="Pauli terms", title="Fig. 2")
by_size.legend()
by_density.legend()

sums, halves = [random_terms(64, 0.5, seed) for seed in seeds], []
for terms in sums:
    magnitudes = np.sort(abs(terms.coeffs))[::-1]
    kept = magnitudes.cumsum() / magnitudes.sum()
    cumulative.plot(np.linspace(0, 1, len(kept)), kept, "C0", lw=0.5)
    halves.append(kept[len(kept) // 2])
cumulative.set(xlabel="fraction of terms, largest first", ylabel="fraction of Σ|h|", title="Fig. 3")
print(f"The larger half of the terms holds {spread(halves)} of Σ|h| (paper: 80%)")

operator = sums[0].to_qiskit()
largest_first, exact = np.argsort(-abs(operator.coeffs), kind="stable"), operator.to_matrix().real
for panel, fraction in zip(matrices, (1, 0.8, 0.5), strict=True):
    matrix = operator[largest_first[: round(fraction * len(operator))]].to_matrix().real
    error = np.linalg.norm(matrix - exact) / np.linalg.norm(exact)
    print(f"With {fraction:.0%} of the terms, the matrix is off by {error:.1%} in Frobenius norm")
    panel.imshow(matrix, vmin=-1.5, vmax=0.5)
    panel.set_title(f"Fig. 4: {fraction:.0%} of the terms")
save(figure, "thabet_pauli")
