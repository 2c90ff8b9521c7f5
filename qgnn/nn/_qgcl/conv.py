"""The quantum graph convolutional layer of Chen et al."""

from collections.abc import Sequence
from typing import Any

import torch
import torchquantum as tq
from matplotlib.figure import Figure
from qiskit import QuantumCircuit
from torch import Tensor

from qgnn._checks import check_choice, check_count, check_range
from qgnn._sparse import is_sparse
from qgnn.circuits._amplitudes import pad_to, qubits_for, unit_rows
from qgnn.circuits._ansatz import resolve_ansatz
from qgnn.circuits._program import Program
from qgnn.circuits._resources import Resources
from qgnn.nn._qgcl.ansatz_run import AnsatzRun, product
from qgnn.nn._qgcl.channels import Channels
from qgnn.nn._qgcl.device import DeviceRun, Sampler
from qgnn.nn._qgcl.graph import GraphCache, GraphOperator, GraphOptions
from qgnn.nn._qgcl.inputs import checked_batch, checked_features, node_reach, register_layout
from qgnn.nn._qgcl.program import layer_program
from qgnn.nn._readout import Outcomes, conditional, squared
from qgnn.operators._block_encode import METHODS
from qgnn.operators._encoding import BlockEncoding, EncodingCircuit
from qgnn.operators._polynomial import checked_powers
from qgnn.sim._circuit import Circuit
from qgnn.sim._engine import ENGINES
from qgnn.sim._noise import Noise
from qgnn.sim._trace import NotACircuitError, describe

_INITIAL_SCALE = 4.0


