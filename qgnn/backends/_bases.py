"""Measurement settings: the gates before a measurement, and the outcomes that are wanted of it."""

from abc import abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property

import torch
from torch import Tensor

from qgnn._support.autograd import lasting
from qgnn._support.memory import require_memory
from qgnn.circuits._amplitudes import pad_to
from qgnn.circuits._tree import load
from qgnn.sim._description.circuit import Circuit
from qgnn.sim._description.gate_errors import Rate
from qgnn.sim._engines.outcomes import squared
from qgnn.sim._engines.readout import with_readout_error
from qgnn.sim._engines.rows.readings import Reading
from qgnn.sim._engines.shots import sample_counts
from qgnn.sim._engines.states import run


# It is no ABC, since each request asks several times for its kind, which an ABC is slow to answer.
class Bases:
    """The measurement settings of a request, and the outcomes that it lists for each.

    Column k of an answer is the probability of the value ``outcomes[k]`` in the setting
    ``settings[k]``. The read wires are those whose outcomes are reported, and there are ``width``
    of them.
    """

    def __init__(self, width: int, settings: Tensor, outcomes: Tensor) -> None:
        self.width, self.settings, self.outcomes = width, settings, outcomes
        self.n_settings = int(settings.max()) + 1

    @abstractmethod
    def circuits(self) -> Iterator[Circuit]:
        """Yield each setting's gates, on the read wires alone."""

    def probabilities(self, states: Tensor) -> Tensor:
        """Return ``[rows, K]`` for states ``[rows, R, D]``. Most kinds know a quicker way."""
        return self.probabilities_by_gates(states, "fused")

    def probabilities_by_gates(
        self, states: Tensor, engine: str, readout_error: Rate = 0
    ) -> Tensor:
        def distribution(circuit: Circuit) -> Tensor:
            rotated = run(circuit, states.flatten(0, 1), engine) if circuit.gates else states
            return squared(rotated).reshape(states.shape).sum(1)

        return self.listed(map(distribution, self.circuits()), readout_error)

    def listed(self, distributions: Iterator[Tensor], readout_error: Rate = 0) -> Tensor:
        """Pick the listed outcomes from each setting's whole distribution ``[rows, D]``."""
        picked = [
            with_readout_error(whole, readout_error)[:, self.outcomes[members]]
            for whole, members in zip(distributions, self.members, strict=True)
        ]
        return torch.cat(picked, -1)[:, torch.cat(self.members).argsort()]

    def sample(
        self, probabilities: Tensor, shots: int, generator: torch.Generator | None
    ) -> Tensor:
        """Return the frequencies ``[rows, K]`` that ``shots`` of each setting give."""
        padded = pad_to(probabilities.detach(), len(self.outcomes) + 1)
        counts = torch.empty_like(padded, dtype=torch.float64)
        for table in self._tables:
            counts[:, table] = sample_counts(padded[:, table], shots, generator)
        return (counts[:, :-1] / shots).to(probabilities.dtype)

    def variance(self, frequencies: Tensor, values: Tensor, shots: int | None) -> Tensor:
        """Return the variance of ``(frequencies * values).sum(-1)`` from that one sample."""
        terms = frequencies.detach() * values
        if shots is None:
            return terms.real.new_zeros(terms.shape[:-1])
        spread = (terms * values.conj()).real.sum(-1)
        if shots == 1:
            return spread
        means = terms.new_zeros(*terms.shape[:-1], self.n_settings)
        means.index_add_(-1, self.settings.to(terms.device), terms)
        return (spread - squared(means).sum(-1)).clamp(min=0) / (shots - 1)

    @property
    def key(self) -> Hashable:
        """The settings' gates and the number of outcomes, in a form that keeps no table alive."""
        return tuple(circuit.gates for circuit in self.circuits()), len(self.outcomes)

    @cached_property
    def members(self) -> tuple[Tensor, ...]:
        """The listed outcomes of each setting."""
        return self.settings.argsort(stable=True).split(self.settings.bincount().tolist())

    @cached_property
    def _tables(self) -> list[Tensor]:
        """Settings of similar size as the rows of one table, padded with a spare outcome."""
        by_size: dict[int, list[Tensor]] = {}
        for members in self.members:
            by_size.setdefault((len(members) - 1).bit_length(), []).append(members)
        return [
            torch.nn.utils.rnn.pad_sequence(rows, True, len(self.outcomes))
            for rows in by_size.values()
        ]


def blank_columns(count: int) -> Tensor:
    """Return the settings or outcomes of columns that stand for none. They take no memory."""
    with lasting():
        return torch.zeros(1, dtype=torch.long).expand(count)


class ListedOutcomes(Bases):
    """Measure in the computational basis, and report the values that ``outcomes`` lists."""

    def __init__(self, width: int, outcomes: Tensor) -> None:
        super().__init__(width, torch.zeros_like(outcomes), outcomes)

    def circuits(self) -> Iterator[Circuit]:
        yield Circuit(self.width)


class ComputationalBasis(ListedOutcomes):
    """Measure in the computational basis, and report the first ``count`` values, or all."""

    def __init__(self, width: int, count: int | None = None) -> None:
        super().__init__(width, torch.arange(2**width if count is None else count))

    def probabilities(self, states: Tensor) -> Tensor:
        return squared(states[..., : len(self.outcomes)]).sum(1)


class Amplitudes(Bases):
    """Stands for the state of all wires, which ``final_states`` gives and no backend measures."""

    def __init__(self, width: int) -> None:
        remedy = "Use fewer wires, or measure expectation values"
        require_memory(32 * 2.0 ** min(width, 999), f"A state of {width} wires", remedy)
        columns = blank_columns(2**width)
        super().__init__(width, columns, columns)
        self.reading = Reading.of_state(width)

    def circuits(self) -> Iterator[Circuit]:
        yield Circuit(self.width)


class Projections(Bases):
    """Undo the preparation of each unit state φ of ``targets``. Zero then has P = |⟨φ|ψ⟩|²."""

    def __init__(self, width: int, targets: Tensor) -> None:
        self._targets = pad_to(targets.detach(), 2**width)
        settings = torch.arange(len(targets))
        super().__init__(width, settings, torch.zeros_like(settings))

    def circuits(self) -> Iterator[Circuit]:
        return (load(target).inverse() for target in self._targets)

    def probabilities(self, states: Tensor) -> Tensor:
        dtype = torch.promote_types(states.dtype, self._targets.dtype)
        return squared(states.to(dtype) @ self._targets.to(states.device, dtype).mH).sum(1)


class Joined(Bases):
    """The settings of several ``parts``, one after another."""

    def __init__(self, parts: Sequence[Bases]) -> None:
        self._parts, settings, first = parts, [], 0
        for part in parts:
            settings.append(part.settings + first)
            first += part.n_settings
        outcomes = torch.cat([part.outcomes for part in parts])
        super().__init__(parts[0].width, torch.cat(settings), outcomes)

    def circuits(self) -> Iterator[Circuit]:
        return (circuit for part in self._parts for circuit in part.circuits())

    def probabilities(self, states: Tensor) -> Tensor:
        return torch.cat([part.probabilities(states) for part in self._parts], -1)

    def sample(
        self, probabilities: Tensor, shots: int, generator: torch.Generator | None
    ) -> Tensor:
        pieces = probabilities.split([len(part.outcomes) for part in self._parts], -1)
        pairs = zip(self._parts, pieces, strict=True)
        return torch.cat([part.sample(piece, shots, generator) for part, piece in pairs], -1)
