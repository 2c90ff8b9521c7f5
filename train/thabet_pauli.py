"""Table 1 and Figs. 2 and 3 of Thabet and Hullo: how many Pauli terms a Laplacian needs."""

import argparse

import networkx as nx
import numpy as np
from report import band, panels, save

from qgnn.data import planted_communities
from qgnn.operators import PauliSum, laplacian, pauli_decompose

THRESHOLDS = (0.1, 0.13, 0.2)
# The paper's approximation levels at those thresholds, by p_out.
TABLE_1 = {
    0.01: (0.84, 0.70, 0.59),
    0.02: (0.84, 0.68, 0.57),
    0.03: (0.82, 0.66, 0.55),
    0.04: (0.80, 0.64, 0.54),
    0.05: (0.79, 0.63, 0.53),
    0.06: (0.80, 0.62, 0.52),
    0.07: (0.80, 0.61, 0.52),
    0.08: (0.79, 0.61, 0.50),
    0.09: (0.82, 0.59, 0.51),
    0.1: (0.79, 0.61, 0.50),
    0.15: (0.81, 0.63, 0.50),
    0.2: (0.85, 0.64, 0.52),
}


def random_terms(num_nodes: int, density: float, seed: int) -> PauliSum:
    return pauli_decompose(laplacian(nx.gnp_random_graph(num_nodes, density, seed)))


def planted_terms(p_out: float, seed: int) -> PauliSum:
    """The terms depend on the order of the nodes, and the paper lists one community first."""
    graph = planted_communities(p_out=p_out, seed=seed)
    order = graph.y.argsort(stable=True).numpy()
    return pauli_decompose(laplacian(graph)[order][:, order])


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seeds", type=int, default=9)
seeds = range(parser.parse_args().seeds)

print(f"Approximation level at thresholds {THRESHOLDS}: qgnn (paper), seeds 0 to {seeds[-1]}")
misses = []
for p_out, published in TABLE_1.items():
    sums = [planted_terms(p_out, seed) for seed in seeds]
    levels = [np.mean([terms.approximation_level(t) for terms in sums]) for t in THRESHOLDS]
    misses += list(abs(np.subtract(levels, published)))
    print(f"p_out {p_out:<5}", *map("  {:.2f} ({:.2f})".format, levels, published))
print(f"Difference from the paper: mean {np.mean(misses):.3f}, largest {max(misses):.3f}")

figure, (by_size, by_density, cumulative) = panels(1, 3)
sizes, densities = [4, 8, 16, 32, 64, 128], np.linspace(0.05, 1, 20).tolist()
for density in (0.1, 0.5, 0.9):
    counts = [[len(random_terms(n, density, s)) for s in seeds] for n in sizes]
    band(by_size, sizes, counts, f"density {density}")
for size in (16, 32, 64):
    counts = [[len(random_terms(size, p, s)) for s in seeds] for p in densities]
    band(by_density, densities, counts, f"{size} nodes")
by_size.set(xlabel="nodes", ylabel="Pauli terms", xscale="log", yscale="log", title="Fig. 2")
by_density.set(xlabel="density", ylabel="Pauli terms", title="Fig. 2")
by_size.legend()
by_density.legend()

weights = np.sort(abs(random_terms(64, 0.5, 0).coeffs))[::-1]
kept = weights.cumsum() / weights.sum()
cumulative.plot(np.linspace(0, 1, len(kept)), kept)
cumulative.set(xlabel="share of terms, largest first", ylabel="share of Σ|h|", title="Fig. 3")
print(f"The larger half of the terms holds {kept[len(kept) // 2]:.0%} of Σ|h| (paper: 80%)")
save(figure, "thabet_pauli")
