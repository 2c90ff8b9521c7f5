"""What some work will cost on a device, known before any of it is sent."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from qgnn.backends._rehearsal import Rehearsal

_PREFIXES = {"exact": "", "bound": "at most ", "minimum": "at least ", "estimate": "about "}


@dataclass(frozen=True)
class JobCost:
    """The cost of some circuits, as transpiled for the device.

    Attributes:
        jobs: How many jobs they are sent in.
        circuits: Their number, counting each row of angles, measurement setting, noise factor and
            repetition.
        shots: Their shots in all.
        two_qubit_gates: The most gates on two or more qubits in one of them.
        depth: The largest depth.
        clean_chance: The least probability that a shot has no error, by the device's calibration.
        pubs: Each measured circuit with the rows of values for its parameters, as a sampler takes
            them. Calibration for readout mitigation is counted above, but is not among them.
        seconds: An estimate of the device's time, without any wait in its queue.
        kind: ``"exact"``; ``"bound"`` for a fit, which may stop sooner; ``"minimum"`` for one epoch
            of a fit that has no last one; or ``"estimate"`` where what is sent depends on
            the counts.
        step: For a fit, the cost of its first step.
    """

    jobs: int
    circuits: int
    shots: int
    two_qubit_gates: int
    depth: int
    clean_chance: float
    pubs: list[tuple[QuantumCircuit, np.ndarray]] = field(repr=False, compare=False)
    seconds: float = field(default=0.0, compare=False)
    kind: str = "exact"
    step: "JobCost | None" = field(default=None, repr=False, compare=False)

    def __str__(self) -> str:
        step = f". A step takes {self.step._amounts()}" if self.step else ""
        return (
            f"{self._amounts()}; up to {self.two_qubit_gates:,} two-qubit gates and depth "
            f"{self.depth:,}, with a probability of {self.clean_chance:.2g} of no error{step}"
        )

    def _amounts(self) -> str:
        return (
            f"{_PREFIXES[self.kind]}{self.shots:,} shots of {self.circuits:,} circuit(s) in "
            f"{self.jobs:,} job(s), an estimated {self.seconds:,.0f} s of device time"
        )


def cost_in(rehearsal: Rehearsal, backend: Any) -> JobCost | None:
    """Return what the rehearsed work asks of ``backend``, or None if that is nothing."""
    entries, of_step = rehearsal.entries, rehearsal.entries[rehearsal.step or slice(0)]
    costs = [(cost, times) for receiver, cost, times in entries if receiver is backend]
    step = [(cost, 1.0) for receiver, cost, _ in of_step if receiver is backend]
    if not costs:
        return None
    return replace(_total(costs), kind=rehearsal.kind, step=_total(step) if step else None)


def _total(costs: Sequence[tuple[JobCost, float]]) -> JobCost:
    """Add up costs, each of which is due so many times."""
    return JobCost(
        jobs=round(sum(times * cost.jobs for cost, times in costs)),
        circuits=round(sum(times * cost.circuits for cost, times in costs)),
        shots=round(sum(times * cost.shots for cost, times in costs)),
        two_qubit_gates=max(cost.two_qubit_gates for cost, _ in costs),
        depth=max(cost.depth for cost, _ in costs),
        clean_chance=min(cost.clean_chance for cost, _ in costs),
        pubs=[pub for cost, _ in costs for pub in cost.pubs],
        seconds=sum(times * cost.seconds for cost, times in costs),
    )
