"""What each step of QLLE asks of its backend, and the arithmetic on the answers."""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from functools import cache

import numpy as np
import torch
from torch import Tensor

from qgnn.backends import Backend
from qgnn.backends._bases import Standard
from qgnn.backends._chances import share_below, with_chances
from qgnn.backends._request import Request
from qgnn.backends._tomography import read_pure
from qgnn.circuits._amplitudes import pad_to, qubits_for
from qgnn.circuits._comparison import overlap_tests
from qgnn.circuits._lle import PrincipalComponents, WeightSolver
from qgnn.circuits._program import Program

_REMEDY = "Use fewer clock_qubits or points, or the default Simulator"


def squared_distances(
    backend: Backend, points: np.ndarray, shots: int | None
) -> Iterator[np.ndarray]:
    """Yield |a|² + |b|² - (4P - 2)|a||b| from each point to all the others (eqs. 8 to 12).

    P is the overlap test's chance of 0. Where a length is zero, the test has no weight.
    """
    lengths = np.linalg.norm(points, axis=1)
    units = points / np.where(lengths > 0, lengths, 1)[:, None]
    for index, length in enumerate(lengths):
        others = np.delete(lengths, index)
        chances = _overlap_chances(backend, units, index, shots)
        yield others**2 + length**2 - (4 * chances - 2) * others * length


def _overlap_chances(
    backend: Backend, units: np.ndarray, index: int, shots: int | None
) -> np.ndarray:
    def shortcut() -> Tensor:
        chances = np.delete(1 + units @ units[index], index) / 2
        return with_chances(np.stack([chances, 1 - chances], 1))

    program = Program(
        {"flag": 1, "feature": qubits_for(units.shape[1])},
        lambda: iter([("TEST", overlap_tests(units[index], np.delete(units, index, 0)))]),
    )
    request = Request(
        "the overlap tests",
        program,
        [0],
        Standard(1, 1),
        n_angle_rows=len(units) - 1,
        shortcut=shortcut,
        shots=shots,
    )
    return backend._run(request)[:, 0].numpy()


def weight_amplitudes(backend: Backend, solver: WeightSolver, systems: np.ndarray) -> Tensor:
    """Return what HHL leaves of the uniform state ``[N, k]``, each up to its sign."""
    effects = cache(lambda: solver.amplitudes(systems))

    def read(index: int) -> Tensor:
        program = solver.program(systems[index])
        selected = program.holding(flag=1, clock=0)
        request = _on_register("HHL", program, "neighbor", selected, lambda: effects()[index])
        return read_pure(backend, request, systems.shape[1], phases=False)[0].real

    return torch.stack([read(index) for index in range(len(systems))])


def median_reading(backend: Backend, analysis: PrincipalComponents, rank: int) -> int:
    """Return the median reading of J's eigenvalue ``rank``, counted from the largest.

    On the maximally mixed state each eigenvalue is as likely, so it is a quantile of the clock.
    """
    program = analysis.histogram_program()
    request = Request(
        "the clock's histogram", program, program.wires("clock"), Standard(1), remedy=_REMEDY
    )

    def below(bound: int) -> float:
        return share_below(backend, request, bound, lambda: analysis.share_below(bound))

    wanted = 1 - (rank + 0.5) / len(analysis.density)
    return bisect_left(range(1, 2**analysis.clock_qubits), wanted, key=below)


def filtered_probe(
    backend: Backend, analysis: PrincipalComponents, probe: np.ndarray, reading: int
) -> np.ndarray:
    """Return what is left of the state ``probe`` when the clock shows ``reading``."""
    program = analysis.program(probe)
    selected = program.holding(clock=reading)
    request = _on_register(
        "the PCA", program, "node", selected, lambda: analysis.amplitudes(probe, reading)
    )
    return read_pure(backend, request, len(probe), phases=True)[0].numpy()


def _on_register(
    name: str,
    program: Program,
    register: str,
    selected: dict[int, int],
    effect: Callable[[], np.ndarray],
) -> Request:
    wires = program.wires(register)

    def shortcut() -> Tensor:
        return pad_to(torch.from_numpy(effect()), 2 ** len(wires))[None, None]

    return Request(
        name, program, wires, Standard(len(wires)), selected, shortcut=shortcut, remedy=_REMEDY
    )
