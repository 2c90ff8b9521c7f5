"""Stacks of classical and quantum graph convolutions."""

from collections.abc import Sequence
from typing import Any

import torch
from matplotlib.figure import Figure
from qiskit import QuantumCircuit
from torch import Tensor
from torch_geometric.nn import GCNConv, Linear

from qgnn._support.checks import check_choice, check_count, check_range
from qgnn._support.messages import Message
from qgnn._support.random import seed_of_part
from qgnn._support.sparse import drop_rows, dropout, for_products
from qgnn.backends import Backend
from qgnn.backends._holders import simulated_exactly
from qgnn.circuits._program import Program
from qgnn.circuits._resources import Resources
from qgnn.costs import CostOptions, CostReport
from qgnn.nn._convolution.call import Convolution
from qgnn.nn._convolution.cost import Layers, convolution_cost, success_probability
from qgnn.nn._convolution.layer import QGCLConv
from qgnn.nn._convolution.program import whole_circuit
from qgnn.nn._handover import SETTINGS
from qgnn.nn._inputs import checked_features, checked_nodes
from qgnn.nn._method import QuantumMethod, warn_unused
from qgnn.operators._adjacency import checked_graph

_LINEAR: dict[str, Any] = {"weight_initializer": "glorot", "bias_initializer": "zeros"}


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

    Args:
        in_channels: The number of features per node, or -1 to infer it from the first call.
        hidden_channels: The width between layers, or a list with one width for each layer but the
            last. A width of 2ⁿ - 1 leaves room for a quantum layer's ``reference`` on n qubits.
        out_channels: The number of outputs per node.
        layers: The kind of each layer, which is ``"classical"``, ``"linear"`` or ``"quantum"``. An
            entry can also be a dict of the layer's arguments. Its key ``"kind"`` then gives the
            kind, and defaults to ``"quantum"``.
        dropout: The dropout rate between layers.
        input_dropout: The dropout rate on the input features. The default is ``dropout``.
        node_dropout: The probability that a node loses all its input features in a training step.
        backend: The backend that runs every quantum layer.
        **options: Arguments of :class:`QGCLConv` for every quantum layer, such as ``blocks`` or
            ``shots``. Here ``centred`` defaults to False. The simulator's settings,
            ``diff_method``, ``encoding``, ``polynomial``, ``per_node``, ``amplification`` and
            ``full_register`` can also be assigned to the model later.

    Attributes:
        convs: The layers, in order.

    >>> model = QGCN(34, 15, 4, blocks=5)
    >>> model(torch.eye(34), torch.tensor([[0, 1], [1, 0]])).shape
    torch.Size([34, 4])
    """

    engine, seed, diff_method = map(_of_layers, ("engine", "seed", "diff_method"))
    encoding, polynomial = map(_of_layers, ("encoding", "polynomial"))
    full_register = _of_layers("full_register")
    shots, noise = _of_layers("shots", measuring=True), _of_layers("noise", measuring=True)
    amplification = _of_layers("amplification", measuring=True)
    _fixed = (
        *("hidden_channels", "layers", "blocks", "ansatz", "readout", "reference", "discard"),
        *("centred", "powers", "train_powers", "normalize", "add_self_loops", "improved"),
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
        backend: Backend | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        if isinstance(layers, str) or not layers:
            raise ValueError(f"layers is {layers!r}; pass a list such as ['classical', 'quantum'].")
        if not isinstance(hidden_channels, Sequence):
            hidden_channels = [hidden_channels] * (len(layers) - 1)
        if len(hidden_channels) != len(layers) - 1:
            raise ValueError(
                f"hidden_channels has {len(hidden_channels)} widths; {len(layers)} layers need "
                f"{len(layers) - 1}. Pass that many widths, or a single number."
            )
        widths = [in_channels, *hidden_channels, out_channels]
        for width in widths[in_channels == -1 :]:
            check_count("A number of channels", width)
        self.out_channels = out_channels
        self.dropout, self.node_dropout = dropout, node_dropout
        self.input_dropout = dropout if input_dropout is None else input_dropout
        for name in ("dropout", "input_dropout", "node_dropout"):
            check_range(name, getattr(self, name), 0, 1)

        options |= {"backend": backend} if backend is not None else {}
        self.convs: Any = torch.nn.ModuleList()
        self._circuits: list[list[int]] = []
        for index, layer in enumerate(layers):
            arguments = {"kind": layer} if isinstance(layer, str) else {"kind": "quantum", **layer}
            kind = arguments.pop("kind")
            check_choice("A layer's kind", kind, ("classical", "linear", "quantum"))
            joined = index > 0 and _passes_state_on(self.convs[-1])
            sizes = widths[index], widths[index + 1]
            if kind == "classical":
                self.convs.append(GCNConv(*sizes, **arguments))
            elif kind == "linear":
                self.convs.append(Linear(*sizes, **{**_LINEAR, **arguments}))
            else:
                defaults = {"reference": 0.0} if joined else {}
                arguments = {"centred": options.get("centred", False), **arguments}
                self.convs.append(QGCLConv(*sizes, **{**options, **defaults, **arguments}))
                self._circuits += [] if joined else [[]]
                self._circuits[-1].append(index)
            if joined:
                _check_joinable(self.convs[-2], self.convs[-1])
        if options and not self._circuits:
            raise TypeError(
                f"No layer is quantum, so {sorted(options)} would have no effect. Leave those "
                "arguments out, or add 'quantum' to layers."
            )
        # Layers with the same seed would have the same sampling errors.
        for number, conv in enumerate(reversed(self._quantum_layers)):
            if conv._default_simulator.seed == options.get("seed"):
                conv._default_simulator.seed = seed_of_part(options.get("seed"), number)

    @property
    def in_channels(self) -> int:
        """The number of features per node, or -1 until the first call has inferred it."""
        first = self.convs[0]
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
        return self._run(len(self.convs), x, edge_index, edge_weight, batch, self.training, nodes)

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
        layers = self._with_inputs(self._layers_of(circuit), x, edge_index, edge_weight)
        return success_probability(layers, edge_index, edge_weight)

    def cost(self, data: Any, options: CostOptions) -> CostReport:
        """Return the cost of one forward pass on the graph ``data``, which ``estimate`` reports."""
        with simulated_exactly(self):
            return convolution_cost(self, data, options)

    def _generators(self) -> list[torch.Generator | None]:
        return []

    def _circuit_layers(self, *inputs: Any) -> list[Layers]:
        return [self._with_inputs(indices, *inputs) for indices in self._circuits]

    def _with_inputs(self, indices: list[int], *inputs: Any) -> Layers:
        """Return those layers, each with the features that reach it."""
        return [(self.convs[index], self._run(index, *inputs)) for index in indices]

    def _run(
        self,
        n_layers: int,
        x: Tensor,
        edge_index: Any,
        edge_weight: Tensor | None,
        batch: Tensor | None = None,
        training: bool = False,
        nodes: Any = None,
    ) -> Tensor:
        x = for_products(checked_features(x, self.in_channels))
        x = dropout(x, self.input_dropout, training)
        x = drop_rows(x, self.node_dropout, training)
        if classical := [conv for conv in self.convs if isinstance(conv, GCNConv)]:
            normalize = any(conv.normalize for conv in classical)
            edge_index, edge_weight = checked_graph(edge_index, edge_weight, x, normalize)
        earlier: list[Convolution] = []
        for index, conv in enumerate(self.convs[:n_layers]):
            is_last = index == len(self.convs) - 1
            wanted = checked_nodes(nodes, x) if is_last else None
            if not isinstance(conv, QGCLConv):
                x = conv(x) if isinstance(conv, Linear) else conv(x, edge_index, edge_weight)
                x = x if wanted is None else x[..., wanted, :]
            else:
                _check_joined(conv, earlier)
                # A layer that does not measure appends itself to the list, for the one that does.
                whole = None if is_last and _passes_state_on(conv) else earlier
                x = conv(x, edge_index, edge_weight, batch, nodes=wanted, _earlier=whole)
                earlier = earlier if _passes_state_on(conv) else []
            if not (is_last or _passes_state_on(conv)):
                x = dropout(x.relu(), self.dropout, training)
        return x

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
            x = self._run(layers[0], x, edge_index, edge_weight)
        convs = [self.convs[index] for index in layers]
        return whole_circuit(convs, x, edge_index, edge_weight, num_nodes, node, work)


def _passes_state_on(conv: torch.nn.Module) -> bool:
    return isinstance(conv, QGCLConv) and conv.readout == "amplitude"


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
