"""The control in which no gate acts on several qubits, after Bowles, Ahmed and Schuld."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from lightning import LightningDataModule, LightningModule
from lightning.pytorch.utilities.seed import isolate_rng
from torch.nn import Module, Parameter

from qgnn.baselines._applicable import NotApplicableError
from qgnn.baselines._controls.census import Census, entries_behind, reach_pennylane
from qgnn.baselines._controls.counts import mark_unused, trained_count, trained_parameters
from qgnn.nn import QGCLConv, QuantumClassifier, QuantumMethod
from qgnn.nn._convolution import separable
from qgnn.nn._eigen.embedding import EmbeddingSolver
from qgnn.sim._description.gate_filter import (
    ENCODING,
    MULTIPLEXER,
    GateFilter,
    UnfilteredError,
    filtering,
)
from qgnn.training._supervised import SupervisedTask

# Activation checkpointing runs circuits again in the backward pass.
_ENTRIES = "forward", "backward", "training_step", "validation_step", "test_step", "predict_step"


def no_entanglement(model: LightningModule, data: LightningDataModule) -> str:
    """Leave every gate on two or more qubits out of the circuits, and return what was done.

    The gates are left out while the model or its network is called. No layer, ansatz or device is
    marked, so one that another model shares keeps its gates there.
    """
    classifiers = (part for part in model.modules() if isinstance(part, QuantumClassifier))
    spared = {part for each in classifiers for part in each.embedding.modules()}
    _refuse_algorithms(model.modules(), spared)
    whole = Census(is_separable=False)
    whole.take(model, data)
    _refuse_algorithms(whole.called, spared)
    reached = entries_behind(whole.output, trained_parameters(model))
    gate_filter, census = GateFilter(True, spared), Census(True, spared)
    convs = [part for part in {*model.modules(), *whole.called} if isinstance(part, QGCLConv)]
    try:
        with isolate_rng(include_cuda=model.device.type == "cuda"):
            n_dense = separable.adapt(model, gate_filter)
        census.take(model, data)
    except UnfilteredError as error:
        raise NotApplicableError(str(error)) from None
    if not (census.left_out or n_dense):
        raise NotApplicableError(
            "The model has no circuit with a gate on two or more qubits, apart from any encoding."
        )
    if not any(each.requires_grad for each in census.output):
        raise NotApplicableError("Without its gates on several qubits, the model learns nothing.")
    n_before = trained_count(model)
    mark_unused(model, _unused_entries(trained_parameters(model), reached, census))
    for name in _ENTRIES:
        setattr(model, name, _Filtered(getattr(model, name), gate_filter))
    if isinstance(model, SupervisedTask):
        model.network.forward = _Filtered(model.network.forward, gate_filter)
    n_left = trained_count(model)
    return _what_went(census, n_dense, n_before - n_left, n_left) + _what_stays(census, convs)


class _Filtered:
    """A method that runs under a gate filter. Unlike a closure, it is copied with its model."""

    def __init__(self, method: Callable[..., Any], gate_filter: GateFilter) -> None:
        self.__wrapped__, self._filter = method, gate_filter

    @torch.compiler.disable
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        reach_pennylane()
        with filtering(self._filter):
            return self.__wrapped__(*args, **kwargs)


def _refuse_algorithms(parts: Iterable[Module], spared: set[Module]) -> None:
    for part in parts:
        if not isinstance(part, QuantumMethod) or isinstance(part, QuantumClassifier):
            continue
        if not (part._hands_down or part._filters_gates or part in spared):
            raise NotApplicableError(
                f"The gates of {type(part).__name__} follow from its algorithm, which has no "
                "meaning without those on several qubits."
            )


def _unused_entries(
    parameters: list[Parameter], reached: Iterable[Parameter], census: Census
) -> dict[Parameter, int]:
    """Count the entries that only the dropped gates used. ``reached`` had a gradient before."""
    output = entries_behind(census.output, parameters)
    kept = entries_behind(census.kept, parameters)
    counts = {}
    for parameter, entries in entries_behind(census.dropped, parameters).items():
        for users in (output, kept):
            entries = entries & ~users[parameter] if parameter in users else entries
        counts[parameter] = int(entries.sum())
    return counts | {each: each.numel() for each in reached if each not in output}


def _what_went(census: Census, n_dense: int, n_unused: int, n_left: int) -> str:
    sentence = "Every gate on two or more qubits was left out of the circuits"
    if gates := ", ".join(f"{count:,} {name}" for name, count in census.left_out.items()):
        sentence += f" ({gates} in a forward pass)"
    if MULTIPLEXER in census.facts:
        sentence += ", a multiplexed rotation became the plain one that is left without its CNOTs"
    if n_dense:
        sentence += f", {n_dense:,} dense ansatz(es) became one trained RY on each feature qubit"
    unused = f"{n_unused:,} parameter(s) unused and " if n_unused else ""
    return f"{sentence}, which leaves {unused}{n_left:,} trained."


def _what_stays(census: Census, convs: list[QGCLConv]) -> str:
    encodings = {
        "the amplitude encoding": convs or ENCODING in census.facts,
        "the block encoding of the graph": any(not conv.per_node for conv in convs),
        "the amplitude amplification": any(conv.amplification for conv in convs),
        "the variational embedding": any(isinstance(p, EmbeddingSolver) for p in census.spared),
    }
    if not (kept := " and ".join(name for name, is_there in encodings.items() if is_there)):
        return ""
    return f" The gates of {kept} were kept, since they load the data, and they can entangle."
