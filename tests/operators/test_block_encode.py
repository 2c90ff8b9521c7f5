import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st

from qgnn import MemoryLimitError
from qgnn.data import load_dataset
from qgnn.operators import ParetoFront, block_encode, normalized_adjacency
from qgnn.sim._engines.states import run
from tests.helpers import (
    assert_counts_match,
    load_qasm,
    paper_example,
    qiskit_block,
    seeds,
    weighted_graph,
)
from tests.sampling import SEED

CONSTRUCTIONS = [
    ("pauli", {}),
    ("pauli", {"form": "hadamard"}),
    ("pauli", {"threshold": 0.05}),
    ("pauli", {"max_residual": 0.3}),
    ("permutation", {}),
    ("permutation", {"strategy": "matchings"}),
    ("permutation", {"strategy": "shifts"}),
    ("permutation", {"strategy": "matchings", "max_residual": 0.3}),
    ("permutation", {"strategy": "birkhoff", "max_residual": 0.3}),
    ("walk", {}),
    ("search", {"population": 8, "generations": 3, "max_residual": 0.8, "seed": SEED}),
]


def simulated_block(encoding):
    circuit, size = encoding._program().circuit(), encoding.num_nodes
    basis = torch.eye(size, 2**circuit.n_wires, dtype=torch.float64)
    return run(circuit, basis)[:, :size].T.numpy() * encoding.alpha


@pytest.mark.parametrize("size", [3, 6, 11, 16])
@pytest.mark.parametrize(("method", "options"), CONSTRUCTIONS)
def test_exported_block_is_the_matrix_less_the_residual(method, options, size):
    matrix = normalized_adjacency(weighted_graph(size, seed=size)).toarray()
    encoding = block_encode(matrix, method, **options)
    block = encoding.alpha * qiskit_block(encoding.to_qiskit())[:size, :size]
    np.testing.assert_allclose(block, matrix - encoding.residual_matrix, atol=1e-9)
    assert np.linalg.norm(block - matrix) == pytest.approx(encoding.residual, abs=1e-9)
    if "threshold" not in options:
        assert encoding.residual <= options.get("max_residual", 1e-10)
    x = np.random.default_rng(0).normal(size=(size, 2))
    success = np.linalg.norm(block @ x / encoding.alpha) ** 2 / np.linalg.norm(x) ** 2
    assert encoding.success_probability(x) == pytest.approx(success)


@pytest.mark.long
@pytest.mark.parametrize(("method", "options"), CONSTRUCTIONS)
def test_stated_costs_are_real_and_qasm_loads_back(method, options):
    encoding = block_encode(normalized_adjacency(weighted_graph(6, seed=1)), method, **options)
    exported, decomposed = encoding.to_qiskit(), encoding.to_qiskit(decompose=True)
    assert_counts_match(encoding.resources(), exported, decomposed)
    assert encoding.resources().alpha == encoding.alpha
    expected = qiskit_block(exported)
    for circuit in (load_qasm(encoding.to_qasm()), decomposed):
        np.testing.assert_allclose(qiskit_block(circuit), expected, atol=1e-9)


@given(st.integers(1, 9), seeds, st.sampled_from(["birkhoff", "matchings", "shifts"]))
def test_permutations_take_signed_and_asymmetric_matrices(size, seed, strategy):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.4)
    matrix[0, -1] = -1
    encoding = block_encode(matrix, "permutation", strategy=strategy)
    np.testing.assert_allclose(simulated_block(encoding), matrix, atol=1e-10)
    least = max(np.abs(matrix).sum(axis).max() for axis in (0, 1))
    assert encoding.alpha >= least - 1e-9
    assert strategy != "birkhoff" or encoding.alpha == pytest.approx(least)
    budget = rng.random() * np.linalg.norm(matrix)
    loose = block_encode(matrix, "permutation", strategy=strategy, max_residual=budget)
    assert np.linalg.norm(simulated_block(loose) - matrix) <= budget + 1e-10


def test_many_distinct_weights_are_written_in_binary():
    matrix = np.diag(np.random.default_rng(0).normal(size=64))
    encoding = block_encode(matrix, "permutation")
    assert encoding.num_terms == 49
    np.testing.assert_allclose(simulated_block(encoding), matrix, atol=1e-12)


@pytest.mark.parametrize("form", ["prepare", "hadamard"])
def test_pauli_takes_complex_matrices(form):
    matrix = np.random.default_rng(0).normal(size=(3, 3, 2)) @ [1, 1j]
    encoding = block_encode(matrix, "pauli", form=form)
    block = qiskit_block(encoding.to_qiskit()) * encoding.alpha
    np.testing.assert_allclose(block, np.pad(matrix, (0, 1)), atol=1e-10)


@given(st.integers(2, 20), seeds, st.booleans())
def test_walk_takes_isolated_nodes_weighted_loops_and_single_precision(size, seed, loops):
    graph = weighted_graph(size, seed, density=0.15)
    graph.add_edge(size - 1, size - 1, weight=2.5)
    matrix = normalized_adjacency(graph, add_self_loops=loops).toarray().astype(np.float32)
    encoding = block_encode(matrix, "walk")
    assert encoding.alpha == 1
    np.testing.assert_allclose(simulated_block(encoding), matrix, atol=1e-6)


