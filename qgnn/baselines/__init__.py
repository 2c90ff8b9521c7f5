"""Classical counterparts of the quantum methods, built on PyG, SciPy and scikit-learn."""

from qgnn.baselines._gcn import GCN, PolynomialGCN
from qgnn.baselines._molecules import GINE, FeatureCounts
from qgnn.baselines._spectral import (
    kmeans,
    laplacian_eigenmap,
    locally_linear_embedding,
    logistic_regression,
    random_embedding,
    spectral_clustering,
    spectrum,
)

__all__ = [
    "GCN",
    "GINE",
    "FeatureCounts",
    "PolynomialGCN",
    "kmeans",
    "laplacian_eigenmap",
    "locally_linear_embedding",
    "logistic_regression",
    "random_embedding",
    "spectral_clustering",
    "spectrum",
]
