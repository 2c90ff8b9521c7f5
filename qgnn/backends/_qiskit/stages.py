"""Run a provider's own compilation stages, and send it what they return.

A stage may need numbers for the angles, as AQT's do to bring each into its range. So a circuit is
laid out, routed and optimised once with parameters, and the stages see each bound copy of it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.providers import BackendV2

from qgnn.backends._qiskit.counts import Counts
from qgnn.backends._qiskit.limits import is_aer_or_ibm, limits_of
from qgnn.backends._qiskit.providers import BackendProvider, Provider, Pub, SamplerProvider

# The stages of IBM and Aer are for control flow and special instructions, which are never sent.
_NEEDLESS_PLUGINS = "default", "ibm_", "aer_"


@dataclass(frozen=True)
class Stages:
    """The names of a backend's translation and scheduling plugins."""

    backend: BackendV2
    translation: str | None
    scheduling: str | None

    def __call__(self, circuits: list[QuantumCircuit]) -> list[QuantumCircuit]:
        """Compile bound circuits. At this level each qubit keeps its number, and no gates merge."""
        return transpile(
            circuits,
            self.backend,
            translation_method=self.translation,
            scheduling_method=self.scheduling,
            optimization_level=0,
            seed_transpiler=0,
            num_processes=1,
        )

    def example_of(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """Return what is sent for ordinary angles, which let no gate drop out."""
        angles = np.random.default_rng(0).uniform(0.1, 1.4, circuit.num_parameters)
        return self([circuit.assign_parameters(angles)])[0]


def stages_of(backend: BackendV2 | None) -> Stages | None:
    """Return None if a bound circuit needs no more compiling."""
    if backend is None:
        return None
    translation, scheduling = _plugin(backend, "translation"), _plugin(backend, "scheduling")
    # Qiskit's own translation wraps an angle into the target's bounds, once it is a number.
    has_bounds = not is_aer_or_ibm(backend) and getattr(backend.target, "has_angle_bounds", bool)()
    if translation or scheduling or has_bounds:
        return Stages(backend, translation, scheduling)
    return None


def _plugin(backend: BackendV2, stage: str) -> str | None:
    ask = getattr(backend, f"get_{stage}_stage_plugin", None)
    name = ask() if ask else None
    return name if name and not name.startswith(_NEEDLESS_PLUGINS) else None


class _Staged(Provider):
    """Sends circuits as the backend's stages compile them, with at least its least shots."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._stages = stages_of(self.backend)
        self._least_shots = limits_of(self.backend).least_shots

    def submit(self, pubs: Sequence[Pub], shots: int, seed: int, tag: str) -> Any:
        if self._stages:
            bound = [circuit.assign_parameters(row) for circuit, values in pubs for row in values]
            pubs = [(circuit, np.zeros((1, 0))) for circuit in self._stages(bound)]
        return super().submit(pubs, max(shots, self._least_shots), seed, tag)  # type: ignore[safe-super]

    def counts(self, result: Any, pubs: Sequence[Pub]) -> list[Counts]:
        if self._stages:
            # Each row was sent as a circuit without parameters.
            pubs = [(QuantumCircuit(*circuit.cregs), values[:, :0]) for circuit, values in pubs]
        return super().counts(result, pubs)  # type: ignore[safe-super]

    def shots_taken(self, shots: int) -> int:
        return max(super().shots_taken(shots), self._least_shots)


class StagedBackendProvider(_Staged, BackendProvider):
    pass


class StagedSamplerProvider(_Staged, SamplerProvider):
    pass
