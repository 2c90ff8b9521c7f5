"""What a device can hold, or simulate in good time."""

from collections.abc import Callable

import numpy as np

from qgnn._support.memory import require_memory
from qgnn.backends._qiskit.chain import chain_for
from qgnn.backends._qiskit.coupling import placement_on
from qgnn.backends._qiskit.devices import Device
from qgnn.backends._rehearsal import active
from qgnn.backends._request import Request
from qgnn.sim._description.unroll import unrolled_size

# Amplitudes times gates; this takes Aer some minutes.
_MOST_SIMULATED_WORK = 2e11
_WIDEST_QUICK_STATE, _WIDEST_STATE = 16, 30
# Each can double a bond of a matrix-product state, whose time grows with the cube of that.
_MOST_GATES_ACROSS_A_LINK = 6


def require_fit(device: Device, request: Request) -> None:
    """Refuse a circuit that the device cannot hold, or would simulate for hours."""
    program, most = request.program, device.target.num_qubits
    what = f"The circuit of {request.name} has {program.n_wires} qubits"
    if most and program.n_wires > most:
        raise ValueError(f"{what}, and {device.name} has {most}. " + request.remedy + ".")
    program.check_export_size(remedy=request.remedy)
    rehearsal = active()
    if device.holds_state_vector and not (rehearsal and rehearsal.is_quote):
        require_memory(16 * 2.0**program.n_wires, f"{what}, whose state", request.remedy)
        gates = sum(map(unrolled_size, program.gates()))
        if gates * 2.0**program.n_wires > _MOST_SIMULATED_WORK:
            raise ValueError(
                f"{what} and {gates:,} gates, too many for {device.name} to simulate. "
                + request.remedy
                + "."
            )


def suits_whole_graph(
    device: Device, n_nodes: int, edges: np.ndarray, layers: int, note: Callable[[str], None]
) -> bool:
    if device.is_chain:
        return layers * chain_for(n_nodes, edges).cut <= _MOST_GATES_ACROSS_A_LINK
    if placement_on(device.target, n_nodes, edges) is None:
        return False
    if n_nodes <= _WIDEST_QUICK_STATE or not device.holds_state_vector:
        return True
    # A quote for so large a graph on a fake device must be meant for the real one.
    if n_nodes > _WIDEST_STATE and (rehearsal := active()) and rehearsal.is_quote:
        rehearsal.kind = "estimate"
        return True
    note(
        f"{device.name} simulates a state vector, so it may be sent the light cones of a graph "
        "that the real device would take whole."
    )
    return False
