"""Trainable circuits. Each is a ``tq.QuantumModule`` that works in any TorchQuantum model."""

import math
from collections.abc import Callable, Iterable
from functools import lru_cache

import torch
import torchquantum as tq

from qgnn._support.checks import check_choice, check_count
from qgnn._support.memory import require_memory
from qgnn.sim._circuit import Circuit
from qgnn.sim._gates import Gate, gate
from qgnn.sim._torchquantum import CircuitModule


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
        torch.nn.init.uniform_(self.angles, -math.pi, math.pi)

    def circuit(self) -> Circuit:
        gates = _repeated(self._block, self.n_wires, self.blocks)
        return Circuit(self.n_wires, gates, self.angles.flatten())

    def extra_repr(self) -> str:
        return f"n_wires={self.n_wires}, blocks={self.blocks}"


class RingAnsatz(_BlockAnsatz):
    """Blocks of RY on each wire, then controlled RY from wire q to q + 1 round the ring.

    This is Fig. 5 of Chen et al., with RY(θ) = exp(-iθY/2). One wire has no ring.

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
    """Sweeps that rotate each wire by an RY angle of its own for every value of the other wires.

    A sweep has n·2^(n-1) angles, and costs as many RY and CNOT gates on a device.

    >>> MultiplexedAnsatz(11, blocks=2).angles.numel()
    22528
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
            gates += [
                *(gate("x", target, controls=(control,)) for control, target in pairs),
                *rotations,
            ]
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


@lru_cache(maxsize=64)
def _repeated(
    block: Callable[[int], Iterable[Gate]], n_wires: int, blocks: int
) -> tuple[Gate, ...]:
    return tuple(block(n_wires)) * blocks
