"""NSGA-II over sums of signed permutations, started from the constructive methods."""

import copy
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.crossover import Crossover
from pymoo.core.mutation import Mutation
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from pymoo.util.nds.non_dominated_sorting import find_non_dominated

from qgnn._support.checks import check_count
from qgnn._support.messages import Message
from qgnn.operators._encoding import BlockEncoding
from qgnn.operators._front import ParetoFront, objectives
from qgnn.operators._matrices import frobenius_norm
from qgnn.operators._pauli_encoding import encode_pauli
from qgnn.operators._permutation_encoding import STRATEGIES, encode_permutation, require_real
from qgnn.operators._search_moves import Breeder
from qgnn.operators._walk_encoding import UnsuitedMatrixError, encode_walk

_MOST_NODES = 64
# The residuals that the constructive methods start from, as fractions of the matrix's norm.
_SEED_BUDGETS = (0.0, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7)


def encode_by_search(
    matrix: sp.csr_array,
    max_residual: float,
    population: int = 32,
    generations: int = 25,
    seed: int = 0,
) -> BlockEncoding:
    check_count("population", population, least=4)
    check_count("generations", generations)
    check_count("seed", seed, least=0)
    require_real(matrix)
    if matrix.shape[0] > _MOST_NODES:
        raise ValueError(
            f"Method 'search' takes up to {_MOST_NODES} nodes, and the matrix has "
            f"{matrix.shape[0]:,}. " + Message("Use `method` 'walk' or 'permutation'.")
        )
    problem = _Costs(list(_constructions(matrix, max_residual)))
    breeder = Breeder(matrix, np.random.default_rng(seed))
    algorithm = NSGA2(
        pop_size=population,
        sampling=_column([breeder.adopt(each) for each in problem.seen if each.method != "walk"]),
        crossover=_Recombine(breeder),
        mutation=_Mutate(breeder),
        eliminate_duplicates=False,
    )
    minimize(problem, algorithm, ("n_gen", generations + 1), seed=int(seed), copy_algorithm=False)

    costs, first = np.unique(_costs(problem.seen).round(10), axis=0, return_index=True)
    front = ParetoFront(problem.seen[first[index]] for index in sorted(find_non_dominated(costs)))
    chosen = copy.copy(front.best(max_residual))
    chosen.front = front
    return chosen


def _constructions(matrix: sp.csr_array, max_residual: float) -> Iterator[BlockEncoding]:
    with suppress(UnsuitedMatrixError):
        yield encode_walk(matrix, 0)
    for budget in sorted({max_residual, *(frobenius_norm(matrix) * b for b in _SEED_BUDGETS)}):
        yield encode_pauli(matrix, budget)
        yield from (encode_permutation(matrix, budget, strategy) for strategy in STRATEGIES)


def _costs(encodings: list[BlockEncoding]) -> np.ndarray:
    gates, success, residual = np.array([objectives(each) for each in encodings]).T
    # Gate counts span decades; on a linear scale, crowding would favour the largest circuits.
    costs = np.stack([np.log1p(gates), -success, residual], axis=1)
    return np.where(success[:, None] > 0, costs, 1e9)


def _column(encodings: list[BlockEncoding]) -> np.ndarray:
    return np.array(encodings, dtype=object)[:, None]


class _Costs(Problem):
    """Keeps all it has seen, so that the front loses nothing to the population's size."""

    def __init__(self, seen: list[BlockEncoding]) -> None:
        super().__init__(n_var=1, n_obj=3, vtype=object)
        self.seen = seen

    def _evaluate(self, x: np.ndarray, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        self.seen.extend(x[:, 0])
        out["F"] = _costs(list(x[:, 0]))


class _Recombine(Crossover):
    def __init__(self, breeder: Breeder) -> None:
        super().__init__(n_parents=2, n_offsprings=1, prob=1.0)
        self.breeder = breeder

    def _do(self, problem: Problem, x: np.ndarray, *args: Any, **kwargs: Any) -> np.ndarray:
        return _column([self.breeder.recombine(*pair) for pair in x[:, :, 0].T])[None]


class _Mutate(Mutation):
    def __init__(self, breeder: Breeder) -> None:
        super().__init__()
        self.breeder = breeder

    def _do(self, problem: Problem, x: np.ndarray, *args: Any, **kwargs: Any) -> np.ndarray:
        return _column([self.breeder.mutate(each) for each in x[:, 0]])
