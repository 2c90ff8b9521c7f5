"""The cost of QLLE, whose clocks and success probabilities come from a simulated run."""

import math
from typing import Any

import numpy as np

from qgnn.circuits._amplitudes import qubits_for
from qgnn.circuits._program import Program
from qgnn.circuits._search import table_search
from qgnn.costs import CostOptions, CostReport, StageCost
from qgnn.costs._stages import Part, parts_of, stage_costs
from qgnn.nn._lle.components import PROBES


def lle_cost(result: Any, options: CostOptions) -> CostReport:
    """Count every step of the ``QLLEResult``."""
    precision, work = options.precision, options.work_qubits
    (size, k), dimension = result.neighbors.shape, result._points.shape[1]
    analysis, shots, n_components = result._analysis, precision**-2, len(result._probes)

    def cost(
        name: str, program: Program, good_shots: float, success: float = 1.0
    ) -> list[StageCost]:
        return stage_costs(name, parts_of(program), program.n_wires, work, good_shots, success)

    test = result._program(result._test, int(result._points.any(1).argmax()))
    # The overlap test is one Hadamard after the amplitude encoding of both points.
    parts = [p._replace(name="LOAD") if result._test == "overlap" else p for p in parts_of(test)]
    stages = stage_costs("distances", parts, test.n_wires, work, size * (size - 1) * shots)

    search = table_search(size - 1, np.linspace(0, size - 2, k).astype(int), 1)
    call = [
        Part("ORACLE" if p.name == "ORACLE" else "REFLECT", p.gates, 1, p.name == "ORACLE")
        for p in parts_of(search)[1:]
    ]
    stages += stage_costs("search, each call", call, search.n_wires, work, result.oracle_calls)
    if result._bits:
        stages += cost("subtractor", result._program("subtractor", 0), size * k * dimension)

    # The harmonic mean gives each point the shots that it needs.
    success = float(1 / (1 / result.success_probabilities).mean())
    total_shots = size * 2 ** qubits_for(k) * shots
    stages += cost("weights", result._program("weights", 0), total_shots, success)

    # Telling quantiles 1/N apart takes about N² shots, for each halving of each eigenvalue's range.
    total_shots = (n_components + 1) * analysis.clock_qubits * size**2
    stages += cost("PCA, eigenvalues", analysis.histogram_program(), total_shots)
    total_shots = n_components * PROBES * 2 * 2 ** qubits_for(size) * shots
    stages += cost("PCA, components", result._program("pca", 0), total_shots, 1 / size)
    notes = (
        f"The shots give each overlap and each measured amplitude an error of about {precision:g}. "
        "The PCA starts from a random state, so about one shot in N finds the wanted eigenvalue.",
        "The classical count is for all distances, the local systems and a dense eigensolver.",
    )
    operations = 3 * size**2 * dimension + size * (2 * k**2 * dimension + k**3) + 4 * size**3 // 3
    return CostReport(tuple(stages), math.ceil(operations), notes)
