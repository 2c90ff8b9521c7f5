"""What is known of a device: how to reach it, what it can run, and whether it costs money."""

import copy
import sys
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from qiskit import QuantumCircuit
from qiskit.primitives import BackendSamplerV2, BaseSamplerV2, StatevectorSampler
from qiskit.providers import BackendV2
from qiskit.transpiler import Target

from qgnn._support.checks import check_choice
from qgnn._support.messages import Message
from qgnn._support.qiskit_devices import device_named
from qgnn.backends._qiskit.fakes import FakeRunner, is_untouched_fake
from qgnn.backends._qiskit.gate_sets import (
    FRACTIONAL_GATES,
    in_gates_of,
    in_standard_gates,
    without,
)
from qgnn.backends._qiskit.limits import Limits, is_aer_or_ibm, limits_of, stated
from qgnn.backends._qiskit.runners import BackendRunner, Runner, SamplerRunner
from qgnn.backends._qiskit.stages import Stages, stages_of

_COMPACT_METHODS = ("matrix_product_state", "stabilizer", "extended_stabilizer", "tensor_network")
# Aer states 63 qubits for matrix-product states, but has no such limit.
_STATED_CHAIN, _LONGEST_CHAIN = 63, 10_000
_SIMULATORS = ("qiskit_aer", "fake_provider", "basic_provider", "statevector")
# IBM's usual pause between two shots.
_USUAL_DELAY = 250e-6


