"""What spectral clustering asks of its backend."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from qgnn.backends import Backend
from qgnn.backends._bases import Projections, Standard
from qgnn.backends._marking import marked_probability, states_with
from qgnn.backends._request import Request
from qgnn.backends._tomography import read_mixed
from qgnn.circuits._amplitudes import pad_to
from qgnn.circuits._search import Schedule
from qgnn.nn._qsc.circuit import ClusteringCircuit
from qgnn.nn._qsc.shortcut import FullSimulation, SubspaceSimulation

_REMEDY = "Use the default Simulator, or fewer nodes, phase_qubits or counting_qubits"


class Requests:
    """The circuits of one graph.

    ``subspace`` makes a simulator's quick way to answer, which ``every_gate`` forbids.
    """

    def __init__(
        self,
        backend: Backend,
        circuit: ClusteringCircuit,
        subspace: Callable[[], SubspaceSimulation],
        every_gate: bool,
    ) -> None:
        self._backend, self._circuit, self._every_gate = backend, circuit, every_gate
        self._full = cache(lambda engine: FullSimulation(circuit, engine))
        self._subspace = subspace

    def count(self, bound: int, width: int, runs: int, random: np.random.Generator) -> np.ndarray:
        """Return the counter's reading in each of ``runs`` runs."""
        request = Request(
            "quantum counting",
            self._circuit.counting(bound, width),
            range(width),
            Standard(width),
            shortcut=lambda: states_with(self._subspace().counting_distribution(bound, width)),
            stepwise=lambda engine: states_with(
                self._full(engine).counting_distribution(bound, width)
            ),
            every_gate=self._every_gate,
            remedy=_REMEDY,
        )
        return self._backend._sampler(request, random)(runs)

    def amplify(self, bound: int, schedule: Schedule) -> "Amplified":
        @cache
        def simulated(source: SubspaceSimulation | FullSimulation) -> tuple[Tensor, float]:
            factor, success = source.density(bound, schedule)
            return pad_to(torch.from_numpy(factor).T, 2 ** len(nodes))[None], success

        program = self._circuit.amplifying(bound, schedule)
        nodes = program.wires("node")
        request = Request(
            "the amplification",
            program,
            nodes,
            Standard(len(nodes)),
            shortcut=lambda: simulated(self._subspace())[0],
            stepwise=lambda engine: simulated(self._full(engine))[0],
            every_gate=self._every_gate,
            remedy=_REMEDY,
        )
        marking = self._circuit.oracle(0, bound)(math.pi)
        success = partial(
            marked_probability,
            self._backend,
            request,
            marking,
            lambda: simulated(self._subspace())[1],
            lambda engine: simulated(self._full(engine))[1],
        )
        return Amplified(self._backend, request, success)


class Amplified:
    """Three measurements of the state that amplification leaves, each from runs of its own."""

    def __init__(self, backend: Backend, request: Request, success: Callable[[], float]) -> None:
        self._backend, self._request, self.success_probability = backend, request, success

    def factor(self, size: int) -> np.ndarray:
        """Return F, such that the node register is in ρ = F·F†."""
        return read_mixed(self._backend, self._request, size).numpy()

    def objective(self, labels: np.ndarray, amplitudes: np.ndarray) -> float:
        """Return Tr(ρXXᵀ): the summed chances of finding each cluster's state."""
        states = (labels == np.arange(labels.max() + 1)[:, None]) * amplitudes
        states /= states.max(1, keepdims=True)
        targets = torch.from_numpy(states / np.linalg.norm(states, axis=1, keepdims=True))
        bases = Projections(len(self._request.read), targets)
        return math.fsum(self._backend._run(replace(self._request, bases=bases))[0].tolist())
