"""Let TorchQuantum's gates, encoders and measurements be recorded instead of simulated.

TorchQuantum builds a gate's matrix before the device sees the gate, which takes far longer than
to record it. Importing this module wraps a few of its functions. On any other device they do what
they did before, and tell the call of a circuit that is under way, if there is one.
"""

import sys
from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from typing import Any, Protocol

import numpy as np
import torchquantum as tq
from torch import Tensor

from qgnn.sim._description.gate_filter import FILTER, UnfilteredError, admits, note_encoding
from qgnn.sim._tracing.sources import shape_of


class RecordingDevice(tq.QuantumDevice):
    """A device that holds no state."""

    def record_gate(self, name: str, matrix: Any, wires: Any, params: Any, inverse: bool) -> None:
        """``matrix`` is TorchQuantum's: a tensor, or a function that makes one."""
        raise NotImplementedError

    def record_idle(self, wires: Any) -> None:
        """Make the wires part of the register, in place of a gate that is left out."""
        raise NotImplementedError

    def record_reset(self, wires: Any) -> None:
        raise NotImplementedError

    def record_amplitudes(self, x: Tensor) -> None:
        raise NotImplementedError

    def record_measurement(self, measurement: tq.MeasureAll) -> Any:
        raise NotImplementedError


class Listener(Protocol):
    """Hears what a circuit, which was ``given`` a device, does to any that holds a state."""

    given: tq.QuantumDevice

    def changed(self, qdev: Any, name: str) -> None: ...

    def post_selected(self) -> None: ...


LISTENER: ContextVar[Listener | None] = ContextVar("listener", default=None)


def _report_change(qdev: Any, name: str) -> None:
    if (listener := LISTENER.get()) is not None:
        listener.changed(qdev, name)


def _is_left_out(name: str, wires: Any, params: Any, static: bool) -> bool:
    if static and not admits(name, 2, None):
        raise UnfilteredError("TorchQuantum's static mode merges gates on different qubits.")
    return name != "globalphase" and not admits(name, np.size(wires), params)


def _recording_gates(apply: Callable[..., None]) -> Callable[..., None]:
    @wraps(apply)
    def gate_wrapper(
        name: str,
        mat: Any,
        method: str,
        q_device: Any,
        wires: Any,
        params: Any = None,
        n_wires: int | None = None,
        static: bool = False,
        parent_graph: Any = None,
        inverse: bool = False,
    ) -> None:
        if FILTER.get() is not None and _is_left_out(name, wires, params, static):
            if isinstance(q_device, RecordingDevice):
                q_device.record_idle(wires)
        elif static or not isinstance(q_device, RecordingDevice):
            apply(
                name, mat, method, q_device, wires, params, n_wires, static, parent_graph, inverse
            )
            if not static:
                _report_change(q_device, name)
        else:
            q_device.record_gate(name, mat, wires, params, inverse)

    return gate_wrapper


def _recording_operators(forward: Callable[..., None]) -> Callable[..., None]:
    """An operator registers its own angles anew in each call, which takes half of a trace."""

    @wraps(forward)
    def apply(
        self: Any, q_device: Any, wires: Any = None, params: Any = None, inverse: Any = None
    ) -> None:
        is_plain = params is None and inverse is None and isinstance(q_device, RecordingDevice)
        has_extras = self.static_mode or self.clifford_quantization
        if not is_plain or has_extras or self.noise_model_tq is not None:
            return forward(self, q_device, wires, params, inverse)
        if (own := self.params) is not None and len(shape_of(own)) == 1:
            return forward(self, q_device, wires)
        if wires is not None:
            object.__setattr__(self, "wires", [wires] if isinstance(wires, int) else wires)
        given = {} if own is None else {"params": own}
        if self.n_wires is not None:
            given["n_wires"] = self.n_wires
        self.func(q_device, self.wires, inverse=self.inverse, **given)

    return apply


def _recording_resets(apply: Callable[..., None]) -> Callable[..., None]:
    @wraps(apply)
    def reset(q_device: Any, wires: Any, *args: Any, **kwargs: Any) -> None:
        if isinstance(q_device, RecordingDevice):
            q_device.record_reset(wires)
        else:
            apply(q_device, wires, *args, **kwargs)

    return reset


def _recording_amplitudes(forward: Callable[..., None]) -> Callable[..., None]:
    @wraps(forward)
    def encode(self: Any, qdev: Any, x: Tensor) -> None:
        if isinstance(qdev, RecordingDevice):
            qdev.record_amplitudes(x)
        else:
            forward(self, qdev, x)
            note_encoding()
            _report_change(qdev, "an amplitude encoding")

    return encode


def _reporting_states(apply: Callable[..., None]) -> Callable[..., None]:
    @wraps(apply)
    def set_states(self: Any, states: Tensor) -> None:
        apply(self, states)
        note_encoding()
        _report_change(self, "set_states")

    return set_states


def _reporting_post_selection(normalise: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    @wraps(normalise)
    def normalize_statevector(states: Tensor) -> Tensor:
        if (listener := LISTENER.get()) is not None:
            listener.post_selected()
        return normalise(states)

    return normalize_statevector


def _recording_measurement(forward: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(forward)
    def measure(self: Any, qdev: Any) -> Any:
        return (
            qdev.record_measurement(self)
            if isinstance(qdev, RecordingDevice)
            else forward(self, qdev)
        )

    return measure


def _install() -> None:
    for name, module in list(sys.modules.items()):
        if name.startswith("torchquantum.functional.") and hasattr(module, "gate_wrapper"):
            vars(module)["gate_wrapper"] = _recording_gates(module.gate_wrapper)
            # Without this name, the Toffoli, U1, U2 and others of torchquantum-ng 0.2 cannot run.
            vars(module).setdefault("mat_dict", tq.functional.mat_dict)
    # TorchQuantum's reset keeps the outcome 0 and normalises. That last step is wrapped, because a
    # program may have imported the reset itself already.
    names = vars(sys.modules[tq.functional.reset.__module__])
    names["normalize_statevector"] = _reporting_post_selection(names["normalize_statevector"])
    tq.QuantumDevice.set_states = _reporting_states(tq.QuantumDevice.set_states)
    reset = _recording_resets(tq.functional.reset)
    tq.reset = tq.functional.reset = tq.functional.func_name_dict["reset"] = reset
    tq.QuantumDevice.reset, tq.Reset.func = reset, staticmethod(reset)
    tq.Operator.forward = _recording_operators(tq.Operator.forward)
    tq.StateEncoder.forward = _recording_amplitudes(tq.StateEncoder.forward)
    tq.MeasureAll.forward = _recording_measurement(tq.MeasureAll.forward)


_install()
