"""The PennyLane device. It translates tapes into requests, and simulates nothing itself."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, NoReturn

import numpy as np
import pennylane as qml
import torch
from pennylane.devices import Device, ExecutionConfig
from pennylane.devices.modifiers import simulator_tracking, single_tape_support
from pennylane.exceptions import DeviceError
from pennylane.math import Interface
from pennylane.tape import QuantumScript
from torch import Tensor

from qgnn._pennylane.conditions import Conditions
from qgnn._pennylane.interfaces import on_arrays
from qgnn._pennylane.measurements import needs_samples
from qgnn._pennylane.operations import DynamicCircuit, Operations
from qgnn._pennylane.runs import answers_to
from qgnn._pennylane.tapes import work_for
from qgnn._support.attached import HasLayer
from qgnn.backends import Backend
from qgnn.nn._circuit.angles import parameters_among
from qgnn.nn._circuit.base import UserCircuit

# With these, parameters reach the device as they are, and its results carry their gradient.
_EXACT_METHODS = "backprop", "adjoint"
_DEVICE_METHODS = "best", "device", *_EXACT_METHODS
SIMULATOR_SETTINGS = "engine", "shots", "noise"
_INTERFACES = Interface.TORCH, Interface.AUTOGRAD, Interface.NUMPY


class _DeviceLayer(UserCircuit):
    """Holds a device's backend as a layer does, so that qgnn's tools can treat it as one."""

    _hands_down = False

    def __init__(self, backend: Backend | None, seed: int | None) -> None:
        # The circuits come from the QNodes.
        super().__init__(None, "auto")  # type: ignore[arg-type]
        self._attach(backend, seed)


@simulator_tracking
@single_tape_support
class QgnnQubit(Device, HasLayer):
    """Runs PennyLane's circuits on a qgnn backend. ``qml.device("qgnn.qubit")`` makes one.

    Args:
        wires: The number of wires or their labels, or None for those that a circuit uses.
        shots: The shots of QNodes that set none. PennyLane prefers ``qml.set_shots``.
        seed: The seed of the shots, as on ``default.qubit``. ``"global"`` draws one from NumPy's
            global generator.
        backend: The backend that runs the circuits. The default is an exact simulator.
    """

    name = "qgnn.qubit"
    layer: UserCircuit
    # The backend that the device itself was given. Commands and models assign to its layer.
    stated_backend: Backend | None

    def __init__(
        self,
        wires: Any = None,
        shots: Any = None,
        seed: Any = "global",
        backend: Backend | None = None,
        **others: Any,
    ) -> None:
        if others:
            raise TypeError(
                f"qgnn.qubit takes wires, shots, seed and backend, but not {', '.join(others)}. "
                "Leave that out. Precision follows the parameters, threads follow torch's, and "
                "readout errors belong to the backend's Noise."
            )
        super().__init__(wires=wires, shots=shots)
        is_global = isinstance(seed, str) and seed == "global"
        # The same draw as default.qubit's, so that the program's later random numbers are too.
        entropy = np.random.randint(0, 10_000_000) if is_global else seed
        drawn = int(np.random.default_rng(entropy).integers(2**62))
        self.layer, self.stated_backend = _DeviceLayer(backend, drawn), backend
        self.has_global_seed = is_global
        if backend is not None and backend.seed is None and seed is not None:
            # A seed that changes from run to run could keep a journal from finding paid jobs.
            backend.seed = drawn if backend.capabilities.is_free or not is_global else None

    @property
    def backend(self) -> Backend:
        """The backend that runs the circuits. Assigning None restores the default simulator."""
        return self.layer.backend

    @backend.setter
    def backend(self, backend: Backend | None) -> None:
        self.layer.backend = self.stated_backend = backend

    def start_run(self, seed: int | None) -> None:
        earlier = self.layer._default_simulator
        # The layer that from_pennylane makes belongs to one model, and needs only the seed.
        if isinstance(self.layer, _DeviceLayer):
            self.layer = _DeviceLayer(self.stated_backend, earlier.seed)
            for name in SIMULATOR_SETTINGS:
                setattr(self.layer._default_simulator, name, getattr(earlier, name))
        if self.has_global_seed and seed is not None:
            self.layer._default_simulator.seed = seed

    def supports_derivatives(
        self, execution_config: ExecutionConfig | None = None, circuit: QuantumScript | None = None
    ) -> bool:
        """Whether results carry their gradient. If not, PennyLane shifts the parameters itself."""
        if execution_config is None:
            return True
        method = execution_config.gradient_method
        if method not in _DEVICE_METHODS or circuit is None:
            return method in _DEVICE_METHODS
        if circuit.shots and (method in _EXACT_METHODS or execution_config.derivative_order > 1):
            return False
        if needs_samples(circuit.measurements):
            return False
        return not (circuit.shots and _needs_pennylanes_rules(circuit))

    def setup_execution_config(
        self, config: ExecutionConfig | None = None, circuit: QuantumScript | None = None
    ) -> ExecutionConfig:
        """PennyLane calls every method "backprop" in which it has no part."""
        config = config or ExecutionConfig()
        is_set_up = config.gradient_method == "backprop" and not config.use_device_jacobian_product
        if is_set_up or config.gradient_method not in _DEVICE_METHODS:
            return config
        return replace(config, gradient_method="backprop", use_device_jacobian_product=False)

    @torch.compiler.disable
    def execute(
        self, circuits: Sequence[QuantumScript], execution_config: ExecutionConfig | None = None
    ) -> tuple[Any, ...]:
        """Return the result of each tape, as ``default.qubit`` would."""
        config = execution_config or ExecutionConfig()
        interface = config.interface if config.gradient_method == "backprop" else Interface.NUMPY
        if interface not in _INTERFACES:
            _refuse_tracing(interface.value)
        conditions = Conditions(self, config)
        with qml.QueuingManager.stop_recording():
            work = work_for(circuits, conditions)
            given = [run.values for run in work.runs]

            def answers(flat: Sequence[Any]) -> list[Tensor]:
                waiting = iter(flat)
                by_run = [[*islice(waiting, len(each))] for each in given]
                return answers_to(work.runs, conditions.backend, conditions.diff_method, by_run)

            values = [value for each in given for value in each]
            if self.layer._is_finding_angles:
                self.layer._found_angles |= parameters_among(values)
            if interface is Interface.TORCH or any(isinstance(each, Tensor) for each in values):
                return work.result(answers(values))
            arrays = on_arrays(answers, values)
            if interface is Interface.AUTOGRAD:
                arrays = [qml.numpy.tensor(a) if isinstance(a, np.ndarray) else a for a in arrays]
            return work.result(arrays)

    def eval_jaxpr(self, *_: Any, **__: Any) -> NoReturn:
        _refuse_tracing("jax")


def _needs_pennylanes_rules(tape: QuantumScript) -> bool:
    """PennyLane has shift rules for some operations that reach the backend as matrices.

    For other channels it takes finite differences, which shots would drown. The backend refuses.
    """
    channels = (op for op in tape.operations if isinstance(op, qml.operation.Channel))
    if any(op.grad_method == "F" and any(map(qml.math.requires_grad, op.data)) for op in channels):
        return False
    try:
        with qml.QueuingManager.stop_recording():
            return any(map(qml.math.requires_grad, Operations(tape.operations).matrices))
    except DynamicCircuit:
        return True


def _refuse_tracing(interface: str) -> NoReturn:
    raise DeviceError(
        f"qgnn.qubit runs on torch, so the {interface} interface cannot trace it, and nor can "
        "qml.qjit or program capture. Use torch or PennyLane's NumPy. Or differentiate the QNode "
        "by 'parameter-shift', which keeps JAX away from the device."
    )
