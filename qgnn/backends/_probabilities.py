"""The request behind ``Backend.probabilities``, for each way in which it can be called."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from qgnn.backends._bases import ComputationalBasis
from qgnn.backends._observables import Distributions
from qgnn.backends._programs import program_of
from qgnn.backends._request import Request
from qgnn.backends._traced import encoded, full_precision, request_for, takes_inputs, traced
from qgnn.circuits._amplitudes import qubits_for
from qgnn.sim._description.gate_filter import note_encoding
from qgnn.sim._description.row_circuit import RowCircuit
from qgnn.sim._engines.outcomes import nonnegative
from qgnn.sim._engines.states import FLOAT_DTYPES
from qgnn.sim._tracing.trace import Trace, describe, wires_of

_NAME = "the layer"


def probabilities_request(
    ansatz: Callable[..., Any], x: Any, wires: Sequence[int] | None, n_wires: int | None
) -> tuple[Request, Callable[[Tensor], Tensor]]:
    """Return the request, and a function that converts its answer into the result."""
    if x is None or isinstance(x, tuple) or takes_inputs(ansatz):
        inputs = () if x is None else x if isinstance(x, tuple) else (x,)
        with full_precision() as was_autocast:
            found = traced(ansatz, n_wires or wires_of(ansatz), inputs, {}, was_autocast)
        read = _checked(wires, found.circuit.wiring.n_wires)
        request = request_for(_NAME, found, read, Distributions(len(read)))
        return request, lambda answer: request.result(nonnegative(answer))
    if not isinstance(x, Tensor) or x.dtype not in FLOAT_DTYPES or not x.dim():
        raise ValueError("x must be a tensor [..., C] of single or double precision.")
    n_wires = n_wires or wires_of(ansatz, qubits_for(x.shape[-1])) or qubits_for(x.shape[-1])
    read, rows = _checked(wires, n_wires), x.reshape(x.shape[:-1].numel(), x.shape[-1])
    states, circuit = encoded(rows, n_wires), describe(ansatz, n_wires)
    note_encoding()
    shape = *x.shape[:-1], 2 ** len(read)
    if states is None:
        circuit = circuit.with_angles(circuit.angles.to(x.device, x.dtype.to_real()))
        found = Trace(RowCircuit.sharing(circuit, len(rows)), None, None)
        request = request_for(_NAME, found, read, Distributions(len(read)))
    else:
        request = Request(
            _NAME, program_of(circuit, states), read, ComputationalBasis(len(read)), inputs=states
        )
    return request, lambda answer: nonnegative(answer).to(x.dtype.to_real()).reshape(shape)


def _checked(wires: Sequence[int] | None, n_wires: int) -> Sequence[int]:
    wires = range(n_wires) if wires is None else tuple(wires)
    if not wires or len(set(wires)) < len(wires) or not set(wires) <= set(range(n_wires)):
        raise ValueError(
            f"wires is {list(wires)}; pass one or more distinct wires from 0 to {n_wires - 1}."
        )
    return wires
