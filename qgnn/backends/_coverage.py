"""Say which gates a simulation's noise did not reach, and how unlikely they are to run cleanly."""

import math
from collections.abc import Iterable
from itertools import islice

from qgnn.circuits._qiskit_gates import two_qubit_cost
from qgnn.sim._gates import Gate
from qgnn.sim._noise import Noise
from qgnn.sim._unroll import pattern_body, unrolled_size

# Counting stops here, which leaves the chance an upper bound.
_MOST_COUNTED = 20_000


def missed_gates(part: str, gates: Iterable[Gate], noise: Noise) -> str | None:
    """Return the sentence for gates that were simulated as ideal."""
    single, joint, two_qubit, whole = _tally(gates)
    if not single + joint:
        return None
    count = f"{two_qubit:,} two-qubit gates" if whole else f"over {two_qubit:,} two-qubit gates"
    chance = _clean_chance((single, noise._rate(1)), (two_qubit, noise._rate(2)))
    return f"Noise misses {part} ({count}), which would run without error {chance}."


def missed_inner_gates(part: str, gates: Iterable[Gate], noise: Noise) -> str | None:
    """The same for gates on three or more qubits, which noise strikes only once each."""
    _, joint, two_qubit, _ = _tally(gates)
    if two_qubit <= joint:
        return None
    return (
        f"Noise strikes each wide gate of {part} once, and so misses {two_qubit - joint:,} of the "
        "two-qubit gates that they are made of, which would run without error "
        f"{_clean_chance((two_qubit - joint, noise._rate(2)))}."
    )


def missed_readout(part: str, n_wires: int, noise: Noise) -> str | None:
    if not (noise.readout and n_wires):
        return None
    return (
        f"Readout noise misses {n_wires} qubit(s) of {part}, which would be read without error "
        f"{_clean_chance((n_wires, noise.readout))}."
    )


def _tally(gates: Iterable[Gate]) -> tuple[int, int, int, bool]:
    """Count unrolled gates on one wire and on more, and the two-qubit gates that those take."""
    single = joint = two_qubit = 0
    remaining = iter(gates)
    for gate in islice(remaining, _MOST_COUNTED):
        costs = [1] if gate.is_multiplexer else [*map(two_qubit_cost, pattern_body(gate))]
        own = sum(map(bool, costs)) * len(gate.patterns)
        single, joint = single + unrolled_size(gate) - own, joint + own
        two_qubit += sum(costs) * len(gate.patterns)
    return single, joint, two_qubit, next(remaining, None) is None


def _clean_chance(*counts_and_rates: tuple[int, float]) -> str:
    if any(count and rate == 1 for count, rate in counts_and_rates):
        return "with a chance of 0"
    exponent = sum(count * math.log10(1 - rate) for count, rate in counts_and_rates if count)
    figure = f"{10**exponent:.3g}" if exponent > -4 else f"1e{math.ceil(exponent)}"
    return f"with a chance of at most {figure}"
