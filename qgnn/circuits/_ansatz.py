"""Trainable circuits. Each is a ``tq.QuantumModule`` that works in any TorchQuantum model."""

import math
from collections.abc import Callable, Iterable

import torch
import torchquantum as tq

from qgnn._support.caches import cached
from qgnn._support.checks import check_choice, check_count
from qgnn._support.memory import require_memory
from qgnn.sim._description.circuit import Circuit
from qgnn.sim._description.gates import Gate, gate
from qgnn.sim._tracing.modules import CircuitModule


class _BlockAnsatz(CircuitModule):
    """One block of gates, repeated, with ``angles`` of shape ``[blocks, angles per block]``."""

    def __init__(self, n_wires: int, blocks: int) -> None:
        super().__init__()
        check_count("n_wires", n_wires)
        check_count("blocks", blocks)
        self.n_wires, self.blocks = int(n_wires), int(blocks)
        per_block = sum(each.n_angles for each in self._block(self.n_wires))
        what = f"{type(self).__name__} with {blocks * per_block:,} angles"
        require_memory(16 * blocks * per_block, what, "Use fewer wires or blocks")
        self.angles = torch.nn.Parameter(torch.empty(blocks, per_block))
        self.reset_parameters()

    @staticmethod
    def _block(n_wires: int) -> Iterable[Gate]:
        raise NotImplementedError

    def reset_parameters(self) -> None:
        """Draw every angle anew, uniformly from -π to π."""
        torch.nn.init.uniform_(self.angles, -math.pi, math.pi)

    def circuit(self) -> Circuit:
        gates = _repeated(self._block, self.n_wires, self.blocks)
        return Circuit(self.n_wires, gates, self.angles.flatten())

    def extra_repr(self) -> str:
        return f"n_wires={self.n_wires}, blocks={self.blocks}"


class RingAnsatz(_BlockAnsatz):
    """A trainable circuit of RY rotations, with a ring of controlled RY rotations between them.

    Each block applies RY(θ) = exp(-iθY/2) to every wire. It then applies a controlled RY from each
    wire q to wire q + 1, and from the last wire to the first. All gates are real, so a real state
    stays real. This is the circuit in Fig. 5 of Chen et al.

    The ansatz is a ``tq.QuantumModule``. Call it on a TorchQuantum device as ``ansatz(qdev)``, or
    apply it to a batch of states with :func:`qgnn.sim.simulate`.

    Args:
        n_wires: The number of qubits. A single wire has no ring, and gets only the plain RY gates.
        blocks: How many times the block is repeated, each time with new angles.

    Attributes:
        angles: The trainable angles ``[blocks, 2 * n_wires]``, or ``[blocks, 1]`` for one wire.
            Each row holds the plain rotations first. The angles start uniform from -π to π.

    >>> RingAnsatz(4, blocks=10).angles.shape
    torch.Size([10, 8])
    """

    def __init__(self, n_wires: int, blocks: int = 10) -> None:
        super().__init__(n_wires, blocks)

    @staticmethod
    def _block(n_wires: int) -> Iterable[Gate]:
        yield from (gate("ry", wire) for wire in range(n_wires))
        if n_wires > 1:
            for wire in range(n_wires):
                yield gate("ry", (wire + 1) % n_wires, controls=(wire,))


class MultiplexedAnsatz(_BlockAnsatz):
    """A trainable circuit of multiplexed RY rotations, with many more angles than a ring has.

    A multiplexed (or uniformly controlled) rotation rotates one wire, by a separate angle for each
    basis state of the other wires. Each block applies one to every wire, from the last to the
    first. On n wires a block has n·2^(n-1) angles, and a device needs that many RY gates and that
    many CNOTs for it. All gates are real, so a real state stays real.

    Use it as you would :class:`RingAnsatz`.

    Args:
        n_wires: The number of qubits, n.
        blocks: How many times the block is repeated, each time with new angles.

    Attributes:
        angles: The trainable angles ``[blocks, n * 2**(n - 1)]``, which start uniform from -π to π.

    >>> MultiplexedAnsatz(3, blocks=2).angles.shape
    torch.Size([2, 12])
    """

    def __init__(self, n_wires: int, blocks: int = 2) -> None:
        super().__init__(n_wires, blocks)

    @staticmethod
    def _block(n_wires: int) -> Iterable[Gate]:
        # Last wire first: a layer discards those wires, so their weight must move to earlier ones.
        for wire in reversed(range(n_wires)):
            others = tuple(other for other in range(n_wires) if other != wire)
            yield Gate("ry", (wire,), others, range(2 ** len(others)))


class GeneralAnsatz(CircuitModule):
    """A general rotation on each wire, then ``layers`` of alternating CNOTs and such rotations."""

    def __init__(self, n_wires: int, layers: int) -> None:
        super().__init__()
        check_count("layers", layers, 0)
        self.n_wires = n_wires
        rotations = [gate(name, wire) for wire in range(n_wires) for name in ("rz", "ry", "rz")]
        gates = list(rotations)
        for layer in range(layers):
            # Two wires have only one pair, so there the CNOT changes direction instead.
            pairs = [(w, (w + 1) % n_wires) for w in range(layer % 2, n_wires - (n_wires != 2), 2)]
            gates += [gate("x", target, controls=(control,)) for control, target in pairs]
            gates += rotations
        self._gates = tuple(gates)
        self.angles = torch.nn.Parameter(torch.empty(layers + 1, n_wires, 3))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        torch.nn.init.uniform_(self.angles, -math.pi, math.pi)

    def circuit(self) -> Circuit:
        return Circuit(self.n_wires, self._gates, self.angles.flatten())


_NAMED = {"ring": RingAnsatz, "multiplexed": MultiplexedAnsatz}


def resolve_ansatz(ansatz: str | tq.QuantumModule, n_wires: int, blocks: int) -> tq.QuantumModule:
    """Build a named ansatz, or check that the user's module fits ``n_wires``."""
    if isinstance(ansatz, str):
        check_choice("ansatz", ansatz, _NAMED)
        return _NAMED[ansatz](n_wires, blocks)
    if not isinstance(ansatz, tq.QuantumModule):
        raise TypeError(
            f"ansatz is a {type(ansatz).__name__}; pass one of {list(_NAMED)} or an instance of "
            "tq.QuantumModule with forward(qdev)."
        )
    return ansatz


@cached(64)
def _repeated(
    block: Callable[[int], Iterable[Gate]], n_wires: int, blocks: int
) -> tuple[Gate, ...]:
    return tuple(block(n_wires)) * blocks
