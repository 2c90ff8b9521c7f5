"""An engine as a contributor would add it: circuits without joint gates keep a product state."""

from functools import reduce

import torch

from qgnn.backends._simulator.engine import StateEngine
from qgnn.backends._simulator.measuring import by_role
from qgnn.sim._description.gates import target_matrices


class ProductStates(StateEngine):
    name = "product states"

    def supports(self, request, simulation):
        if request.inputs is not None or request.noisy_gates:
            return False
        return all(len(gate.wires) == 1 for gate in request.program.gates())

    def cost(self, request, simulation):
        return 2 * request.n_rows

    def states(self, request, simulation):
        circuit = request.program.circuit()
        zero = torch.tensor([1, 0], dtype=torch.complex128).expand(request.n_rows, 2)
        qubits = [zero[..., None]] * request.n_wires
        for gate, values in circuit.with_angles(request.angle_rows(circuit)).operations():
            (wire,) = gate.wires
            qubits[wire] = target_matrices(gate, values, zero.dtype)[:, 0] @ qubits[wire]
        whole = reduce(lambda left, right: (left @ right.mT).flatten(1)[..., None], qubits)
        return by_role(whole[..., 0], request)[:, :, request.selected_value]
