"""The one question that a backend answers: how probable are these outcomes of these circuits?"""

import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from qgnn._support.memory import memory_limit
from qgnn._support.messages import DEFAULT_SIMULATOR
from qgnn._support.random import RandomStream
from qgnn.backends._bases import Bases
from qgnn.backends._branches import Branches
from qgnn.backends._circuit_rows import CircuitRows
from qgnn.backends._measured_circuits import (
    MeasuredCircuit,
    bits_and_times,
    check_only_gates,
    checked_expectations,
    frequencies_of,
    listed_probabilities,
    operations_by_row,
    outcome_bits,
)
from qgnn.backends._observables import ShotAverages, sampled_expectations
from qgnn.backends._programs import RowProgram, program_of_rows
from qgnn.backends._samples import Samples
from qgnn.backends._shortcuts import Shortcut
from qgnn.circuits._program import Program
from qgnn.sim._description.circuit import Circuit
from qgnn.sim._description.row_circuit import RowCircuit
from qgnn.sim._description.unroll import unroll
from qgnn.sim._engines.rows.engine import suits_loops
from qgnn.sim._engines.rows.readings import Pauli

# A stream without a seed has no state, so all requests can start with the same one.
_UNSEEDED = RandomStream()
_PROGRAM_OF_ANSWER = WeakIdKeyDictionary()


