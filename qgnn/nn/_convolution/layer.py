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
from qgnn._support.messages import Message
from qgnn._support.sparse import HALVES, at_least_single
from qgnn.backends import Backend
from qgnn.backends._holders import simulated_exactly
from qgnn.backends._plan import check_diff_method
from qgnn.circuits._amplitudes import qubits_for
from qgnn.circuits._program import Program
from qgnn.circuits._resources import Resources
from qgnn.costs import CostOptions, CostReport
from qgnn.nn._convolution import shortcut
from qgnn.nn._convolution.answer import convolve, unmeasured_amplitudes
from qgnn.nn._convolution.call import Convolution, Readout
from qgnn.nn._convolution.channels import RANDOM_CENTRE, UNIFORM_CENTRE, Channels, LogChannels
from qgnn.nn._convolution.cost import Layers, convolution_cost, success_probability
from qgnn.nn._convolution.figures import circuit_figures
from qgnn.nn._convolution.graph import GraphCache, GraphOptions
from qgnn.nn._convolution.layout import LazyAnsatz, is_dense, layout_of, reference_probabilities
from qgnn.nn._convolution.messages import WRONG_NODE_DIM, FurtherHop, LinearMessages
from qgnn.nn._convolution.operator import GraphOperator
from qgnn.nn._convolution.outcomes import Outcomes
from qgnn.nn._convolution.program import whole_circuit
from qgnn.nn._inputs import checked_features, checked_nodes
from qgnn.nn._method import QuantumMethod, reset_each, setting, warn_unused
from qgnn.operators._block_encode import METHODS
from qgnn.operators._encoding import BlockEncoding
from qgnn.operators._filters import as_filters, degree_of, held_powers, is_one_fixed_filter
from qgnn.sim._description.noise import Noise
from qgnn.sim._engines.outcomes import squared, unit_rows
from qgnn.sim._tracing.modules import CircuitModule

_READOUTS = ("magnitude", "probability", "log-probability", "amplitude")
_SMALL_SCALE, _LARGE_SCALE = 1.0, 4.0
_BLOCKS = 10


