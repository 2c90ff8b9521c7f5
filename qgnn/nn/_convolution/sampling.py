"""A layer's ansatz on each node's state: with shots, noise, and gradients by shifted angles."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch_geometric.utils import to_dense_batch

from qgnn._support.memory import require_memory
from qgnn.backends._simulator import Simulator
from qgnn.circuits._amplitudes import pad_to
from qgnn.nn._convolution.ansatz_run import AnsatzRun, product
from qgnn.sim._circuit import Circuit
from qgnn.sim._noise import Noise, evolve, misread
from qgnn.sim._outcomes import Outcomes, squared
from qgnn.sim._shift import with_shift_gradient
from qgnn.sim._shots import sample_counts
from qgnn.sim._unroll import unroll


@dataclass(frozen=True)
class Sampler:
    """``reach`` is the chance that a shot arrives at each node; each graph gets all the shots."""

    simulator: Simulator
    reach: Tensor
    graph_of: Tensor

    def estimate(self, weights: Tensor, nodes: Tensor | slice) -> Tensor:
        """Estimate outcome ``weights`` ``[..., n, K]`` from counts; other nodes' shots are lost."""
        reach, shots = self.reach[nodes, None], self.simulator.shots or 0
        joint = (weights.detach().double() * reach).movedim(-2, 0)
        by_graph, present = to_dense_batch(joint, self.graph_of[nodes])
        by_graph = by_graph.movedim(1, -2)
        counts = sample_counts(by_graph.flatten(-2), shots, self.simulator._generator)
        self.simulator._spend(int(present.any(1).sum()) * by_graph.shape[1:-2].numel(), shots)
        counts = counts.view(by_graph.shape).movedim(-2, 1)[present].movedim(0, -2)
        return (counts / shots / torch.where(reach > 0, reach, 1)).to(weights.dtype)


@dataclass(frozen=True)
class MeasuredAnsatz:
    ansatz: AnsatzRun
    circuit: Circuit
    outcomes: Outcomes
    noise: Noise
    shift: bool

    def weights(self, states: Tensor, sampler: Sampler | None) -> Tensor:
        """Return joint probabilities ``[N, K]``, up to a constant for each node.

        ``states`` holds a vector ``[N, C]`` or a density matrix ``[N, D, D]`` for each node.
        """
        mixed = self.noise._affects_gates or states.dim() == 3
        if mixed and states.dim() == 2:
            n_bytes = 3 * len(states) * 4**self.outcomes.n_wires * states.element_size()
            what = f"Depolarising noise on {self.outcomes.n_wires} qubits for {len(states):,} nodes"
            require_memory(n_bytes, what, "Use fewer channels, or readout noise alone")
            states = pad_to(states, 2**self.outcomes.n_wires)
            states = states[:, :, None] * states.conj()[:, None]
        measure = self._mixed_weights if mixed else self._pure_weights
        # Noise falls between the gates of a multiplexer, so those are the gates to shift.
        circuit = unroll(self.circuit) if mixed else self.circuit
        return self._differentiate(measure, circuit, states, sampler)

    def amplitudes(self, states: Tensor) -> Tensor:
        """Return the post-selected amplitudes that a following layer takes over."""

        def measure(circuit: Circuit, states: Tensor) -> Tensor:
            return replace(self.ansatz, circuit=circuit).amplitudes(states, self.outcomes.rows)

        return self._differentiate(measure, self.circuit, states, None, amplitudes=True)

    def _differentiate(
        self,
        measure: Callable[[Circuit, Tensor], Tensor],
        circuit: Circuit,
        states: Tensor,
        sampler: Sampler | None,
        amplitudes: bool = False,
    ) -> Tensor:
        fixed = circuit.detach()
        result = measure(fixed if self.shift else circuit, states)
        if sampler is not None:
            # The value is the estimate; what is not shifted keeps the exact derivative.
            result = sampler.estimate(result, slice(None)) + (result - result.detach())
        if not self.shift:
            return result

        def linearise(cotangent: Tensor) -> Callable[[Tensor], Tensor]:
            nodes = cotangent.any(-1).nonzero()[:, 0]
            own, factors = states.detach()[nodes], cotangent[nodes].conj()

            def evaluate(angles: Tensor) -> Tensor:
                if not len(nodes):
                    return angles.new_zeros(len(angles))
                shifted = measure(fixed.with_angles(angles), own)
                if sampler is not None:
                    shifted = sampler.estimate(shifted, nodes)
                return (shifted * factors).real.sum((-2, -1), dtype=torch.float64)

            return evaluate

        size = 2**circuit.n_wires
        per_setting = len(states) * size + len(circuit.gates) * min(size, 64) ** 2
        per_setting += circuit.angles.numel() + (states.dim() == 3) * result.shape[-1] * size**2
        return with_shift_gradient(result, circuit, linearise, 32 * per_setting, amplitudes)

    def _pure_weights(self, circuit: Circuit, states: Tensor) -> Tensor:
        rows = range(2**circuit.n_wires) if self.noise.readout else self.outcomes.rows
        probabilities = squared(replace(self.ansatz, circuit=circuit).amplitudes(states, rows))
        return (
            self._read(probabilities) if self.noise.readout else self.outcomes.pool(probabilities)
        )

    def _mixed_weights(self, circuit: Circuit, states: Tensor) -> Tensor:
        basis = torch.eye(states.shape[-1], dtype=states.dtype.to_real(), device=states.device)
        observables = evolve(torch.diag_embed(self._read(basis).T), circuit, self.noise, True)
        weights = product(states.flatten(1), observables.flatten(2).mH).real.clamp(min=0)
        return weights if circuit.angles.dim() == 2 else weights[0]

    def _read(self, probabilities: Tensor) -> Tensor:
        reported = misread(probabilities, self.noise.readout)
        return self.outcomes.pool(reported[..., :: self.outcomes.rows.step])
