"""TorchQuantum modules that state their circuit, and the cleanup after calling any other."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
import torchquantum as tq

from qgnn.sim._description.circuit import Circuit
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
        if graph is None and isinstance(qdev, Recorder):
            qdev.record_circuit(self.circuit())
            return
        if graph is not None:
            # TorchQuantum's static mode looks for it there. It must not become a submodule.
            object.__setattr__(self, "q_device", qdev)
        for gate, values in unroll(self.circuit()).operations():
            apply_on_device(qdev, gate, values if gate.takes_matrix else values[None], graph=graph)

    def static_off(self) -> None:
        """Static mode keeps the device, whose states would end up in the ``state_dict``."""
        self._modules.pop("q_device", None)
        vars(self).pop("q_device", None)  # type: ignore[attr-defined]
        super().static_off()


@contextmanager
def left_as_found(module: torch.nn.Module) -> Iterator[None]:
    """Drop the device and the angles that TorchQuantum modules keep from a call.

    They would put batch state in the ``state_dict`` and break ``deepcopy``. A device that the
    module had before stays.
    """
    # This runs in every forward pass, and modules() would take longer than the trace.
    parts, seen, earlier_devices = [module], {module}, {}
    for part in parts:
        for name, child in part._modules.items():
            if isinstance(child, tq.QuantumDevice):
                earlier_devices[part, name] = child
            elif child is not None and child not in seen:
                parts.append(child)
                seen.add(child)
    without_angles = [p for p in parts if vars(p).get("params", 0) is None]
    without_angles = [p for p in without_angles if isinstance(p, tq.Operator)]
    try:
        yield
    finally:
        for operator in without_angles:
            operator._parameters.pop("params", None)
            vars(operator)["params"] = None
        for part in parts:
            for name, child in list(part._modules.items()):
                if isinstance(child, tq.QuantumDevice):
                    delattr(part, name)
                    setattr(part, name, earlier_devices.get((part, name)))
