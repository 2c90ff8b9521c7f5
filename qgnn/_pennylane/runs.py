"""What the backend is asked of a circuit: Pauli strings, a distribution, samples or the state."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qgnn._pennylane.layout import Layout
from qgnn._pennylane.operations import Operations
from qgnn._pennylane.steps import Kind, Labels, Word
from qgnn._pennylane.tensors import TensorCircuit
from qgnn._support.autograd import unwrapped
from qgnn._support.caches import MANY_CIRCUITS, cached
from qgnn._support.devices import finest_dtype
from qgnn.backends import Backend, Request
from qgnn.backends._bases import Amplitudes, Bases
from qgnn.backends._observables import Distributions, Expectations
from qgnn.backends._programs import program_of_rows
from qgnn.backends._running import run_requests
from qgnn.backends._samples import Samples
from qgnn.backends._states import final_states
from qgnn.backends._traced import TOO_LARGE_REMEDY, full_precision
from qgnn.sim._engines.outcomes import nonnegative, squared
from qgnn.sim._engines.pauli.basis import to_matrices


@dataclass(eq=False)
class Run(ABC):
    """One measurement of a circuit. ``shots`` are those of the tape, or None for the backend's."""

    operations: Operations
    layout: Layout
    shots: int | None

    @property
    def values(self) -> list[Any]:
        return self.operations.angles + self.operations.matrices + self.operations.states

    @abstractmethod
    def measurement(self) -> tuple[Sequence[int], Bases]:
        """Return the wires to read, and how."""

    @abstractmethod
    def finished(self, answer: Tensor) -> Tensor:
        """Return the backend's answer in the form that the measurements read, with its rows."""

    def requests(self, values: Sequence[Any], diff_method: str) -> list[Request]:
        circuit, requests = TensorCircuit(self.operations, self.layout, values), []
        read, bases = self.measurement()
        for rows, states in circuit.parts():
            request = Request(
                "the QNode",
                program_of_rows(rows, states),
                read,
                bases,
                inputs=states,
                n_angle_rows=rows.n_rows,
                global_phase=circuit.global_phase(rows) if isinstance(bases, Amplitudes) else None,
                diff_method=diff_method,
                remedy=TOO_LARGE_REMEDY,
                shots=self.shots,
            )
            requests.append(request)
        return requests

    def _numbers(self, wires: Labels) -> list[int]:
        """Any postselection flags are read too, as the last wires."""
        return [self.layout.number_of[wire] for wire in (*wires, *self.operations.postselected)]

    def _postselected(self, table: Tensor) -> Tensor:
        """Return the part of the probabilities or amplitudes in which the flags are right."""
        bits = list(self.operations.postselected.values())
        if not bits:
            return table
        kept = table.unflatten(1, (-1, *[2] * len(bits)))[(..., *bits)]
        total = (squared(kept) if kept.is_complex() else kept).sum(1, keepdim=True)
        if not (unwrapped(total) > 100 * torch.finfo(total.dtype).eps ** 2).all():
            raise ValueError(
                "The postselected outcome has probability 0, or no shot gave it. Postselect "
                "another outcome, or take more shots."
            )
        return kept / (total.sqrt() if kept.is_complex() else total)

    def _in_pennylane_precision(self, values: Tensor) -> Tensor:
        """Like default.qubit, keep single precision only for a state that was given in it."""
        steps, states = self.operations.steps, self.operations.states
        starts_from_tensor = states and steps[0][0] is Kind.STATE and isinstance(states[0], Tensor)
        return values if starts_from_tensor else _doubled(values)


@dataclass(eq=False)
class PauliRun(Run):
    """The expectation values ``[rows, len(words)]``.

    ``weights`` says how they will be summed, so that the shots for a precision can be counted.
    """

    words: tuple[Word, ...]
    weights: np.ndarray | None = None

    def measurement(self) -> tuple[Sequence[int], Bases]:
        bases = _expectations(self.words, tuple(self.layout.number_of))
        bases = bases if self.weights is None else Expectations(bases.paulis, self.weights)
        return bases.read, bases

    def finished(self, answer: Tensor) -> Tensor:
        return _doubled(answer)


