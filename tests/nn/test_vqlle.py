import numpy as np
import pytest
import torch
from sklearn.manifold import LocallyLinearEmbedding, trustworthiness
from sklearn.manifold._locally_linear import barycenter_kneighbors_graph

from qgnn import ConvergenceWarning, baselines
from qgnn.backends import Simulator
from qgnn.data import make_points
from qgnn.nn import QLLE, VQLLE
from tests.helpers import aer_state, assert_counts_match, assert_same_loss_and_gradient, overlap
from tests.sampling import SEED

CURVE = make_points("s_curve", 32, seed=1).x


@pytest.mark.parametrize("k", [4, 5, 8, 12])
def test_weights_equal_the_regularised_exact_ones(k):
    expected = barycenter_kneighbors_graph(CURVE.numpy(), k).toarray()
    np.testing.assert_allclose(VQLLE(CURVE, 2, k).weight_matrix.toarray(), expected, atol=1e-7)


@pytest.mark.parametrize("design", ["vqe", "end-to-end"])
@pytest.mark.parametrize("k", [4, 8])
@pytest.mark.parametrize("name", ["s_curve", "swiss_roll"])
def test_both_designs_give_scikit_learns_embedding(name, k, design):
    points = make_points(name, 32, seed=1).x
    expected = LocallyLinearEmbedding(n_neighbors=k, eigen_solver="dense").fit(points)
    found = VQLLE(points, 2, k, design).fit()
    assert found.converged and overlap(found(), expected.embedding_) > 0.999
    assert found.reconstruction_error == pytest.approx(expected.reconstruction_error_, rel=1e-3)


def test_256_points_are_as_trustworthy_and_new_points_land_where_scikit_learn_puts_them():
    points, new = make_points("s_curve", 276).x.split([256, 20])
    expected = LocallyLinearEmbedding(n_neighbors=10, eigen_solver="dense").fit(points)
    found = VQLLE(points, 2, 10).fit()
    vectors = found().detach().numpy()
    assert trustworthiness(points, vectors) > trustworthiness(points, expected.embedding_) - 0.01
    signs = np.sign((vectors * expected.embedding_).sum(0))
    np.testing.assert_allclose(
        found.transform(new).detach() * torch.tensor(signs), expected.transform(new), atol=1e-3
    )


def test_adagrad_lowers_the_cost_and_says_that_it_has_not_converged():
    with pytest.warns(ConvergenceWarning, match="weights"):
        module = VQLLE(CURVE, 2, 4, optimizer="adagrad", weight_optimizer="adagrad")
    before = module.loss().item()
    with pytest.warns(ConvergenceWarning, match="residual"):
        assert module.fit(200).loss() < before / 20


def test_exported_circuits_prepare_the_embedding_and_the_weights():
    module = VQLLE(CURVE[:12], 2, 5).fit()
    state = aer_state(module.to_qiskit()).reshape(2, 16)[:, :12]
    np.testing.assert_allclose(state.T * 2**0.5, module().detach(), atol=1e-8)
    weights = aer_state(module.to_qiskit(point=3))[:5]
    np.testing.assert_allclose(weights / weights.sum(), module.weights[3], atol=1e-8)
    assert_counts_match(module.resources(), module.to_qiskit(), module.to_qiskit(True))


def test_a_state_dict_holds_the_weights():
    trained, fresh = VQLLE(CURVE, 2, 6).fit(), VQLLE(CURVE, 2, 6, reg=0.5)
    fresh.load_state_dict(trained.state_dict())
    assert fresh().equal(trained()) and fresh.reconstruction_error == trained.reconstruction_error


def embed(kind, points, n_components, k):
    if kind is QLLE:
        result = QLLE(n_components, k, seed=SEED).run(points)
        return result.embedding, result.neighbors
    module = VQLLE(points, n_components, k).fit()
    return module().detach(), module.neighbors


@pytest.mark.usefixtures("reliable_searches")
@pytest.mark.sampling
@pytest.mark.parametrize("kind", [VQLLE, QLLE])
def test_duplicates_and_constant_columns(kind):
    points = torch.cat([CURVE, torch.ones(32, 1)], 1)
    assert (
        overlap(embed(kind, points, 2, 8)[0], baselines.locally_linear_embedding(CURVE, 2, 8))
        > 0.999
    )
    vectors, neighbors = embed(kind, torch.cat([points, points[:3], points[:1]]), 2, 8)
    assert vectors.isfinite().all() and (neighbors != torch.arange(36)[:, None]).all()


@pytest.mark.usefixtures("reliable_searches")
@pytest.mark.sampling
@pytest.mark.parametrize("kind", [VQLLE, QLLE])
def test_a_disconnected_neighbour_graph_works_with_a_warning(kind):
    with pytest.warns(UserWarning, match="2 components"):
        vectors, _ = embed(kind, torch.cat([CURVE[:10], CURVE[10:20] + 100]), 1, 6)
    assert overlap(vectors, np.repeat([[1.0], [-1.0]], 10, axis=0)) > 0.99


@pytest.mark.parametrize("kind", [VQLLE, QLLE])
@pytest.mark.parametrize(
    ("points", "n_components", "k", "message"),
    [
        (CURVE[:5], 2, 5, "5.*5"),
        (CURVE, 4, 5, "4.*3"),
        (CURVE.index_fill(0, torch.tensor(7), np.inf), 2, 5, r"\[7, 0\]"),
    ],
)
def test_errors_show_the_numbers(kind, points, n_components, k, message):
    with pytest.raises(ValueError, match=message):
        embed(kind, points, n_components, k)


@pytest.mark.parametrize("design", ["vqe", "end-to-end"])
def test_gate_by_gate_gives_the_same_loss_and_gradient(design):
    assert_same_loss_and_gradient(
        *(VQLLE(CURVE[:7], 2, 3, design, engine=engine) for engine in ("torchquantum", "fused"))
    )


@pytest.mark.sampling
@pytest.mark.filterwarnings("ignore::qgnn.ConvergenceWarning")
def test_loading_the_same_angles_keeps_the_measured_weights():
    kept, loaded = (
        VQLLE(CURVE[:5], 1, 3, reg=0.1, seed=SEED, backend=Simulator(shots=1000, seed=SEED))
        for _ in range(2)
    )
    loaded.load_state_dict(kept.state_dict())
    kept.backend = loaded.backend = None
    assert loaded.eigenvalues.equal(kept.eigenvalues)
