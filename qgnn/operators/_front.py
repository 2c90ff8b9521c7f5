"""The trade-off between an encoding's gates, its success probability and its residual."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Generic, Protocol, TypeVar

import numpy as np
import scipy.sparse as sp

from qgnn._support.checks import check_range
from qgnn._support.messages import Message
from qgnn.circuits._resources import Resources
from qgnn.operators._matrices import frobenius_norm

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Rated(Protocol):
    """What a front needs of a ``BlockEncoding``, which in turn holds its front."""

    method: str
    matrix: sp.csr_array

    @property
    def residual(self) -> float: ...

    def resources(self) -> Resources: ...

    def success_probability(self) -> float: ...


Encoding = TypeVar("Encoding", bound=_Rated)


def objectives(encoding: _Rated) -> tuple[int, float, float]:
    """Return two-qubit gates, mean success probability, and the residual less rounding error."""
    exact = encoding.residual <= 1e-6 * frobenius_norm(encoding.matrix)
    residual = 0.0 if exact else encoding.residual
    return encoding.resources().two_qubit_gates, encoding.success_probability(), residual


class ParetoFront(Generic[Encoding]):
    """The best trade-offs that a search found among block encodings of one matrix.

    The three objectives are few two-qubit gates, a high success probability and a small residual.
    No encoding on the front is beaten by another in all three. ``block_encode(matrix,
    "search").front`` gives one.

    The front is a sequence of :class:`BlockEncoding`, ordered from the fewest gates to the most.
    You can index it, iterate over it and take its ``len``.

    Args:
        encodings: The encodings on the front, in that order.
    """

    def __init__(self, encodings: Iterable[Encoding]) -> None:
        self._encodings = tuple(encodings)

    def __len__(self) -> int:
        return len(self._encodings)

    def __getitem__(self, index: int) -> Encoding:
        return self._encodings[index]

    def __iter__(self) -> Iterator[Encoding]:
        return iter(self._encodings)

    @property
    def objectives(self) -> np.ndarray:
        """The objectives as an array ``[len(front), 3]``, with one row for each encoding.

        The columns are the two-qubit gates, the success probability averaged over all input states,
        and the residual. A residual that is only rounding error is given as 0.
        """
        return np.array([objectives(encoding) for encoding in self])

    def best(self, max_residual: float = 0.0) -> Encoding:
        """Return the encoding that takes the fewest two-qubit gates per successful shot.

        Args:
            max_residual: Consider only the encodings whose residual is at most this.
        """
        check_range("max_residual", max_residual)
        gates, success, residual = self.objectives.T
        if residual.min() > max_residual:
            raise ValueError(
                f"No encoding on the front has a residual of at most {max_residual:g}; the "
                f"smallest is {residual.min():.3g}. " + Message("Raise `max_residual`.")
            )
        cost = np.where(residual <= max_residual, (gates + 1) / success, np.inf)
        return self[int(cost.argmin())]

    def plot(self) -> "Figure":
        """Return a Matplotlib figure of residual against gates, coloured by success probability."""
        from qgnn.plots import _plot_front

        return _plot_front(self.objectives, [encoding.method for encoding in self])
