"""The cost of any module's forward pass, from the requests that it sends."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from qgnn.backends import Backend, Request, Simulator
from qgnn.backends._bases import Standard
from qgnn.backends._holders import running_on
from qgnn.circuits._program import LOADING
from qgnn.costs._report import CostOptions, CostReport, StageCost
from qgnn.costs._stages import Part, parts_of, stage_costs


class _Recorder(Backend):
    """Takes no shortcuts, and so is asked for every circuit that a device would get."""

    def __init__(self) -> None:
        super().__init__()
        self.requests: list[Request] = []

    def execute(self, request: Request) -> Tensor:
        self.requests.append(request)
        return Simulator().execute(request)


def forward_cost(
    module: torch.nn.Module, inputs: Sequence[Any], options: CostOptions
) -> CostReport:
    recorder = _Recorder()
    modes = {part: part.training for part in module.modules()}
    try:
        with running_on(module, recorder):
            module.eval()(*inputs)
    finally:
        for part, is_training in modes.items():
            part.training = is_training
    if not recorder.requests:
        raise ValueError(
            f"The {type(module).__name__} sent no circuit to its backend. Run its circuits with "
            "self.backend.probabilities, or define its cost."
        )
    stages = []
    for number, request in enumerate(recorder.requests, 1):
        name = request.name.removeprefix("the ") + f" {number}" * (len(recorder.requests) > 1)
        stages += _request_cost(name, request, options)
    notes = (
        f"The job is one forward pass of {recorder.usage.circuits:,} circuit(s). The runs give "
        f"each outcome's probability a standard error of at most {options.precision:g}.",
        "The module states no classical method to compare with.",
    )
    return CostReport(tuple(stages), 0, notes)


def _request_cost(name: str, request: Request, options: CostOptions) -> list[StageCost]:
    """The change of basis is counted at its longest."""
    parts = parts_of(request.program)
    if request.inputs is not None:
        parts.insert(0, Part(LOADING, request.encoding().gates))
    longest = max(request.bases.circuits(), key=lambda circuit: len(circuit.gates))
    if longest.gates:
        parts.append(Part("BASIS", longest.on(request.read, request.n_wires).gates))
    success = 1.0
    if request.selected:
        unrotated = replace(request, bases=Standard(len(request.read)), shortcut=None)
        success = float(Simulator().execute(unrotated).sum(1).mean())
    shots = request.n_circuits * options.shots_per_probability
    return stage_costs(name, parts, request.n_wires, options.work_qubits, shots, success)
