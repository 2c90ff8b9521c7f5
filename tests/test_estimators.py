import numpy as np
import pytest
import torch
from sklearn.datasets import make_moons
from sklearn.linear_model import LogisticRegression
from sklearn.manifold import SpectralEmbedding
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from qgnn.estimators import QuantumLLE, QuantumSpectralClustering, QuantumSpectralEmbedding
from tests.helpers import overlap

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
POINTS, CLASSES = make_moons(120, noise=0.08, random_state=0)


@parametrize_with_checks([QuantumSpectralEmbedding(), QuantumLLE(), QuantumSpectralClustering()])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_the_embedding_is_scikit_learns_on_the_same_graph():
    fitted = QuantumSpectralEmbedding(n_neighbors=20, random_state=0).fit(POINTS)
    graph = fitted.affinity_matrix_.toarray()
    expected = SpectralEmbedding(affinity="precomputed").fit_transform(graph)
    assert overlap(fitted.embedding_, expected) > 0.9999
    given = QuantumSpectralEmbedding(affinity="precomputed", random_state=0).fit(graph)
    np.testing.assert_allclose(given.transform(graph), fitted.embedding_, atol=1e-6)


@pytest.mark.parametrize("embedding", [QuantumSpectralEmbedding(), QuantumLLE(method="qlle")])
def test_grid_search_over_a_pipeline(embedding):
    pipeline = make_pipeline(embedding.set_params(random_state=0), LogisticRegression(C=1e6))
    grid = {f"{pipeline.steps[0][0]}__n_neighbors": [5, 8]}
    assert (
        GridSearchCV(pipeline, grid, cv=3, error_score="raise").fit(POINTS, CLASSES).best_score_
        > 0.85
    )


def test_clustering_separates_the_moons():
    labels = QuantumSpectralClustering(2, n_neighbors=6).fit_predict(POINTS)
    assert adjusted_rand_score(CLASSES, labels) > 0.95


@pytest.mark.parametrize("kind", [QuantumSpectralEmbedding, QuantumLLE])
def test_inference_mode_changes_nothing(kind):
    points = np.random.default_rng(0).random((20, 3))
    with torch.inference_mode():
        found = kind(random_state=0).fit_transform(points)
    np.testing.assert_allclose(found, kind(random_state=0).fit_transform(points), atol=1e-9)
