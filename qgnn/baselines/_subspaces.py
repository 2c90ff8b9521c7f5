"""How well two embeddings agree, whatever their bases."""

import numpy as np


def subspace_overlap(first: np.ndarray, second: np.ndarray) -> float:
    """Return ‖VᵀQ‖²/d, for orthonormal bases of the two sets of real columns.

    >>> subspace_overlap(np.eye(3)[:, :2], 5 * np.eye(3)[:, 1:])
    0.5
    """
    product = np.linalg.qr(first)[0].T @ np.linalg.qr(second)[0]
    return float((product**2).sum() / len(product))
