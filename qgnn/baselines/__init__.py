"""Classical counterparts, thin over PyG, SciPy and scikit-learn."""

from qgnn.baselines._gcn import GCN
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
    "kmeans",
    "laplacian_eigenmap",
    "locally_linear_embedding",
    "logistic_regression",
    "random_embedding",
    "spectral_clustering",
    "spectrum",
]
