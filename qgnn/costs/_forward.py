"""The cost of any module's forward pass, from the requests that it sends."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch_geometric.data import Data

from qgnn._support.attached import attached_to
from qgnn._support.networks import NetworkCall
from qgnn.backends import Request, Simulator
from qgnn.backends._accounting import trotter_notes
from qgnn.backends._bases import Amplitudes, ComputationalBasis
from qgnn.backends._holders import evaluating, holders, running_on
from qgnn.backends._observables import Expectations, ShotAverages
from qgnn.backends._recording import RecordingBackend
from qgnn.backends._samples import Samples
from qgnn.circuits._program import ENCODING
from qgnn.circuits._resources import tally
from qgnn.circuits._work.lowering import lowered_gates
from qgnn.costs._report import CostOptions, CostReport, StageCost
from qgnn.costs._stages import Part, parts_of, stage_costs

_NO_STATES = (
    "No device returns a state, so measure='state' is counted as its probabilities. Finding the "
    "amplitudes would take tomography, with many more circuits."
)


@torch.no_grad()
def recorded_call(
    module: torch.nn.Module, args: Sequence[Any], kwargs: Mapping[str, Any]
) -> RecordingBackend:
    """Return the backend that has recorded the requests of one call in evaluation mode."""
    recorder, senders = RecordingBackend(), holders(module)

    def enter(name: str, *_: Any) -> None:
        recorder.callers.append(name)

    def leave(*_: Any) -> None:
        recorder.callers.pop()

    with running_on(module, recorder), evaluating(module), ExitStack() as stack:
        for name, part in module.named_modules():
            if part in senders or attached_to(part):
                stack.enter_context(part.register_forward_pre_hook(partial(enter, name)))
                stack.enter_context(part.register_forward_hook(leave))
        module(*args, **kwargs)
    if not recorder.requests:
        raise ValueError(
            f"The {type(module).__name__} sent no circuit to its backend. Run its circuits with "
            "a CircuitLayer or self.backend.probabilities, or give it a cost method."
        )
    return recorder


def forward_cost(module: torch.nn.Module, data: Any, options: CostOptions) -> CostReport:
    return call_cost(module, *_arguments(module, data), options)


def call_cost(
    module: torch.nn.Module, args: Sequence[Any], kwargs: Mapping[str, Any], options: CostOptions
) -> CostReport:
    recorder = recorded_call(module, args, kwargs)
    recorded = recorder.requests
    requests, stages = [request for _, request in recorded], []
    for number, (sender, request) in enumerate(recorded, 1):
        name = request.name.removeprefix("the ")
        if len(requests) > 1:
            name += f" {number}"
        if sender:
            name += f" ({sender})"
        stages += _request_cost(name, request, options)
    kinds = (_estimated(each) for each in requests if not isinstance(each.bases, Samples))
    job = f"The job is one forward pass of {sum(r.n_circuits for r in requests):,} circuit(s)."
    if estimated := " and ".join(dict.fromkeys(kinds)):
        job += f" The shots give {estimated} a standard error of at most {options.precision:g}."
    if any(isinstance(request.bases, Samples) for request in requests):
        job += " Samples take the backend's shots, whatever the precision."
    notes = [
        job,
        *trotter_notes(recorder),
        "The module states no classical method to compare with.",
    ]
    if any(isinstance(request.bases, Amplitudes) for request in requests):
        notes.append(_NO_STATES)
    return CostReport(tuple(stages), 0, tuple(notes))


def _estimated(request: Request) -> str:
    if isinstance(request.bases, Expectations):
        return "each expectation value"
    return "each outcome's probability"


def _arguments(module: torch.nn.Module, data: Any) -> tuple[Sequence[Any], dict[str, Any]]:
    if data is None:
        return (), {}
    if not isinstance(data, Data):
        return data if isinstance(data, tuple) else (data,), {}
    call, inputs = NetworkCall(module), {"x": data.x}
    if data.edge_attr is not None and call.takes_edge_attr(module):
        inputs["edge_attr"] = data.edge_attr
    return call.arranged(data, inputs, None, pools="batch" in call.arguments)


def _request_cost(name: str, request: Request, options: CostOptions) -> list[StageCost]:
    """Every measurement setting is charged for the longest change of basis among them."""
    parts = parts_of(request.program)
    if request.inputs is not None:
        parts.insert(0, Part(ENCODING, request.encoding().gates))
    longest = max(request.bases.circuits(), key=lambda circuit: len(circuit.gates))
    if longest.gates:
        parts.append(Part("BASIS", longest.on(request.read, request.n_wires).gates))
    success = 1.0
    if request.selected:
        unrotated = replace(request, bases=ComputationalBasis(len(request.read)), shortcut=None)
        success = float(Simulator().execute(unrotated).sum(1).mean())
    shots = request.n_circuits * options.shots_per_probability
    if isinstance(request.bases, ShotAverages):
        shots = request.n_circuits * request.bases.largest_variance / options.precision**2
    elif isinstance(request.bases, Samples):
        shots = request.n_circuits * request.bases.shots
    work = options.work_qubits and any(tally(lowered_gates(part.gates)).work for part in parts)
    return stage_costs(name, parts, request.n_wires, work, shots, success)
