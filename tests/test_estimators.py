import numpy as np
import pytest
import scipy.sparse as sp
import torch
from sklearn.cluster import SpectralClustering
from sklearn.datasets import make_moons
from sklearn.linear_model import LogisticRegression
from sklearn.manifold import SpectralEmbedding
from sklearn.metrics import adjusted_rand_score, pairwise_distances
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import kneighbors_graph
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from qgnn.estimators import QuantumLLE, QuantumSpectralClustering, QuantumSpectralEmbedding
from tests.helpers import overlap
from tests.sampling import SEED

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
POINTS, CLASSES = make_moons(120, noise=0.08, random_state=0)


@pytest.mark.long
@pytest.mark.sampling
@parametrize_with_checks([QuantumSpectralEmbedding(), QuantumLLE(), QuantumSpectralClustering()])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_the_embedding_is_scikit_learns_on_the_same_graph():
    fitted = QuantumSpectralEmbedding(n_neighbors=20, random_state=SEED).fit(POINTS)
    graph = fitted.affinity_matrix_.toarray()
    expected = SpectralEmbedding(affinity="precomputed").fit_transform(graph)
    assert overlap(fitted.embedding_, expected) > 0.9999
    given = QuantumSpectralEmbedding(affinity="precomputed", random_state=SEED).fit(graph)
    np.testing.assert_allclose(given.transform(graph), fitted.embedding_, atol=1e-6)


@pytest.mark.long
@pytest.mark.sampling
@pytest.mark.parametrize("embedding", [QuantumSpectralEmbedding(), QuantumLLE(method="qlle")])
def test_grid_search_over_a_pipeline(embedding):
    pipeline = make_pipeline(embedding.set_params(random_state=SEED), LogisticRegression(C=1e6))
    grid = {f"{pipeline.steps[0][0]}__n_neighbors": [5, 8]}
    search = GridSearchCV(pipeline, grid, cv=3, error_score="raise", refit=False)
    assert search.fit(POINTS, CLASSES).best_score_ > 0.85


@pytest.mark.sampling
def test_clustering_separates_the_moons():
    labels = QuantumSpectralClustering(2, n_neighbors=6).fit_predict(POINTS)
    assert adjusted_rand_score(CLASSES, labels) > 0.95


@pytest.mark.parametrize("kind", [QuantumSpectralEmbedding, QuantumLLE])
def test_inference_mode_changes_nothing(kind):
    points = np.random.default_rng(0).random((20, 3))
    with torch.inference_mode():
        found = kind(random_state=SEED).fit_transform(points)
    np.testing.assert_allclose(found, kind(random_state=SEED).fit_transform(points), atol=1e-9)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_fitted_rows_keep_their_places_whatever_the_diagonal(form):
    kernel = rbf_kernel(POINTS[:40], gamma=5)
    fitted = QuantumSpectralEmbedding(3, affinity="precomputed", random_state=SEED).fit(
        form(kernel)
    )
    np.testing.assert_array_equal(fitted.transform(form(kernel[::-3])), fitted.embedding_[::-3])


@pytest.mark.parametrize(
    "options", [{"affinity": "rbf", "gamma": 3.0}, {"affinity": "rbf"}, {"affinity": rbf_kernel}]
)
def test_kernels_are_scikit_learns(options):
    fitted = QuantumSpectralEmbedding(random_state=SEED, **options).fit(POINTS)
    assert overlap(fitted.embedding_, SpectralEmbedding(**options).fit_transform(POINTS)) > 0.9999
    assert overlap(fitted.transform(POINTS + 1e-6), fitted.embedding_) > 0.99


def test_precomputed_neighbours_give_the_graph_of_the_points():
    distances = pairwise_distances(POINTS)
    given = QuantumSpectralEmbedding(affinity="precomputed_nearest_neighbors", n_neighbors=21)
    direct = QuantumSpectralEmbedding(n_neighbors=20).fit(POINTS)
    assert not (given.fit(distances).affinity_matrix_ != direct.affinity_matrix_).nnz
    assert overlap(given.transform(distances + 1e-9), direct.embedding_) > 0.95


@pytest.mark.sampling
@pytest.mark.parametrize(
    ("affinity", "given"),
    [
        ("laplacian", 20 * POINTS),
        (lambda a, b: np.exp(-30 * ((a - b) ** 2).sum()), POINTS),
        ("precomputed", kneighbors_graph(POINTS, 6)),
    ],
)
def test_clustering_takes_what_scikit_learns_does(affinity, given):
    options = {"affinity": affinity, "gamma": 0.5, "random_state": SEED}
    found, expected = (
        kind(2, **options).fit_predict(given)
        for kind in (QuantumSpectralClustering, SpectralClustering)
    )
    assert adjusted_rand_score(found, expected) > 0.9
