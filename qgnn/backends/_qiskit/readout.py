"""From single outcomes to the frequencies of the listed ones, with any readout mitigation.

If qubit q reports r for a true t with the probability A_q[r, t], then the mean over all shots of

    Π_q inverse(A_q)[t_q, r_q]

estimates the probability of the outcome t without bias. Only listed outcomes are worked out.
"""

import numpy as np

from qgnn._support.memory import require_memory
from qgnn.backends._observables import Means

# Past this sum of the two error rates, a qubit's readout says too little to be inverted.
_WORST = 0.8


def frequencies(
    outcomes: np.ndarray, listed: np.ndarray, inverses: np.ndarray | None
) -> np.ndarray:
    """Return ``[rows, listed]`` for outcomes ``[rows, shots]`` and ``[bits, 2, 2]`` inverses."""
    rows, shots = outcomes.shape
    seen, index = np.unique(outcomes, return_inverse=True)
    seen = seen.astype(np.int64)
    flat = (index.reshape(rows, shots) + len(seen) * np.arange(rows)[:, None]).ravel()
    counts = np.bincount(flat, minlength=rows * len(seen)).reshape(rows, -1)
    if inverses is None:
        place = np.searchsorted(seen, listed).clip(max=len(seen) - 1)
        return counts[:, place] * (seen[place] == listed) / shots
    require_memory(24 * len(seen) * len(listed), "Readout mitigation", "Turn mitigate_readout off")
    weights = np.ones((len(seen), len(listed)))
    for bit, inverse in enumerate(inverses):
        weights *= inverse[listed >> bit & 1, seen[:, None] >> bit & 1]
    return counts @ weights / shots


def expectation_values(
    outcomes: np.ndarray, bases: Means, members: np.ndarray, inverses: np.ndarray | None
) -> np.ndarray:
    """Return ``[rows, members]``. With B = inverse(A), a bit r counts as B[0, r] - B[1, r]."""
    values = None if inverses is None else (inverses[:, 0] - inverses[:, 1])[::-1]
    rows = (bases.of_bits(members, _bits(row, bases.width), values).mean(1) for row in outcomes)
    return np.array(list(rows))


def inverse_confusion(zeros: np.ndarray, ones: np.ndarray, qubits: tuple[int, ...]) -> np.ndarray:
    """Return each bit's inverse(A), from the outcomes of preparing all zeros and all ones."""
    raised, stayed = (_bits(read.ravel(), len(qubits)).mean(0)[::-1] for read in (zeros, ones))
    if (errors := raised + 1 - stayed).max() > _WORST:
        raise ValueError(
            f"Qubit {qubits[errors.argmax()]} is misread about as often as not, which cannot be "
            "undone. Use another device, or turn mitigate_readout off."
        )
    return np.linalg.inv(np.array([[1 - raised, 1 - stayed], [raised, stayed]]).transpose(2, 0, 1))


def _bits(outcomes: np.ndarray, width: int) -> np.ndarray:
    """Return ``[shots, width]``, with the most significant bit first."""
    packed = np.ascontiguousarray(
        outcomes if outcomes.dtype.kind == "V" else outcomes.astype(">u8")
    )
    return np.unpackbits(packed.view(np.uint8).reshape(len(outcomes), -1), 1)[:, -width:]
