"""Quantum embeddings and clustering as scikit-learn estimators, for pipelines and grid search.

Each estimator wraps a module of ``qgnn.nn``, and passes its ``backend`` on to that module.
"""

from qgnn.estimators._clustering import QuantumSpectralClustering
from qgnn.estimators._eigenmap import QuantumSpectralEmbedding
from qgnn.estimators._lle import QuantumLLE

__all__ = ["QuantumLLE", "QuantumSpectralClustering", "QuantumSpectralEmbedding"]
