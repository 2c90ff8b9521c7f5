"""What spectral clustering asks of its backend."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from qgnn._support.messages import DEFAULT_SIMULATOR, Message
from qgnn.backends import Backend, Request
from qgnn.backends._bases import ComputationalBasis, Projections
from qgnn.backends._marking import marked_probability
from qgnn.backends._running import run_request
from qgnn.backends._shortcuts import Shortcut, states_from_probabilities
from qgnn.backends._simulation import Simulation
from qgnn.backends._single_shots import single_shot_source
from qgnn.backends._tomography import reconstruct_mixed
from qgnn.circuits._amplitudes import pad_to
from qgnn.circuits._search import Schedule
from qgnn.nn._qsc.circuit import ClusteringCircuit
from qgnn.nn._qsc.shortcut import FullSimulation, Simulations, SubspaceSimulation

_REMEDY = Message("Use {}, or fewer nodes, `phase_qubits` or `counting_qubits`", DEFAULT_SIMULATOR)
# The least accepted signal, on a scale from 0 for pure noise to 1 for the ideal state.
_LEAST_SIGNAL = 0.6


class Requests:
    """The circuits of one graph. ``simulations`` gives their shortcuts."""

    def __init__(self, backend: Backend, circuit: ClusteringCircuit, simulations: Simulations):
        self._backend, self._circuit, self._simulations = backend, circuit, simulations

    def count(self, bound: int, width: int, shots: int, random: np.random.Generator) -> np.ndarray:
        """Return the counter's reading in each of the ``shots``."""

        def counter_state(_: Request, simulation: Simulation) -> Tensor:
            return states_from_probabilities(
                self._simulations(simulation).counting_distribution(bound, width)
            )

        request = Request(
            "quantum counting",
            self._circuit.counting(bound, width),
            range(width),
            ComputationalBasis(width),
            shortcut=Shortcut(counter_state, follows_engine=True),
            remedy=_REMEDY,
        )
        return single_shot_source(self._backend, request, random)(shots)

    def amplify(self, bound: int, schedule: Schedule) -> "Amplified":
        program = self._circuit.amplifying(bound, schedule)
        nodes = program.wires("node")

        @cache
        def simulated(source: SubspaceSimulation | FullSimulation) -> tuple[Tensor, float]:
            factor, success = source.density(bound, schedule)
            return pad_to(torch.from_numpy(factor).T, 2 ** len(nodes))[None], success

        def node_states(_: Request, simulation: Simulation) -> Tensor:
            return simulated(self._simulations(simulation))[0]

        def success(simulation: Simulation) -> float:
            return simulated(self._simulations(simulation))[1]

        shortcut = Shortcut(node_states, follows_engine=True)
        request = Request(
            "the amplification",
            program,
            nodes,
            ComputationalBasis(len(nodes)),
            shortcut=shortcut,
            remedy=_REMEDY,
        )
        marking = self._circuit.oracle(0, bound)(math.pi)
        marked = partial(marked_probability, self._backend, request, marking, success, True)
        return Amplified(self._backend, request, marked)


def noise_doubt(factor: np.ndarray, n_clusters: int) -> str | None:
    """Return a warning if ρ = F·F† is far from the ideal state, and else None.

    The ideal state has all its weight on k eigenvectors, and pure noise has k/N of it there.
    """
    weights, even = np.linalg.svd(factor, compute_uv=False) ** 2, n_clusters / len(factor)
    if (kept := weights[:n_clusters].sum()) >= even + _LEAST_SIGNAL * (1 - even) or even >= 1:
        return None
    return (
        f"The labels may be wrong: the measured state has only {kept:.0%} of its weight on "
        f"{n_clusters} eigenvector(s), and pure noise would have {even:.0%}. "
        + Message("Lower the noise, or use more shots or `phase_qubits`.")
    )


class Amplified:
    """Three measurements of the state after amplification, each from separate shots."""

    def __init__(self, backend: Backend, request: Request, success: Callable[[], float]) -> None:
        self._backend, self._request, self.success_probability = backend, request, success

    def factor(self, size: int) -> np.ndarray:
        """Return F, such that the node register is in ρ = F·F†."""
        return reconstruct_mixed(self._backend, self._request, size).numpy()

    def objective(self, labels: np.ndarray, amplitudes: np.ndarray) -> float:
        """Return Tr(ρXXᵀ): the summed probabilities of finding each cluster's state."""
        states = (labels == np.arange(labels.max() + 1)[:, None]) * amplitudes
        states /= states.max(1, keepdims=True)
        targets = torch.from_numpy(states / np.linalg.norm(states, axis=1, keepdims=True))
        bases = Projections(len(self._request.read), targets)
        return math.fsum(
            run_request(self._backend, replace(self._request, bases=bases))[0].tolist()
        )
