"""What some work will cost on a device, known before any of it is sent."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from qgnn.backends._rehearsal import Rehearsal
from qgnn.backends._usage import Bill

_PREFIXES = {"exact": "", "bound": "at most ", "minimum": "at least ", "estimate": "about "}


@dataclass(frozen=True)
class JobCost:
    """The cost of some circuits on a device, after any compilation for it.

    ``ProviderBackend.quote`` returns one before anything is sent, and ``last_cost`` holds that of
    the latest circuits. Printing it gives a summary.

    Attributes:
        jobs: The number of jobs in which the circuits are sent.
        circuits: The number of circuits. Each row of angles, measurement setting, noise factor and
            repetition counts as one circuit.
        shots: The total shots of all circuits.
        two_qubit_gates: The largest number of gates on two or more qubits in any one circuit.
        depth: The depth of the deepest circuit.
        clean_chance: The probability that a shot of the noisiest circuit has no error, according to
            the device's calibration. It is None for a provider that takes circuits as plain data.
        pubs: Pairs of a circuit and the rows of values for its angles, before any compilation by
            the provider itself. The circuits that calibrate readout mitigation are not listed here,
            although ``jobs``, ``circuits``, ``shots`` and ``seconds`` include them.
        seconds: An estimate of the device's time, without any wait in its queue.
        kind: How to read the totals. ``"exact"`` is just what will be sent. ``"bound"`` is an upper
            bound, for a fit that may stop sooner. ``"minimum"`` is the cost of one epoch, for a fit
            that only time or a callback can end. ``"estimate"`` means that later circuits depend on
            the counts of earlier ones.
        step: For a fit, the cost of its first step. Otherwise None.
    """

    jobs: int
    circuits: int
    shots: int
    two_qubit_gates: int
    depth: int
    clean_chance: float | None
    pubs: list[tuple[Any, np.ndarray]] = field(repr=False, compare=False)
    seconds: float = field(default=0.0, compare=False)
    kind: str = "exact"
    step: "JobCost | None" = field(default=None, repr=False, compare=False)

    def __str__(self) -> str:
        sentences = [
            f"{self._amounts()}; up to {self.two_qubit_gates:,} two-qubit gates and depth "
            f"{self.depth:,}"
        ]
        if self.clean_chance is not None:
            sentences.append(f"A shot is free of errors with probability {self.clean_chance:.2g}")
        if self.step:
            sentences.append(f"A step takes {self.step._amounts()}")
        return ". ".join(sentences)

    def _amounts(self) -> str:
        return (
            f"{_PREFIXES[self.kind]}{self.shots:,} shots of {self.circuits:,} circuit(s) in "
            f"{self.jobs:,} job(s), an estimated {self.seconds:,.0f} s of device time"
        )


def bill_of(cost: JobCost) -> Bill:
    return Bill(cost.circuits, cost.shots, cost.seconds)


def cost_in(rehearsal: Rehearsal, backend: Any) -> JobCost | None:
    """Return what the rehearsed work asks of ``backend``, or None if that is nothing."""
    entries, of_step = rehearsal.entries, rehearsal.entries[rehearsal.step or slice(0)]
    costs = [(cost, times) for receiver, cost, times in entries if receiver is backend]
    step = [(cost, 1.0) for receiver, cost, _ in of_step if receiver is backend]
    if not costs:
        return None
    return replace(_total(costs), kind=rehearsal.kind, step=_total(step) if step else None)


def least_known(probabilities: Iterable[float | None]) -> float | None:
    return min((each for each in probabilities if each is not None), default=None)


def _total(costs: Sequence[tuple[JobCost, float]]) -> JobCost:
    """Add up costs, each paired with the number of times that it is incurred."""
    return JobCost(
        jobs=round(sum(times * cost.jobs for cost, times in costs)),
        circuits=round(sum(times * cost.circuits for cost, times in costs)),
        shots=round(sum(times * cost.shots for cost, times in costs)),
        two_qubit_gates=max(cost.two_qubit_gates for cost, _ in costs),
        depth=max(cost.depth for cost, _ in costs),
        clean_chance=least_known(cost.clean_chance for cost, _ in costs),
        pubs=[pub for cost, _ in costs for pub in cost.pubs],
        seconds=sum(times * cost.seconds for cost, times in costs),
    )
