"""Simulate state vectors with TorchQuantum's own gates, one at a time."""

from qgnn.backends._request import Request
from qgnn.backends._simulator.engine import amplitudes
from qgnn.backends._simulator.engines.states import FusedGates


class TorchQuantumGates(FusedGates):
    name = "TorchQuantum's gates"
    settings = ("torchquantum",)
    # The changes of basis are gates too.
    gives_expectations = False

    def entries_per_row(self, request: Request) -> float:
        return amplitudes(request.n_wires)
