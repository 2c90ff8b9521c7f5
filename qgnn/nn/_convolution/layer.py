"""The quantum graph convolutional layer of Chen et al."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import torchquantum as tq
from matplotlib.figure import Figure
from qiskit import QuantumCircuit
from torch import Tensor
from torch.nn.parameter import is_lazy

from qgnn._support.autograd import lasting
from qgnn._support.checks import check_choice, check_count, check_range
from qgnn._support.sparse import HALVES
from qgnn.backends import Backend
from qgnn.backends._holders import simulated_exactly
from qgnn.backends._shortcuts import Needs
from qgnn.circuits._amplitudes import qubits_for
from qgnn.circuits._program import Program
from qgnn.circuits._resources import Resources
from qgnn.costs import CostOptions, CostReport
from qgnn.nn._convolution import shortcut
from qgnn.nn._convolution.answer import convolve, hand_on
from qgnn.nn._convolution.call import Convolution, Readout
from qgnn.nn._convolution.channels import RANDOM_CENTRE, UNIFORM_CENTRE, Channels, LogChannels
from qgnn.nn._convolution.cost import Layers, convolution_cost, success_probability
from qgnn.nn._convolution.figures import circuit_figures
from qgnn.nn._convolution.graph import GraphCache, GraphOptions
from qgnn.nn._convolution.layout import LazyAnsatz, is_dense, layout_of, reference_probabilities
from qgnn.nn._convolution.messages import FurtherHop, LinearMessages
from qgnn.nn._convolution.operator import GraphOperator
from qgnn.nn._convolution.outcomes import Outcomes
from qgnn.nn._convolution.program import whole_circuit
from qgnn.nn._inputs import checked_features, checked_nodes
from qgnn.nn._method import QuantumMethod, setting, warn_unused
from qgnn.operators._block_encode import METHODS
from qgnn.operators._encoding import BlockEncoding
from qgnn.operators._filters import as_filters, degree_of, held_powers
from qgnn.sim._noise import Noise
from qgnn.sim._outcomes import squared, unit_rows
from qgnn.sim._torchquantum import CircuitModule

_READOUTS = ("magnitude", "probability", "log-probability", "amplitude")
_SMALL_SCALE, _LARGE_SCALE = 1.0, 4.0
_BLOCKS = 10


class QGCLConv(QuantumMethod, LinearMessages):
    """A quantum graph convolution, which stands wherever a ``GCNConv`` does.

    The features are the amplitudes of ``Σ x[j, d] |j⟩|d⟩``. A post-selected block encoding applies
    Â = D^-1/2 (A + I) D^-1/2 to the node register, and the ansatz U acts on the feature register,
    which leaves Â·X·Uᵀ. The first ⌈log₂ out_channels⌉ feature qubits are read, and p(c | j) is the
    probability of outcome c among the shots that found node j.

    **These five arguments are all that most models need.**

    Args:
        in_channels: Features per node, or -1 to take that from the first call.
        out_channels: Outputs per node.
        blocks: Repetitions of a named ansatz.
        ansatz: ``"ring"``, ``"multiplexed"``, or any ``tq.QuantumModule`` with ``forward(qdev)``.
            ``"dense"`` block-encodes a trained matrix, and loses most shots. ``"auto"`` picks
            that for the magnitude readout, with which it learns as a ``GCNConv`` does at any
            width. For others it picks the ring, or past 5 qubits two multiplexed sweeps.
        backend: What runs the circuit; by default an exact simulator. Pass it by name. Its shots
            are for each graph, and include those that post-selection loses.

    **The outputs.**

    Args:
        readout: ``"magnitude"`` gives scale·(√(K·p + 0.01) - 0.75) + bias over K outcomes, which
            trains well as logits or hidden features. ``"probability"`` gives p, as in the paper,
            and ``"log-probability"`` log(p + 0.01/K), whose training makes few shots enough.
            ``"amplitude"`` measures nothing and hands the state to a following quantum layer.
        reference: A constant appended to each node's features, against which their length and sign
            can be measured; 0 for none. The default is 1 for the magnitude readout, else 0. If
            ``in_channels`` fills the register, it takes one more qubit below 16 channels, and from
            there on is added to the last one; an ansatz of your own then gets none by default.
        discard: Whether the unread qubits are ignored (``"trace"``) or must be found at zero
            (``"postselect"``). The default is to ignore them, except for the amplitude readout.
        bias: Whether the magnitude readout adds a trained bias.
        centred: Start with a small scale, and a bias for which zero features give zero. Otherwise
            outputs start large and apart, which suits logits.

    **The graph, as in** ``GCNConv``.

    Args:
        normalize: Whether to scale the adjacency by its degrees.
        add_self_loops: Whether to add missing self-loops; by default as ``normalize``.
        improved: Give added self-loops the weight 2.
        cached: Has no effect: the last graph is always kept, and any change to it is noticed.
        **kwargs: Those of PyG's ``MessagePassing``, such as ``flow``, or ``aggr="mean"``.

    **A polynomial filter in place of Â.**

    Args:
        powers: Weights c of the filter Σ c[k]·Âᵏ. Its circuit is made of walk steps, so the graph
            must be undirected. With 2, 4 or more such lists, channel d takes the filter d modulo
            their number.
        train_powers: Make ``powers`` a parameter that starts from those weights, signs and all.
        polynomial: The circuit of ``powers``: a linear combination (``"lcu"``), or quantum signal
            processing (``"qsp"``), which takes twice the steps and has the least possible alpha.

    **The circuit and its gradient.**

    Args:
        encoding: A method of ``block_encode``, applied to each graph, or one ``BlockEncoding``,
            whose residual then shows in the output and with which ``edge_index`` is optional.
        per_node: Compute Â·X classically, and run the ansatz on each node's row as one small
            circuit with shots of its own. Exact outputs are the same, and it fits today's devices.
        amplification: Rounds of amplitude amplification of the shots that pass post-selection. Each
            repeats the whole circuit twice, and a probability sin²θ becomes sin²((2·rounds + 1)θ).
        full_register: Simulate the encoding's gates on ancilla, node and feature qubits, instead of
            its exact sparse action. Only then does noise reach those gates and their readout.
        diff_method: ``"parameter-shift"``, ``"spsa"``, or a simulator's ``"backprop"`` or
            ``"adjoint"``. ``"auto"`` shifts when there are shots or the backend is no simulator.
            Otherwise it takes the adjoint for RY gates or large batches, and else backprop.

    **Short for** ``backend=Simulator(engine, shots, noise, seed)``.

    Args:
        engine, shots, noise, seed: As for the ``Simulator``. Beside a ``backend``, set them there.

    >>> conv = QGCLConv(15, 7)
    >>> conv(torch.randn(3, 15), torch.tensor([[0, 1], [1, 0]])).shape
    torch.Size([3, 7])
    >>> conv.num_qubits, conv.ansatz.angles.numel()
    (4, 80)
    """

    engine, shots, noise = (setting(name, strict=True) for name in ("engine", "shots", "noise"))
    train_powers: bool
    _fixed = ("blocks", "train_powers")

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        blocks: int = _BLOCKS,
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
        powers: Sequence[float] | Sequence[Sequence[float]] | None = None,
        train_powers: bool = False,
        full_register: bool = False,
        noise: Noise | dict[str, float] | None = None,
        seed: int | None = None,
        normalize: bool = True,
        add_self_loops: bool | None = None,
        backend: Backend | None = None,
        per_node: bool = False,
        polynomial: str = "lcu",
        amplification: int = 0,
        centred: bool = True,
        improved: bool = False,
        cached: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        if in_channels != -1:
            check_count("in_channels", in_channels)
        check_count("out_channels", out_channels)
        check_choice("readout", readout, _READOUTS)
        discards = (None, "postselect") if readout == "amplitude" else (None, "trace", "postselect")
        check_choice(f"With readout={readout!r}, discard", discard, discards)
        if reference is not None:
            check_range("reference", reference)
        self.in_channels, self.out_channels = int(in_channels), int(out_channels)
        self.readout, self.centred = readout, centred
        self._is_dense = is_dense(ansatz, readout)
        self.discard = discard or (
            "postselect" if readout == "amplitude" or self._is_dense else "trace"
        )
        self._design = blocks, ansatz if isinstance(ansatz, str) else None, reference
        self.ansatz: Any = LazyAnsatz() if isinstance(ansatz, str) else ansatz
        self.num_qubits, self.reference = 0, 0.0
        self._attach(backend, seed, engine=engine, shots=shots, noise=noise)
        self.diff_method, self.per_node = diff_method, per_node
        self.encoding, self.full_register = encoding, full_register
        self.powers: Any = held_powers(powers, train_powers)
        self._fix(train_powers=train_powers)
        self._first_powers = np.array(powers if train_powers else ())
        self.polynomial, self.amplification = polynomial, amplification
        self.normalize, self.improved, self.cached = normalize, improved, cached
        self.add_self_loops = normalize if add_self_loops is None else add_self_loops
        self._check_settings()
        if seed is not None and backend is not None and seed != backend.seed:
            warn_unused("seed", "beside backend. Give the backend that seed")
        if blocks != _BLOCKS and (self._is_dense or not isinstance(ansatz, str)):
            warn_unused("blocks", "on the dense ansatz or on your own. Leave it out")
        if polynomial != "lcu" and powers is None:
            warn_unused("polynomial", "without powers. Pass those too")

        scaled = readout == "magnitude"
        self.scale = torch.nn.Parameter(torch.empty(())) if scaled else None
        self.bias = torch.nn.Parameter(torch.empty(out_channels)) if scaled and bias else None
        self._graphs = GraphCache()
        if self.powers is not None and (degree := degree_of(self.powers)) > 1:
            self._further_hops = torch.nn.ModuleList(FurtherHop() for _ in range(degree - 1))
        if in_channels != -1:
            self._lay_out(in_channels)
        self._reset_readout()

    def reset_parameters(self) -> None:
        for part in self.ansatz.modules():
            if hasattr(part, "reset_parameters"):
                part.reset_parameters()
            elif isinstance(part, tq.Operator) and part.trainable:
                part.reset_params()
        if self.train_powers:
            self.powers.data.copy_(torch.from_numpy(self._first_powers))
        self._reset_readout()

    @torch.no_grad()
    def _reset_readout(self) -> None:
        if self.scale is None:
            return
        is_plain = self._is_dense or not self.centred
        self.scale.fill_(_LARGE_SCALE if is_plain else _SMALL_SCALE)
        if self.bias is None:
            return
        self.bias.zero_()
        if not is_plain and self.reference and isinstance(self.ansatz, CircuitModule):
            empty = reference_probabilities(
                self.ansatz, self.in_channels, self._outcomes, self.bias.device
            )
            channels = Channels(self._outcomes, self.out_channels, RANDOM_CENTRE, self.scale, None)
            self.bias.copy_(-channels.of_probabilities(empty))

    def _lay_out(self, in_channels: int) -> None:
        blocks, name, reference = self._design
        given = self.ansatz if name is None else name
        layout = layout_of(in_channels, self.out_channels, blocks, given, reference, self.readout)
        if self.in_channels == -1 and name is not None:
            self.ansatz.hand_over(layout.ansatz)
        self.ansatz, self.num_qubits, self.reference = layout
        self.in_channels = int(in_channels)
        if self._n_filters > in_channels:
            raise ValueError(
                f"{in_channels} channel(s) cannot take {self._n_filters} filters. Pass fewer."
            )

    def _checked(self, x: Tensor) -> Tensor:
        x = checked_features(x, self.in_channels)
        if self.in_channels == -1:
            is_new = any(map(is_lazy, self.ansatz.parameters()))
            with lasting():
                self._lay_out(x.shape[-1])
                if is_new:
                    self._reset_readout()
        # Half precision would break unitarity, and sparse products do not support it.
        return x.float() if x.dtype in HALVES else x

    @torch.compiler.disable
    def forward(
        self,
        x: Tensor,
        edge_index: Any = None,
        edge_weight: Tensor | None = None,
        batch: Tensor | None = None,
        *,
        nodes: Tensor | Sequence[int] | None = None,
        _earlier: list[Convolution] | None = None,
    ) -> Tensor:
        """Return ``[..., N, out_channels]`` for ``x`` ``[..., N, in_channels]``, dense or sparse.

        ``edge_index`` is ``[2, E]`` or a transposed sparse adjacency. ``batch`` matters only with
        shots, where it gives each graph of a mini-batch its own circuit and its own shots.
        ``nodes``, indices or a mask, picks the rows to return; with ``per_node`` only they are run.
        """
        if torch.is_autocast_enabled(x.device.type if isinstance(x, Tensor) else "cpu"):
            with torch.autocast(x.device.type, enabled=False):
                inputs = x.float() if x.dtype in HALVES else x, edge_index, edge_weight, batch
                return self.forward(*inputs, nodes=nodes, _earlier=_earlier)
        # A layer's own shots count those that reach it, and a backend's count the whole circuit's.
        is_whole = self._given_backend is not None or self.amplification
        earlier = None if _earlier is None else tuple(_earlier) if is_whole else ()
        call = self._call(x, edge_index, edge_weight, batch, nodes, earlier)
        if self.readout == "amplitude":
            if _earlier is not None:
                # The stack's list of unmeasured layers now ends with this one.
                _earlier.append(call)
            return hand_on(self.backend, call)[..., : self.out_channels].contiguous()
        result = convolve(self.backend, call, self._readout(call))
        return result.to(x.dtype) if x.dtype in HALVES else result

    def state(self, x: Tensor, edge_index: Any = None, edge_weight: Tensor | None = None) -> Tensor:
        """Return the noiseless unit state ``[N, 2**num_qubits]``, given the ancillas at zero.

        It is the state before any feature qubit is read or discarded, and is always simulated.
        """
        call = self._call(x, edge_index, edge_weight)
        amplitudes = shortcut.amplitudes(self.backend, call, range(2**self.num_qubits))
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
        """Return the probability of passing post-selection without noise: ‖Âψ‖²/α² when tracing."""
        return success_probability([(self, x)], edge_index, edge_weight)

    def _passing(self, x: Tensor, edge_index: Any, edge_weight: Tensor | None) -> float:
        call = self._call(x, edge_index, edge_weight)
        final = shortcut.amplitudes(self.backend, call, call.outcomes.rows)
        given = call.graph @ call.features() if self.per_node else call.features()
        kept, total = (squared(part.to(torch.complex128)).sum(-1) for part in (final, given))
        if not total.any():
            return 0.0
        if self.per_node:
            return float((kept / total)[total > 0].mean())
        return float(kept.sum() / total.sum()) / float(call.graph.alphas(None)) ** 2

    def filter_response(self, eigenvalues: Tensor) -> Tensor:
        """Return what each filter multiplies the eigenvectors of Â by, as ``[filters, values]``."""
        powers = (0.0, 1.0) if self.powers is None else self.powers
        filters = torch.atleast_2d(torch.as_tensor(powers)).to(eigenvalues)
        return filters @ torch.linalg.vander(eigenvalues, N=filters.shape[1] + 1).T[:-1]

    def resources(
        self,
        edge_index: Any = None,
        edge_weight: Tensor | None = None,
        num_nodes: int | None = None,
        work_qubits: bool = False,
        x: Tensor | None = None,
    ) -> Resources:
        """Count the circuit of :meth:`to_qiskit` for real features, without building it.

        Pass ``num_nodes`` if the last nodes have no edges. Features count as dense, unless ``x`` is
        given: with ``work_qubits``, sparse ones take fewer gates.
        """
        return self._program(x, edge_index, edge_weight, num_nodes, work=work_qubits).resources()

    def to_qiskit(
        self,
        x: Tensor,
        edge_index: Any = None,
        edge_weight: Tensor | None = None,
        decompose: bool = False,
        node: int = 0,
        work_qubits: bool = False,
    ) -> QuantumCircuit:
        """Return the whole circuit, on the registers ``"ancilla"``, ``"node"`` and ``"feature"``.

        ``decompose`` replaces every gate on three or more qubits by one-qubit gates and CNOTs.
        With ``per_node`` it is the circuit of one ``node``, on ``"feature"`` alone.
        ``work_qubits`` adds the register ``"work"``, and with it takes far fewer gates.
        """
        return self._program(x, edge_index, edge_weight, node=node, work=work_qubits).to_qiskit(
            decompose
        )

    def to_qasm(
        self,
        x: Tensor,
        edge_index: Any = None,
        edge_weight: Tensor | None = None,
        decompose: bool = False,
        node: int = 0,
        work_qubits: bool = False,
    ) -> str:
        """Return :meth:`to_qiskit` as OpenQASM 3."""
        return self._program(x, edge_index, edge_weight, node=node, work=work_qubits).to_qasm(
            decompose
        )

    def draw(
        self,
        edge_index: Any = None,
        edge_weight: Tensor | None = None,
        num_nodes: int | None = None,
    ) -> Figure:
        """Draw the circuit's stages as boxes; ``to_qiskit(...).draw()`` shows every gate."""
        return self._program(None, edge_index, edge_weight, num_nodes).draw()

    def cost(self, data: Any, options: CostOptions) -> CostReport:
        """Return the cost of one forward pass on the graph ``data``, for ``estimate``."""
        with simulated_exactly(self):
            return convolution_cost(self, data, options)

    def circuit_figures(self, args: tuple, kwargs: dict[str, Any], final: bool) -> dict[str, float]:
        """Return a call's success probability and α, and if ``final`` its gate counts."""
        named = [kwargs.get(key) for key in ("x", "edge_index", "edge_weight")]
        x, edge_index, edge_weight = [*args, *named[len(args) :]][:3]
        return circuit_figures(self, x, edge_index, edge_weight, with_resources=final)

    def extra_repr(self) -> str:
        return f"{self.in_channels}, {self.out_channels}, readout={self.readout!r}"

    def _circuit_layers(self, x: Tensor, edge_index: Any, edge_weight: Any) -> list[Layers]:
        return [[(self, x)]]

    @property
    def _outcomes(self) -> Outcomes:
        return Outcomes(self.num_qubits, qubits_for(self.out_channels), self.discard != "trace")

    @property
    def _n_filters(self) -> int:
        return len(self.powers) if np.ndim(self.powers) == 2 else 1

    def _check_settings(self) -> None:
        """Runs on every call too, since these may be changed on a trained layer."""
        if not isinstance(self.encoding, BlockEncoding):
            check_choice("encoding", self.encoding, METHODS)
        method = self.encoding if isinstance(self.encoding, str) else self.encoding.method
        if self.powers is not None and not (method in ("auto", "walk") and self.normalize):
            raise ValueError("powers need the walk. Use encoding='walk' and normalize=True.")
        check_choice("polynomial", self.polynomial, ("lcu", "qsp"))
        if self._n_filters > 1 and (self.polynomial == "qsp" or self._is_dense):
            raise ValueError(
                "Several filters are one linear combination, with row sums that differ. Use "
                "polynomial='lcu' and an ansatz other than the dense one."
            )
        check_count("amplification", self.amplification, 0)
        if self.per_node and (
            self.full_register or self.amplification or self.readout == "amplitude"
        ):
            raise ValueError(
                "per_node=True has no node register, which full_register, amplification and "
                "readout='amplitude' need. Leave out one of them."
            )
        if self.amplification and self.readout == "amplitude":
            raise ValueError(
                "Put amplification on the layer that measures; it covers this one too."
            )
        if self.readout == "amplitude":
            self._own_backend._require_needs(
                Needs.EXACT,
                "readout='amplitude' measures nothing. Put shots and noise on the layer that does.",
            )
        self.backend._check_diff_method(self.diff_method)

    def _call(
        self,
        x: Tensor,
        edge_index: Any,
        edge_weight: Tensor | None,
        batch: Tensor | None = None,
        nodes: Any = None,
        earlier: Sequence[Convolution] | None = None,
    ) -> Convolution:
        x = self._checked(x)
        if x.dim() > 2 and self.node_dim == 0:
            raise ValueError("Nodes run along the last dimension but one. Leave node_dim unset.")
        return Convolution(
            x,
            self.reference,
            self._watched(self._graph(edge_index, edge_weight, x.shape[-2], x)),
            self.ansatz,
            self._outcomes,
            self.diff_method,
            self.full_register,
            batch,
            self.per_node,
            checked_nodes(nodes, x),
            earlier,
            self.amplification,
        )

    def _readout(self, call: Convolution) -> Readout:
        if self.readout == "log-probability":
            return LogChannels(call.outcomes, self.out_channels)
        real = call.x.dtype.to_real()
        scale, bias = (p if p is None else p.to(real) for p in (self.scale, self.bias))
        if not self._is_dense:
            return Channels(call.outcomes, self.out_channels, RANDOM_CENTRE, scale, bias)
        # The adjacency scales the reference by each row's sum, and so p(c | j) has lost that.
        gains = call.wanted(call.graph.row_sums())
        return Channels(call.outcomes, self.out_channels, UNIFORM_CENTRE, scale, bias, gains)

    def _graph(
        self, edge_index: Any, edge_weight: Tensor | None, num_nodes: int | None, like: Tensor
    ) -> GraphOperator:
        self._check_settings()
        filters = as_filters(self.powers, like)
        # The cache holds the walk, and filters that may change are added to a copy.
        powers = None if self.powers is None else tuple(self.powers) if filters is None else (1.0,)
        options = GraphOptions(
            self.encoding,
            self.normalize,
            float(self.add_self_loops) * (1 + self.improved),
            self.aggr == "mean",
            self.flow != "source_to_target",
            powers,
            self.polynomial,
        )
        graph = self._graphs.get(edge_index, edge_weight, num_nodes, like, options)
        return graph if filters is None else graph.with_filters(filters)

    def _program(
        self,
        x: Tensor | None,
        edge_index: Any,
        edge_weight: Tensor | None,
        num_nodes: int | None = None,
        node: int = 0,
        work: bool = False,
    ) -> Program:
        return whole_circuit([self], x, edge_index, edge_weight, num_nodes, node, work)
