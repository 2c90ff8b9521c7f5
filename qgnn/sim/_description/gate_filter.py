"""Let a control see each gate that a model writes, and leave out those on several qubits.

Every way to write a circuit asks the filter before it describes a gate, so no engine, backend or
cache knows of it. The gates that qgnn adds to encode data or a graph never pass through it.
"""

from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

import torch

from qgnn.sim._description.circuit import Circuit, from_operations
from qgnn.sim._description.gates import gate

ENCODING, MULTIPLEXER = "encoding", "multiplexer"


class UnfilteredError(ValueError):
    """The circuit has a part from which no gate can be left out."""


class GateFilter:
    """If ``is_separable``, it admits only gates on one qubit, except in the ``spared`` ansätze."""

    def __init__(self, is_separable: bool, spared: Collection[torch.nn.Module] = ()) -> None:
        self.is_separable, self.spared = is_separable, spared

    def admits(self, name: str, n_wires: int, values: Any) -> bool:
        """Whether a gate stays in the circuit. ``values`` are its angles or its matrix."""
        return n_wires < 2 or not self.is_separable

    def note(self, fact: str) -> None:
        """Hear of something that the filter lets pass, or that it puts in a gate's place."""

    def writing(self) -> AbstractContextManager[None]:
        """Mark the call of a user's circuit function."""
        return nullcontext()

    def applied_to(self, circuit: Circuit) -> Circuit:
        """Without its CNOTs, a multiplexed rotation is a plain rotation by its first angle."""
        kept = []
        for each, values in circuit.operations():
            name = "multiplexed " if each.is_multiplexer else "c" * len(each.controls)
            if self.admits(name + each.name, len(each.wires), values):
                kept.append((each, values))
            elif each.is_multiplexer and each.n_angles:
                self.note(MULTIPLEXER)
                self.admits(each.name, 1, first := values[..., :1])
                kept.append((gate(each.name, *each.targets), first))
        return from_operations(circuit.n_wires, kept) if self.is_separable else circuit


FILTER: ContextVar[GateFilter | None] = ContextVar("gate_filter", default=None)


@contextmanager
def filtering(gate_filter: GateFilter | None) -> Iterator[None]:
    token = FILTER.set(gate_filter)
    try:
        yield
    finally:
        FILTER.reset(token)


def admits(name: str, n_wires: int, values: Any) -> bool:
    return (active := FILTER.get()) is None or active.admits(name, n_wires, values)


def filtered(circuit: Circuit) -> Circuit:
    return circuit if (active := FILTER.get()) is None else active.applied_to(circuit)


def writing() -> AbstractContextManager[None]:
    return nullcontext() if (active := FILTER.get()) is None else active.writing()


def note_encoding() -> None:
    if (active := FILTER.get()) is not None:
        active.note(ENCODING)
