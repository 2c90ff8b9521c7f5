"""Write the unitary of a few gates as a Fourier series in their angles, U(θ) = Σ_f exp(i·f·θ)·M_f.

Each rotation has at most three such terms. In a Givens rotation most of their products cancel, so
its matrices for many angles are one small matrix product. The gates keep the number of ones for any
angles exactly if every M_f does.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import torch

from qgnn._support.autograd import lasting
from qgnn._support.caches import MANY_CIRCUITS, cached
from qgnn.sim._description.circuit import from_operations
from qgnn.sim._description.gates import Gate
from qgnn.sim._engines.states import run

_MOST_TERMS = 100
# A matrix in single precision has its zeros only to about this accuracy.
_ZERO = 1e-7


class LocalGate(NamedTuple):
    """A gate on a block's own wires, which compares by value.

    Its angle is ``factor`` times the block's ``angle``, or for None a constant. Any ``matrix`` is
    given as its bytes.
    """

    name: str
    targets: tuple[int, ...]
    controls: tuple[int, ...]
    pattern: int
    matrix: bytes | None
    angle: int | None
    factor: float


Template = tuple[LocalGate, ...]


class Series(NamedTuple):
    """The ``frequencies`` ``[terms, angles]`` and the ``matrices`` ``[terms, D, D]``."""

    frequencies: np.ndarray
    matrices: np.ndarray
    keeps_number: bool


@cached(MANY_CIRCUITS)
def series_of(template: Template, width: int) -> Series | None:
    """Return the series of these gates, or None if it has too many terms."""
    n_angles = len({gate.angle for gate in template} - {None})
    terms = {(0.0,) * n_angles: np.eye(2**width, dtype=complex)}
    for gate in template:
        sums: dict[tuple[float, ...], np.ndarray] = defaultdict(lambda: np.zeros(()))
        # The terms do not depend on which angle it takes, so such gates share a cache entry.
        unnumbered = gate if gate.angle is None else gate._replace(angle=0)
        for shift, factor in _terms_of(unnumbered, width):
            for frequencies, matrix in terms.items():
                moved = tuple(f + shift * (k == gate.angle) for k, f in enumerate(frequencies))
                sums[moved] = sums[moved] + factor @ matrix
        terms = {key: matrix for key, matrix in sums.items() if abs(matrix).max() > 1e-14}
        if len(terms) > _MOST_TERMS:
            return None
    matrices, counts = np.stack([*terms.values()]), np.bitwise_count(np.arange(2**width))
    keeps_number = (abs(matrices[:, counts[:, None] != counts]) < _ZERO).all()
    return Series(np.array([*terms]), matrices, bool(keeps_number))


@cached(MANY_CIRCUITS)
def _terms_of(local: LocalGate, width: int) -> list[tuple[float, np.ndarray]]:
    """Return one gate's frequencies, each with its matrix on the whole block."""
    gate = Gate(local.name, local.targets, local.controls, (local.pattern,))

    def matrix_at(value: np.ndarray | float) -> np.ndarray:
        with lasting():
            circuit = from_operations(width, [(gate, value)])
            return run(circuit, torch.eye(2**width, dtype=torch.complex128)).numpy().T

    if local.matrix is not None:
        entries = np.frombuffer(local.matrix, complex).copy()
        return [(0, matrix_at(entries.reshape(2 ** len(local.targets), -1)))]
    if local.angle is None:
        return [(0, matrix_at(local.factor))]
    # The terms of the frequencies 0, ω and -ω are the discrete Fourier transform of three samples.
    omega = gate.record.frequency
    samples = [matrix_at(2 * math.pi * k / (3 * omega)) for k in range(3)]
    frequencies = 0, omega * local.factor, -omega * local.factor
    return list(zip(frequencies, np.fft.fft(samples, axis=0) / 3, strict=True))
