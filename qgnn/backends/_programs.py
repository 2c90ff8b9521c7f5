"""Circuits as the programs that requests hold."""

from dataclasses import dataclass, field

from torch import Tensor

from qgnn.circuits._amplitudes import qubits_for
from qgnn.circuits._program import Program
from qgnn.sim._description.circuit import Circuit
from qgnn.sim._description.row_circuit import RowCircuit


@dataclass(frozen=True)
class RowProgram(Program):
    """A traced circuit, whose stages are written out from its compact ``rows`` when needed."""

    rows: RowCircuit = field(kw_only=True)


def program_of(circuit: Circuit, inputs: Tensor | None = None) -> Program:
    """With ``inputs``, only as many wires as they fill are amplitude-encoded."""
    return Program(_registers(circuit.n_wires, inputs), lambda: iter([("CIRCUIT", circuit)]))


def program_of_rows(rows: RowCircuit, inputs: Tensor | None) -> RowProgram:
    n_wires, gates = rows.wiring.n_wires, rows.wiring.gates
    return RowProgram(
        _registers(n_wires, inputs),
        lambda: (("CIRCUIT", part) for part in rows.parts()),
        outline=lambda: iter([("CIRCUIT", Circuit(n_wires, gates))]),
        rows=rows,
    )


def _registers(n_wires: int, inputs: Tensor | None) -> dict[str, int]:
    filled = n_wires if inputs is None else qubits_for(inputs.shape[-1])
    return {"q": n_wires} if filled == n_wires else {"idle": n_wires - filled, "q": filled}
