"""Stacks of classical and quantum graph convolutions."""

from collections.abc import Sequence
from typing import Any

import torch
from matplotlib.figure import Figure
from qiskit import QuantumCircuit
from torch import Tensor
from torch_geometric.nn import GCNConv, Linear

from qgnn._support.checks import check_choice, check_count, check_range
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
    """Return a property that reads the last quantum layer's setting, and assigns every layer's.

    A ``measuring`` setting passes over layers that hand on their state.
    """

    def read(model: "QGCN") -> Any:
        return getattr(model._quantum_layers[-1], name) if model._circuits else None

    def change(model: "QGCN", value: Any) -> None:
        convs = [
            conv for conv in model._quantum_layers if not (measuring and _hands_on_state(conv))
        ]
        if not convs and value != read(model):
            warn_unused(name, "on this model, in which no quantum layer measures")
        for number, conv in enumerate(reversed(convs)):
            # The layer's own setters refuse where this one, which is the newer, has to warn.
            if name in SETTINGS:
                given = seed_of_part(value, number) if name == "seed" else value
                getattr(QuantumMethod, name).fset(conv, given)
            else:
                setattr(conv, name, value)

    return property(
        read, change, doc=f"The quantum layers' ``{name}``; assigning changes them all."
    )


class QGCN(QuantumMethod):
    """A graph network whose layers are each a ``GCNConv``, a linear map or a :class:`QGCLConv`.

    ReLU and dropout stand between layers, except after a quantum layer with
    ``readout="amplitude"``: that one forms a single circuit with the next.

    Args:
        in_channels: Features per node, or -1 to take that from the first call.
        hidden_channels: The width between layers, or one width for each gap. One less than a power
            of two leaves room for a quantum layer's reference amplitude.
        out_channels: Outputs per node.
        layers: ``"classical"``, ``"linear"`` or ``"quantum"`` for each layer, or a dict of its
            arguments with its kind under ``"kind"``. The default is the hybrid of Chen et al.
        dropout: The dropout rate between layers, and on the input.
        input_dropout: The rate on the input, if it differs.
        node_dropout: The probability that a node loses all its input features in a training step.
        backend: What runs every quantum layer. Assigning another later passes it down too.
        **options: Arguments for every quantum layer, such as ``blocks`` or ``engine``. Here
            ``centred`` is off by default. The simulator's settings, ``diff_method`` and those of
            the circuit, such as ``per_node``, can also be assigned to the model later.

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
                f"{len(layers) - 1}."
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
            joined = index > 0 and _hands_on_state(self.convs[-1])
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
            raise TypeError(f"No layer is quantum, so {sorted(options)} would have no effect.")
        # Layers that start from one seed would make the same errors.
        for number, conv in enumerate(reversed(self._quantum_layers)):
            if conv._own_backend.seed == options.get("seed"):
                conv._own_backend.seed = seed_of_part(options.get("seed"), number)

    @property
    def in_channels(self) -> int:
        """Features per node, or -1 until the first call has shown them."""
        first = self.convs[0]
        return int(getattr(first, "lin", first).in_channels)

    @property
    def backend(self) -> Any:
        """The backend of the last quantum layer, or None if there is none."""
        return self._quantum_layers[-1].backend if self._circuits else None

    @backend.setter
    def backend(self, backend: Backend | None) -> None:
        if backend is not None and not self._circuits:
            raise ValueError("No layer is quantum, so a backend would have no effect.")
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
        """Return ``[N, out_channels]``; the arguments are those of :meth:`QGCLConv.forward`."""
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
        """Count one of the circuits, by default the last; see :meth:`QGCLConv.resources`."""
        return self._program(
            circuit, x, edge_index, edge_weight, num_nodes, work=work_qubits
        ).resources()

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
        """Return one of the model's circuits, which encodes what earlier layers make of ``x``.

        A circuit runs from one encoding of classical values to the next measurement.
        """
        return self._program(
            circuit, x, edge_index, edge_weight, node=node, work=work_qubits
        ).to_qiskit(decompose)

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
        """Return :meth:`to_qiskit` as OpenQASM 3."""
        return self._program(
            circuit, x, edge_index, edge_weight, node=node, work=work_qubits
        ).to_qasm(decompose)

    def draw(
        self,
        edge_index: Any,
        edge_weight: Tensor | None = None,
        num_nodes: int | None = None,
        circuit: int = -1,
    ) -> Figure:
        """Draw the stages of one of the model's circuits."""
        return self._program(circuit, None, edge_index, edge_weight, num_nodes).draw()

    @torch.no_grad()
    def success_probability(
        self, x: Tensor, edge_index: Any, edge_weight: Tensor | None = None, circuit: int = -1
    ) -> float:
        """Return the probability that one of the model's circuits passes all post-selection."""
        layers = self._with_inputs(self._layers_of(circuit), x, edge_index, edge_weight)
        return success_probability(layers, edge_index, edge_weight)

    def cost(self, data: Any, options: CostOptions) -> CostReport:
        """Return the cost of one forward pass on the graph ``data``, for ``estimate``."""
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
                # A layer that hands on its state adds itself to the list, for the measuring one.
                whole = None if is_last and _hands_on_state(conv) else earlier
                x = conv(x, edge_index, edge_weight, batch, nodes=wanted, _earlier=whole)
                earlier = earlier if _hands_on_state(conv) else []
            if not (is_last or _hands_on_state(conv)):
                x = dropout(x.relu(), self.dropout, training)
        return x

    @property
    def _quantum_layers(self) -> list[QGCLConv]:
        return [conv for conv in self.convs if isinstance(conv, QGCLConv)]

    def _layers_of(self, circuit: int) -> list[int]:
        if not -len(self._circuits) <= circuit < len(self._circuits):
            raise ValueError(f"circuit is {circuit}, but the model has {len(self._circuits)}.")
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


def _hands_on_state(conv: torch.nn.Module) -> bool:
    return isinstance(conv, QGCLConv) and conv.readout == "amplitude"


def _check_joined(conv: QGCLConv, earlier: list[Convolution]) -> None:
    if earlier and conv.per_node:
        raise ValueError(
            "per_node=True loads classical values, but the layer before hands on a state. Use "
            "whole-graph circuits for both."
        )


def _check_joinable(first: torch.nn.Module, second: torch.nn.Module) -> None:
    fits = isinstance(second, QGCLConv) and 2**second.num_qubits == first.out_channels
    if not fits or second.reference:
        raise ValueError(
            "readout='amplitude' hands on a register, not numbers. Make that hidden width a power "
            "of two, and follow it by a quantum layer that is no wider and has no reference."
        )