def test_a_sparse_walk_takes_far_less_than_full_multiplexers():
    matrix = normalized_adjacency(nx.disjoint_union(nx.path_graph(3), nx.empty_graph(125)), False)
    encoding = block_encode(matrix, "walk")
    assert encoding.resources().two_qubit_gates < 2**10
    np.testing.assert_allclose(simulated_block(encoding), matrix.toarray(), atol=1e-12)


def test_the_papers_example():
    permutations = block_encode(paper_example(), "permutation")
    assert (permutations.num_terms, permutations.alpha, permutations.residual) == (4, 4, 0)
    assert block_encode(paper_example(), "pauli").alpha == pytest.approx(6)
    assert block_encode(paper_example(), "pauli", form="hadamard").alpha == pytest.approx(56**0.5)


def test_cora(real_data):
    matrix = normalized_adjacency(load_dataset("cora", real_data("Cora").parent))
    permutations, walk = block_encode(matrix, "permutation"), block_encode(matrix, "walk")
    assert permutations.alpha <= 10
    assert walk.alpha == 1
    assert max(permutations.residual, walk.residual) < 1e-10
    assert walk.resources().qubits == 24
    with pytest.raises(MemoryLimitError, match=r"gates.*GB.*resources"):
        walk.to_qiskit()


def test_search_finds_points_that_no_construction_dominates():
    matrix = normalized_adjacency(weighted_graph(16, seed=1, density=0.3))
    budgets = np.linspace(0, sp.linalg.norm(matrix), 25)
    built = [block_encode(matrix, "walk")]
    built += [block_encode(matrix, "pauli", max_residual=budget) for budget in budgets]
    for strategy in ("birkhoff", "matchings", "shifts"):
        built += [
            block_encode(matrix, "permutation", strategy=strategy, max_residual=b) for b in budgets
        ]

    def costs(encodings):
        rows = [
            (e.resources().two_qubit_gates, -e.success_probability(), e.residual) for e in encodings
        ]
        return np.array(rows)

    front = block_encode(matrix, "search", generations=12, seed=SEED).front
    found, known = costs(front), costs(built)
    beaten_or_tied = (known[None] <= found[:, None] + 1e-9).all(2).any(1)
    useful = found[:, 2] < 0.5 * sp.linalg.norm(matrix)
    assert (~beaten_or_tied & useful).any()
    assert not (found[None] < found[:, None] - 1e-9).all(2).any()
    assert front.best().residual < 1e-10
    assert sum(len(dots.get_offsets()) for dots in front.plot().axes[0].collections) == len(front)


def test_a_front_refuses_a_residual_that_none_of_its_encodings_meets():
    rough = block_encode([[1.0, 0.1], [0.1, 1.0]], "pauli", threshold=0.5)
    front = ParetoFront([rough])
    assert front.best(0.15) is rough
    with pytest.raises(ValueError, match=r"the smallest is 0\.141"):
        front.best(0.1)


def test_search_is_seeded():
    def front(seed):
        return block_encode(paper_example(), "search", generations=3, seed=seed).front.objectives

    first = front(SEED)
    assert np.array_equal(first, front(SEED))
    assert not np.array_equal(first, front(SEED + 1))


@pytest.mark.parametrize(
    ("matrix", "method", "options", "message"),
    [
        (np.ones((2, 3)), "pauli", {}, r"shape \[2, 3\].*square"),
        (np.array([[np.inf]]), "walk", {}, "NaN or infinite"),
        (sp.csr_array([[np.nan]]), "permutation", {}, "NaN or infinite"),
        (np.zeros((2, 2)), "pauli", {}, "all zeros"),
        (np.eye(2) * 1j, "permutation", {}, "complex.*'pauli'"),
        (np.eye(2) * 1j, "search", {}, "complex.*'pauli'"),
        (-np.eye(2), "walk", {}, "negative"),
        (np.triu(np.ones((2, 2))), "walk", {}, "not symmetric"),
        (paper_example(), "walk", {}, "not normalised.*normalized_adjacency"),
        (np.eye(2) / 2, "walk", {}, "not normalised"),
        (np.eye(65), "search", {}, "up to 64 nodes"),
        (np.eye(2), "pauli", {"threshold": 2}, "removes every term"),
        (np.eye(2), "pauli", {"max_residual": -1}, "max_residual is -1"),
        (np.eye(2), "walk", {"seed": 1}, "no option 'seed'"),
        (np.eye(2), "magic", {}, "choose one of"),
    ],
)
def test_bad_input(matrix, method, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        block_encode(matrix, method, **options)


def test_permutations_past_the_limit_are_refused():
    with pytest.raises(MemoryLimitError, match=r"signed permutations.*GB.*'walk'"):
        block_encode(normalized_adjacency(nx.star_graph(20_000)), "permutation")
