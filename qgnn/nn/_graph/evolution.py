"""Check the calls that prepare and evolve particles and spins: ``x(mask)`` and ``evolve``."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qgnn._support.autograd import lasting, unwrapped
from qgnn._support.checks import check_choice, check_finite
from qgnn.nn._graph.angles import Angle, Written, as_tensor, counts_of, kind_of, step_of
from qgnn.sim._description.gate_filter import admits
from qgnn.sim._description.graph.circuit import Step
from qgnn.sim._description.graph.precession import precession
from qgnn.sim._description.graph.product_formula import product_of
from qgnn.sim._description.graph.topology import Topology

_ON_EDGES = "zz", "xy"


def written_flip(given: Any, topology: Topology) -> Written:
    """Every node gets U3(θ, 0, θ), which is X for θ = π, so all masks share their gates."""
    mask = _as_mask(given)
    if mask.dtype != bool:
        raise TypeError(
            f"x takes a mask of booleans, but was given {mask.dtype} values. For zeros and ones, "
            "pass mask.bool(). For a list of nodes, pass torch.isin(torch.arange(q.num_nodes), "
            "nodes). Without an argument, x acts on every node."
        )
    if mask.ndim not in (1, 2) or len(mask) != topology.n_nodes:
        raise ValueError(
            f"The mask of x has shape {list(mask.shape)}, and the call has {topology.n_nodes:,} "
            "node(s). Pass [nodes], or [nodes, circuits]. If the last nodes have no edges, pass "
            "num_nodes to the layer."
        )
    flipped = mask[:, None] if mask.ndim == 1 else mask

    def steps(tables: list[Tensor]) -> list[Step]:
        (angles,) = tables
        return [step_of("u3", [angles, 0 * angles[:1, :1], angles])._replace(flipped=flipped)]

    return Written([Angle(torch.from_numpy(math.pi * mask), "node", True)], steps)


def written_evolution(
    time: Any, coefficients: dict[str, Any], per: str | None, topology: Topology
) -> Written:
    """A coefficient that is the plain number 0 is left out. A tensor's values decide no gates."""
    if per is not None:
        check_choice("per of evolve", per, ("node", "edge", "graph"))
    times, terms, angles = _checked_time(time, topology), list[str](), list[Angle]()
    for name, given in coefficients.items():
        coefficient = _checked_coefficient(name, given, per, topology)
        angles += [times._replace(on_edges=coefficient.on_edges), coefficient]
        is_given = not coefficient.is_constant or coefficient.values.any()
        values, width = [times.values, coefficient.values], 2 if coefficient.on_edges else 1
        if is_given and admits(f"{name} term on every edge", width, values):
            terms.append(name)

    def steps(tables: list[Tensor]) -> list[Step]:
        products = {
            name: time * coefficient
            for name, time, coefficient in zip(coefficients, tables[::2], tables[1::2], strict=True)
        }
        # Without any term, the time still gets its gradient of zero.
        kept = tuple(terms or ["z"])
        for name in kept:
            check_finite(f"The time times the coefficient {name} of evolve", products[name])
        if kept == ("x", "z"):
            return precession(products["x"], products["z"])
        evolution = Step((), tuple(products[name] for name in kept), kept)
        all_commute = kept == ("x",) or set(kept) <= {"z", "zz"}
        return product_of(evolution, 1) if all_commute else [evolution]

    return Written(angles, steps)


def _as_mask(given: Any) -> np.ndarray:
    if not isinstance(given, Tensor):
        return np.array(given)
    if (plain := unwrapped(given)).dim() != given.dim():
        raise ValueError("vmap cannot batch the mask of x. Pass the masks as [nodes, circuits].")
    with lasting():
        plain = plain.to_dense().cpu()
        return (plain.float() if plain.is_floating_point() else plain).numpy().copy()


def _checked_time(given: Any, topology: Topology) -> Angle:
    values = as_tensor("The time of evolve", given)
    if values.dim() and len(values) not in (1, topology.n_graphs):
        raise ValueError(
            f"The time of evolve has shape {list(values.shape)}, and the call has "
            f"{topology.n_graphs:,} graph(s). Pass one time, or one for each graph. For several "
            "times, use the shape [1, circuits]. To vary a term over the nodes or edges, scale its "
            "coefficient."
        )
    per = "graph" if values.dim() and len(values) != 1 else None
    return Angle(values, per, not isinstance(given, Tensor))


def _checked_coefficient(name: str, given: Any, per: str | None, topology: Topology) -> Angle:
    what, on_edges = f"The coefficient {name} of evolve", name in _ON_EDGES
    values, counts = as_tensor(what, given), counts_of(topology, on_edges)
    if per is not None and len(set(counts.values())) == 1:
        counts = {kind: n for kind, n in counts.items() if (kind == "graph") == (per == "graph")}
    kind = kind_of(what, values, counts, topology)
    return Angle(values, kind, not isinstance(given, Tensor), on_edges)
