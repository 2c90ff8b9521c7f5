"""Measure the error of belief propagation against exact light cones."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qgnn._support.checks import check_count
from qgnn._support.memory import memory_limit
from qgnn.backends import Simulator
from qgnn.backends._graph.request import GraphRequest
from qgnn.backends._graph.run import run_on_regions
from qgnn.backends._holders import evaluating, running_on
from qgnn.backends._plan import preferring
from qgnn.backends._simulation import Simulation
from qgnn.backends._simulator.engines.graph_states import state_bytes
from qgnn.backends._simulator.engines.propagation import BeliefPropagation
from qgnn.sim._description.graph.regions import bare_centres, light_cones
from qgnn.sim._engines.graph.propagation import propagate


@dataclass(frozen=True)
class PropagationError:
    """The error of belief propagation on a sample of outputs, from :func:`propagation_error`.

    This is a report, and not an exception. Printing it gives a summary.

    Attributes:
        mean: The mean absolute error of the compared expectation values.
        largest: The largest absolute error.
        compared: The number of sampled nodes and edges whose light cones were simulated exactly.
        skipped: The number of samples whose light cones were too wide to simulate. Wide cones tend
            to contain more cycles, so if many were skipped, the true error is probably larger.
        exact: The exact values, with one entry for each compared sample, observable and circuit.
        approximate: The values from belief propagation, in the same order.
    """

    mean: float
    largest: float
    compared: int
    skipped: int
    exact: Tensor = field(repr=False, compare=False)
    approximate: Tensor = field(repr=False, compare=False)

    def __str__(self) -> str:
        skipped = f" {self.skipped:,} more had light cones too wide to simulate."
        return (
            f"On {self.compared:,} node(s) or edge(s), belief propagation differs from the exact "
            f"values by {self.mean:.2g} on average and {self.largest:.2g} at most."
        ) + (skipped if self.skipped else "")


@torch.no_grad()
def propagation_error(
    model: torch.nn.Module,
    *args: Any,
    samples: int = 64,
    max_qubits: int = 22,
    seed: int = 0,
    **kwargs: Any,
) -> PropagationError:
    """Measure the error of belief propagation in the call ``model(*args, **kwargs)``.

    Belief propagation is exact for an output whose light cone has no cycle, and approximates any
    other. This function samples nodes and edges, simulates their light cones exactly, and compares
    the expectation values. The call runs in evaluation mode, without shots or noise, and the
    model's backends run no circuit.

    Args:
        model: A :class:`GraphCircuit` or :class:`EquivariantCircuit`, or a model that contains one.
        *args: The model's inputs.
        samples: The number of nodes, and of edges, to sample for each quantum layer.
        max_qubits: Light cones with more qubits are skipped. Each further qubit doubles the time.
        seed: The seed of the sample.
        **kwargs: The model's keyword arguments.

    >>> from qgnn.nn import EquivariantCircuit
    >>> triangle = torch.tensor([[0, 1, 2, 1, 2, 0], [1, 2, 0, 0, 1, 2]])
    >>> propagation_error(EquivariantCircuit(0, 1), None, triangle).compared
    3
    """
    check_count("samples", samples)
    check_count("max_qubits", max_qubits)
    check_count("seed", seed, 0)
    recorder, random = _RecordedPropagation(), np.random.default_rng(seed)
    with preferring([recorder]), running_on(model, Simulator()), evaluating(model):
        model(*args, **kwargs)
    found = [
        comparison
        for request in recorder.requests
        for comparison in _comparisons(request, samples, max_qubits, random)
    ]
    if not found:
        raise ValueError(
            f"The {type(model).__name__} measured no node or edge of a circuit on a graph. Pass a "
            "GraphCircuit or a model that contains one, and a graph with at least one node."
        )
    exact, approximate, compared, skipped = zip(*found, strict=True)
    if not sum(compared):
        raise ValueError(
            f"The light cones of all {sum(skipped):,} samples have over {max_qubits} qubits, or do "
            "not fit in memory. Raise max_qubits, or measure the error on smaller graphs of the "
            "same kind."
        )
    values = torch.cat(exact), torch.cat(approximate)
    errors = (values[0] - values[1]).abs()
    return PropagationError(
        float(errors.mean()), float(errors.max()), sum(compared), sum(skipped), *values
    )


class _RecordedPropagation(BeliefPropagation):
    def __init__(self) -> None:
        self.requests: list[GraphRequest] = []

    def run(self, request: GraphRequest, simulation: Simulation) -> Tensor:
        self.requests.append(request)
        return super().run(request, simulation)


def _comparisons(
    request: GraphRequest, samples: int, max_qubits: int, random: np.random.Generator
) -> Iterator[tuple[Tensor, Tensor, int, int]]:
    """Yield the exact and approximate values, and the numbers compared and skipped."""
    for centre in request.centres:
        observables = tuple(each for each in request.observables if len(each) == centre)
        part = replace(request, observables=observables, diff_method="auto")
        if not (count := part.sizes[0]):
            continue
        owners = random.choice(count, min(samples, count), replace=False)
        if part.has_closed_form:
            groups = [bare_centres(part.circuit.topology, centre, owners)]
        else:
            groups = [
                regions
                for regions in light_cones(part.circuit.topology, centre, owners, part.depth)
                if regions.width <= max_qubits
                and state_bytes(part, regions.width) <= memory_limit()
            ]
        kept = np.concatenate([owners[:0], *(regions.owners for regions in groups)])
        exact = run_on_regions(Simulator(), part, groups).unflatten(0, (-1, count))
        approximate = torch.stack(propagate(part.circuit, observables))
        values = exact[:, kept].flatten(), approximate[:, kept].flatten()
        yield *values, len(kept), len(owners) - len(kept)