class QGCLConv(QuantumMethod, LinearMessages):
    """The quantum graph convolutional layer of Chen et al., which can replace PyG's ``GCNConv``.

    The layer maps node features ``[N, in_channels]`` to ``[N, out_channels]``. Its circuit has a
    node register, a feature register and ancilla qubits, and takes four steps:

    1. Amplitude encoding prepares the features X as the state ``Σ X[j, d] |j⟩|d⟩``, normalised.
    2. A block encoding applies Â = D^-1/2 (A + I) D^-1/2 to the node register, where A is the
       adjacency matrix and D holds the degrees of A + I. This step needs post-selection: a shot
       counts only if all ancillas are measured as 0.
    3. The ansatz U, whose angles are trained, acts on the feature register. The amplitudes are now
       proportional to Â·X·Uᵀ.
    4. The node register and the first log₂ K feature qubits are measured.

    The outputs of node j are computed from p(c | j), the probability of the feature outcome c among
    the shots that gave node j. There are K such outcomes, where K is ``out_channels`` rounded up to
    a power of two. With ``spare_outcome``, K is the next power of two above ``out_channels``.

    >>> conv = QGCLConv(15, 7)
    >>> conv(torch.randn(3, 15), torch.tensor([[0, 1], [1, 0]])).shape
    torch.Size([3, 7])
    >>> conv.num_qubits, conv.ansatz.angles.numel()  # feature qubits, and trained angles
    (4, 80)

    **Most models need only these five arguments.**

    Args:
        in_channels: The number of features per node, or -1 to infer it from the first call.
        out_channels: The number of outputs per node.
        blocks: The number of times that the ring or multiplexed ansatz is repeated.
        ansatz: The trained circuit U. ``"ring"`` applies RY to each qubit, and controlled RY around
            a ring. ``"multiplexed"`` rotates each qubit by a separate angle for every value of the
            other qubits. ``"dense"`` block-encodes a trained matrix, so it learns as a ``GCNConv``
            does at any width, but post-selection discards most shots. ``"auto"`` picks the dense
            ansatz for the magnitude readout. For other readouts it picks the ring, or two
            multiplexed blocks if there are over 5 qubits. You can also pass any
            ``tq.QuantumModule`` with ``forward(qdev)``.
        backend: The backend that runs the circuit, which must be passed by name. The default is an
            exact simulator. A backend's ``shots`` are for each graph, and include the shots that
            post-selection discards.

    **These arguments choose the outputs.**

    Args:
        readout: How p(c | j) becomes output c of node j. ``"magnitude"`` gives scale·(√(K·p + 0.01)
            - 0.75) + bias with a trained scale and bias, which works well for logits and hidden
            features. With the dense ansatz, √1.01 replaces 0.75, and the scale is multiplied by the
            node's row sum of Â. ``"probability"`` gives p, as in the paper. ``"log-probability"``
            gives log(p + 0.01/K), and a model trained on that needs few shots. ``"amplitude"``
            measures nothing, and passes the state to the next quantum layer.
        reference: A constant that is appended to each node's features, or 0 for none. Without it,
            the probabilities lose the length and the overall sign of a node's features. The default
            is 1 for the magnitude readout (4 with the dense ansatz), and otherwise 0. If
            ``in_channels`` already fills the feature register, the constant takes one more qubit
            below 16 channels, and from 16 channels on is added to the last feature. A custom ansatz
            whose register is full gets no constant by default.
        discard: What happens to the feature qubits that are not part of the outcome. ``"trace"``
            ignores them, and ``"postselect"`` keeps only the shots in which they are all 0. The
            default is ``"trace"``, except with the amplitude readout or the dense ansatz.
        bias: Whether the magnitude readout adds a trained bias.
        centred: If True, the magnitude readout starts with a small scale, and with a bias that maps
            zero features to zero. If False, the outputs start large and far apart, which suits
            logits.
        spare_outcome: Whether to leave at least one outcome out of the outputs. Probabilities sum
            to one, so without it 2, 4, 8, ... outputs are tied together. That suits classes, but
            not labels, numbers or hidden features. For those widths it measures one more qubit. It
            has no effect on other widths, or with the amplitude readout.

    **These arguments describe the graph, as in** ``GCNConv``.

    Args:
        normalize: Whether to normalise the adjacency matrix by the degrees.
        add_self_loops: Whether to add missing self-loops. The default follows ``normalize``.
        improved: Whether added self-loops get the weight 2 instead of 1.
        cached: Accepted for compatibility, and has no effect. The layer always caches the last
            graph, and notices any change to it.
        **kwargs: Arguments of PyG's ``MessagePassing``, such as ``flow`` or ``aggr="mean"``.

    **These arguments replace Â by a polynomial filter.**

    Args:
        powers: The weights c of the filter Σ c[k]·Âᵏ. The filter's circuit consists of quantum walk
            steps, so the graph must be undirected, without negative weights. Pass 2, 4, 8, ...
            lists of weights for several filters. Channel d then uses filter d modulo their number.
        train_powers: Whether ``powers`` is a trained parameter, which starts from the given
            weights. Training can change their signs.
        polynomial: The circuit that applies the filter. ``"lcu"`` is a linear combination of
            unitaries. ``"qsp"`` is quantum signal processing, which takes twice as many walk steps
            and has the smallest possible subnormalisation α, so post-selection succeeds most often.

    **These arguments choose the circuit and its gradient.**

    Args:
        encoding: How Â is block-encoded. The name of a method of
            :func:`~qgnn.operators.block_encode` encodes each graph that the layer receives. A
            ``BlockEncoding`` fixes one graph, so ``edge_index`` becomes optional, and any
            approximation error of that encoding shows in the output.
        per_node: If True, Â·X is computed classically, and each node's row is amplitude-encoded in
            a separate small circuit that gets all of ``shots``. The exact outputs are the same, and
            these circuits fit today's devices.
        amplification: The number of rounds of amplitude amplification, which changes the
            probability that post-selection succeeds from sin²θ to sin²((2·rounds + 1)θ). Each round
            adds two passes through the whole circuit.
        full_register: If True, the simulator applies the block encoding gate by gate, on the
            ancilla, node and feature qubits. By default it computes the equivalent sparse product,
            and simulated noise then affects neither those gates nor the measurement of the ancilla
            and node qubits.
        diff_method: How gradients are computed. ``"parameter-shift"`` (the parameter-shift rule)
            and ``"spsa"`` run extra circuits, while ``"adjoint"`` and ``"backprop"`` need a
            simulator. ``"auto"`` uses the parameter-shift rule if there are shots or the backend is
            not a simulator. Otherwise it uses the adjoint method for RY gates or large batches, and
            backpropagation for the rest.

    **These arguments are short for** ``backend=Simulator(engine, shots, noise, seed)``. If you pass
    a ``backend``, set them on that backend instead.

    Args:
        engine: The default simulator's engine, as in :class:`~qgnn.backends.Simulator`.
        shots: The default simulator's shots per circuit, or None for exact values.
        noise: The default simulator's :class:`~qgnn.sim.Noise`, its arguments, or a device's name.
        seed: The seed of the default simulator's shots.
    """

    engine, shots, noise = (setting(name, strict=True) for name in ("engine", "shots", "noise"))
    train_powers: bool
    spare_outcome: bool = False
    _filters_gates = True
    _fixed = ("blocks", "train_powers", "spare_outcome")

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
        noise: Noise | dict[str, float] | str | None = None,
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
        spare_outcome: bool = False,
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
        postselects = readout == "amplitude" or self._is_dense
        self.discard = discard or ("postselect" if postselects else "trace")
        self._design = blocks, ansatz if isinstance(ansatz, str) else None, reference
        self.ansatz: Any = LazyAnsatz() if isinstance(ansatz, str) else ansatz
        self.num_qubits, self.reference = 0, 0.0
        self._attach(backend, seed, engine=engine, shots=shots, noise=noise)
        self.diff_method, self.per_node = diff_method, per_node
        self.encoding, self.full_register = encoding, full_register
        self.powers: Any = held_powers(powers, train_powers)
        self._fix(train_powers=train_powers, spare_outcome=spare_outcome)
        self._first_powers = np.array(powers if train_powers else ())
        self.polynomial, self.amplification = polynomial, amplification
        self.normalize, self.improved, self.cached = normalize, improved, cached
        self.add_self_loops = normalize if add_self_loops is None else add_self_loops
        self._check_settings()
        if seed is not None and backend is not None and seed != backend.seed:
            warn_unused("seed", "together with backend. Pass the seed to the backend")
        if blocks != _BLOCKS and (self._is_dense or not isinstance(ansatz, str)):
            warn_unused("blocks", "on a dense or custom ansatz. Leave it out")
        if polynomial != "lcu" and powers is None:
            warn_unused("polynomial", "without powers. Pass powers, or leave polynomial out")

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
        """Reinitialise the ansatz, the scale and the bias, and restore the initial ``powers``."""
        reset_each(self.ansatz.modules())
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
        widths = in_channels, self.out_channels, self._n_outcomes
        layout = layout_of(*widths, blocks, given, reference, self.readout)
        if self.in_channels == -1 and name is not None:
            self.ansatz.hand_over(layout.ansatz)
        self.ansatz, self.num_qubits, self.reference = layout
        self.in_channels = int(in_channels)
        if self._n_filters > in_channels:
            raise ValueError(
                f"{in_channels} channel(s) cannot take {self._n_filters} filters, since each "
                "filter needs a channel. Pass fewer lists in powers."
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
        return at_least_single(x)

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
        """Return the outputs ``[..., N, out_channels]``.

        Args:
            x: The node features ``[..., N, in_channels]``, dense or sparse.
            edge_index: The edges ``[2, E]``, or a transposed sparse adjacency matrix as in PyG. It
                can be None if ``encoding`` is a ``BlockEncoding``.
            edge_weight: The edge weights ``[E]``. The default is 1 for every edge.
            batch: The graph number of each node, ``[N]``. It matters only with shots, where each
                graph of a mini-batch then gets a separate circuit with all of ``shots``.
            nodes: The nodes whose rows are returned, as indices or a mask. The default is all
                nodes. With ``per_node``, only the circuits of these nodes are run.
        """
        if torch.is_autocast_enabled(x.device.type if isinstance(x, Tensor) else "cpu"):
            with torch.autocast(x.device.type, enabled=False):
                inputs = at_least_single(x), edge_index, edge_weight, batch
                return self.forward(*inputs, nodes=nodes, _earlier=_earlier)
        # The shots argument counts the shots that reach this layer. A given backend's shots start
        # at the first layer of the circuit.
        is_whole = self._given_backend is not None or self.amplification
        earlier = None
        if _earlier is not None:
            earlier = tuple(_earlier) if is_whole else ()
        call = self._call(x, edge_index, edge_weight, batch, nodes, earlier)
        if self.readout == "amplitude":
            if _earlier is not None:
                # The stack's list of unmeasured layers now ends with this one.
                _earlier.append(call)
            return unmeasured_amplitudes(self.backend, call)[..., : self.out_channels].contiguous()
        result = convolve(self.backend, call, self._readout(call))
        return result.to(x.dtype) if x.dtype in HALVES else result

    def state(self, x: Tensor, edge_index: Any = None, edge_weight: Tensor | None = None) -> Tensor:
        """Return the state after the ansatz, given that post-selection of the ancillas succeeded.

        The state is Â·X·Uᵀ scaled to unit norm, with the shape ``[N, 2**num_qubits]``. No feature
        qubit has been measured or discarded yet. The state is always simulated, without noise,
        whatever the backend. The arguments are as in :meth:`forward`.
        """
        call = self._call(x, edge_index, edge_weight)
        amplitudes = shortcut.amplitudes(self.backend, call, range(2**self.num_qubits))
        if not amplitudes.flatten(-2).any(-1).all():
            raise ValueError(
                "The adjacency matrix maps these features to zero, so post-selection never "
                "succeeds. Pass other features, or set reference."
            )
        return unit_rows(amplitudes.flatten(-2)).view(amplitudes.shape)

    @torch.no_grad()
    def success_probability(
        self, x: Tensor, edge_index: Any = None, edge_weight: Tensor | None = None
    ) -> float:
        """Return the probability that post-selection succeeds in one shot, without noise.

        With ``discard="trace"`` and no amplification it is ‖Âψ‖²/α², where ψ is the
        amplitude-encoded input and α is the subnormalisation of the block encoding. The arguments
        are as in :meth:`forward`.
        """
        return success_probability([(self, x)], edge_index, edge_weight)

    def _layer_success(self, x: Tensor, edge_index: Any, edge_weight: Tensor | None) -> float:
        """Return the success probability of this layer's post-selection, before amplification."""
        call = self._call(x, edge_index, edge_weight)
        final = shortcut.amplitudes(self.backend, call, call.outcomes.rows)
        given = call.graph @ call.features() if self.per_node else call.features()
        kept, total = (squared(part.cpu().to(torch.complex128)).sum(-1) for part in (final, given))
        if not total.any():
            return 0.0
        if self.per_node:
            return float((kept / total)[total > 0].mean())
        return float(kept.sum() / total.sum()) / float(call.graph.alphas(None)) ** 2

    def filter_response(self, eigenvalues: Tensor) -> Tensor:
        """Return each filter's frequency response Σ c[k]·λᵏ, as ``[filters, eigenvalues]``.

        Args:
            eigenvalues: The eigenvalues λ of Â at which to evaluate the filters.

        >>> QGCLConv(3, 2, powers=[0.5, 0.5]).filter_response(torch.tensor([-1.0, 0.0, 1.0]))
        tensor([[0.0000, 0.5000, 1.0000]])
        """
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
        """Return the qubits, gate counts and depth of :meth:`to_qiskit`, without building it.

        Args:
            edge_index: The edges, as in :meth:`forward`.
            edge_weight: The edge weights ``[E]``.
            num_nodes: The number of nodes. Pass it if the last nodes have no edges.
            work_qubits: Whether to add work qubits where they reduce the number of gates.
            x: The node features. Without them, the count assumes dense real features. With
                ``work_qubits``, sparse features take fewer gates to encode.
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
        """Return the whole circuit, amplitude encoding included, as a Qiskit circuit.

        The circuit has the registers ``"ancilla"``, ``"node"`` and ``"feature"``, and no
        measurements. With ``per_node`` it is the circuit of a single node, on ``"feature"`` alone.

        Args:
            x: The node features ``[N, in_channels]`` of one graph.
            edge_index: The edges, as in :meth:`forward`.
            edge_weight: The edge weights ``[E]``.
            decompose: Whether to rewrite gates on three or more qubits as one-qubit gates and
                CNOTs.
            node: With ``per_node``, the node whose circuit is returned.
            work_qubits: Whether to add the register ``"work"``, with which the circuit needs far
                fewer gates.
        """
        program = self._program(x, edge_index, edge_weight, node=node, work=work_qubits)
        return program.to_qiskit(decompose)

    def to_qasm(
        self,
        x: Tensor,
        edge_index: Any = None,
        edge_weight: Tensor | None = None,
        decompose: bool = False,
        node: int = 0,
        work_qubits: bool = False,
    ) -> str:
        """Return the circuit of :meth:`to_qiskit` as OpenQASM 3 text, for the same arguments."""
        program = self._program(x, edge_index, edge_weight, node=node, work=work_qubits)
        return program.to_qasm(decompose)

    def draw(
        self,
        edge_index: Any = None,
        edge_weight: Tensor | None = None,
        num_nodes: int | None = None,
    ) -> Figure:
        """Return a Matplotlib figure with one box for each stage of the circuit.

        The arguments are as in :meth:`resources`. To see every gate, use ``to_qiskit(...).draw()``.
        """
        return self._program(None, edge_index, edge_weight, num_nodes).draw()

    def cost(self, data: Any, options: CostOptions) -> CostReport:
        """Return the cost of one forward pass on the graph ``data``, which ``estimate`` reports."""
        with simulated_exactly(self):
            return convolution_cost(self, data, options)

    def circuit_figures(self, args: tuple, kwargs: dict[str, Any], final: bool) -> dict[str, float]:
        """Return numbers for TensorBoard about the call ``conv(*args, **kwargs)``.

        They are the :meth:`success_probability`, and the subnormalisation α if the layer has a
        filter. With ``final``, the :meth:`resources` are added.
        """
        named = [kwargs.get(key) for key in ("x", "edge_index", "edge_weight")]
        x, edge_index, edge_weight = [*args, *named[len(args) :]][:3]
        return circuit_figures(self, x, edge_index, edge_weight, with_resources=final)

    def extra_repr(self) -> str:
        return f"{self.in_channels}, {self.out_channels}, readout={self.readout!r}"

    def _circuit_layers(self, x: Tensor, edge_index: Any, edge_weight: Any) -> list[Layers]:
        return [[(self, x)]]

    @property
    def _n_outcomes(self) -> int:
        has_spare = self.spare_outcome and self.readout != "amplitude"
        return 2 ** qubits_for(self.out_channels + 1 if has_spare else self.out_channels)

    @property
    def _has_tied_outputs(self) -> bool:
        """Whether every outcome is an output, so that any one output follows from the others."""
        return self.readout != "amplitude" and self._n_outcomes == self.out_channels

    @property
    def _outcomes(self) -> Outcomes:
        return Outcomes(self.num_qubits, qubits_for(self._n_outcomes), self.discard != "trace")

    @property
    def _n_filters(self) -> int:
        return len(self.powers) if np.ndim(self.powers) == 2 else 1

    def _check_settings(self) -> None:
        """Check the settings. Every call does so, since they may be changed on a trained layer."""
        if not isinstance(self.encoding, BlockEncoding):
            check_choice("encoding", self.encoding, METHODS)
        method = self.encoding if isinstance(self.encoding, str) else self.encoding.method
        if self.powers is not None and not (method in ("auto", "walk") and self.normalize):
            raise ValueError(
                "A filter with powers consists of quantum walk steps on the normalised adjacency "
                "matrix. Use encoding='walk' and normalize=True."
            )
        check_choice("polynomial", self.polynomial, ("lcu", "qsp"))
        if self._n_filters > 1 and (self.polynomial == "qsp" or self._is_dense):
            raise ValueError(
                "Several filters run as one linear combination of unitaries, and they lack the "
                "common row sums that the dense ansatz needs. Use polynomial='lcu' and an ansatz "
                "other than the dense one."
            )
        check_count("amplification", self.amplification, 0)
        needs_nodes = self.full_register or self.amplification or self.readout == "amplitude"
        if self.per_node and needs_nodes:
            raise ValueError(
                Message(
                    "With `per_node=True` the circuit has no node register, which full_register, "
                    "amplification and readout='amplitude' need. Leave out `per_node` or that "
                    "option."
                )
            )
        if self.amplification and self.readout == "amplitude":
            raise ValueError(
                "A layer with readout='amplitude' measures nothing, so it cannot be amplified. Put "
                "amplification on the layer that measures, which amplifies the whole circuit."
            )
        if self.readout == "amplitude" and not self._default_simulator.capabilities.is_exact:
            raise ValueError(
                "readout='amplitude' measures nothing. Put shots and noise on the layer that does."
            )
        check_diff_method(self.backend, self.diff_method)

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
            raise ValueError(WRONG_NODE_DIM)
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
        # Â scales the reference by each row's sum, which cancels in p(c | j). The gains restore it.
        gains = call.wanted(call.graph.row_sums())
        return Channels(call.outcomes, self.out_channels, UNIFORM_CENTRE, scale, bias, gains)

    def _graph(
        self, edge_index: Any, edge_weight: Tensor | None, num_nodes: int | None, like: Tensor
    ) -> GraphOperator:
        self._check_settings()
        filters = as_filters(self.powers, like)
        graph = self._graphs.get(edge_index, edge_weight, num_nodes, like, self._graph_options())
        return graph if filters is None else graph.with_filters(filters)

    def _graph_options(self) -> GraphOptions:
        powers = None
        if self.powers is not None:
            # The cache holds the walk, and filters that may change are added to a copy.
            powers = tuple(self.powers) if is_one_fixed_filter(self.powers) else (1.0,)
        loop_weight = 2.0 if self.improved else 1.0
        return GraphOptions(
            self.encoding,
            self.normalize,
            loop_weight if self.add_self_loops else 0.0,
            self.aggr == "mean",
            self.flow != "source_to_target",
            powers,
            self.polynomial,
        )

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
