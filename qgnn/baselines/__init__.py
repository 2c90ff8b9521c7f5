"""Classical counterparts, thin over PyG and scikit-learn."""

from qgnn.baselines._gcn import GCN

__all__ = ["GCN"]
