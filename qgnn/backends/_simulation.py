"""The conditions that an engine or a shortcut follows, and its way to say what it leaves out."""

from collections.abc import Callable, Hashable
from functools import partial

from qgnn.backends._accounting import add_note, count_circuits, record_engine, warn_once
from qgnn.backends._contract import Contract
from qgnn.sim._description.noise import IDEAL, Noise


class Simulation:
    """One simulation on behalf of a backend. For any but a simulator, it is fused and noiseless.

    Attributes:
        setting: The simulator's ``engine``, which decides the engines that may run.
        shots: The backend's shots. A request may have others.
        stream: The backend's random stream.
    """

    def __init__(self, backend: Contract) -> None:
        self._backend, self.capabilities = backend, backend.capabilities
        self.setting = self.capabilities.engine or "fused"
        self.noise = self.capabilities.noise or IDEAL
        self.shots, self.stream = backend.shots, backend._shot_stream

    @property
    def runs_every_gate(self) -> bool:
        return self.setting != "fused"

    @property
    def has_shots(self) -> bool:
        return self.shots is not None

    @property
    def is_exact(self) -> bool:
        return self.noise._is_ideal and not self.has_shots

    def record(self, engine: str) -> None:
        """Say that ``engine`` answers a request, before its circuits are counted."""
        record_engine(self._backend, engine)

    def count(self, engine: str, circuits: int, shots: int | None = None) -> None:
        """Count the circuits that ``engine`` has simulated without a request for each."""
        self.record(engine)
        count_circuits(self._backend, circuits, shots or self.shots or 0)

    def note(self, sentence: str) -> None:
        add_note(self._backend, sentence)

    def note_exact_gradient(self, name: str) -> None:
        """Say that the gradient of an answer from shots is that of the exact one."""
        self.note(f"Gradients with respect to {name}'s angles are exact, and take no shots.")

    def warn_once(self, sentence: str, key: Hashable = None) -> None:
        """Warn once of each sentence, or with a ``key`` once of all sentences that have it."""
        warn_once(self._backend, key or sentence, sentence)

    def report_missed(self, key: Hashable, sentence: Callable[[Noise], str | None]) -> None:
        """Warn, once for each ``key``, of a part of a circuit that noise does not reach."""
        if not self.noise._is_ideal:
            warn_once(self._backend, (key, self.noise._key), partial(sentence, self.noise))

    def report_accuracy(
        self, engine: str, exact: int, total: int, sentence: Callable[[int, int], str]
    ) -> None:
        """Add to an approximate engine's count of ``exact`` outputs, which the first note gives."""
        counts, notes = self._backend._run_history.exact_outputs, self._backend.notes
        before = counts.get(engine, (0, 0))
        counts[engine] = before[0] + exact, before[1] + total
        outdated = sentence(*before)
        notes[:] = [sentence(*counts[engine]), *(note for note in notes if note != outdated)]
