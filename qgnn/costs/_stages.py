"""Count the stages of one circuit, each once however often it is repeated."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from qgnn.circuits._program import ENCODING, Program
from qgnn.circuits._resources import depth, tally
from qgnn.circuits._work.lowering import lowered_gates
from qgnn.costs._report import StageCost
from qgnn.sim._description.gates import Gate

_STATE_PREPARATION = (ENCODING, "LOAD", "COPY")


class Part(NamedTuple):
    name: str
    gates: Sequence[Gate]
    uses: int = 1
    from_matrix: bool = False


def parts_of(program: Program, uses: int = 1) -> list[Part]:
    return [Part(name, part.gates, uses) for name, part in (program.outline or program.stages)()]


def stage_costs(
    circuit: str,
    parts: Iterable[Part],
    n_wires: int,
    work: bool,
    good_shots: float,
    success: float = 1.0,
) -> list[StageCost]:
    """Return a row for each name among ``parts``.

    ``good_shots`` must remain after post-selection, which succeeds with probability ``success``.
    """
    if not success > 0:
        raise ValueError(
            f"Post-selection never succeeds in the {circuit} for this data, so no number of shots "
            "is enough. Pass other data."
        )
    sums: dict[str, list[int]] = {}
    work_qubits = int(work)
    for name, gates, uses, from_matrix in parts:
        gates = list(lowered_gates(gates) if work else gates)
        counts = tally(gates)
        work_qubits = max(work_qubits, counts.work)
        once = counts.two_qubit, counts.toffolis, counts.rotations, depth(gates, n_wires)
        added = *(uses * count for count in once), counts.matrices + from_matrix
        sums[name] = [a + b for a, b in zip(sums.get(name, [0] * 5), added, strict=True)]
    qubits, shots = n_wires + work_qubits, math.ceil(good_shots / success * (1 - 1e-12))
    return [
        StageCost(
            circuit,
            name,
            qubits,
            two_qubit,
            toffolis,
            rotations,
            layers,
            success,
            shots,
            name in _STATE_PREPARATION,
            matrices > 0,
        )
        for name, (two_qubit, toffolis, rotations, layers, matrices) in sums.items()
    ]
