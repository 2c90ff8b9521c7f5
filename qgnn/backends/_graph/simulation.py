"""Choose how regions of one width are simulated exactly, and how many of them at a time."""

from collections.abc import Callable
from functools import partial

from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.utils.checkpoint import checkpoint

from qgnn._support.autograd import suits_kernels
from qgnn._support.memory import memory_limit, require_memory
from qgnn._support.torch_state import is_transformed
from qgnn.backends._graph.request import GraphRequest
from qgnn.backends._observables import ShotAverages
from qgnn.sim._description.graph.layouts import Layout
from qgnn.sim._description.graph.regions import Regions
from qgnn.sim._engines.graph.states import final_states
from qgnn.sim._engines.rows.engine import measure_rows
from qgnn.sim._engines.rows.job import BYTES_PER_AMPLITUDE

# The compiled loops take as long for one row as for a vector of them. On a wide state, torch is
# quicker for a few rows.
_FEW_ROWS, _WIDE = 8, 16
_MOST_ROWS_AT_ONCE = 2**15
# Small parts stay in the cache. Past the second size, the backward pass recomputes the states.
_BYTES_AT_ONCE, _MOST_KEPT_BYTES = 6e7, 5e8


def simulation_for(
    request: GraphRequest, regions: Regions
) -> tuple[Callable[[Layout, ShotAverages], Tensor], int]:
    """Return a function that simulates some of the regions, and how many it takes at a time."""
    circuit, width = request.circuit, regions.width
    n_rows, n_bytes = len(regions) * circuit.n_circuits, _bytes_in_torch(request, width)
    is_few = n_rows < _FEW_ROWS and width >= _WIDE and n_bytes <= memory_limit()
    is_plain = suits_kernels(circuit.zero) and unpack_dual(circuit.table).tangent is None
    if is_plain and not is_few and _bytes_in_loops(width) <= memory_limit():
        # Counting ones reads a whole distribution of each row.
        most_rows = min(_MOST_ROWS_AT_ONCE, memory_limit() / (32 * 2.0**width))
        return partial(_in_loops, request), max(1, int(most_rows / circuit.n_circuits))
    require_memory(n_bytes, f"Simulating {width} qubits in plain torch", "Use fewer layers")
    simulate: Callable[..., Tensor] = partial(_in_torch, request)
    keeps_too_much = len(regions) > 1 and len(regions) * n_bytes > _MOST_KEPT_BYTES
    if keeps_too_much and circuit.needs_gradient and not is_transformed():
        simulate = partial(checkpoint, simulate, use_reentrant=False)
    return simulate, max(1, int(_BYTES_AT_ONCE / n_bytes))


def state_bytes(request: GraphRequest, width: int) -> float:
    """Return the least that simulating one region's circuits takes, with their gradient."""
    return min(_bytes_in_torch(request, width), _bytes_in_loops(width))


def _bytes_in_torch(request: GraphRequest, width: int) -> float:
    circuit = request.circuit
    copies = 8 + 20 * request.depth * circuit.needs_gradient
    return circuit.zero.element_size() * circuit.n_circuits * copies * 2.0 ** min(width, 999)


def _bytes_in_loops(width: int) -> float:
    return BYTES_PER_AMPLITUDE * 2.0 ** min(width, 999)


def _in_loops(request: GraphRequest, layout: Layout, bases: ShotAverages) -> Tensor:
    rows = layout.rows(request.circuit.with_cz_as_phase, request.reaches)
    return bases.from_reading(measure_rows(rows, None, bases.reading))


def _in_torch(request: GraphRequest, layout: Layout, bases: ShotAverages) -> Tensor:
    return bases.from_reading(
        bases.reading.of(final_states(request.circuit, layout, request.reaches))
    )