@dataclass(frozen=True)
class Device:
    """``is_simulated`` says that it is known to run on this computer."""

    name: str
    runner: Runner
    target: Target
    is_simulated: bool

    @cached_property
    def is_paid(self) -> bool:
        """Whatever does not say that it is a simulator is taken to cost money."""
        backend = self.runner.backend
        # AQT's configuration calls its hardware a simulator too.
        is_hardware = stated(backend, "resource_type") == "device"
        return not self.is_simulated and (is_hardware or stated(backend, "simulator") is not True)

    @cached_property
    def has_real_gates(self) -> bool:
        """Whether it is hardware, or a model of some, so that the choice of gates matters."""
        is_hardware = self.is_paid and self.runner.backend is not None
        return is_hardware or self.target.build_coupling_map() is not None

    @property
    def is_ibm_hardware(self) -> bool:
        return _is_ibm_hardware(self.runner.backend)

    @property
    def holds_state_vector(self) -> bool:
        """Whether its memory doubles with each qubit. Some of Aer's methods need far less."""
        return self.is_simulated and _method(self.runner.backend) not in _COMPACT_METHODS

    @property
    def is_chain(self) -> bool:
        """Whether it simulates a matrix-product state, on qubits that we may order as we like."""
        return _is_chain(self.runner.backend)

    @property
    def noise_model(self) -> Any:
        return getattr(getattr(self.runner.backend, "options", None), "noise_model", None)

    @cached_property
    def limits(self) -> Limits:
        return limits_of(self.runner.backend)

    @property
    def most_pubs(self) -> int | None:
        """On a fake device, IBM's sampler starts every pub of a job from the same seed."""
        kind = type(getattr(self.runner, "sampler", None))
        return 1 if self.is_simulated and kind.__module__.startswith("qiskit_ibm_runtime") else None

    @cached_property
    def delay(self) -> float:
        """The seconds between two shots."""
        seconds = stated(self.runner.backend, "default_rep_delay")
        return seconds if isinstance(seconds, float) else _USUAL_DELAY

    @cached_property
    def stages(self) -> Stages | None:
        return stages_of(self.runner.backend)

    @cached_property
    def working_target(self) -> Target:
        """The gates in which circuits are optimised, stored and folded."""
        backend = self.runner.backend
        if backend is not None and not is_aer_or_ibm(backend):
            return in_standard_gates(self.target, self._has_translation_stage)
        if "rzz" in self.target and self._twirls_only_cliffords:
            return without(self.target, FRACTIONAL_GATES)
        return self.target

    def translated(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """Take a circuit from the working gates to the device's, unless its provider does."""
        if self.working_target is self.target or self._has_translation_stage:
            return circuit
        return in_gates_of(self.target, circuit)

    @property
    def _has_translation_stage(self) -> bool:
        return self.stages is not None and self.stages.translation is not None

    @property
    def _twirls_only_cliffords(self) -> bool:
        """Whether IBM's sampler twirls gates, and not with its one group for fractional gates."""
        options = getattr(getattr(self.runner, "sampler", None), "options", None)
        twirling = getattr(options, "twirling", None)
        is_on = getattr(twirling, "enable_gates", None) is True
        return is_on and getattr(twirling, "group", None) != "local_pauli"


def open_device(given: Any, twirling: bool, decoupling: bool | str, batch: bool) -> Device:
    # Aer and IBM's runtime take seconds to import, so they are imported only when needed.
    from qiskit_aer import AerSimulator
    from qiskit_aer.primitives import SamplerV2 as AerSampler

    given = device_named(given) if isinstance(given, str) else given
    if twirling or decoupling or batch or _is_ibm_hardware(given):
        given = _ibm_sampler(given, twirling, decoupling)
    if not isinstance(given, BackendV2 | BaseSamplerV2):
        raise TypeError(
            f"device is a {type(given).__name__}; pass a Qiskit BackendV2, a BaseSamplerV2, or a "
            "name such as 'aer' or 'fake_torino'."
        )
    behind = given if isinstance(given, BackendV2) else _backend_behind(given)
    is_simulated = not _is_ibm_hardware(behind) and (
        isinstance(behind or given, AerSimulator | StatevectorSampler)
        or any(word in type(behind or given).__module__ for word in _SIMULATORS)
    )
    runner: Runner
    if type(given) is AerSimulator:
        runner = SamplerRunner(AerSampler.from_backend(given), given, seeds=True)
    elif isinstance(given, BackendV2):
        runner = FakeRunner(given) if is_untouched_fake(given) else BackendRunner(given)
    elif type(given) is BackendSamplerV2 and not is_simulated:
        runner = BackendRunner(given.backend, given.options.run_options)
    else:
        runner = SamplerRunner(given, behind, not _is_ibm_hardware(behind), batch)
    name = behind.name if behind else type(given).__name__
    return Device(name, runner, _target_of(behind or AerSimulator()), is_simulated)


def _ibm_sampler(device: Any, twirling: bool, decoupling: bool | str) -> BaseSamplerV2:
    from qiskit_ibm_runtime import SamplerV2
    from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

    if not (_is_ibm_hardware(device) or isinstance(device, FakeBackendV2)):
        raise ValueError(
            Message(
                "`twirling`, `dynamical_decoupling` and `batch` need one of IBM's devices, real or "
                "fake. Leave them out, or set them on your own sampler."
            )
        )
    sampler = SamplerV2(mode=device)
    if twirling:
        sampler.options.twirling.enable_gates = True
    if decoupling:
        sequence = "XX" if decoupling is True else decoupling
        check_choice("dynamical_decoupling", sequence, ("XX", "XpXm", "XY4"))
        sampler.options.dynamical_decoupling.enable = True
        sampler.options.dynamical_decoupling.sequence_type = sequence
    return sampler


def _method(device: BackendV2 | None) -> str | None:
    return getattr(getattr(device, "options", None), "method", None)


def _is_chain(device: Any) -> bool:
    return _method(device) == "matrix_product_state" and device.coupling_map is None


def _target_of(device: BackendV2) -> Target:
    if _is_chain(device) and device.num_qubits == _STATED_CHAIN:
        device = copy.deepcopy(device)
        device.set_options(n_qubits=_LONGEST_CHAIN)
    return device.target


def _backend_behind(sampler: BaseSamplerV2) -> BackendV2 | None:
    """The interface does not say; Qiskit has a property, IBM a method and Aer a private name."""
    found = getattr(sampler, "backend", None) or getattr(sampler, "_backend", None)
    found = found() if callable(found) else found
    return found if isinstance(found, BackendV2) else None


def _is_ibm_hardware(device: BackendV2 | None) -> bool:
    runtime = sys.modules.get("qiskit_ibm_runtime")
    return runtime is not None and isinstance(device, runtime.IBMBackend)
