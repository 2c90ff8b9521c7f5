"""The control in which a classical layer of the same size takes each quantum layer's place."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import torch
from lightning import LightningDataModule, LightningModule
from lightning.pytorch.utilities.seed import isolate_rng
from torch.nn import Module, ModuleDict

from qgnn._support.messages import plural
from qgnn.baselines._applicable import NotApplicableError
from qgnn.baselines._controls.counts import trained_count
from qgnn.baselines._controls.entries import run_within
from qgnn.baselines._controls.twins.algorithms import WalkTwin, embedding_twin
from qgnn.baselines._controls.twins.graphs import ConvolutionTwin, GraphTwin
from qgnn.baselines._controls.twins.rows import KernelTwin, RowTwin
from qgnn.baselines._controls.twins.sizing import SizedLinear
from qgnn.baselines._controls.twins.survey import (
    Site,
    Survey,
    is_algorithm,
    is_known_layer,
    is_walk,
    qnode_name,
)
from qgnn.nn import QGCN, CircuitLayer, FidelityKernel, GraphCircuit, QGCLConv
from qgnn.training import EmbeddingClassifier
from qgnn.training._supervised import SupervisedTask

_TWINS = {QGCLConv: ConvolutionTwin, GraphCircuit: GraphTwin, FidelityKernel: KernelTwin}
_MOVE = "Move the circuit into a module that the model holds as an attribute, and call that module."


def twin(model: LightningModule, data: LightningDataModule) -> str:
    """Put a classical layer in each quantum layer's place, and return what was done.

    Each twin is sized from the calls that its layer gets for the first training batch. It has the
    number of trained parameters that only the layer's circuits used.
    """
    if isinstance(model, EmbeddingClassifier):
        with isolate_rng(include_cuda=False):
            return embedding_twin(model)
    _refuse_algorithms(model.modules())
    survey = Survey(model)
    survey.take(data)
    _refuse_algorithms(survey.called)
    sites = list(survey.sites.values())
    _check_replaceable(model, survey)
    with isolate_rng(include_cuda=False):
        twins = [_twin_of(site).to(model.device) for site in sites]
    n_quantum = sum(each.numel() for site in sites for each in site.parameters)
    kept = {each for layer in twins for each in layer.parameters()}
    for site, layer in zip(sites, twins, strict=True):
        for parameter in site.parameters - kept:
            parameter.requires_grad_(False)
        _put_in_place(model, site, layer)
    for part in model.modules():
        if isinstance(part, QGCN):
            part._circuits = []
    if isinstance(model, SupervisedTask):
        model.angle_lr = None
    _check_classical(model, data)
    return " ".join(_what_was_done(sites, twins, n_quantum))


def _refuse_algorithms(parts: Iterable[Module]) -> None:
    for part in filter(is_algorithm, parts):
        raise NotApplicableError(
            f"{type(part).__name__} is an algorithm and not a layer, so its classical counterpart "
            "is another algorithm. Compare it with one from qgnn.baselines."
        )


def _check_replaceable(model: LightningModule, survey: Survey) -> None:
    if survey.gates or model in survey.sites:
        raise NotApplicableError(f"The task applies gates outside any layer. {_MOVE}")
    layers = [layer for layer in survey.sites if isinstance(layer, Module)]
    covered = {part for layer in layers for part in layer.modules()}
    for name, part in model.named_modules():
        if is_known_layer(part) and part not in covered:
            raise NotApplicableError(
                f"The quantum layer {name} is not called for the first training batch, so its twin "
                "cannot be sized. Call it as layer(...), or remove it."
            )
    if not survey.sites:
        raise NotApplicableError("The model runs no circuit.")
    parts = set(model.modules())
    for layer in layers:
        if layer not in parts and not hasattr(survey.sites[layer].caller, "_layer"):
            kind = type(layer).__name__
            raise NotApplicableError(f"The model calls a {kind} that is no part of it. {_MOVE}")


def _twin_of(site: Site) -> Any:
    kind = next((_TWINS[each] for each in _TWINS if isinstance(site.layer, each)), RowTwin)
    kind = WalkTwin if is_walk(site.layer) else kind
    try:
        layer = kind(site, sum(each.numel() for each in site.parameters))
    except NotApplicableError as reason:
        name = _name_of(site.layer)
        raise NotApplicableError(f"The model's {name} has no twin, since {reason}") from None
    # The code around a layer may ask for its sizes.
    for name in (*vars(site.layer), "out_features"):
        value = None if name.startswith("_") else getattr(site.layer, name, None)
        if isinstance(value, int | float | str) and not hasattr(layer, name):
            setattr(layer, name, value)
    floats = (each.dtype for each in site.caller.parameters() if each.is_floating_point())
    return layer.to(next(floats, torch.get_default_dtype())).train(site.caller.training)


def _put_in_place(model: LightningModule, site: Site, layer: Any) -> None:
    caller: Any = site.caller
    if not isinstance(site.layer, Module):
        if not isinstance(getattr(caller, "qnode_twins", None), _QNodeTwins):
            caller.qnode_twins = _QNodeTwins(caller)
            run_within(caller, caller.qnode_twins.answering)
        caller.qnode_twins[qnode_name(site.layer, caller)] = layer
        return
    parts = model.named_modules(remove_duplicate=False)
    paths = [path for path, part in parts if part is site.layer]
    for path in paths:
        model.set_submodule(path, layer)
    if not paths and "_layer" in dir(caller):
        # A built-in method builds its GraphCircuit anew for each call.
        caller.twin, caller._layer = layer, layer.itself


class _QNodeTwins(ModuleDict):
    """The twins of the QNodes that one module calls. The QNodes stay, as others may share them."""

    def __init__(self, caller: Module) -> None:
        super().__init__()
        vars(self)["_caller"] = caller

    def answering(self) -> AbstractContextManager[None]:
        from qgnn._pennylane.diversion import diverted

        return diverted(self._answer)

    def _answer(self, qnode: Any, run: Callable[..., Any], args: tuple, kwargs: dict) -> Any:
        name = qnode_name(qnode, vars(self)["_caller"])
        return self[name](*args, **kwargs) if name in self else run(*args, **kwargs)


def _check_classical(model: LightningModule, data: LightningDataModule) -> None:
    survey = Survey(model)
    try:
        survey.take(data)
    except AttributeError as error:
        raise NotApplicableError(
            f"The model needs more of a quantum layer than its output ({error}). Only call it."
        ) from error
    if survey.sites or survey.gates:
        raise NotApplicableError(f"A circuit still runs after the layers were replaced. {_MOVE}")
    if not any(each.requires_grad for each in survey.output):
        raise NotApplicableError("The model has no trained parameters, so a twin learns nothing.")


def _what_was_done(sites: list[Site], twins: list[Any], n_quantum: int) -> Iterator[str]:
    pairs = zip(sites, twins, strict=True)
    kinds = Counter((_name_of(site.layer), layer.description) for site, layer in pairs)
    for (name, description), count in kinds.items():
        subject = f"The {name}" if count == 1 else f"Each of the {count:,} {name} layers"
        yield f"{subject} was replaced by {description}."
    trained = plural(sum(map(trained_count, twins)), "trained parameter")
    yield f"The classical replacement has {trained} in place of {n_quantum:,}."
    linear = (part for layer in twins for part in layer.modules() if isinstance(part, SizedLinear))
    if any(part.is_shared for part in linear):
        yield "To match that number, entries of a weight matrix share their values at random."


def _name_of(layer: Any) -> str:
    public = (kind for kind in (*_TWINS, CircuitLayer) if isinstance(layer, kind))
    return next(public, type(layer)).__name__