class QGCLConv(torch.nn.Module):
    """A quantum graph convolution, which stands wherever a ``GCNConv`` does.

    The features are amplitude-encoded as Σ x[j, d] |j⟩|d⟩. A post-selected block encoding applies
    Â = D^-1/2 (A + I) D^-1/2 to the node register, and the ansatz U acts on the feature register,
    which leaves Â·X·Uᵀ. The first ⌈log₂ out_channels⌉ feature qubits are read, and p(c | j) is the
    chance of outcome c among the runs that found node j.

    Args:
        in_channels: Features per node.
        out_channels: Outputs per node.
        blocks: Repetitions of a named ansatz.
        ansatz: ``"ring"``, ``"multiplexed"``, or any ``tq.QuantumModule`` with ``forward(qdev)``.
        engine: ``"fused"``, or ``"torchquantum"`` for one gate at a time.
        diff_method: ``"backprop"``, ``"adjoint"`` or ``"parameter-shift"``. ``"auto"`` shifts when
            there are shots, and otherwise takes backprop unless that would store too much.
        shots: Runs of the circuit per graph, those lost to post-selection included. None is exact.
        readout: ``"magnitude"`` gives scale·(√(K·p + 0.01) - 0.75) + bias over K outcomes, which
            trains well as logits or hidden features. ``"probability"`` gives p, as in the paper.
            ``"amplitude"`` measures nothing and hands the state to a following quantum layer.
        reference: A constant appended to each node's features, against which their length and sign
            can be measured; 0 for none. The default is 1 for the magnitude readout, else 0. If
            ``in_channels`` fills the register, it takes one more qubit below 16 channels, and from
            there on is added to the last one; an ansatz of your own then gets none by default.
        discard: Whether the unread qubits are ignored (``"trace"``) or must be found at zero
            (``"postselect"``). The default is to ignore them, except for the amplitude readout.
        bias: Whether the magnitude readout adds a trained bias.
        encoding: A method of ``block_encode``, applied to each graph, or one ``BlockEncoding``,
            whose residual then shows in the output and with which ``edge_index`` is optional.
        powers: Weights c of the filter Σ c[k]·Âᵏ, which then stands in place of Â. Its circuit is a
            linear combination of walk steps, so the graph must be undirected.
        full_register: Run the encoding's gates on ancilla, node and feature qubits, instead of its
            exact sparse action. Only then does ``noise`` reach those gates and their readout.
        noise: Depolarising and readout errors.
        seed: Seeds a generator of the layer's own for shots. None draws from torch's.
        normalize: Whether to scale the adjacency by its degrees.
        add_self_loops: Whether to add missing self-loops; by default as ``normalize``.

    >>> conv = QGCLConv(15, 7)
    >>> conv(torch.randn(3, 15), torch.tensor([[0, 1], [1, 0]])).shape
    torch.Size([3, 7])
    >>> conv.num_qubits, conv.ansatz.angles.numel()
    (4, 80)
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        blocks: int = 10,
        ansatz: str | tq.QuantumModule = "ring",
        engine: str = "fused",
        diff_method: str = "auto",
        shots: int | None = None,
        *,
        readout: str = "magnitude",
        reference: float | None = None,
        discard: str | None = None,
        bias: bool = True,
        encoding: str | BlockEncoding = "auto",
        powers: Sequence[float] | None = None,
        full_register: bool = False,
        noise: Noise | dict[str, float] | None = None,
        seed: int | None = None,
        normalize: bool = True,
        add_self_loops: bool | None = None,
    ) -> None:
        super().__init__()
        check_count("in_channels", in_channels)
        check_count("out_channels", out_channels)
        check_choice("readout", readout, ("magnitude", "probability", "amplitude"))
        discards = (None, "postselect") if readout == "amplitude" else (None, "trace", "postselect")
        check_choice(f"With readout={readout!r}, discard", discard, discards)
        if reference is not None:
            check_range("reference", reference)
        self.in_channels, self.out_channels = int(in_channels), int(out_channels)
        self.num_qubits, self.reference = register_layout(
            in_channels, out_channels, ansatz, reference, readout
        )
        self.ansatz = resolve_ansatz(ansatz, self.num_qubits, blocks)
        self.readout = readout
        self.discard = discard or ("postselect" if readout == "amplitude" else "trace")
        self.engine, self.diff_method, self.shots = engine, diff_method, shots
        self.encoding, self.full_register = encoding, full_register
        self.powers = None if powers is None else checked_powers(powers)
        self.noise = Noise(**noise) if isinstance(noise, dict) else noise
        self.normalize = normalize
        self.add_self_loops = normalize if add_self_loops is None else add_self_loops
        self._check_settings()

        scaled = readout == "magnitude"
        self.scale = torch.nn.Parameter(torch.tensor(_INITIAL_SCALE)) if scaled else None
        self.bias = torch.nn.Parameter(torch.zeros(out_channels)) if scaled and bias else None
        self._generator = None if seed is None else torch.Generator().manual_seed(seed)
        self._graphs = GraphCache()

    def reset_parameters(self) -> None:
        for part in self.ansatz.modules():
            if hasattr(part, "reset_parameters"):
                part.reset_parameters()
            elif isinstance(part, tq.Operator) and part.trainable:
                part.reset_params()
        if self.scale is not None:
            torch.nn.init.constant_(self.scale, _INITIAL_SCALE)
        if self.bias is not None:
            torch.nn.init.zeros_(self.bias)

    def forward(
        self,
        x: Tensor,
        edge_index: Any = None,
        edge_weight: Tensor | None = None,
        batch: Tensor | None = None,
    ) -> Tensor:
        """Return ``[..., N, out_channels]`` for ``x`` ``[..., N, in_channels]``, dense or sparse.

        ``edge_index`` is ``[2, E]`` or a transposed sparse adjacency. ``batch`` matters only with
        shots, where it gives each graph of a mini-batch its own circuit and its own shots.
        """
        if torch.is_autocast_enabled(x.device.type if isinstance(x, Tensor) else "cpu"):
            # Half precision would break unitarity, and sparse products do not support it.
            with torch.autocast(x.device.type, enabled=False):
                return self.forward(x.float(), edge_index, edge_weight, batch)
        x, graph = self._inputs(x, edge_index, edge_weight)
        scale, bias = (p if p is None else p.to(x.dtype.to_real()) for p in (self.scale, self.bias))
        channels = Channels(self._outcomes, self.out_channels, scale, bias)
        if self.shots is not None or self.noise or self.diff_method == "parameter-shift":
            return channels.of_probabilities(self._on_device(x, graph, batch))
        amplitudes = self._amplitudes(x, graph, channels.outcomes.rows)
        if self.readout == "amplitude":
            return amplitudes[..., : self.out_channels].contiguous()
        return channels.of_amplitudes(amplitudes)

    def state(self, x: Tensor, edge_index: Any = None, edge_weight: Tensor | None = None) -> Tensor:
        """Return the noiseless unit state ``[N, 2**num_qubits]``, given the ancillas at zero.

        It is the state before any feature qubit is read or discarded.
        """
        x, graph = self._inputs(x, edge_index, edge_weight)
        amplitudes = self._amplitudes(x, graph, range(2**self.num_qubits))
        if not amplitudes.flatten(-2).any(-1).all():
            raise ValueError(
                "The adjacency sends these features to zero, so no run passes post-selection. "
                "Pass other features, or set reference."
            )
        return unit_rows(amplitudes.flatten(-2)).view(amplitudes.shape)

    @torch.no_grad()
    def success_probability(
        self, x: Tensor, edge_index: Any = None, edge_weight: Tensor | None = None
    ) -> float:
        """Return the share of noiseless runs that pass post-selection: ‖Âψ‖²/α² when tracing."""
        x, graph = self._inputs(x, edge_index, edge_weight)
        parts = self._amplitudes(x, graph, self._outcomes.rows), self._with_reference(x)
        kept, total = (squared(part.to(torch.complex128)).sum().item() for part in parts)
        return float(kept / total / graph.alphas(None) ** 2) if total else 0.0

    def resources(
        self,
        edge_index: Any = None,
        edge_weight: Tensor | None = None,
        num_nodes: int | None = None,
    ) -> Resources:
        """Count the circuit of :meth:`to_qiskit` for real features, without building it.

        Pass ``num_nodes`` if the last nodes have no edges.
        """
        return self._program(None, edge_index, edge_weight, num_nodes).resources()

    def to_qiskit(
        self,
        x: Tensor,
        edge_index: Any = None,
        edge_weight: Tensor | None = None,
        decompose: bool = False,
    ) -> QuantumCircuit:
        """Return the whole circuit, on the registers ``"ancilla"``, ``"node"`` and ``"feature"``.

        ``decompose`` replaces every gate on three or more qubits by one-qubit gates and CNOTs.
        """
        return self._program(x, edge_index, edge_weight).to_qiskit(decompose)

    def to_qasm(
        self,
        x: Tensor,
        edge_index: Any = None,
        edge_weight: Tensor | None = None,
        decompose: bool = False,
    ) -> str:
        """Return :meth:`to_qiskit` as OpenQASM 3."""
        return self._program(x, edge_index, edge_weight).to_qasm(decompose)

    def draw(
        self,
        edge_index: Any = None,
        edge_weight: Tensor | None = None,
        num_nodes: int | None = None,
    ) -> Figure:
        """Draw the circuit's stages as boxes; ``to_qiskit(...).draw()`` shows every gate."""
        return self._program(None, edge_index, edge_weight, num_nodes).draw()

    def extra_repr(self) -> str:
        return f"{self.in_channels}, {self.out_channels}, readout={self.readout!r}"

    @property
    def _outcomes(self) -> Outcomes:
        return Outcomes(self.num_qubits, qubits_for(self.out_channels), self.discard != "trace")

    def _check_settings(self) -> None:
        """Runs on every call too, since these may be changed on a trained layer."""
        check_choice("engine", self.engine, ENGINES)
        methods = ("auto", "backprop", "adjoint", "parameter-shift")
        check_choice("diff_method", self.diff_method, methods)
        if not isinstance(self.encoding, BlockEncoding):
            check_choice("encoding", self.encoding, METHODS)
        method = self.encoding if isinstance(self.encoding, str) else self.encoding.method
        if self.powers is not None and not (method in ("auto", "walk") and self.normalize):
            raise ValueError("powers need the walk. Use encoding='walk' and normalize=True.")
        if self.shots is not None:
            check_count("shots", self.shots)
        if not isinstance(self.noise, Noise | None):
            raise TypeError(f"noise is {self.noise!r}; pass qgnn.sim.Noise(depolarizing, readout).")
        if self.readout == "amplitude" and (self.shots is not None or self.noise):
            raise ValueError(
                "readout='amplitude' measures nothing. Put shots and noise on the layer that does."
            )
        if self.noise and self.noise._affects_gates and self.diff_method == "adjoint":
            raise ValueError(
                "Depolarising noise cannot be undone, as diff_method='adjoint' would need. Use "
                "'backprop' or 'parameter-shift'."
            )

    def _inputs(
        self, x: Tensor, edge_index: Any, edge_weight: Tensor | None
    ) -> tuple[Tensor, GraphOperator]:
        x = checked_features(x, self.in_channels)
        return x, self._graph(edge_index, edge_weight, x.shape[-2], x)

    def _graph(
        self, edge_index: Any, edge_weight: Tensor | None, num_nodes: int | None, like: Tensor
    ) -> GraphOperator:
        self._check_settings()
        powers = None if self.powers is None else tuple(self.powers)
        options = GraphOptions(self.encoding, self.normalize, self.add_self_loops, powers)
        return self._graphs.get(edge_index, edge_weight, num_nodes, like, options)

    def _with_reference(self, x: Tensor) -> Tensor:
        x = x.to_dense() if is_sparse(x) else x
        if not self.reference:
            return x
        if self.in_channels < 2**self.num_qubits:
            return torch.nn.functional.pad(x, (0, 1), value=self.reference)
        return x + torch.nn.functional.pad(x.new_full((1,), self.reference), (x.shape[-1] - 1, 0))

    def _ansatz_run(self, circuit: Circuit | None) -> AnsatzRun:
        method = "auto" if self.diff_method == "parameter-shift" else self.diff_method
        return AnsatzRun(self.ansatz, circuit, self.num_qubits, self.engine, method)

    def _aggregate(self, x: Tensor, graph: GraphOperator) -> Tensor:
        x = self._with_reference(x)
        if self.full_register:
            return graph.run_on_full_register(pad_to(x, 2**self.num_qubits), self.engine)
        return graph @ x

    def _amplitudes(self, x: Tensor, graph: GraphOperator, rows: range) -> Tensor:
        """Return the columns ``rows`` of Â·X·Uᵀ, with the adjacency on the narrower side."""
        try:
            ansatz = self._ansatz_run(describe(self.ansatz, self.num_qubits))
        except NotACircuitError:
            if self.diff_method == "adjoint":
                raise
            ansatz = self._ansatz_run(None)
        width = min(self.in_channels + bool(self.reference), 2**self.num_qubits)
        matrix = None if self.full_register else ansatz.matrix(rows, width, x)
        if matrix is None:
            states = self._aggregate(x, graph)
            return ansatz.by_gates(states.flatten(0, -2), rows).unflatten(0, states.shape[:-1])
        if len(rows) >= width:
            return product(self._aggregate(x, graph), matrix)
        narrow = product(x, matrix[: self.in_channels])
        return graph @ (narrow + self.reference * matrix[-1] if self.reference else narrow)

    def _on_device(self, x: Tensor, graph: GraphOperator, batch: Tensor | None) -> Tensor:
        circuit = describe(self.ansatz, self.num_qubits)
        shift = self.diff_method == "parameter-shift"
        shift |= self.diff_method == "auto" and self.shots is not None
        noise = self.noise or Noise()
        device = DeviceRun(self._ansatz_run(circuit), circuit, self._outcomes, noise, shift)
        if self.readout == "amplitude":
            amplitudes = device.amplitudes(self._aggregate(x, graph).flatten(0, -2))
            return amplitudes.unflatten(0, x.shape[:-1])

        graph_of = checked_batch(batch, x)
        if self.full_register and self.noise:
            if graph_of.any():
                raise ValueError(
                    "Noise on the full register takes one graph; pass them one by one."
                )
            inputs = pad_to(self._with_reference(x), 2**self.num_qubits).flatten(0, -2)
            states = graph.noisy_node_states(unit_rows(inputs.flatten()).view(inputs.shape), noise)
            reach = torch.ones(len(states), dtype=torch.float64, device=x.device)
        else:
            rows = self._aggregate(x, graph).flatten(0, -2)
            states = unit_rows(rows)
            if self.shots is not None:
                reach = node_reach(self._with_reference(x), rows, graph_of, graph.alphas(batch))
        sampler = None
        if self.shots is not None and len(states):
            sampler = Sampler(self.shots, reach, graph_of, self._generator)
        return conditional(device.weights(states, sampler)).unflatten(0, x.shape[:-1])

    def _parts(
        self, edge_index: Any, edge_weight: Tensor | None, num_nodes: int | None
    ) -> tuple[EncodingCircuit, Circuit]:
        graph = self._graph(edge_index, edge_weight, num_nodes, torch.zeros(0, dtype=torch.float64))
        return graph.encoding, describe(self.ansatz, self.num_qubits)

    def _program(
        self,
        x: Tensor | None,
        edge_index: Any,
        edge_weight: Tensor | None,
        num_nodes: int | None = None,
    ) -> Program:
        if x is not None:
            x = self._with_reference(checked_features(x, self.in_channels))
            num_nodes = x.shape[-2]
        return layer_program([self._parts(edge_index, edge_weight, num_nodes)], x)
