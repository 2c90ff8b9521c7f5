"""Make the request for a user's circuit, in which each row has different angles."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

from qgnn._support.autograd import unwrapped
from qgnn._support.sparse import HALVES, as_dense
from qgnn._support.torch_state import is_transformed
from qgnn.backends._bases import Amplitudes, Bases
from qgnn.backends._programs import program_of_rows
from qgnn.backends._request import Request
from qgnn.circuits._amplitudes import amplitude_encode, qubits_for
from qgnn.sim._engines.global_phase import global_phase_of
from qgnn.sim._tracing.trace import Trace, trace

TOO_LARGE_REMEDY = "Use fewer wires, or if memory is short fewer rows"
# A squared length between exp(-20) and exp(20) has neither overflowed nor lost digits.
_SAFE_EXPONENT = 20
_POSITIONAL = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD


def full_precision() -> AbstractContextManager[bool]:
    """Turn autocast off, since it would round a circuit's angles. Yield whether it was on."""
    casting = [*filter(torch.is_autocast_enabled, ("cpu", "cuda", "mps"))]
    return _without_autocast(casting) if casting else nullcontext(False)


@contextmanager
def _without_autocast(kinds: list[str]) -> Iterator[bool]:
    with ExitStack() as stack:
        for kind in kinds:
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield True


def traced(
    circuit: Callable[..., Any],
    n_wires: int | None,
    args: Sequence[Any],
    kwargs: dict[str, Any],
    upcast: bool,
) -> Trace:
    named = {name: plain_input(value, upcast) for name, value in kwargs.items()}
    return trace(circuit, n_wires, [plain_input(value, upcast) for value in args], named)


def plain_input(value: Any, upcast: bool) -> Any:
    """Make a tensor dense. With ``upcast``, one in half precision becomes single."""
    if not isinstance(value, Tensor):
        return value
    value = as_dense(value)
    return value.float() if upcast and value.dtype in HALVES else value


def request_for(
    name: str,
    found: Trace,
    read: Sequence[int],
    bases: Bases,
    diff_method: str = "auto",
    is_for_simulation: bool = False,
) -> Request:
    """A simulation's inputs are normalised in a quicker way, which rounds differently.

    A device's are not, since a journal finds its jobs by their exact angles.
    """
    rows, states, is_state = found.circuit, found.amplitudes, isinstance(bases, Amplitudes)
    if states is not None:
        dtype = rows.shared.dtype
        states = states.to(dtype.to_complex() if states.is_complex() else dtype)
        states = _unit_states(states, rows.wiring.n_wires, is_for_simulation)
        # The zero state takes no gates to prepare, but a state would show its phase.
        states = None if not is_state and _is_zero_state(states) else states
        states = None if states is None else states.expand(rows.n_rows, -1)
    program = program_of_rows(rows, states)
    settings: dict[str, Any] = {"diff_method": diff_method, "remedy": TOO_LARGE_REMEDY}
    if is_state:
        settings["global_phase"] = global_phase_of(found)
    return Request(name, program, read, bases, inputs=states, n_angle_rows=rows.n_rows, **settings)


def encoded(x: Tensor, n_wires: int) -> Tensor | None:
    """Return the rows as unit states without padding, or None if they take no gates to prepare."""
    states = _unit_states(x, n_wires)
    return None if _is_zero_state(states) else states


def _unit_states(x: Tensor, n_wires: int, quickly: bool = False) -> Tensor:
    width = x.shape[-1]
    if quickly and x.is_complex() and 0 < width <= 2**n_wires:
        parts = torch.view_as_real(x.resolve_conj())
        squares = parts.square().sum((-2, -1), keepdim=True)
        if (unwrapped(squares).log().abs() < _SAFE_EXPONENT).all():
            return torch.view_as_complex(parts * squares.rsqrt())
    return amplitude_encode(x, min(n_wires, qubits_for(width)))[..., :width]


def _is_zero_state(states: Tensor) -> bool:
    return not (states.requires_grad or is_transformed() or states[..., 1:].any())


def takes_inputs(circuit: Callable[..., Any]) -> bool:
    """Whether the circuit must be called with more than the device."""
    function = circuit.forward if isinstance(circuit, torch.nn.Module) else circuit
    parameters = inspect.signature(function).parameters.values()
    return sum(p.kind in _POSITIONAL and p.default is p.empty for p in parameters) > 1
