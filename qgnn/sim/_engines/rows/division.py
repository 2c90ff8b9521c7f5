"""Decide whether the compiled loops run a circuit whole or as light cones, and plan each part."""

import math
from typing import NamedTuple

from qgnn._support.caches import MANY_CIRCUITS, cached
from qgnn.sim._description.row_circuit import Wiring
from qgnn.sim._engines.rows.cones import Cone, light_cones
from qgnn.sim._engines.rows.plan import Plan, new_plan
from qgnn.sim._engines.rows.readings import Reading

# Starting one more run, forwards and backwards, takes as long as this much of a plan's work.
_WORK_OF_A_RUN = 30_000
# Cones take time to find and to plan, so they must save this factor.
_WORTHWHILE = 1.5
_LEAST_DIVIDED_WORK = 5 * _WORK_OF_A_RUN


class PlannedCone(NamedTuple):
    cone: Cone
    plan: Plan


@cached(MANY_CIRCUITS)
def parts_of(
    wiring: Wiring,
    matrices: tuple[bytes, ...],
    n_encoded: int,
    reading: Reading,
    most_bits: int,
    n_vectors: int | None,
) -> list[PlannedCone]:
    """Return the runs that give the reading, or none if a state would not fit ``most_bits``.

    Args:
        n_vectors: About how many vectors the rows fill, or None to keep the circuit whole.
    """
    if n_vectors is not None:
        return _cheapest(wiring, matrices, n_encoded, reading, most_bits, n_vectors)
    plan = new_plan(wiring, matrices, n_encoded, reading, most_bits)
    return [] if plan is None else [PlannedCone(Cone.whole(wiring, reading), plan)]


def _cheapest(
    wiring: Wiring,
    matrices: tuple[bytes, ...],
    n_encoded: int,
    reading: Reading,
    most_bits: int,
    n_vectors: int,
) -> list[PlannedCone]:
    def work(parts: list[PlannedCone]) -> float:
        return sum(_WORK_OF_A_RUN + n_vectors * part.plan.work for part in parts) or math.inf

    def cost(width: int) -> float:
        if width > most_bits:
            return math.inf
        # About three gates make a pass, and the reading takes four.
        n_passes = 4 + len(wiring.gates) * width / wiring.n_wires / 3
        return _WORK_OF_A_RUN + n_vectors * n_passes * 2.0**width

    whole = parts_of(wiring, matrices, n_encoded, reading, most_bits, None)
    if work(whole) <= _LEAST_DIVIDED_WORK:
        return whole
    cones, parts = light_cones(wiring, n_encoded, reading, cost), []
    for cone in cones if len(cones) > 1 else ():
        taken = tuple(matrices[number] for number in cone.matrices)
        encoded = n_encoded if cone.is_encoded else 0
        if (plan := new_plan(cone.wiring, taken, encoded, cone.reading, most_bits)) is None:
            return whole
        parts.append(PlannedCone(cone, plan))
    return parts if _WORTHWHILE * work(parts) < work(whole) else whole
