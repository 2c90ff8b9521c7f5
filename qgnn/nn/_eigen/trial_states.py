"""Families of trial states for variational solvers, simulated for many angles at once.

Angles have the shape ``[R, G, P]``: R restarts of G groups of P angles. A group holds the angles of
one state, or all the angles of a unitary that the states share.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
import torchquantum as tq
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from qgnn._support.checks import check_count
from qgnn._support.memory import require_memory
from qgnn.circuits._amplitudes import pad_to, prepare, qubits_for
from qgnn.circuits._ansatz import resolve_ansatz
from qgnn.circuits._logic import merged_gates
from qgnn.circuits._tree import Tree
from qgnn.sim._description.circuit import Circuit, concatenate, from_operations
from qgnn.sim._description.gates import Gate, gate
from qgnn.sim._engines.states import run
from qgnn.sim._tracing.modules import CircuitModule
from qgnn.sim._tracing.trace import describe, wires_of


class TrialStates(CircuitModule):
    """``count`` states of ``width`` amplitudes. As a module it prepares Σ|i⟩|ψᵢ⟩/√count from 0."""

    def __init__(self, count: int, width: int) -> None:
        super().__init__()
        self.count, self.width = count, width
        self.state_wires = qubits_for(width)
        self.n_wires = qubits_for(count) + self.state_wires

    def vector(self) -> Tensor:
        """Return the trained values ``[1, G, P]``, in double precision."""
        return self.angles.double()[None]

    @torch.no_grad()
    def assign(self, values: Tensor) -> None:
        self.angles.copy_(values)

    def random(self, restarts: int, generator: torch.Generator | None) -> Tensor:
        like = self.vector()
        uniform = torch.rand(restarts, *like.shape[1:], generator=generator, dtype=like.dtype)
        return (2 * math.pi * uniform - math.pi).to(like.device)

    def states(self, values: Tensor, engine: str = "fused") -> Tensor:
        """Return ``[R, states, width]``."""
        circuits = self.circuits(values)
        zero = pad_to(values.new_ones(1, 1), 2**circuits.n_wires)
        states = run(circuits, zero, engine).reshape(len(values), -1, 2**self.state_wires)
        return states[..., : self.width]

    def circuits(self, values: Tensor) -> Circuit:
        """Return the circuit that prepares a state from 0, with a row of angles for each state."""
        return self._single(values.flatten(0, 1))

    @property
    def is_real(self) -> bool:
        return self.circuits(self.vector()).is_real

    def circuit(self) -> Circuit:
        n_ancillas = qubits_for(self.count)
        uniform = prepare(np.ones(self.count), range(n_ancillas), self.n_wires)
        return concatenate([uniform, self.selected(range(self.count), n_ancillas)])

    def state_circuit(self, index: int) -> Circuit:
        return self._single(self.vector()[0, index])

    def selected(self, order: Sequence[int], n_ancillas: int) -> Circuit:
        """Prepare state ``order[i]`` where the ancillas hold i; for any other value, leave 0."""
        ancillas, n_wires = tuple(range(n_ancillas)), n_ancillas + self.state_wires
        single = self._single(self.vector()[0, list(order)]).on(range(n_ancillas, n_wires), n_wires)
        return from_operations(
            n_wires, (_multiplexed(*pair, ancillas) for pair in single.operations())
        )

    def _single(self, angles: Tensor) -> Circuit:
        raise NotImplementedError


class TreeStates(TrialStates):
    """Each state has a :class:`Tree` of its own."""

    def __init__(self, count: int, size: int, phases: bool = False) -> None:
        super().__init__(count, size)
        self.tree = Tree(size, phases)
        what = f"Training {count:,} state(s) of {size:,} amplitudes"
        require_memory(400 * count * self.tree.n_angles, what, "Ask for fewer of them")
        self.angles = torch.nn.Parameter(torch.zeros(count, self.tree.n_angles).double())

    def random(self, restarts: int, generator: torch.Generator | None) -> Tensor:
        """Draw random states. Uniform angles would put nearly all weight on a few amplitudes."""
        dtype = torch.complex128 if self.tree.phases else torch.float64
        states = torch.randn(restarts, self.count, self.width, generator=generator, dtype=dtype)
        return self.tree.angles_of(states).to(self.angles.device)

    def states(self, values: Tensor, engine: str = "fused") -> Tensor:
        return self.tree.states(values) if engine == "fused" else super().states(values, engine)

    def _single(self, angles: Tensor) -> Circuit:
        return self.tree.circuit(angles)


class LayeredStates(TrialStates):
    """Each state has its own angles in layers of rotations and a chain of CNOTs.

    With RY, one more round of rotations ends the circuit. With RX and RZ, as in Payne and Srouji,
    there is no such round. Without ``layers``, there are twice as many angles as a state needs.
    """

    def __init__(
        self, count: int, size: int, rotations: tuple[str, ...], layers: int | None
    ) -> None:
        super().__init__(count, 2 ** qubits_for(size))
        layers = math.ceil(2 * self.width / self.state_wires) if layers is None else layers
        self._gates = _layers(self.state_wires, rotations, layers)
        n_angles = sum(each.n_angles for each in self._gates)
        self.angles = torch.nn.Parameter(torch.zeros(count, n_angles).double())

    def _single(self, angles: Tensor) -> Circuit:
        return Circuit(self.state_wires, self._gates, angles)


class JointStates(TrialStates):
    """Thabet and Hullo's ansatz (section 4.1): one RY and CNOT circuit over ancillas and nodes.

    It prepares Σ w_i|i⟩|ψ_i⟩, and a state here is √count·w_i·ψ_i, whose length is free.
    """

    def __init__(self, count: int, size: int, layers: int) -> None:
        super().__init__(count, 2 ** qubits_for(size))
        self._gates = _layers(self.n_wires, ("ry",), layers)
        self.angles = torch.nn.Parameter(torch.zeros(1, (layers + 1) * self.n_wires).double())

    def states(self, values: Tensor, engine: str = "fused") -> Tensor:
        return super().states(values, engine)[:, : self.count] * self.count**0.5

    def circuit(self) -> Circuit:
        return self._single(self.vector()[0, 0])

    def _single(self, angles: Tensor) -> Circuit:
        return Circuit(self.n_wires, self._gates, angles)


class SharedStates(TrialStates):
    """One ansatz applied to the first basis states, which makes them orthogonal by construction."""

    def __init__(
        self, count: int, size: int, ansatz: str | tq.QuantumModule, layers: int | None
    ) -> None:
        n_wires = max(qubits_for(size), wires_of(ansatz) or 0)
        super().__init__(count, 2**n_wires)
        per_block = n_wires * (2 if ansatz == "ring" else 2 ** (n_wires - 1))
        blocks = math.ceil(2 * count * self.width / per_block) if layers is None else layers
        self.ansatz = resolve_ansatz(ansatz, n_wires, blocks)
        if not self._trained() or any(m.requires_grad for m in self._described().matrices):
            raise ValueError(
                "The ansatz has no trainable parameter, or trains the matrix of a gate. Pass one "
                "whose parameters are the angles of rotation gates."
            )

    def vector(self) -> Tensor:
        return parameters_to_vector(self._trained().values()).double()[None, None]

    @torch.no_grad()
    def assign(self, values: Tensor) -> None:
        for parameter, part in zip(
            self._trained().values(), self._by_parameter(values).values(), strict=True
        ):
            parameter.copy_(part)

    def states(self, values: Tensor, engine: str = "fused") -> Tensor:
        basis = torch.eye(self.count, self.width, dtype=values.dtype, device=values.device)
        return run(self._unitaries(values), basis, engine)

    def circuits(self, values: Tensor) -> Circuit:
        """Use RY(π) in place of each X gate, so that all states have the same gates."""
        wires, shared = range(self.state_wires), self._unitaries(values)
        bits = values.new_tensor(
            [[self._bit(i, wire) for wire in wires] for i in range(self.count)]
        )
        flips = tuple(gate("ry", wire) for wire in wires)
        return concatenate(
            [
                Circuit(len(wires), flips, math.pi * bits.repeat(len(values), 1)),
                shared.with_angles(shared.angles.repeat_interleave(self.count, 0)),
            ]
        )

    def state_circuit(self, index: int) -> Circuit:
        flips = [gate("x", wire) for wire in range(self.state_wires) if self._bit(index, wire)]
        return concatenate([from_operations(self.state_wires, flips), self._described()])

    def selected(self, order: Sequence[int], n_ancillas: int) -> Circuit:
        ancillas, n_wires = tuple(range(n_ancillas)), n_ancillas + self.state_wires
        flips = []
        for wire in range(self.state_wires):
            patterns = np.flatnonzero([self._bit(index, wire) for index in order])
            flips += merged_gates("x", (n_ancillas + wire,), ancillas, patterns)
        shared = self._described().on(range(n_ancillas, n_wires), n_wires)
        return concatenate([from_operations(n_wires, flips), shared])

    @property
    def _described(self) -> "_Described":
        return _Described(self.ansatz, self.state_wires)

    def _unitaries(self, values: Tensor) -> Circuit:
        calls = [torch.func.functional_call(self._described, self._by_parameter(v)) for v in values]
        return calls[0].with_angles(torch.stack([circuit.angles.double() for circuit in calls]))

    def _bit(self, index: int, wire: int) -> int:
        return index >> (self.state_wires - 1 - wire) & 1

    def _trained(self) -> dict[str, torch.nn.Parameter]:
        return {name: p for name, p in self._described.named_parameters() if p.requires_grad}

    def _by_parameter(self, values: Tensor) -> dict[str, Tensor]:
        trained = self._trained()
        parts = values.flatten().split([p.numel() for p in trained.values()])
        return {
            name: part.view(p.shape) for (name, p), part in zip(trained.items(), parts, strict=True)
        }


class _Described(torch.nn.Module):
    """Lets ``functional_call`` trace an ansatz with substituted parameters."""

    def __init__(self, ansatz: tq.QuantumModule, n_wires: int) -> None:
        super().__init__()
        self.ansatz, self.n_wires = ansatz, n_wires

    def forward(self) -> Circuit:
        return describe(self.ansatz, self.n_wires)


def _layers(n_wires: int, rotations: tuple[str, ...], layers: int) -> tuple[Gate, ...]:
    check_count("layers", layers)
    rotating = [gate(name, wire) for wire in range(n_wires) for name in rotations]
    chain = [gate("x", wire, controls=(wire - 1,)) for wire in range(1, n_wires)]
    return tuple((rotating + chain) * layers + (rotating if rotations == ("ry",) else []))


def _multiplexed(each: Gate, angles: Tensor, ancillas: tuple[int, ...]) -> tuple[Gate, Tensor]:
    if not each.n_angles:
        return each, angles
    controls = ancillas + each.controls
    table = pad_to(angles.flatten(), 2 ** len(controls))
    return Gate(each.name, each.targets, controls, range(len(table))), table