@dataclass(frozen=True, eq=False, repr=False)
class Request(CircuitRows):
    """A batch of circuits that a module wants measured, as ``Backend.execute`` receives it.

    To answer a request, run each of :meth:`circuits`, and pass the results to
    :meth:`from_probabilities` or :meth:`from_counts`, or with :attr:`observables` to
    :meth:`from_expectations`. Or hand the request to another backend's ``execute``. A request is
    immutable. You never build one yourself, and only the members described here are public.

    Attributes:
        name: What the circuits are for, such as ``"the convolution"``.

    >>> from qgnn.backends import Backend
    >>> class AlwaysZero(Backend):
    ...     def execute(self, request):
    ...         return request.from_counts({0: circuit.shots} for circuit in request.circuits())
    >>> AlwaysZero(shots=10).probabilities(lambda qdev: qdev.h(0))
    tensor([[1., 0.]])
    """

    # Each row is measured in every setting of `bases`. The answer is [rows, listed outcomes], and
    # each entry is a fraction of all shots. For `ShotAverages`, each column is a mean over shots,
    # such as an expectation value. For `Samples`, it is one bit of one shot.

    # The wires that `bases` rotate and that are measured, most significant first.
    read: Sequence[int]
    bases: Bases
    # The post-selected wires, each with its required bit. Shots with another bit are discarded.
    selected: Mapping[int, int] = field(default_factory=dict)
    # Only a simulation uses these two.
    shortcut: Shortcut | None = None
    branches: Branches | None = None
    # If set, a simulation warns and leaves out gate noise if this many rows would take too long.
    rows_that_noise_must_fit: int | None = None
    diff_method: str = "auto"
    # What to change if the circuits are too large to run.
    remedy: str = "Use a smaller graph, or " + DEFAULT_SIMULATOR
    # Whether the user's qubit 0 is the last wire, as in a circuit from Qiskit.
    in_qiskit_order: bool = False
    # Each circuit takes `shots`, by default the backend's, and is run `repeats` times.
    shots: int | None = None
    repeats: int = 1
    # These are set on the way to the backend. Shifted circuits inherit the plan's `noisy_gates`.
    stream: RandomStream = _UNSEEDED
    noisy_gates: bool | None = None
    keeps_observables: bool = False

    def __repr__(self) -> str:
        return f"Request({self.name!r}, {self.n_circuits} circuit(s) on {self.n_wires} wires)"

    @property
    def n_circuits(self) -> int:
        """The number of circuits that :meth:`circuits` yields."""
        return self.n_rows if self.keeps_observables else self.n_measurements

    @property
    def observables(self) -> tuple[Pauli, ...]:
        """The Pauli strings whose expectation values are wanted of every circuit.

        Each is a tuple of wires with their letters, such as ``((0, "Z"), (3, "X"))``, and the
        identity is the empty tuple. There are none unless the backend ``takes_observables`` and the
        circuits end in expectation values.
        """
        return self.bases.paulis if self.keeps_observables else ()  # type: ignore[attr-defined]

    def circuits(self) -> Iterator[MeasuredCircuit]:
        """Yield each circuit to run, as a :class:`MeasuredCircuit`.

        Circuits that differ only in their angles come one after another, so a backend can compile
        their shape once.
        """
        self.program.check_export_size(remedy=self.remedy)
        check_only_gates(self.program.gates(), self.name)
        body, measured = unroll(self.whole_circuit().detach()), tuple(self.measured)
        shots = self.total_shots
        first_seed = shots and self.stream.sampler_seed(body.angles)
        seeds = np.random.default_rng(first_seed)
        for basis in [Circuit(len(self.read))] if self.keeps_observables else self.bases.circuits():
            (change_of_basis,) = operations_by_row(unroll(basis).on(self.read, self.n_wires))
            for row in operations_by_row(body.with_angles(self.angle_rows(body))):
                seed = shots and int(seeds.integers(1, 2**31))
                gates = row + change_of_basis
                yield MeasuredCircuit(self.n_wires, gates, measured, shots, seed, self.observables)

    def from_probabilities(self, distributions: Iterable[Any]) -> Tensor:
        """Build the answer that ``execute`` returns, from exact probabilities.

        If the circuits have shots, this method samples them from the distributions.

        Args:
            distributions: One distribution for each of :meth:`circuits`, in the same order. Each is
                an array of ``2**len(circuit.measured)`` probabilities. The first wire of
                ``circuit.measured`` is the most significant bit of its index.
        """
        self._refuse_observables("from_probabilities")
        if isinstance(self.bases, Samples):
            exact = replace(self, bases=self.bases.distributions, shots=None)
            return self._signed(self.drawn(exact.from_probabilities(distributions)))
        if isinstance(self.bases, ShotAverages):
            whole = replace(self, bases=self.bases.distributions)
            tables = whole.from_probabilities(distributions)
            return self._signed(self.bases.from_distributions(tables))
        listed, width = self.listed, len(self.measured)

        def pick(distribution: Any, members: np.ndarray) -> np.ndarray:
            return listed_probabilities(distribution, listed[members], width)

        return self._signed(self.sampled(self._gathered(distributions, pick)))

    def from_counts(self, counts: Iterable[Mapping[Any, int]]) -> Tensor:
        """Build the answer that ``execute`` returns, from the counts of measured outcomes.

        Args:
            counts: One mapping from outcomes to counts for each of :meth:`circuits`, in the same
                order. Its counts must sum to at least ``circuit.shots``. An outcome is a whole
                number, or a string or tuple of bits, such as 6, ``"110"`` or ``(1, 1, 0)``. The
                first wire of ``circuit.measured`` is its first and most significant bit.
        """
        self._refuse_observables("from_counts")
        if isinstance(self.bases, Samples):
            return self._signed(self._shuffled(self.bases, counts))
        if (shots := self.total_shots) is None:
            raise ValueError(
                "The request asks for exact values, which counts cannot give. Give the backend "
                "shots, or answer with from_probabilities."
            )
        bases, width = self.bases, len(self.measured)
        listed = None if isinstance(bases, ShotAverages) else self.listed

        def pick(result: Any, members: np.ndarray) -> np.ndarray:
            found = frequencies_of(result, width, shots)
            if listed is not None:
                return np.array([found.get(outcome, 0) for outcome in listed[members].tolist()])
            assert isinstance(bases, ShotAverages)
            return bases.of_bits(members, outcome_bits(found, width)) @ np.array(
                list(found.values())
            )

        return self._signed(self._gathered(counts, pick))

    def from_expectations(self, values: Iterable[Any], *, estimated: bool = False) -> Tensor:
        """Build the answer that ``execute`` returns, from the expectation values of observables.

        Args:
            values: One sequence for each of :meth:`circuits`, in the same order. It holds the
                expectation value of each of :attr:`observables`.
            estimated: Whether the values were estimated from ``circuit.shots`` shots each. If they
                are exact and the circuits have shots, this method samples those shots. It does so
                for each observable separately, which leaves out their correlations.
        """
        if not self.keeps_observables:
            raise ValueError(
                f"The circuits of {self.name} have no observables. Set takes_observables = True on "
                "the backend, and wherever request.observables is still empty, answer with "
                "from_probabilities or from_counts."
            )
        if estimated and self.shots is None:
            raise ValueError(
                "The request asks for exact values, which estimates cannot give. Give the backend "
                "shots."
            )
        table = checked_expectations(values, self.n_circuits, len(self.observables), estimated)
        if not estimated and (shots := self.total_shots) is not None:
            table = sampled_expectations(table, shots, self.stream.for_shots(table))
        return self._signed(table)

    @cached_property
    def structure(self) -> Hashable:
        # All that a plan may depend on, or None unless the gates alone fix the circuit.
        rows, inputs = self.rows, self.inputs
        if rows is None or rows.matrices or self.shortcut is not None:
            return None
        circuit = rows.wiring, rows.by_row.shape, None if inputs is None else inputs.shape
        measurement = self.bases.key, tuple(self.read), bool(self.shots)
        noise = self.noisy_gates, self.rows_that_noise_must_fit
        tensors = rows.shared.dtype, rows.shared.is_cpu, suits_loops(rows, inputs), memory_limit()
        return circuit, measurement, noise, tensors, self.diff_method

    @property
    def n_measurements(self) -> int:
        # A device runs each circuit once in each setting.
        if self.branches is not None:
            return self.n_angle_rows * self.branches.n_circuits * self.bases.n_settings
        return self.n_rows * self.bases.n_settings

    @property
    def total_shots(self) -> int | None:
        return self.shots and self.shots * self.repeats

    @property
    def measured(self) -> list[int]:
        return [*self.selected, *self.read]

    @property
    def selected_value(self) -> int:
        """The bits that post-selection requires of the selected wires, as one number."""
        return sum(bit << place for place, bit in enumerate(reversed(list(self.selected.values()))))

    @property
    def listed(self) -> np.ndarray:
        """The listed outcomes as values of all measured wires."""
        return self.bases.outcomes.numpy() | self.selected_value << len(self.read)

    def sampled(self, probabilities: Tensor) -> Tensor:
        """Return the frequencies that the shots give, with the gradient of ``probabilities``."""
        if (shots := self.total_shots) is None:
            return probabilities
        # Shots are drawn on the CPU, which has the generator and double precision.
        exact = probabilities.detach().cpu()
        generator = self.stream.for_shots(exact)
        frequencies = (self.branches or self.bases).sample(exact, shots, generator)
        return frequencies.to(probabilities.device) + (probabilities - probabilities.detach())

    def drawn(self, distributions: Tensor) -> Tensor:
        """Return the answer for ``Samples``, drawn from whole distributions of the read wires."""
        assert isinstance(self.bases, Samples)
        exact = distributions.detach().cpu()
        return self.bases.drawn(exact, self.stream.for_shots(exact)).to(distributions.device)

    def with_circuit(self, circuit: Circuit) -> "Request":
        """Return the same measurement of other gates on the same registers."""
        shortcut = self.shortcut if self.shortcut and self.shortcut.follows_request else None
        n_angle_rows = len(circuit.angles) if circuit.angles.dim() == 2 else self.n_angle_rows
        program = replace(self.program, stages=lambda: iter([("CIRCUIT", circuit)]), outline=None)
        if isinstance(program, RowProgram):
            program = replace(program, rows=RowCircuit.of(circuit, n_angle_rows))
        return replace(self, program=program, shortcut=shortcut, n_angle_rows=n_angle_rows)

    def take(self, picked: Tensor | slice) -> "Request":
        """Return the request for some of its ``rows``."""
        assert self.rows is not None
        rows, inputs = self.rows.take(picked), None if self.inputs is None else self.inputs[picked]
        program = program_of_rows(rows, inputs)
        phase = None if self.global_phase is None else self.global_phase[picked]
        taken = replace(self, program=program, inputs=inputs, global_phase=phase)
        return replace(taken, n_angle_rows=rows.n_rows, shortcut=None)

    def with_inputs_of(self, rows: Tensor) -> "Request":
        """Return the request for some of the inputs, without their gradient."""
        assert self.inputs is not None
        branches = None if self.branches is None else self.branches[rows]
        return replace(self, inputs=self.inputs.detach()[rows], branches=branches)

    def _signed(self, answer: Tensor) -> Tensor:
        _PROGRAM_OF_ANSWER[answer] = weakref.ref(self.program)
        return answer

    def _refuse_observables(self, method: str) -> None:
        if self.keeps_observables:
            raise ValueError(
                f"The circuits of {self.name} have observables, so {method} cannot answer them. "
                "Wherever request.observables is not empty, answer with from_expectations."
            )

    def _shuffled(self, bases: Samples, counts: Iterable[Any]) -> Tensor:
        random = np.random.default_rng(self.stream.sampler_seed(torch.zeros(0)))

        def pick(result: Any, _: np.ndarray) -> np.ndarray:
            return bases.shuffled(*bits_and_times(result, bases.width, bases.shots), random)

        return self._gathered(counts, pick)

    def _gathered(
        self, results: Iterable[Any], pick: Callable[[Any, np.ndarray], np.ndarray]
    ) -> Tensor:
        """Put together what ``pick`` takes from each circuit's result."""
        answer = np.empty((self.n_rows, len(self.bases.outcomes)))
        remaining, count = iter(results), 0
        for members in map(Tensor.numpy, self.bases.members):
            for row, result in enumerate(islice(remaining, self.n_rows)):
                answer[row, members] = pick(result, members)
                count += 1
        if (count := count + sum(1 for _ in remaining)) != self.n_circuits:
            raise ValueError(
                f"The request has {self.n_circuits:,} circuit(s), but the backend gave {count:,} "
                "result(s). Give one for each of request.circuits(), in order."
            )
        return torch.from_numpy(answer)


def changed(request: Request, **fields: Any) -> Request:
    """Return what ``dataclasses.replace`` does, five times as fast. Every request is changed."""
    result = object.__new__(Request)
    vars(result).update(vars(request), **fields)
    vars(result).pop("structure", None)
    return result


def program_behind(answer: Any) -> Program | None:
    """Return the program of the request that has built this answer, if that is known."""
    program = _PROGRAM_OF_ANSWER.get(answer) if isinstance(answer, Tensor) else None
    return program and program()
