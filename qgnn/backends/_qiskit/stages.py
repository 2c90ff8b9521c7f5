"""Run a provider's own compilation stages.

A stage may need numbers for the angles, as AQT's do to bring each into its range. So a circuit is
laid out, routed and optimised once with parameters, and the stages see each bound copy of it.
"""

from dataclasses import dataclass

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.providers import BackendV2

from qgnn.backends._qiskit.limits import is_aer_or_ibm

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
