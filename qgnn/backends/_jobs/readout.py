"""Undo readout errors, qubit by qubit.

If qubit q reports r for a true t with the probability A_q[r, t], then the mean over all shots of

    Π_q inverse(A_q)[t_q, r_q]

estimates the probability of the outcome t without bias. Only listed outcomes are computed.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from qgnn._support.messages import Message
from qgnn.backends._jobs.counts import Counts, bits_of

# Past this sum of the two error rates, a qubit's readout says too little to be inverted.
_WORST = 0.8


@dataclass(frozen=True, eq=False)
class Calibration:
    """``rates`` ``[2, bits]`` are how often each bit's 0 and 1 are misread, with their ``errors``.

    Bits are counted from the most significant.
    """

    rates: np.ndarray
    errors: np.ndarray

    @classmethod
    def measured(cls, zeros: Counts, ones: Counts, qubits: tuple[int, ...]) -> Self:
        """Take the counts of preparing all zeros, and all ones."""
        shots = np.array([[read.times.sum()] for read in (zeros, ones)])
        wrong = [
            read.times @ (bits_of(read.outcomes, len(qubits)) != bit)
            for bit, read in enumerate((zeros, ones))
        ]
        rates = np.array(wrong) / shots
        if rates.sum(0).max() > _WORST:
            raise ValueError(
                Message(
                    "Qubit {} is misread about half of the time, which readout mitigation cannot "
                    "correct. Use another device, or turn `mitigate_readout` and `zne` off.",
                    qubits[::-1][rates.sum(0).argmax()],
                )
            )
        return cls(rates, np.sqrt(rates * (1 - rates) / shots))

    def moved(self, steps: np.ndarray) -> Self:
        """Return the calibration with each rate moved by ``steps`` standard errors."""
        return replace(self, rates=self.rates + steps * self.errors)

    def signs(self) -> np.ndarray:
        """Return what each bit's 0 and 1 count as ``[bits, 2]``, in place of 1 and -1."""
        inverses = self._inverses()
        return inverses[:, 0] - inverses[:, 1]

    def weights(self, read: np.ndarray, listed: np.ndarray) -> np.ndarray:
        """Return what a shot of each outcome that was ``read`` adds to each ``listed`` one."""
        weights = np.ones((len(read), len(listed)))
        for bit, inverse in enumerate(self._inverses()[::-1]):
            weights *= inverse[listed >> bit & 1, read[:, None] >> bit & 1]
        return weights

    def _inverses(self) -> np.ndarray:
        raised, lowered = self.rates
        confusion = np.array([[1 - raised, lowered], [raised, 1 - lowered]])
        return np.linalg.inv(confusion.transpose(2, 0, 1))
