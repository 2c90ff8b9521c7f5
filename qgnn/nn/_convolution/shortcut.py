"""The simulator's shortcut to a convolution's amplitudes.

With its ancillas at zero, a block encoding leaves Â·X/α, which is a sparse product. So only the
ansatz U is simulated as gates, and the state is Â·X·Uᵀ.
"""

from dataclasses import replace
from functools import partial

from torch import Tensor

from qgnn.backends import Backend, Request
from qgnn.backends._gradients import angle_rule, with_rules
from qgnn.backends._plan import shortcut_conditions
from qgnn.backends._running import spsa_signs
from qgnn.circuits._amplitudes import pad_to
from qgnn.nn._convolution import full_register
from qgnn.nn._convolution.ansatz_run import AnsatzRun, product
from qgnn.nn._convolution.call import Convolution
from qgnn.sim._description.circuit import Circuit
from qgnn.sim._tracing.trace import NotACircuitError


def amplitudes(backend: Backend, call: Convolution, rows: range) -> Tensor:
    """Return the columns ``rows`` of Â·X·Uᵀ, with the adjacency on the narrower side."""
    engine = shortcut_conditions(backend).setting
    try:
        ansatz = ansatz_run(call, engine, call.circuit())
    except NotACircuitError:
        if call.diff_method == "adjoint":
            raise
        ansatz = ansatz_run(call, engine, None)
    x, reference = call.x, call.reference
    width = min(x.shape[-1] + bool(reference), 2**ansatz.n_wires)
    matrix = None if call.full_register else ansatz.matrix(rows, width, x)
    if matrix is None:
        states = aggregated(call, engine)
        return ansatz.by_gates(states.flatten(0, -2), rows).unflatten(0, states.shape[:-1])
    if len(rows) >= width or call.graph.is_bank:
        return product(aggregated(call, engine), matrix)
    narrow = product(x, matrix[: x.shape[-1]])
    return call.graph @ (narrow + reference * matrix[-1] if reference else narrow)


def shifted_amplitudes(backend: Backend, call: Convolution) -> Tensor:
    """Return the post-selected columns, whose angles get their gradient by parameter shift."""
    engine = shortcut_conditions(backend).setting
    states = aggregated(call, engine).flatten(0, -2)

    def kept(request: Request) -> Tensor:
        return after_ansatz(call, engine, request, call.outcomes.rows)

    request = replace(call.ansatz_request("the convolution"), inputs=states)
    rule = angle_rule(request, partial(spsa_signs, backend), amplitudes=True)
    (result,) = with_rules([kept(request.with_fixed_angles())], [[rule]], partial(map, kept))
    return result.unflatten(0, call.x.shape[:-1])


def after_ansatz(call: Convolution, engine: str, request: Request, rows: range) -> Tensor:
    """Return the amplitudes of ``rows``, for each row of the request's angles and each input."""
    assert request.inputs is not None
    ((_, circuit),) = request.program.stages()
    return ansatz_run(call, engine, circuit).amplitudes(request.inputs, rows).flatten(0, -2)


def ansatz_run(call: Convolution, engine: str, circuit: Circuit | None) -> AnsatzRun:
    return AnsatzRun(call.ansatz, circuit, call.outcomes.n_wires, engine, call.diff_method)


def aggregated(call: Convolution, engine: str) -> Tensor:
    """Return Â·X, as a sparse product or with ``full_register`` from the encoding's gates."""
    if not call.full_register:
        return call.graph @ call.features()
    features = pad_to(call.features(), 2**call.outcomes.n_wires)
    return full_register.apply_gates(call.graph, features, engine)
