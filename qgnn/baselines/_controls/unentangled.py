"""The control in which no gate acts on several qubits, after Bowles, Ahmed and Schuld."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial

from lightning import LightningDataModule, LightningModule
from lightning.pytorch.utilities.seed import isolate_rng
from torch.nn import Module, Parameter

from qgnn._support.messages import plural
from qgnn.baselines._applicable import NotApplicableError
from qgnn.baselines._controls.census import Census, reach_pennylane
from qgnn.baselines._controls.counts import mark_unused, trained_count
from qgnn.baselines._controls.entries import run_within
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


def no_entanglement(model: LightningModule, data: LightningDataModule) -> str:
    """Leave every gate on two or more qubits out of the circuits, and return what was done.

    The gates are left out while the model or its network is called. No layer, ansatz or device is
    marked, so one that another model shares keeps its gates there.
    """
    classifiers = (part for part in model.modules() if isinstance(part, QuantumClassifier))
    spared = {part for each in classifiers for part in each.embedding.modules()}
    _refuse_algorithms(model.modules(), spared)
    whole = Census(model, is_separable=False)
    whole.take(data)
    _refuse_algorithms(whole.called, spared)
    reached, n_before = whole.entries_behind(whole.output), trained_count(model)
    gate_filter, census = GateFilter(True, spared), Census(model, True, spared)
    parts = dict.fromkeys([*model.modules(), *whole.called])
    convs = [part for part in parts if isinstance(part, QGCLConv)]
    try:
        with isolate_rng(include_cuda=model.device.type == "cuda"):
            n_dense = separable.adapt(convs, gate_filter)
        census.take(data)
    except UnfilteredError as error:
        raise NotApplicableError(str(error)) from None
    if not (census.left_out or n_dense):
        raise NotApplicableError(
            "The model has no circuit with a gate on two or more qubits, apart from any encoding."
        )
    if not any(each.requires_grad for each in census.output):
        raise NotApplicableError("Without its gates on several qubits, the model learns nothing.")
    mark_unused(model, _unused_entries(reached, census))
    run_within(model, partial(_filtered, gate_filter))
    n_left = trained_count(model)
    left = f"all {n_left:,}" if n_left == n_before else f"{n_left:,} of the {n_before:,}"
    counts = f"That leaves {left} trained parameters."
    return " ".join([*_what_went(census, n_dense), counts, *_what_stays(census, convs)])


@contextmanager
def _filtered(gate_filter: GateFilter) -> Iterator[None]:
    reach_pennylane()
    with filtering(gate_filter):
        yield


def _refuse_algorithms(parts: Iterable[Module], spared: set[Module]) -> None:
    for part in parts:
        if not isinstance(part, QuantumMethod) or isinstance(part, QuantumClassifier):
            continue
        if not (part._hands_down or part._filters_gates or part in spared):
            raise NotApplicableError(
                f"The gates of {type(part).__name__} follow from its algorithm, which has no "
                "meaning without those on several qubits."
            )


def _unused_entries(reached: Iterable[Parameter], census: Census) -> dict[Parameter, int]:
    """Count the entries that only the dropped gates used. ``reached`` had a gradient before."""
    output, kept = census.entries_behind(census.output), census.entries_behind(census.kept)
    counts = {}
    for parameter, entries in census.entries_behind(census.dropped).items():
        for users in (output, kept):
            entries = entries & ~users[parameter] if parameter in users else entries
        counts[parameter] = int(entries.sum())
    return counts | {each: each.numel() for each in reached if each not in output}


def _what_went(census: Census, n_dense: int) -> Iterator[str]:
    if names := ", ".join(sorted(census.left_out)):
        yield f"The circuits' gates on two or more qubits ({names}) were left out."
    if MULTIPLEXER in census.facts:
        yield "Each multiplexed rotation became the plain one that is left without its CNOTs."
    if n_dense:
        yield (
            f"In {plural(n_dense, 'convolution')} the dense ansatz, which is one entangling gate, "
            "was replaced by one trained RY on each feature qubit, with the ring ansatz's readout."
        )


def _what_stays(census: Census, convs: list[QGCLConv]) -> Iterator[str]:
    encodings = {
        "the amplitude encoding": convs or ENCODING in census.facts,
        "the block encoding of the graph": any(not conv.per_node for conv in convs),
        "the amplitude amplification": any(conv.amplification for conv in convs),
        "the variational embedding": any(isinstance(p, EmbeddingSolver) for p in census.spared),
    }
    if kept := " and ".join(name for name, is_there in encodings.items() if is_there):
        yield f"The gates of {kept} were kept, and they can entangle."
