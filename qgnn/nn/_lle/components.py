"""QLLE's last step: choose the size of the PCA's clock, and extract the eigenvectors."""

import math
from collections.abc import Callable

import numpy as np

from qgnn._support.messages import Message
from qgnn._support.warnings import warn
from qgnn.backends import Backend
from qgnn.nn._lle import requests
from qgnn.nn._lle.circuit import FINEST_CLOCK, PrincipalComponents

# Two readings this far apart count as resolved: each vector then picks up about 1/distance of the
# other's amplitude.
_RESOLVED = 16
_FIRST_CLOCK = 8
PROBES = 8
_MOST_DEPHASING = 0.1


def resolved(
    backend: Backend,
    with_clock: Callable[[int], PrincipalComponents],
    count: int,
    clock_qubits: int | None,
    precision: float,
) -> tuple[PrincipalComponents, list[int]]:
    """Return the PCA and the readings of ``count`` eigenvalues and of the next, if there is one.

    Without ``clock_qubits``, the clock grows until those readings are 1/``precision`` apart.
    """
    qubits = clock_qubits or _FIRST_CLOCK
    while True:
        analysis = with_clock(qubits)
        ranks = range(1, min(count + 2, analysis.size))
        readings = [requests.median_reading(backend, analysis, rank) for rank in ranks]
        gaps = -np.diff(readings)
        last = gaps[-1] if len(readings) > count else math.inf
        # Wanted eigenvalues may be equal, so a small gap between them adds only a few qubits.
        gap = max(gaps.min(initial=2**qubits), min(last, 2**qubits) / _RESOLVED)
        if clock_qubits or gap * precision >= 1 or qubits == FINEST_CLOCK:
            break
        qubits = min(qubits + math.ceil(-math.log2(max(gap, 2) * precision) + 1e-9), FINEST_CLOCK)
    if analysis.copied and (excess := analysis.copied.dephasing / _MOST_DEPHASING) > 1:
        warn(
            "There are too few copies of ρ_M for phase estimation to be accurate, so the embedding "
            f"mixes eigenvectors. Raise copies to {analysis.copied.copies * excess:.1e} or more."
        )
    elif last < (_RESOLVED if clock_qubits else min(_RESOLVED, 1 / precision)):
        more = math.ceil(math.log2(_RESOLVED / max(last, 1)))
        warn(
            f"Phase estimation puts the last wanted eigenvalue and the next only {last} outcome(s) "
            "of the clock register apart, so the embedding mixes their eigenvectors. "
            + Message(
                "Raise `clock_qubits` to {} or more. If the two eigenvalues are equal, change "
                "`n_components` or `n_neighbors`.",
                qubits + more,
            )
        )
    return analysis, readings


def probed(
    backend: Backend,
    analysis: PrincipalComponents,
    readings: list[int],
    random: np.random.Generator,
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Send pure states through phase estimation, and keep what comes out at each reading.

    Diagonalising the mixed state at a reading would be classical work, and would give exact vectors
    from any clock. A pure probe shows the leakage that a device would have.
    """
    found, probes = np.full((1, analysis.size), analysis.size**-0.5), []
    for reading in readings:
        options = random.standard_normal((PROBES, analysis.size))
        options -= options @ found.T @ found
        options /= np.linalg.norm(options, axis=1, keepdims=True)
        outputs = [requests.filtered_probe(backend, analysis, probe, reading) for probe in options]
        best = int(np.argmax(np.linalg.norm(outputs, axis=1)))
        state = outputs[best] - found @ outputs[best] @ found
        if not np.linalg.norm(state):
            raise ValueError(
                "Every shot of the PCA was discarded, since none measured the wanted eigenvalue. "
                "Use more shots, or fewer points."
            )
        vector = (state * np.exp(-0.5j * np.angle(state @ state))).real
        vector *= np.sign(vector[np.argmax(abs(vector) >= 0.99 * abs(vector).max())])
        found = np.vstack([found, vector / np.linalg.norm(vector)])
        probes.append(options[best])
    return found[1:], probes
