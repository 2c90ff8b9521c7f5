"""Stacks of classical and quantum graph convolutions."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import torch
from matplotlib.figure import Figure
from qiskit import QuantumCircuit
from torch import Tensor
from torch_geometric.nn import GCNConv, Linear

from qgnn._support.checks import check_choice, check_count, check_range
from qgnn._support.messages import Message
from qgnn._support.random import seed_of_part
from qgnn._support.residual import (
    ResidualPaths,
    check_has_place,
    mixes_nodes,
    norm_layer,
    reset_norms,
)
from qgnn._support.sparse import drop_rows, dropout, for_products
from qgnn.backends import Backend
from qgnn.backends._holders import evaluating, simulated_exactly
from qgnn.circuits._program import Program
from qgnn.circuits._resources import Resources
from qgnn.costs import CostOptions, CostReport
from qgnn.nn._convolution.call import Convolution
from qgnn.nn._convolution.cost import Layers, convolution_cost, success_probability
from qgnn.nn._convolution.graph import GraphCache, GraphOptions
from qgnn.nn._convolution.layer import QGCLConv
from qgnn.nn._convolution.program import whole_circuit
from qgnn.nn._handover import SETTINGS
from qgnn.nn._inputs import checked_features, checked_nodes
from qgnn.nn._method import QuantumMethod, warn_unused
from qgnn.operators._adjacency import checked_graph

_LINEAR: dict[str, Any] = {"weight_initializer": "glorot", "bias_initializer": "zeros"}
_NO_NORM = torch.nn.Identity()


def _of_layers(name: str, measuring: bool = False) -> Any:
    """Return a property that gets the last quantum layer's setting, and sets every layer's.

    A ``measuring`` setting skips the layers that pass their state on without measuring.
    """

    def get(model: "QGCN") -> Any:
        return getattr(model._quantum_layers[-1], name) if model._circuits else None

    def change(model: "QGCN", value: Any) -> None:
        convs = [
            conv for conv in model._quantum_layers if not (measuring and _passes_state_on(conv))
        ]
        if not convs and value != get(model):
            warn_unused(name, "on this model, in which no quantum layer measures")
        for number, conv in enumerate(reversed(convs)):
            # With a given backend, QGCLConv's setters raise, but the model only warns.
            if name in SETTINGS:
                given = seed_of_part(value, number) if name == "seed" else value
                getattr(QuantumMethod, name).fset(conv, given)
            else:
                setattr(conv, name, value)

    doc = f"The ``{name}`` of the last quantum layer. Assigning it sets every quantum layer's."
    return property(get, change, doc=doc)


class QGCN(QuantumMethod):
    """A quantum graph convolutional network, which stacks classical and quantum layers.

    Each layer is a ``GCNConv``, a linear layer or a :class:`QGCLConv`. The default is the hybrid
    model of Chen et al., a ``GCNConv`` followed by a ``QGCLConv``.

    ReLU and dropout are applied between layers. The exception is a quantum layer with
    ``readout="amplitude"``, which is not measured and forms a single circuit with the next layer. A
    circuit thus runs from one amplitude encoding to the next measurement, and a model can have
    several circuits.

    With ``residual``, the network can be deep. It starts and ends with a classical linear layer,
    and in between each of ``layers`` adds to the hidden features h:
    h + dropout(ReLU(norm(layer(h) + linear(h)))). Layers that form one circuit count as one here.

    Args:
        in_channels: The number of features per node, or -1 to infer it from the first call.
        hidden_channels: The width between layers, or a list with one width for each layer but the
            last. A width of 2ⁿ - 1 leaves room for a quantum layer's ``reference`` on n qubits.
            With ``residual`` it is one number, the width of every layer.
        out_channels: The number of outputs per node.
        layers: The kind of each layer, which is ``"classical"``, ``"linear"`` or ``"quantum"``. An
            entry can also be a dict of the layer's arguments. Its key ``"kind"`` then gives the
            kind, and defaults to ``"quantum"``.
        dropout: The dropout rate between layers.
        input_dropout: The dropout rate on the input features. The default is ``dropout``.
        node_dropout: The probability that a node loses all its input features in a training step.
        residual: Whether each layer adds to its input, as above, instead of replacing it.
        norm: The normalisation before each ReLU: ``"batch"`` over the nodes, ``"layer"`` over each
            node's channels, or None.
        backend: The backend that runs every quantum layer.
        **options: Arguments of :class:`QGCLConv` for every quantum layer, such as ``blocks`` or
            ``shots``. Here ``centred`` defaults to False. With ``residual``, both ``centred`` and
            ``spare_outcome`` default to True. The simulator's settings, ``diff_method``,
            ``encoding``, ``polynomial``, ``per_node``, ``amplification`` and ``full_register`` can
            also be assigned to the model later.

    Attributes:
        convs: The layers, in order.

    >>> model = QGCN(34, 15, 4, blocks=5)
    >>> model(torch.eye(34), torch.tensor([[0, 1], [1, 0]])).shape
    torch.Size([34, 4])
    >>> deep = QGCN(34, 15, 4, ["quantum"] * 10, residual=True, norm="batch")
    >>> len(deep.convs)
    10
    """

    engine, seed, diff_method = map(_of_layers, ("engine", "seed", "diff_method"))
    encoding, polynomial = map(_of_layers, ("encoding", "polynomial"))
    full_register = _of_layers("full_register")
    shots, noise = _of_layers("shots", measuring=True), _of_layers("noise", measuring=True)
    amplification = _of_layers("amplification", measuring=True)
    # Class attributes, so that a pickled model that lacks them still runs.
    _is_residual = _has_norms = False
    _filters_gates = True
    _fixed = (
        *("hidden_channels", "layers", "blocks", "ansatz", "readout", "reference", "discard"),
        *("centred", "powers", "train_powers", "normalize", "add_self_loops", "improved"),
        *("spare_outcome", "residual", "norm"),
    )

    def __init__(
        self,
        in_channels: int,
        hidden_channels: int | Sequence[int],
        out_channels: int,
        layers: Sequence[str | dict[str, Any]] = ("classical", "quantum"),
        dropout: float = 0.5,
        input_dropout: float | None = None,
        *,
        node_dropout: float = 0.0,
        residual: bool = False,
        norm: str | None = None,
        backend: Backend | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        if isinstance(layers, str | int) or not layers:
            raise ValueError(
                f"layers is {layers!r}; pass a list such as ['classical', 'quantum'], or "
                "['quantum'] * 10 for ten layers."
            )
        widths = _widths(in_channels, hidden_channels, out_channels, len(layers), residual)
        self.out_channels = out_channels
        self._is_residual, self._has_norms = residual, norm is not None
        self.dropout, self.node_dropout = dropout, node_dropout
        self.input_dropout = dropout if input_dropout is None else input_dropout
        for name in ("dropout", "input_dropout", "node_dropout"):
            check_range(name, getattr(self, name), 0, 1)

        options |= {"backend": backend} if backend is not None else {}
        self.convs: Any = torch.nn.ModuleList()
        self._circuits: list[list[int]] = []
        for index, layer in enumerate(layers):
            self._add_layer(layer, widths[index], widths[index + 1], options)
        if options and not self._circuits:
            raise TypeError(
                f"No layer is quantum, so {sorted(options)} would have no effect. Leave those "
                "arguments out, or add 'quantum' to layers."
            )
        # Layers with the same seed would have the same sampling errors.
        for number, conv in enumerate(reversed(self._quantum_layers)):
            if conv._default_simulator.seed == options.get("seed"):
                conv._default_simulator.seed = seed_of_part(options.get("seed"), number)
        self._add_classical_parts(in_channels, widths, norm)
        _share_graphs(self._quantum_layers)

    def _add_layer(
        self,
        layer: str | dict[str, Any],
        in_channels: int,
        out_channels: int,
        options: dict[str, Any],
    ) -> None:
        arguments: dict[str, Any] = {"kind": layer} if isinstance(layer, str) else {**layer}
        kind, sizes = arguments.pop("kind", "quantum"), (in_channels, out_channels)
        check_choice("A layer's kind", kind, ("classical", "linear", "quantum"))
        joined = len(self.convs) > 0 and _passes_state_on(self.convs[-1])
        if kind == "classical":
            self.convs.append(GCNConv(*sizes, **arguments))
        elif kind == "linear":
            self.convs.append(Linear(*sizes, **{**_LINEAR, **arguments}))
        else:
            deep = dict.fromkeys(("centred", "spare_outcome"), self._is_residual)
            defaults: dict[str, Any] = deep | options
            if joined:
                # The register is that of the layer before, and has no room for more.
                defaults |= {"reference": 0.0, "spare_outcome": options.get("spare_outcome", False)}
            else:
                self._circuits.append([])
            self._circuits[-1].append(len(self.convs))
            self.convs.append(QGCLConv(*sizes, **defaults | arguments))
        if joined:
            _check_joinable(self.convs[-2], self.convs[-1])

    def _add_classical_parts(self, in_channels: int, widths: list[int], norm: str | None) -> None:
        """Give each block, which is a layer or a circuit of several, its norm and its skip path."""
        ends = [index for index, conv in enumerate(self.convs) if not _passes_state_on(conv)]
        if self._is_residual and _passes_state_on(self.convs[-1]):
            raise ValueError(
                "With residual=True the last layer must measure, since its outputs are added to "
                "its inputs. Give it another readout than 'amplitude'."
            )
        normed = [index for index in ends if self._is_residual or index < len(self.convs) - 1]
        check_has_place(norm, len(normed))
        if self._has_norms:
            self.norms = torch.nn.ModuleList(norm_layer(norm, widths[n + 1]) for n in normed)
        if self._is_residual:
            self.paths = ResidualPaths(in_channels, widths[0], self.out_channels, len(ends))

    @property
    def in_channels(self) -> int:
        """The number of features per node, or -1 until the first call has inferred it."""
        first = self.paths.first if self._is_residual else self.convs[0]
        return int(getattr(first, "lin", first).in_channels)

    @property
    def backend(self) -> Any:
        """The last quantum layer's backend, if there is one. Assigning it sets every layer's."""
        return self._quantum_layers[-1].backend if self._circuits else None

    @backend.setter
    def backend(self, backend: Backend | None) -> None:
        if backend is not None and not self._circuits:
            raise ValueError(
                "No layer is quantum, so a backend would have no effect. Leave it out."
            )
        for conv in self._quantum_layers:
            conv.backend = backend

    @property
    def per_node(self) -> bool:
        """Whether every quantum layer has ``per_node``. Assigning it changes them all."""
        return bool(self._circuits) and all(conv.per_node for conv in self._quantum_layers)

    @per_node.setter
    def per_node(self, per_node: bool) -> None:
        for conv in self._quantum_layers:
            conv.per_node = per_node

    def reset_parameters(self) -> None:
        """Reinitialise every layer."""
        for conv in self.convs:
            conv.reset_parameters()
        if self._has_norms:
            reset_norms(self.norms)
        if self._is_residual:
            self.paths.reset_parameters()

    @torch.compiler.disable
    def forward(
        self,
        x: Tensor,
        edge_index: Any,
        edge_weight: Tensor | None = None,
        batch: Tensor | None = None,
        *,
        nodes: Tensor | Sequence[int] | None = None,
    ) -> Tensor:
        """Return ``[N, out_channels]``. The arguments are as in :meth:`QGCLConv.forward`."""
        for values in self._layer_by_layer(x, edge_index, edge_weight, batch, nodes):
            outputs = values
        return outputs

    def resources(
        self,
        edge_index: Any,
        edge_weight: Tensor | None = None,
        num_nodes: int | None = None,
        circuit: int = -1,
        work_qubits: bool = False,
        x: Tensor | None = None,
    ) -> Resources:
        """Return the qubits, gate counts and depth of one of the model's circuits.

        ``circuit`` is the index of that circuit, by default the last. The other arguments are as in
        :meth:`QGCLConv.resources`.
        """
        program = self._program(circuit, x, edge_index, edge_weight, num_nodes, work=work_qubits)
        return program.resources()

    def to_qiskit(
        self,
        x: Tensor,
        edge_index: Any,
        edge_weight: Tensor | None = None,
        decompose: bool = False,
        circuit: int = -1,
        node: int = 0,
        work_qubits: bool = False,
    ) -> QuantumCircuit:
        """Return one of the model's circuits as a Qiskit circuit.

        ``circuit`` is the index of that circuit, by default the last. It amplitude-encodes the
        features that the earlier layers compute from ``x``. The other arguments are as in
        :meth:`QGCLConv.to_qiskit`.
        """
        program = self._program(circuit, x, edge_index, edge_weight, node=node, work=work_qubits)
        return program.to_qiskit(decompose)

    def to_qasm(
        self,
        x: Tensor,
        edge_index: Any,
        edge_weight: Tensor | None = None,
        decompose: bool = False,
        circuit: int = -1,
        node: int = 0,
        work_qubits: bool = False,
    ) -> str:
        """Return the circuit of :meth:`to_qiskit` as OpenQASM 3 text, for the same arguments."""
        program = self._program(circuit, x, edge_index, edge_weight, node=node, work=work_qubits)
        return program.to_qasm(decompose)

    def draw(
        self,
        edge_index: Any,
        edge_weight: Tensor | None = None,
        num_nodes: int | None = None,
        circuit: int = -1,
    ) -> Figure:
        """Return a Matplotlib figure with one box for each stage of one of the model's circuits.

        The arguments are as in :meth:`resources`.
        """
        return self._program(circuit, None, edge_index, edge_weight, num_nodes).draw()

    @torch.no_grad()
    def success_probability(
        self, x: Tensor, edge_index: Any, edge_weight: Tensor | None = None, circuit: int = -1
    ) -> float:
        """Return the probability that all post-selection in one circuit succeeds, without noise.

        ``circuit`` is the index of that circuit, by default the last. The other arguments are as in
        :meth:`forward`.
        """
        indices = self._layers_of(circuit)
        inputs = self._layer_inputs(indices[-1] + 1, x, edge_index, edge_weight)
        layers = [(self.convs[index], inputs[index]) for index in indices]
        return success_probability(layers, edge_index, edge_weight)

    def cost(self, data: Any, options: CostOptions) -> CostReport:
        """Return the cost of one forward pass on the graph ``data``, which ``estimate`` reports."""
        with simulated_exactly(self):
            return convolution_cost(self, data, options)

    def _generators(self) -> list[torch.Generator | None]:
        return []

    def _circuit_layers(self, *given: Any) -> list[Layers]:
        inputs = self._layer_inputs(len(self.convs), *given)
        return [[(self.convs[n], inputs[n]) for n in indices] for indices in self._circuits]

    def _layer_inputs(self, n_layers: int, *given: Any) -> list[Tensor]:
        """Return the features that reach each of the first layers, as they do after training."""
        with evaluating(self):
            return list(islice(self._layer_by_layer(*given), n_layers))

    def _layer_by_layer(
        self,
        x: Tensor,
        edge_index: Any,
        edge_weight: Tensor | None,
        batch: Tensor | None = None,
        nodes: Any = None,
    ) -> Iterator[Tensor]:
        """Yield each layer's input before running that layer, and at last the model's output."""
        x = for_products(checked_features(x, self.in_channels))
        x = dropout(x, self.input_dropout, self.training)
        x = drop_rows(x, self.node_dropout, self.training)
        if classical := [conv for conv in self.convs if isinstance(conv, GCNConv)]:
            normalize = any(conv.normalize for conv in classical)
            edge_index, edge_weight = checked_graph(edge_index, edge_weight, x, normalize)
        wanted, last = checked_nodes(nodes, x), len(self.convs) - 1
        # The last layer runs for the wanted nodes only, unless a norm after it needs them all.
        picks_early = not (self._is_residual and self._has_norms and mixes_nodes(self.norms[-1]))
        x = block_input = self.paths.first(x) if self._is_residual else x
        block = 0
        earlier: list[Convolution] = []
        for index, conv in enumerate(self.convs):
            yield x
            picked = wanted if index == last and picks_early else None
            if isinstance(conv, QGCLConv):
                _check_joined(conv, earlier)
                # A layer that does not measure appends itself to the list, for the one that does.
                whole = None if index == last and _passes_state_on(conv) else earlier
                x = conv(x, edge_index, edge_weight, batch, nodes=picked, _earlier=whole)
            else:
                x = conv(x) if isinstance(conv, Linear) else conv(x, edge_index, edge_weight)
                x = _rows(x, picked)
            if not _passes_state_on(conv) and (self._is_residual or index < last):
                x = block_input = self._end_block(block, _rows(block_input, picked), x)
                block, earlier = block + 1, []
        if self._is_residual:
            x = self.paths.last(x if picks_early else _rows(x, wanted))
        yield x

    def _end_block(self, block: int, inputs: Tensor, convolved: Tensor) -> Tensor:
        norm = self.norms[block] if self._has_norms else _NO_NORM
        if self._is_residual:
            return self.paths.block(block, inputs, convolved, norm, self.dropout)
        return dropout(norm(convolved).relu(), self.dropout, self.training)

    @property
    def _quantum_layers(self) -> list[QGCLConv]:
        return [conv for conv in self.convs if isinstance(conv, QGCLConv)]

    def _layers_of(self, circuit: int) -> list[int]:
        if not -len(self._circuits) <= circuit < len(self._circuits):
            raise ValueError(
                f"circuit is {circuit}, but the model has {len(self._circuits)} circuit(s). Count "
                "from 0."
            )
        return self._circuits[circuit]

    @torch.no_grad()
    def _program(
        self,
        circuit: int,
        x: Tensor | None,
        edge_index: Any,
        edge_weight: Tensor | None,
        num_nodes: int | None = None,
        node: int = 0,
        work: bool = False,
    ) -> Program:
        layers = self._layers_of(circuit)
        if x is not None:
            x = self._layer_inputs(layers[0] + 1, x, edge_index, edge_weight)[-1]
        convs = [self.convs[index] for index in layers]
        return whole_circuit(convs, x, edge_index, edge_weight, num_nodes, node, work)


def _widths(
    in_channels: int, hidden: int | Sequence[int], out_channels: int, n_layers: int, residual: bool
) -> list[int]:
    """Return the first layer's input width, and each layer's output width."""
    if not isinstance(hidden, Sequence):
        hidden = [hidden] * (n_layers + 1 if residual else n_layers - 1)
    elif residual:
        raise ValueError(
            "With residual=True all layers have one width. Pass one number as hidden_channels."
        )
    elif len(hidden) != n_layers - 1:
        raise ValueError(
            f"hidden_channels has {len(hidden)} widths; {n_layers} layers need {n_layers - 1}. "
            "Pass that many widths, or a single number."
        )
    widths = [in_channels, *hidden, out_channels]
    for width in widths[in_channels == -1 :]:
        check_count("A number of channels", width)
    return widths[1:-1] if residual else widths


def _share_graphs(convs: list[QGCLConv]) -> None:
    """Let layers that apply the same operator keep one copy of the graph between them."""
    caches: dict[GraphOptions, GraphCache] = {}
    for conv in convs:
        conv._graphs = caches.setdefault(conv._graph_options(), conv._graphs)


def _rows(x: Tensor, nodes: Tensor | None) -> Tensor:
    return x if nodes is None else x[..., nodes, :]


def _passes_state_on(conv: torch.nn.Module) -> bool:
    """A layer's classical twin has a ``readout`` too, and keeps its place within a block."""
    return getattr(conv, "readout", None) == "amplitude"


def _check_joined(conv: QGCLConv, earlier: list[Convolution]) -> None:
    if earlier and conv.per_node:
        raise ValueError(
            Message(
                "A layer with `per_node=True` encodes classical values, but the layer before it "
                "has readout='amplitude' and passes on a quantum state. Set `per_node=False`."
            )
        )


def _check_joinable(first: torch.nn.Module, second: torch.nn.Module) -> None:
    fits = isinstance(second, QGCLConv) and 2**second.num_qubits == first.out_channels
    if not fits or second.reference:
        raise ValueError(
            "A layer with readout='amplitude' passes on qubits, and not numbers. Make its output "
            "width a power of two, and follow it by a quantum layer that is no wider and has no "
            "reference."
        )