@dataclass(eq=False)
class DensityRun(Run):
    """The density matrices ``[rows, 2**k, 2**k]`` of k wires, as ρ = Σ_P ⟨P⟩·P / 2**k."""

    wires: Labels

    def measurement(self) -> tuple[Sequence[int], Bases]:
        bases = _every_string(self.wires, tuple(self.layout.number_of))
        return bases.read, bases

    def finished(self, answer: Tensor) -> Tensor:
        return to_matrices(_doubled(answer))


@dataclass(eq=False)
class DistributionRun(Run):
    """The probabilities ``[rows, 2**len(wires)]``."""

    wires: Labels

    def measurement(self) -> tuple[Sequence[int], Bases]:
        read = self._numbers(self.wires)
        return read, _distributions(len(read))

    def finished(self, answer: Tensor) -> Tensor:
        table = self._postselected(nonnegative(answer))
        return _doubled(table) if self.shots else self._in_pennylane_precision(table)


@dataclass(eq=False)
class SampleRun(Run):
    """The bits ``[rows, shots, len(wires)]``, without the shots that postselection discards."""

    wires: Labels

    def measurement(self) -> tuple[Sequence[int], Bases]:
        read = self._numbers(self.wires)
        return read, Samples(len(read), self.shots or 0)

    def finished(self, answer: Tensor) -> Tensor:
        bits, width = answer.detach().unflatten(1, (self.shots, -1)).long(), len(self.wires)
        if wanted := list(self.operations.postselected.values()):
            bits = bits[:, (bits[0, :, width:] == bits.new_tensor(wanted)).all(1)]
        return bits[..., :width]


@dataclass(eq=False)
class StateRun(Run):
    """The amplitudes ``[rows, 2**n]`` of the layout's wires."""

    def measurement(self) -> tuple[Sequence[int], Bases]:
        width = len(self.layout.number_of)
        return range(width), Amplitudes(width)

    def finished(self, answer: Tensor) -> Tensor:
        return self._in_pennylane_precision(self._postselected(answer))


def answers_to(
    runs: Sequence[Run], backend: Backend, diff_method: str, values: Sequence[Sequence[Any]]
) -> list[Tensor]:
    """Run each with its ``values``. A device gets all requests at once, so that they share jobs."""
    with full_precision():
        by_run = [run.requests(each, diff_method) for run, each in zip(runs, values, strict=True)]
        measured = [
            each for some in by_run for each in some if not isinstance(each.bases, Amplitudes)
        ]
        found, answers = iter(run_requests(backend, measured) if measured else ()), []
        for run, requests in zip(runs, by_run, strict=True):
            is_state = isinstance(run, StateRun)
            parts = [
                r.result(final_states(backend, r) if is_state else next(found)) for r in requests
            ]
            answer = run.finished(torch.cat(parts) if len(parts) > 1 else parts[0])
            answers.append(answer.squeeze(0) if run.operations.batch_size is None else answer)
    return answers


def _doubled(values: Tensor) -> Tensor:
    return values.to(finest_dtype(values.device, values.is_complex()))


@cached(MANY_CIRCUITS)
def _expectations(words: tuple[Word, ...], register: Labels) -> Expectations:
    number_of = {wire: number for number, wire in enumerate(register)}
    return Expectations([tuple(sorted((number_of[w], p) for w, p in word)) for word in words])


@cached(32)
def _every_string(wires: Labels, register: Labels) -> Expectations:
    spellings = product("IXYZ", repeat=len(wires))
    words = (
        tuple(pair for pair in zip(wires, s, strict=True) if pair[1] != "I") for s in spellings
    )
    return _expectations(tuple(words), register)


@cached(32)
def _distributions(width: int) -> Distributions:
    return Distributions(width)
