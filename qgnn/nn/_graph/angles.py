"""Check a gate's angles, which may be shared or given for each node, edge or graph."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from qgnn._support.checks import check_choice, check_finite
from qgnn._support.devices import finest_dtype
from qgnn._support.sparse import as_dense
from qgnn.sim._description.gate_filter import admits
from qgnn.sim._description.gate_set import RECORDS
from qgnn.sim._description.graph.circuit import GraphGates, Step
from qgnn.sim._description.graph.topology import Topology
from qgnn.sim._description.pieces import Piece, pieces_of


class Angle(NamedTuple):
    """One angle argument of a gate, or one coefficient of an evolution.

    Attributes:
        per: What the first dimension counts, or None if the angle is shared.
        is_constant: The angle was not a tensor, so it does not affect the circuit's precision.
    """

    values: Tensor
    per: str | None
    is_constant: bool
    on_edges: bool = False


class Written(NamedTuple):
    """One call on the qubits. ``steps`` takes each angle as a table, in the final precision."""

    angles: list[Angle]
    steps: Callable[[list[Tensor]], Sequence[Step]]


def written_gate(name: str, angles: Sequence[Any], per: str | None, topology: Topology) -> Written:
    """Check one call of a gate."""
    on_edges, n_angles = RECORDS[name].n_wires == 2, RECORDS[name].n_angles
    if len(angles) != n_angles:
        raise TypeError(
            f"{name} takes {n_angles} angle(s), but was given {len(angles)} argument(s). It acts "
            "on every node or edge, so pass no wires. Pass each angle as a separate argument."
        )
    counts = counts_of(topology, on_edges)
    if per is not None:
        check_choice(f"per of {name}", per, counts)
        counts = {per: counts[per]}
    checked = []
    for given in angles:
        values = as_tensor(what := f"The angle of {name}", given)
        kind = kind_of(what, values, counts, topology)
        checked.append(Angle(values, kind, not isinstance(given, Tensor), on_edges))
    width = 2 if on_edges else 1
    if not admits(f"{name} on every edge", width, [angle.values for angle in checked]):
        # The angles still give the number of circuits.
        return Written(checked, lambda _: [])
    return Written(checked, lambda tables: [step_of(name, tables)])


def counts_of(topology: Topology, on_edges: bool) -> dict[str, int]:
    """Return the lengths that an angle may have, by what they count."""
    counts = {"edge": len(topology.edge_of_column)} if on_edges else {"node": topology.n_nodes}
    return counts | {"graph": topology.n_graphs}


def step_of(name: str, tables: Sequence[Tensor]) -> Step:
    pieces = _pieces(name)
    taken = (tables[piece.number or 0] for piece in pieces if piece.gate.n_angles)
    return Step(tuple(piece.gate for piece in pieces), tuple(taken))


def gates_of(
    written: Sequence[Written],
    topology: Topology,
    inputs: Sequence[Tensor],
    device: torch.device,
) -> tuple[GraphGates, bool, torch.dtype]:
    """Return the circuit, whether its angles have a dimension of circuits, and the output dtype.

    The circuit runs in single precision, unless a tensor is double or all angles are plain numbers.
    """
    angles = [angle for gate in written for angle in gate.angles]
    tensors = [*inputs, *(angle.values for angle in angles if not angle.is_constant)]
    floats = [each for each in tensors if each.is_floating_point()]
    is_double = not floats or any(each.dtype == torch.float64 for each in floats)
    device = next((each.device for each in floats if not each.is_cpu), device)
    dtype = finest_dtype(device) if is_double else torch.float32
    zero = torch.zeros((), dtype=dtype, device=device)
    widths = {angle.values.shape[1] for angle in angles if angle.values.dim() == 2}
    if len(widths - {1}) > 1 or 0 in widths:
        raise ValueError(
            f"The angles' second dimensions ask for {' and '.join(map(str, sorted(widths)))} "
            "circuits. Give all angles the same second dimension, of at least 1, or leave that "
            "dimension out of an angle that all circuits share. Masks, times and coefficients "
            "count as angles."
        )
    steps: list[Step] = []
    for call in written:
        steps += call.steps([_table(angle, topology, zero) for angle in call.angles])
    gates = GraphGates(topology, tuple(steps), max(widths, default=1), zero)
    return gates, bool(widths), dtype if floats else torch.get_default_dtype()


@cache
def _pieces(name: str) -> list[Piece]:
    """Gates compare by identity, so each call must get the same ones."""
    record = RECORDS[name]
    return pieces_of(record, tuple(range(record.n_wires or 1)))


def as_tensor(what: str, given: Any) -> Tensor:
    if not isinstance(given, Tensor):
        holds_tensors = isinstance(given, list | tuple) and any(map(torch.is_tensor, given))
        if holds_tensors or (array := np.asarray(given)).dtype.kind not in "biufc":
            remedy = (
                "stack it with torch.stack" if holds_tensors else "pass a real number or tensor"
            )
            raise TypeError(f"{what} is a {type(given).__name__}; {remedy}.")
        given = torch.from_numpy(array.astype(complex if array.dtype.kind == "c" else float))
    if given.is_complex() or given.dim() > 2:
        raise ValueError(
            f"{what} is {given.dtype} of shape {list(given.shape)}. Pass real "
            "numbers with at most two dimensions. The first counts nodes, edges or graphs, and "
            "the second counts circuits."
        )
    # The circuit may go on to change the tensor in place. A copy is also quicker to check.
    copy = as_dense(given).clone()
    check_finite(what, copy)
    return copy


def kind_of(what: str, values: Tensor, counts: dict[str, int], topology: Topology) -> str | None:
    if not values.dim() or len(values) == 1:
        return None
    fits = [kind for kind, count in counts.items() if count == len(values)]
    # Where each graph is one node, or there is nothing to count, both meanings are the same.
    is_same = not len(values) or ("node" in fits and (topology.sizes == 1).all())
    if len(fits) == 1 or (fits and is_same):
        return fits[0]
    sizes = " and ".join(f"{count:,} {kind}(s)" for kind, count in counts.items())
    found = f"{what} has shape {list(values.shape)}, and the call has {sizes}."
    if fits:
        raise ValueError(f"{found} That is ambiguous, so pass per={fits[0]!r} or per='graph'.")
    each = " or ".join(counts).replace("edge", "column of edge_index")
    raise ValueError(
        f"{found} Pass one angle, or one for each {each}. For one angle in each of several "
        "circuits, use the shape [1, circuits]. If the last nodes have no edges, or the last "
        "graphs have no nodes, pass num_nodes or num_graphs to the layer."
    )


def _table(angle: Angle, topology: Topology, zero: Tensor) -> Tensor:
    """Return ``[1 or nodes or undirected edges, 1 or circuits]``."""
    values = angle.values.to(zero)
    values = values if values.dim() == 2 else values.reshape(values.numel(), 1)
    if angle.per == "graph":
        graphs = topology.batch[topology.edges[0]] if angle.on_edges else topology.batch
        return values.index_select(0, torch.from_numpy(graphs).to(zero.device))
    if angle.per != "edge":
        return values
    # An edge takes the mean of its columns in edge_index. The last row collects the self-loops.
    listings = np.bincount(topology.edge_of_column, minlength=topology.n_edges + 1)[:-1, None]
    edges = torch.from_numpy(topology.edge_of_column).to(zero.device)[:, None].expand_as(values)
    sums = values.new_zeros(topology.n_edges + 1, values.shape[1]).scatter_add(0, edges, values)
    return sums[:-1] / torch.from_numpy(listings).to(zero)
