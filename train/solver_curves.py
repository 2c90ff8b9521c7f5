"""Plot the variational solvers' errors against the total shots, and against the ansatz's depth.

The solvers train on measured counts, without gate noise. Each error then compares the exact state
of the trained circuit with SciPy's or scikit-learn's result. Lines show medians over the seeds.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any

import networkx as nx
import numpy as np
from report import panels, save

from qgnn import baselines
from qgnn.backends import Simulator
from qgnn.baselines._subspaces import subspace_overlap
from qgnn.data import load_dataset, make_points
from qgnn.nn import VQLLE, GraphVQE, VariationalEigenmap

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seeds", type=int, default=10)
parser.add_argument("--quick", action="store_true", help="take two steps, and one point per curve")
args = parser.parse_args()
seeds, points = range(args.seeds), slice(1 if args.quick else None)
warnings.filterwarnings("ignore", message=".* not converged")

CLUB, SMALL = load_dataset("karate"), nx.to_numpy_array(nx.gnp_random_graph(8, 0.5, 0))
CURVE = make_points("s_curve", 32, seed=1).x


def lost_overlap(exact: np.ndarray) -> Callable[[Any], float]:
    return lambda module: 1 - subspace_overlap(module().numpy(force=True), exact)


def eigenvalue_error(graph: Any) -> Callable[[Any], float]:
    exact = baselines.spectrum(graph, 1, "largest")[0].item()
    return lambda module: abs(module.eigenvalues.item() - exact)


def lle(size: int, k: int) -> tuple[Callable[..., Any], Callable[[Any], float]]:
    exact = baselines.locally_linear_embedding(CURVE[:size], 2, k)
    return lambda **options: VQLLE(CURVE[:size], 2, k, **options), lost_overlap(exact)


def largest(graph: Any) -> tuple[Callable[..., Any], Callable[[Any], float]]:
    return lambda **options: GraphVQE(graph, 1, "largest", **options), eigenvalue_error(graph)


def trial(
    problem: Any, shots: int | None, steps: int | None, seed: int, **options: Any
) -> list[float]:
    """Return the error, the total shots, the seconds, and whether the fit converged."""
    (build, error), backend, start = problem, Simulator(shots=shots, seed=seed), time.perf_counter()
    module = build(backend=backend, seed=seed, **options).fit(
        2 if args.quick else steps, progress=False
    )
    seconds, module.backend = time.perf_counter() - start, None
    return [max(error(module), 1e-16), backend.usage.shots, seconds, module.converged]


def curve(name: str, cases: dict[str, dict[str, Any]], problem: Any) -> np.ndarray:
    """Print a line for each case, and return the medians of its error and its shots."""
    rows = []
    for label, case in list(cases.items())[points]:
        errors, total_shots, seconds, claims = np.transpose(
            [trial(problem, seed=s, **case) for s in seeds]
        )
        rows.append([np.median(errors), np.median(total_shots)])
        claimed = (
            f"{int(claims.sum())} converged"
            + f", the worst at {errors[claims > 0].max(initial=0):.1e}" * bool(claims.any())
        )
        print(
            f"{name:22} {label:24} error {rows[-1][0]:.1e} (at most {errors.max():.1e}), "
            f"{rows[-1][1]:.1e} shots in total, up to {seconds.max():.0f} s, {claimed}",
            flush=True,
        )
    return np.transpose(rows)


def by_shots(*exponents: int) -> dict[str, dict[str, Any]]:
    return {f"1e{e} shots": {"shots": 10**e, "steps": None} for e in exponents}


figure, axes = panels(2, 3)
eigenmap = (
    lambda **options: VariationalEigenmap(CLUB, 2, **options),
    lost_overlap(baselines.laplacian_eigenmap(CLUB, 2)),
)
by_steps = {
    f"100 shots, {n or 'any'} steps": {"shots": 100, "steps": n}
    for n in (10, 20, 40, 60, 100, None)
}
AGAINST_SHOTS = [
    (0, "eigenmap, karate", eigenmap, by_steps),
    (1, "GraphVQE, karate", largest(CLUB), by_shots(1, 2, 3, 4, 5)),
    (1, "GraphVQE, 8 nodes", largest(SMALL), by_shots(1, 2, 3, 4, 5)),
    (2, "VQLLE, 8 points", lle(8, 3), by_shots(2, 4, 6, 8, 10)),
    (2, "VQLLE, 16 points", lle(16, 5), by_shots(4, 6, 8, 10, 12)),
]
for column, name, problem, cases in AGAINST_SHOTS:
    errors, total_shots = curve(name, cases, problem)
    axes[0, column].loglog(total_shots, errors, "o-", label=name)

LAYERS = [1, 2, 3, 4, 6]
for column, name, problem, shots in [
    (1, "GraphVQE, 8 nodes", largest(SMALL), 10**4),
    (2, "VQLLE, 8 points", lle(8, 3), 10**6),
]:
    for case_shots in (shots, None):
        how = f"{case_shots:.0e} shots" if case_shots else "exact"
        cases = {
            f"{n} layers, {how}": {"layers": n, "shots": case_shots, "steps": 200, "restarts": 2}
            for n in LAYERS
        }
        axes[1, column].semilogy(
            LAYERS[points], curve(name, cases, problem)[0], "o-", label=f"{name}, {how}"
        )

axes[1, 0].remove()
for row, label in zip(axes, ("total shots", "layers"), strict=True):
    for panel, error in zip(row, ("1 - overlap", "eigenvalue error", "1 - overlap"), strict=True):
        if panel.lines:
            panel.set(xlabel=label, ylabel=error)
            panel.grid(alpha=0.3)
            panel.legend(fontsize=8)
save(figure, "solver_curves")
