"""How a graph network is called on a PyG ``Data``. Tasks and cost reports share this rule."""

import inspect
from collections.abc import Callable
from itertools import product
from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Data
from torch_geometric.nn import Sequential
from torch_geometric.nn.models.basic_gnn import BasicGNN

from qgnn._support.memory import require_memory
from qgnn._support.messages import Message
from qgnn._support.sparse import for_products, is_sparse
from qgnn._support.torch_state import uncompiled
from qgnn._support.warnings import warn

_OF_EDGES = "edge_weight", "edge_attr"


class NetworkCall:
    """Calls ``network(x, edge_index)``, with whatever else the data has and ``forward`` names.

    Those are ``edge_weight``, ``edge_attr``, ``batch`` and ``num_graphs``. A third argument of any
    other name is the edges' weights, or ``batch`` if the network pools. A network with one argument
    gets the ``Data`` itself. Sparse features are made dense for a network that cannot take them.
    """

    def __init__(self, network: torch.nn.Module) -> None:
        parameters = _parameters_of(uncompiled(network))
        self.arguments = [each.name for each in parameters]
        self.required = {each.name for each in parameters if each.default is each.empty}
        kinds = [each.kind for each in parameters]
        self._takes_data = kinds == [inspect.Parameter.POSITIONAL_OR_KEYWORD]
        self._takes_any_number = inspect.Parameter.VAR_POSITIONAL in kinds
        # Which of the integer inputs the network has proved to need as floats.
        self._casts: dict[tuple[str, ...], tuple[str, ...]] = {}
        self._refuses_sparse = False

    def takes_edge_attr(self, network: torch.nn.Module) -> bool:
        """A network that says that it was built without ``edge_dim`` gets no ``edge_attr``."""
        if "edge_attr" not in self.arguments:
            return False
        network = uncompiled(network)
        parts = network.convs if isinstance(network, BasicGNN) else [network]
        return "edge_attr" in self.required or all(getattr(p, "edge_dim", True) for p in parts)

    def __call__(
        self,
        network: torch.nn.Module,
        data: Data,
        dtype: Any,
        *,
        pools: bool = False,
        with_edge_attr: bool = True,
        **options: Any,
    ) -> Any:
        inputs = {"x": data.x}
        if with_edge_attr and data.edge_attr is not None and self.takes_edge_attr(network):
            inputs["edge_attr"] = data.edge_attr

        def run(cast: dict[str, Tensor]) -> Any:
            args, keywords = self.arranged(data, inputs | cast, dtype, pools)
            return network(*args, **keywords, **options)

        has_sparse_x = not self._takes_data and isinstance(data.x, Tensor) and is_sparse(data.x)
        if not (has_sparse_x and self._refuses_sparse):
            try:
                return self._with_integers_as_needed(network, run, inputs, dtype)
            except RuntimeError as error:
                # One-hot features are served sparse, which most of PyG's layers cannot take.
                if not has_sparse_x or "sparse" not in str(error).lower():
                    raise
        what = "A dense copy of the features, which this network needs,"
        require_memory(8 * data.x.numel(), what, "Start the network with a Linear layer")
        inputs["x"], self._refuses_sparse = data.x.to_dense(), True
        return self._with_integers_as_needed(network, run, inputs, dtype)

    def arranged(
        self, data: Data, inputs: dict[str, Any], dtype: torch.dtype | None, pools: bool
    ) -> tuple[list[Any], dict[str, Any]]:
        """Return the positional and the named arguments, given ``x`` and any ``edge_attr``."""
        if self._takes_data:
            return [data], {}
        keywords = {name: _as_float(values, dtype) for name, values in inputs.items()}
        x, names = keywords.pop("x"), self.arguments
        args = [x if x is None else for_products(x), data.get("edge_index", data.get("adj_t"))]
        batch, weights = data.batch, _as_float(data.edge_weight, dtype, also_whole=True)
        if batch is None and (pools or "batch" in self.required):
            batch = torch.zeros(data.num_nodes, dtype=torch.long, device=_device_of(data))
        if "batch" in names and batch is not None:
            keywords["batch"] = batch
        if "num_graphs" in names:
            keywords["num_graphs"] = getattr(data, "num_graphs", 1)
        if "edge_weight" in names and (weights is not None or "edge_weight" in self.required):
            keywords["edge_weight"] = weights

        third = next(iter(names[2:]), None)
        has_room = self._takes_any_number or third not in (None, "batch", *keywords)
        if has_room and pools and "batch" not in keywords and third not in _OF_EDGES:
            args.append(batch)
        elif has_room and weights is not None and "edge_weight" not in keywords and not pools:
            args.append(weights)
        elif pools and "batch" not in keywords:
            raise ValueError(
                Message(
                    "The network takes no batch argument, so it cannot pool its nodes into one row "
                    "for each graph. Pass `pooling='sum'` or another pooling, or give its forward "
                    "a batch argument."
                )
            )
        if weights is not None and "edge_weight" not in keywords and args[-1] is not weights:
            warn(
                "The network takes no edge_weight, so the edges' weights are left out. To use "
                "them, give its forward an edge_weight argument."
            )
        if "edge_attr" in self.required - {*keywords, *names[: len(args)]}:
            raise ValueError(
                "The network takes edge_attr, which the graphs lack. Give the graphs edge "
                "features, or give that argument the default None."
            )
        return args, keywords

    def _with_integers_as_needed(
        self,
        network: torch.nn.Module,
        run: Callable[[dict[str, Tensor]], Any],
        inputs: dict[str, Any],
        dtype: torch.dtype,
    ) -> Any:
        """An ``Embedding`` needs integers and a ``Linear`` floats, and only a call can tell which.

        The first call tries the likelier form first, and later calls use the one that worked.
        """
        whole = tuple(name for name, values in inputs.items() if _is_whole(values))
        forms = [self._casts[whole]] if whole in self._casts else _forms(network, whole)
        errors: list[Exception] = []
        for form in forms:
            try:
                outputs = run({name: inputs[name].to(dtype) for name in form})
            except (RuntimeError, IndexError, TypeError) as error:
                errors.append(error)
                continue
            self._casts[whole] = form
            return outputs
        raise errors[0]


def _parameters_of(network: torch.nn.Module) -> list[inspect.Parameter]:
    if isinstance(network, Sequential):
        # Its forward may take any arguments, and match them to the names that it was built with.
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        return [inspect.Parameter(name, kind) for name in network.signature.param_dict]
    return list(inspect.signature(network.forward).parameters.values())


def _forms(network: torch.nn.Module, whole: tuple[str, ...]) -> list[tuple[str, ...]]:
    """Return each subset of the integer inputs that could be cast to floats, likeliest first."""
    embeds = any(
        isinstance(p, torch.nn.Embedding | torch.nn.EmbeddingBag) for p in network.modules()
    )
    choices = product((False, True) if embeds else (True, False), repeat=len(whole))
    return [tuple(name for name, cast in zip(whole, c, strict=True) if cast) for c in choices]


def _is_whole(values: Any) -> bool:
    if not isinstance(values, Tensor):
        return False
    return not (values.is_floating_point() or values.is_complex() or values.dtype == torch.bool)


def _as_float(values: Any, dtype: torch.dtype | None, also_whole: bool = False) -> Any:
    stays = values is None or dtype is None or (_is_whole(values) and not also_whole)
    return values if stays else values.to(dtype)


def _device_of(data: Data) -> torch.device | None:
    return next((value.device for _, value in data if isinstance(value, Tensor)), None)
