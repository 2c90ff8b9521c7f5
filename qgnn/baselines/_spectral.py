"""Classical eigenmaps, spectra, clustering and locally linear embedding."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.linalg import eigs, eigsh
from sklearn import cluster, manifold
from sklearn.linear_model import LogisticRegression

from qgnn._support.checks import check_choice, check_count
from qgnn._support.memory import require_memory
from qgnn._support.points import as_points, standard_frame
from qgnn.operators._components import distinct_components
from qgnn.operators._graphs import Graph, adjacency_matrix
from qgnn.operators._laplacian import laplacian, undirected_weights
from qgnn.operators._matrices import is_hermitian

_MOST_DENSE = 1500


def spectrum(matrix: Graph, k: int = 1, which: str = "smallest") -> tuple[np.ndarray, np.ndarray]:
    """Return the smallest or largest eigenvalues of a matrix, as the baseline for ``GraphVQE``.

    Args:
        matrix: A square matrix, or a graph whose adjacency matrix is used. It need not be
            Hermitian.
        k: The number of eigenvalues.
        which: ``"smallest"`` or ``"largest"``, judged by the real part.

    Returns:
        The eigenvalues ``[k]`` in ascending order of their real parts, and the eigenvectors
        ``[N, k]``.

    >>> spectrum(np.array([[2.0, 1.0], [1.0, 2.0]]), 2)[0]
    array([1., 3.])
    """
    check_choice("which", which, ("smallest", "largest"))
    checked = adjacency_matrix(matrix)
    size, hermitian = checked.shape[0], is_hermitian(checked)
    check_count("k", k)
    if k > size:
        raise ValueError(f"{k} eigenvalues are needed, but the matrix has {size}. Ask for fewer.")
    if size <= max(_MOST_DENSE, 2 * k):
        require_memory(64 * size**2, f"{k:,} eigenvalues of {size:,} rows", "Ask for fewer")
        values, vectors = (np.linalg.eigh if hermitian else np.linalg.eig)(checked.toarray())
    else:
        # ARPACK's test of convergence is relative, and would pass over an eigenvalue of zero.
        shift = 2 * abs(checked).sum(1).max()
        end = ("S" if which == "smallest" else "L") + ("A" if hermitian else "R")
        start = np.random.RandomState(0).uniform(-1, 1, size)
        solve: Any = eigsh if hermitian else eigs
        values, vectors = solve(checked + shift * sp.eye_array(size), k, which=end, v0=start)
        values = values - shift
    order = np.lexsort((values.imag, values.real.round(9)))
    order = order[:k] if which == "smallest" else order[-k:]
    return values[order], vectors[:, order]


def laplacian_eigenmap(
    graph: Graph,
    n_components: int = 2,
    normalization: str | None = "sym",
    *,
    per_component: bool = False,
) -> np.ndarray:
    """Return the eigenmap ``[N, n_components]`` that ``VariationalEigenmap`` converges to.

    The columns are the Laplacian's eigenvectors of smallest eigenvalue, without the first, trivial
    one. A classical eigensolver computes them.

    Args:
        graph: An undirected graph.
        n_components: The number of eigenvectors.
        normalization: The Laplacian's normalisation, as in :func:`~qgnn.operators.laplacian`.
        per_component: Give each connected component its own eigenvectors, with the scale and the
            zeros that :class:`~qgnn.nn.VariationalEigenmap` gives them.
    """
    weights = undirected_weights(graph)
    if not per_component:
        return _eigenmap(weights, n_components, normalization)
    check_count("n_components", n_components)
    embedding = np.zeros((weights.shape[0], n_components))
    for component in distinct_components(weights):
        if count := min(n_components, component.size - 1):
            vectors = _eigenmap(component.weights, count, normalization)
            embedding[component.nodes, :count] = component.scale * vectors
    return embedding


def _eigenmap(weights: sp.csr_array, n_components: int, normalization: str | None) -> np.ndarray:
    matrix = laplacian(weights, normalization)
    vectors = spectrum(matrix, n_components + 1)[1][:, 1:]
    pivots = (abs(vectors) >= 0.99 * abs(vectors).max(0)).argmax(0)
    return vectors * np.sign(vectors[pivots, range(n_components)])


def random_embedding(num_nodes: int, n_components: int = 2, seed: int = 0) -> np.ndarray:
    """Return a random embedding with orthonormal columns, as a control that ignores the graph.

    Args:
        num_nodes: The number of rows.
        n_components: The number of columns.
        seed: The seed of the random draw.
    """
    return np.linalg.qr(np.random.default_rng(seed).standard_normal((num_nodes, n_components)))[0]


def logistic_regression(embedding: Any, y: ArrayLike, train_nodes: ArrayLike) -> np.ndarray:
    """Fit a logistic regression to an embedding, and return the predicted class of every node.

    Each column is first scaled to a mean square of one.

    Args:
        embedding: The nodes' coordinates ``[N, D]``.
        y: The nodes' classes ``[N]``. Only those of ``train_nodes`` are used.
        train_nodes: The nodes to fit on, as indices or a mask.
    """
    values, picked = as_points(embedding), np.asarray(train_nodes)
    values /= np.sqrt((values**2).mean(0)).clip(1e-300)
    return LogisticRegression().fit(values[picked], np.asarray(y)[picked]).predict(values)


def kmeans(points: Any, n_clusters: int, seed: int = 0) -> np.ndarray:
    """Return the cluster labels ``[N]`` from scikit-learn's k-means, as the best of ten starts.

    Args:
        points: The points ``[N, D]``.
        n_clusters: The number of clusters.
        seed: The seed of the starts.
    """
    return cluster.KMeans(n_clusters, n_init=10, random_state=seed).fit_predict(as_points(points))


def spectral_clustering(graph: Graph, n_clusters: int, seed: int = 0) -> np.ndarray:
    """Return the labels ``[N]`` of scikit-learn's spectral clustering, the baseline for ``QSC``.

    Args:
        graph: An undirected graph.
        n_clusters: The number of clusters.
        seed: The seed of the eigensolver and of k-means.
    """
    weights = sp.csr_matrix(undirected_weights(graph))
    weights.indices = weights.indices.astype(np.int32)
    weights.indptr = weights.indptr.astype(np.int32)
    return cluster.spectral_clustering(weights, n_clusters=n_clusters, random_state=seed)


def locally_linear_embedding(
    points: Any, n_components: int = 2, n_neighbors: int = 10, reg: float = 1e-3
) -> np.ndarray:
    """Return scikit-learn's locally linear embedding ``[N, n_components]``.

    This is the baseline for ``VQLLE`` and ``QLLE``. It uses the dense eigensolver for up to 3,000
    points, and ARPACK for more.

    Args:
        points: The points ``[N, D]``.
        n_components: The dimension of the embedding.
        n_neighbors: The number of neighbours from which each point is reconstructed.
        reg: The regularisation of the reconstruction weights, as in scikit-learn.
    """
    values = as_points(points)
    centre, unit = standard_frame(values)
    return manifold.locally_linear_embedding(
        (values - centre) / unit,
        n_neighbors=n_neighbors,
        n_components=n_components,
        reg=reg,
        eigen_solver="dense" if len(values) <= 2 * _MOST_DENSE else "arpack",
        random_state=0,
    )[0]
