"""The control in which the same model sees no edges."""

import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import product
from typing import Any

import torch
from lightning import LightningDataModule, LightningModule
from torch import Tensor
from torch.nn import Module
from torch_geometric.data import Data, HeteroData
from torch_geometric.nn import MessagePassing

from qgnn.baselines._applicable import NotApplicableError
from qgnn.baselines._controls.census import tensors_in
from qgnn.baselines._controls.edgeless import is_edge_list, without_edges
from qgnn.baselines._controls.entries import STEPS
from qgnn.baselines._controls.example import example_call
from qgnn.data import GraphDataModule, LinkDataModule
from qgnn.nn import GraphCircuit
from qgnn.nn._eigen.eigensolver import Eigensolver
from qgnn.operators._adjacency import edge_list
from qgnn.operators._encoding import BlockEncoding
from qgnn.training._checkpoints import ResumableModule
from qgnn.training._supervised import SupervisedTask

# All but the first are the properties of a molecule's atoms that follow from its bonds.
_FROM_THE_GRAPH = "degree", "neighbours", "hydrogens", "hybridisation", "aromatic", "in ring"
_READS_THE_GRAPH = re.compile(r"PE$|Degree|^SIGN$|Propagation")


def no_graph(model: LightningModule, data: LightningDataModule) -> str:
    """Take the edges out of every batch before the model reads it, and return what was done.

    The DataModule is left as it is, so its splits, samples and pairs to predict stay the same.
    """
    _refuse_held_graphs(model)
    with_edges = _outputs(model, data)
    for name in STEPS:
        setattr(model, name, _Edgeless(getattr(model, name), is_step=True))
    model.forward = _Edgeless(model.forward, is_step=False)  # type: ignore[method-assign]
    edgeless = _outputs_without_edges(model, data)
    if len(edgeless) == len(with_edges) and all(map(torch.equal, edgeless, with_edges)):
        raise NotApplicableError("The model's output does not depend on the edges of its batches.")
    return " ".join(_what_was_done(data))


class _Edgeless:
    """A method that gets no edges. Unlike a closure, it is copied with its model."""

    def __init__(self, method: Callable[..., Any], is_step: bool) -> None:
        self.__wrapped__, self._is_step = method, is_step

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        # A bare tensor that reaches forward may be the pairs to predict.
        if args and (self._is_step or isinstance(args[0], Data | HeteroData)):
            args = without_edges(args[0]), *args[1:]
        return self.__wrapped__(*args, **kwargs)


def _refuse_held_graphs(model: LightningModule) -> None:
    for part in model.modules():
        has_encoding = isinstance(getattr(part, "encoding", None), BlockEncoding)
        if has_encoding or isinstance(part, Eigensolver):
            raise NotApplicableError(
                f"The model's {type(part).__name__} is built for one graph, and has no meaning "
                "without it."
            )
    if isinstance(model, ResumableModule) and not isinstance(model, SupervisedTask):
        raise NotApplicableError(f"A {type(model).__name__} has no meaning without its graph.")


def _outputs(model: LightningModule, data: LightningDataModule) -> list[Tensor]:
    try:
        return tensors_in(example_call(model, data))
    finally:
        # With cached=True, PyG's layers would keep this call's graph for ever.
        for part in model.modules():
            if isinstance(part, MessagePassing):
                vars(part).update({key: None for key in vars(part) if key.startswith("_cached_")})


def _outputs_without_edges(model: LightningModule, data: LightningDataModule) -> list[Tensor]:
    with ExitStack() as stack:
        for part in model.modules():
            if isinstance(part, MessagePassing | GraphCircuit):
                stack.enter_context(part.register_forward_pre_hook(_refuse_edges, with_kwargs=True))
        try:
            outputs = _outputs(model, data)
        except NotApplicableError:
            raise
        except (RuntimeError, ValueError, IndexError, ZeroDivisionError) as error:
            raise NotApplicableError(f"The model cannot run without edges: {error}") from error
    if not all(each.numel() and each.isfinite().all() for each in outputs):
        raise NotApplicableError(
            "Without edges the model's output is empty or not finite. If the edges are also what "
            "it predicts, give those pairs separately, as edge_label_index."
        )
    return outputs


def _refuse_edges(layer: Module, args: tuple, kwargs: dict[str, Any]) -> None:
    given = [kwargs.get("edge_index"), *(args[1:2] if isinstance(layer, MessagePassing) else ())]
    for graph in tensors_in(given):
        if is_edge_list(graph) or graph.layout != torch.strided:
            sources, targets = edge_list(graph, None)[0]
            if (sources != targets).any():
                raise NotApplicableError(
                    f"The model gives its {type(layer).__name__} a graph that does not come from "
                    "the batch. Pass the graph in each batch, as edge_index."
                )


def _what_was_done(data: LightningDataModule) -> Iterator[str]:
    yield (
        "The same model was trained, validated and tested with every edge, and the edges' weights "
        "and attributes, removed from its input."
    )
    if isinstance(data, LinkDataModule):
        yield "The pairs of nodes to predict stayed the same."
    if sources := ", ".join(dict.fromkeys(_features_from_the_graph(data))):
        yield f"The node features were kept, and some were computed from the graph ({sources})."
    else:
        yield "The node features were kept as they were given."


def _features_from_the_graph(data: LightningDataModule) -> Iterator[str]:
    """Name the features and the transforms that are known to read the graph."""
    dataset = getattr(data.train_dataloader(), "dataset", None)
    graph = data.graphs[0] if isinstance(data, GraphDataModule) else getattr(data, "data", None)
    names = (name.partition("=")[0] for name in getattr(graph, "feature_names", ()))
    yield from (name for name in names if name in _FROM_THE_GRAPH)
    for holder, name in product((data, dataset), ("_transform", "transform", "pre_transform")):
        given = getattr(holder, name, None)
        for transform in getattr(given, "transforms", [given]):
            if _READS_THE_GRAPH.search(kind := type(transform).__name__):
                yield kind
