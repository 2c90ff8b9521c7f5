"""The one way in which a user's circuit is called, to be traced or to run on TorchQuantum.

Whatever the circuit applies either reaches the device that it was given, or is reported. And the
circuit's modules keep nothing from the call, so that no call sees another's angles.
"""

import os
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
import torchquantum as tq

from qgnn._support.warnings import warn
from qgnn.sim._description.gate_filter import writing
from qgnn.sim._tracing.recorder import Recorder, refuse_ansatz, refuse_channel
from qgnn.sim._tracing.sources import Sources
from qgnn.sim._tracing.tq_hooks import LISTENER
from qgnn.sim._tracing.wiring import NotACircuitError

# TorchQuantum's operators store the wires and angles that they are called with, and a function may
# share them with any other. So threads take turns, as Python's own lock mostly makes them anyway.
_turn = threading.RLock()


def _forget_other_threads() -> None:
    global _turn
    _turn = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_other_threads)


def call_circuit(
    circuit: Callable[..., Any],
    qdev: tq.QuantumDevice,
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
) -> Any:
    """Return what ``circuit(qdev, *args, **kwargs)`` does."""
    recorder = qdev if isinstance(qdev, Recorder) else None
    others = _OtherDevices(qdev, Sources(None) if recorder is None else recorder.sources)
    owner = getattr(circuit, "__self__", circuit)
    with _turn:
        modules = _Modules(owner)
        if recorder is not None and modules.are_static:
            _refuse_static_mode(recorder)
        token = LISTENER.set(others)
        try:
            with writing(), others.sources:
                returned = circuit(qdev, *args, **(kwargs or {}))
        finally:
            LISTENER.reset(token)
            modules.restore()
    others.sources.check_unchanged()
    others.warn_if_unread()
    return returned


def _refuse_static_mode(recorder: Recorder) -> None:
    """Static mode adds the gates to a graph of its own, and not to the device."""
    if recorder.n_rows is None:
        refuse_ansatz("is in TorchQuantum's static mode")
    raise NotACircuitError(
        "The circuit, or a part of it, is in TorchQuantum's static mode. Call its static_off()."
    )


class _OtherDevices:
    """Notices gates on another device. Those are lost, unless the circuit reads that state."""

    def __init__(self, given: tq.QuantumDevice, sources: Sources) -> None:
        self.given, self.sources = given, sources
        self._changes: dict[int, tuple[torch.Tensor, str]] = {}

    def changed(self, qdev: Any, name: str) -> None:
        if qdev is not self.given and isinstance(
            states := getattr(qdev, "states", 0), torch.Tensor
        ):
            self.sources.unread[id(states)] = states
            self._changes[id(qdev)] = states, name

    def post_selected(self) -> None:
        if isinstance(self.given, Recorder) and self.given.n_rows is not None:
            raise ValueError(
                "The circuit resets a wire of another device, where TorchQuantum would keep only "
                "the outcome 0. Use the circuit's first argument as the device."
            )
        refuse_channel("reset")

    def warn_if_unread(self) -> None:
        for states, name in self._changes.values():
            if id(states) in self.sources.unread:
                warn(
                    f"The circuit applies {name} to another device than the one that it is given, "
                    "so the results leave that out. Use its first argument as the device, and do "
                    "not keep or make another."
                )


class _Modules:
    """The modules within a circuit's ``owner``, which keep the device and angles of a call.

    Those would put batch state in the ``state_dict`` and break ``deepcopy``. A device that a module
    had before stays.
    """

    def __init__(self, owner: Any) -> None:
        # This runs in every forward pass, and modules() would take longer than the trace.
        self._parts = parts = [owner] if isinstance(owner, torch.nn.Module) else []
        self._earlier_devices, seen = {}, set(parts)
        self._without_angles, self.are_static = [], False
        for part in parts:
            held = vars(part)
            if held.get("static_mode"):
                self.are_static = True
            if held.get("params", 0) is None and isinstance(part, tq.Operator):
                self._without_angles.append(part)
            for name, child in part._modules.items():
                if isinstance(child, tq.QuantumDevice):
                    self._earlier_devices[part, name] = child
                elif child is not None and child not in seen:
                    parts.append(child)
                    seen.add(child)

    def restore(self) -> None:
        for operator in self._without_angles:
            operator._parameters.pop("params", None)
            vars(operator)["params"] = None
        for part in self._parts:
            for name, child in list(part._modules.items()):
                if isinstance(child, tq.QuantumDevice):
                    delattr(part, name)
                    setattr(part, name, self._earlier_devices.get((part, name)))
