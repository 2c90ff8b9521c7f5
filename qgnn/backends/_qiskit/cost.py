"""What a request will cost on a device, known before any of it is sent."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from qiskit import QuantumCircuit


class BudgetError(ValueError):
    """The next circuits would take a ``QiskitBackend`` past its ``budget``, so none was sent."""


@dataclass(frozen=True)
class JobCost:
    """The cost of one batch of circuits, as transpiled for the device.

    Attributes:
        jobs: How many jobs they are sent in.
        circuits: Their number, counting each row of angles, measurement setting and repetition.
        shots: Their shots in all.
        two_qubit_gates: The most gates on two or more qubits in one of them.
        depth: The largest depth.
        clean_chance: The least probability that a shot has no error, by the device's calibration.
        pubs: Each measured circuit with the rows of values for its parameters, as a sampler takes
            them. Calibration for readout mitigation is counted above, but is not among them.
    """

    jobs: int
    circuits: int
    shots: int
    two_qubit_gates: int
    depth: int
    clean_chance: float
    pubs: list[tuple[QuantumCircuit, np.ndarray]] = field(repr=False, compare=False)

    def __str__(self) -> str:
        return (
            f"{self.shots:,} runs of {self.circuits:,} circuit(s) in {self.jobs:,} job(s); up to "
            f"{self.two_qubit_gates:,} two-qubit gates and depth {self.depth:,}, with a chance of "
            f"{self.clean_chance:.2g} of no error"
        )


def total_of(costs: Sequence[JobCost]) -> JobCost:
    return JobCost(
        jobs=sum(cost.jobs for cost in costs),
        circuits=sum(cost.circuits for cost in costs),
        shots=sum(cost.shots for cost in costs),
        two_qubit_gates=max(cost.two_qubit_gates for cost in costs),
        depth=max(cost.depth for cost in costs),
        clean_chance=min(cost.clean_chance for cost in costs),
        pubs=[pub for cost in costs for pub in cost.pubs],
    )
