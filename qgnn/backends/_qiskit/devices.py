"""Find a device by name, and get from any device to a sampler and what it can run."""

import copy
import difflib
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit.primitives import BackendSamplerV2, BaseSamplerV2, StatevectorSampler
from qiskit.providers import BackendV2
from qiskit.transpiler import Target

from qgnn.sim._noise import Noise

_COMPACT_METHODS = ("matrix_product_state", "stabilizer", "extended_stabilizer", "tensor_network")
# Aer states 63 qubits for matrix-product states, but has no such limit.
_STATED_CHAIN, _LONGEST_CHAIN = 63, 10_000


@dataclass(frozen=True)
class Device:
    """``is_hardware`` marks IBM's processors, whose shots are paid for."""

    name: str
    sampler: BaseSamplerV2
    target: Target
    is_hardware: bool

    @property
    def is_simulated(self) -> bool:
        """Whether it is known to run on this computer."""
        kind = type(_backend_behind(self.sampler) or self.sampler)
        return any(
            word in kind.__module__ for word in ("qiskit_aer", "fake_provider", "statevector")
        )

    @property
    def holds_state_vector(self) -> bool:
        """Whether its memory doubles with each qubit, as that of some of Aer's methods does not."""
        return self.is_simulated and _method(_backend_behind(self.sampler)) not in _COMPACT_METHODS

    @property
    def is_chain(self) -> bool:
        """Whether it simulates a matrix-product state, on qubits that we may order as we like."""
        return _is_chain(_backend_behind(self.sampler))

    def run(self, pubs: list[tuple], shots: int, seed: int) -> list[Any]:
        """Send one job, and return each pub's result."""
        groups = [pubs]
        # On a fake device, IBM's sampler starts every pub from the same seed.
        if type(self.sampler).__module__.startswith("qiskit_ibm_runtime") and self.is_simulated:
            groups = [[pub] for pub in pubs]
        results: list[Any] = []
        seeds = [seed, *np.random.default_rng(seed).integers(1, 2**31, len(groups) - 1).tolist()]
        for group, group_seed in zip(groups, seeds, strict=True):
            with self._seeded(group_seed):
                results += self.sampler.run(group, shots=shots).result()
        return results

    @contextmanager
    def _seeded(self, seed: int) -> Iterator[None]:
        """Give a simulated sampler this seed for one job.

        Qiskit's samplers use their one seed for every job, so their errors would never average out.
        """
        options = getattr(self.sampler, "options", None)
        places = [
            (self.sampler, "_seed"),
            (options, "seed_simulator"),
            (getattr(options, "simulator", None), "seed_simulator"),
        ]
        holder, name = next((place for place in places if hasattr(*place)), (None, ""))
        before = getattr(holder, name, None)
        if holder is None or self.is_hardware:
            yield
            return
        # From a number, this sampler would draw the same shots for each circuit of the job.
        takes_generator = isinstance(self.sampler, StatevectorSampler)
        setattr(holder, name, np.random.default_rng(seed) if takes_generator else seed)
        try:
            yield
        finally:
            setattr(holder, name, before)


def open_device(given: Any) -> Device:
    # Aer and IBM's runtime take seconds to import, so only those who use them wait.
    from qiskit_aer import AerSimulator
    from qiskit_aer.primitives import SamplerV2 as AerSampler

    given = _named(given) if isinstance(given, str) else given
    if isinstance(given, BaseSamplerV2):
        behind = _backend_behind(given)
        name = behind.name if behind else type(given).__name__
        return Device(name, given, _target_of(behind or AerSimulator()), _is_ibm_hardware(behind))
    if not isinstance(given, BackendV2):
        raise TypeError(
            f"device is a {type(given).__name__}; pass a Qiskit BackendV2, a BaseSamplerV2, or a "
            "name such as 'aer' or 'fake_torino'."
        )
    if _is_ibm_hardware(given):
        from qiskit_ibm_runtime import SamplerV2 as RuntimeSampler

        return Device(given.name, RuntimeSampler(mode=given), given.target, True)
    if isinstance(given, AerSimulator):
        return Device(given.name, AerSampler.from_backend(given), _target_of(given), False)
    return Device(given.name, BackendSamplerV2(backend=given), given.target, False)


def noisy_aer(noise: Noise) -> BackendV2:
    """Return Aer with these errors on every one-qubit gate, CNOT and measurement."""
    from qiskit_aer import AerSimulator
    from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error

    model, flip = NoiseModel(basis_gates=["u", "cx"]), noise.readout
    for name, n_wires in (("u", 1), ("cx", 2)):
        model.add_all_qubit_quantum_error(depolarizing_error(noise._rate(n_wires), n_wires), name)
    model.add_all_qubit_readout_error(ReadoutError([[1 - flip, flip], [flip, 1 - flip]]))
    device = AerSimulator(noise_model=model)
    device.name = f"Aer with {noise}"
    return device


def _named(name: str) -> BackendV2:
    plain = name.lower().replace("_", "").replace("-", "")
    if plain in ("aer", "aersimulator"):
        from qiskit_aer import AerSimulator

        return AerSimulator()
    from qiskit_ibm_runtime import QiskitRuntimeService, fake_provider

    if name.startswith("ibm_"):
        try:
            return QiskitRuntimeService().backend(name)
        except Exception as error:
            # The service has errors of its own for a missing account, network or device.
            raise ValueError(
                f"{name} cannot be reached ({error}). Save an IBM Quantum account with "
                f"QiskitRuntimeService.save_account, or try fake_{name[4:]}."
            ) from error
    fakes = {
        kind.backend_name: kind
        for kind in vars(fake_provider).values()
        if isinstance(getattr(kind, "backend_name", None), str)
    }
    for known, kind in fakes.items():
        if plain in (known.replace("_", ""), kind.__name__.lower()):
            return kind()
    near = difflib.get_close_matches(name.lower(), fakes, 3, 0.5) or ["fake_torino"]
    raise ValueError(
        f"There is no device {name!r}. Pass 'aer', one of IBM's such as 'ibm_torino', or a fake "
        f"one such as {', '.join(map(repr, near))}."
    )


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
