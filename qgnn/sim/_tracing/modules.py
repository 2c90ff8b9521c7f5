"""TorchQuantum modules that state their circuit."""

import torchquantum as tq

from qgnn.sim._description.circuit import Circuit
from qgnn.sim._description.gate_filter import filtered
from qgnn.sim._description.unroll import unroll
from qgnn.sim._tracing.recorder import Recorder
from qgnn.sim._tracing.tq_device import apply_on_device


class CircuitModule(tq.QuantumModule):
    """A TorchQuantum module that states its circuit, so that the fused engine need not trace it."""

    def circuit(self) -> Circuit:
        raise NotImplementedError

    @tq.static_support
    def forward(self, qdev: tq.QuantumDevice) -> None:
        graph = self.graph if self.static_mode else None
        circuit = filtered(self.circuit())
        if graph is None and isinstance(qdev, Recorder):
            qdev.record_circuit(circuit)
            return
        if graph is not None:
            # TorchQuantum's static mode looks for it there. It must not become a submodule.
            object.__setattr__(self, "q_device", qdev)
        for gate, values in unroll(circuit).operations():
            apply_on_device(qdev, gate, values if gate.takes_matrix else values[None], graph=graph)

    def static_off(self) -> None:
        """Static mode keeps the device, whose states would end up in the ``state_dict``."""
        self._modules.pop("q_device", None)
        vars(self).pop("q_device", None)  # type: ignore[attr-defined]
        super().static_off()
