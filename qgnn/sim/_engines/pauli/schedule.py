"""Choose which gates to run, and in which order, so that few wires are held at once.

A wire takes no room before its first joint gate, which is a gate on several wires. After its last
one, only the coefficients that will be measured are kept, and a wire that is not measured keeps
just one. A state's size is counted in bits: a wire with all four coefficients has two.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

Wires = tuple[int, ...]
Item = TypeVar("Item")
# With less work than this, a second run would cost more in Python than it could save.
_WORK_OF_A_RUN = 2**12


class Schedule(NamedTuple):
    """``work`` sums the sizes of the states that the ``gates``, given by their numbers, visit."""

    gates: list[int]
    work: float


def schedule_of(gates: Sequence[Wires], given: Wires, kept_bits: Mapping[int, int]) -> Schedule:
    """Order the gates in the light cone of the measured wires.

    Args:
        given: The wires that start in a given state.
        kept_bits: How many bits each measured wire keeps at the end.
    """
    cone = _light_cone(gates, set(kept_bits))
    orders = cone, _wire_by_wire(gates, cone)
    schedules = (
        Schedule(each, _work([gates[n] for n in each], given, kept_bits)) for each in orders
    )
    return min(schedules, key=lambda schedule: schedule.work)


def halved_groups(
    items: Sequence[Item], work_of: Callable[[Sequence[Item]], float]
) -> list[Sequence[Item]]:
    """Halve the observables again and again, wherever separate runs take less work than one.

    Packing cones by their width would not do here, since a wide cone may hold few wires at a time.
    """

    def best(some: Sequence[Item]) -> tuple[float, list[Sequence[Item]]]:
        whole = _WORK_OF_A_RUN + work_of(some)
        # No two runs can be cheaper than those for the first and the last alone.
        if len(some) == 1 or whole <= 2 * _WORK_OF_A_RUN + work_of(some[:1]) + work_of(some[-1:]):
            return whole, [some]
        middle = len(some) // 2
        (first, firsts), (second, seconds) = best(some[:middle]), best(some[middle:])
        return (whole, [some]) if whole <= first + second else (first + second, firsts + seconds)

    return best(items)[1]


def _light_cone(gates: Sequence[Wires], reached: set[int]) -> list[int]:
    """A channel keeps the trace, so it cannot be felt if none of its wires is looked at again."""
    cone = []
    for number in reversed(range(len(gates))):
        if not reached.isdisjoint(gates[number]):
            reached.update(gates[number])
            cone.append(number)
    return cone[::-1]


def _wire_by_wire(gates: Sequence[Wires], cone: list[int]) -> list[int]:
    """Run what wire 0 needs, then what wire 1 needs, and so on, to suit a shallow circuit."""
    last, needs = dict[int, int](), {}
    for number in cone:
        needs[number] = [last[wire] for wire in gates[number] if wire in last]
        last |= dict.fromkeys(gates[number], number)
    order: list[int] = []
    for wire in sorted(last):
        found, waiting = [], [last[wire]]
        while waiting:
            if (number := waiting.pop()) in needs:
                waiting += needs.pop(number)
                found.append(number)
        order += sorted(found)
    return order


def _work(gates: Sequence[Wires], given: Wires, kept_bits: Mapping[int, int]) -> float:
    joint = [wires for wires in gates if len(wires) > 1]
    remaining = Counter(wire for wires in joint for wire in wires)
    bits = {wire: 2 if remaining[wire] else kept_bits.get(wire, 0) for wire in given}
    total, work = sum(bits.values()), 4.0 ** len(given)
    for wires in joint:
        before = total
        for wire in wires:
            remaining[wire] -= 1
            total -= bits.get(wire, 0)
            bits[wire] = 2 if remaining[wire] else kept_bits.get(wire, 0)
            total += bits[wire]
        work += 2.0 ** min(max(before, total, 2 * len(wires)), 900)
    return work + 2.0 ** min(sum(kept_bits.values()), 900)
