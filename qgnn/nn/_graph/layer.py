"""A user's circuit with one qubit for each node, as a torch layer."""

import inspect
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import torch
import torchquantum as tq
from matplotlib.figure import Figure
from qiskit import QuantumCircuit
from torch import Tensor

from qgnn._support.checks import check_choice, check_optional_count, check_range
from qgnn.backends import Backend
from qgnn.backends._graph.evolution import as_gates
from qgnn.backends._graph.request import ONES, PRECISION, GraphRequest
from qgnn.backends._graph.run import run_on_graphs
from qgnn.backends._plan import check_diff_method
from qgnn.backends._samples import SAMPLES
from qgnn.backends._traced import full_precision, plain_input
from qgnn.circuits import Resources
from qgnn.circuits._program import Program
from qgnn.costs import CostOptions, CostReport
from qgnn.costs._forward import call_cost
from qgnn.nn._circuit.angles import ParameterWatch
from qgnn.nn._circuit.base import UserCircuit, in_half_if_given
from qgnn.nn._circuit.traced import drawing_of
from qgnn.nn._graph.angles import gates_of
from qgnn.nn._graph.export import FixedProgram, graph_program
from qgnn.nn._graph.graph import checked_graph
from qgnn.nn._graph.pairs import with_pairs
from qgnn.nn._graph.qubits import NodeQubits
from qgnn.nn._inputs import as_data
from qgnn.nn._method import warn_unused
from qgnn.sim import Noise
from qgnn.sim._description.gate_filter import writing
from qgnn.sim._description.graph.trotter_error import product_formula
from qgnn.sim._engines.outcomes import nonnegative

_OBSERVABLES = "X", "Y", "Z", "XX", "YY", "ZZ"


class _Call(NamedTuple):
    """A traced call. With ``has_circuits``, the outputs get a last dimension for the circuits."""

    request: GraphRequest
    has_circuits: bool
    dtype: torch.dtype


class GraphCircuit(UserCircuit):
    """A torch layer that runs a parameterised quantum circuit with one qubit for each node.

    ``layer(*inputs, edge_index=...)`` calls ``circuit(q, *inputs)``, where ``q`` is a
    :class:`NodeQubits` whose qubits all start in ``|0⟩``. A one-qubit gate acts on every node, and
    a two-qubit gate acts once on every undirected edge. One ansatz, such as QAOA, therefore serves
    graphs of any size. For angle encoding of node or edge features, pass a gate one angle for each
    node or edge.

    The layer returns expectation values for each node or edge. They are exact on the default
    backend, and differentiable with respect to the angles. If an angle has a second dimension of
    size C, the layer runs C circuits, and each output gets C as its last dimension.

    After L layers of edge gates, an output depends only on the nodes within L hops, which form its
    light cone. A large sparse graph can therefore be run as many small circuits. An evolution under
    a Hamiltonian, by :meth:`NodeQubits.evolve`, needs each graph as a whole.

    Args:
        circuit: A function or a ``torch.nn.Module`` that applies gates to ``q``.
        measure: The observable. ``"X"``, ``"Y"`` or ``"Z"`` gives its expectation value on each
            node, ``[N]``. ``"XX"``, ``"YY"`` or ``"ZZ"`` gives its expectation value on each column
            of ``edge_index``, ``[E]``. A list of these gives a tuple of outputs. ``"ones"`` gives
            each graph's probabilities of measuring 0, 1, 2, ... ones, as
            ``[graphs, nodes of the largest graph + 1]``. ``"samples"`` gives the bit of each node
            in each shot, as integers ``[shots, N]`` without a gradient. It needs shots, and runs
            each graph as a whole.
        backend: The backend that runs the circuits. The default is a simulator, which the last four
            arguments configure. ``Simulator("belief-propagation")`` approximates the outputs on
            graphs of any size.
        light_cone: True runs a separate circuit on the light cone of each output, and False runs
            each graph as one circuit. None uses light cones for a graph of over 12 nodes if they
            are cheaper to simulate, unless the whole graph suits the device.
        trotter_steps: The number of steps of the second-order Trotter product formula for each
            ``q.evolve``. With None, the default simulator computes the true evolution, and a
            circuit of gates gets enough steps to reach ``precision``.
        precision: The largest error that the product formulas may leave in a graph's state, if
            ``trotter_steps`` is None. An expectation value is off by at most twice as much.
        diff_method: How gradients are computed, such as by the parameter-shift rule. The choices
            are those of :class:`CircuitLayer`.
        engine: The default simulator's engine, as in :class:`~qgnn.backends.Simulator`.
        shots: The default simulator's shots per circuit, or None for exact values.
        noise: The default simulator's :class:`~qgnn.sim.Noise`, its arguments, or a device's name.
        seed: The seed of the default simulator's shots.

    One layer of QAOA on a path of three nodes gives ⟨ZZ⟩ for both directions of each edge:

    >>> def qaoa(q, gammas, betas):
    ...     q.h()
    ...     for gamma, beta in zip(gammas, betas):
    ...         q.rzz(gamma)
    ...         q.rx(beta)
    >>> path = torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]])
    >>> GraphCircuit(qaoa, "ZZ")([-torch.pi / 3], [torch.pi / 4], edge_index=path)
    tensor([-0.6495, -0.6495, -0.6495, -0.6495])
    """

    _fixed = ("measure",)
    _in_qiskit_order = True
    _name, _is_built_in = "the graph layer", False
    measure: Any
    trotter_steps: int | None = None
    precision = PRECISION

    def __init__(
        self,
        circuit: Callable[..., Any],
        measure: str | list[str] | tuple[str, ...] = "Z",
        backend: Backend | None = None,
        *,
        light_cone: bool | None = None,
        trotter_steps: int | None = None,
        precision: float = PRECISION,
        diff_method: str = "auto",
        engine: str = "fused",
        shots: int | None = None,
        noise: Noise | dict[str, float] | str | None = None,
        seed: int | None = None,
    ) -> None:
        if isinstance(circuit, type) or not callable(circuit):
            raise TypeError(
                f"circuit is a {type(circuit).__name__}; pass a function circuit(q, *inputs), or "
                "an instance of a module with such a forward."
            )
        super().__init__(circuit, diff_method)
        self._observables = _observables_in(measure)
        self._gives_tuple = not isinstance(measure, str)
        self._fix(measure=measure)
        self.light_cone, self.trotter_steps, self.precision = light_cone, trotter_steps, precision
        self._attach(backend, seed, engine=engine, shots=shots, noise=noise)
        self._check_settings()
        if trotter_steps is not None and precision != PRECISION:
            warn_unused("precision", "together with trotter_steps. Pass only one of them")

    @torch.compiler.disable
    def forward(
        self,
        *inputs: Any,
        edge_index: Any = None,
        batch: Tensor | None = None,
        num_nodes: int | None = None,
        num_graphs: int | None = None,
        measured_pairs: Any = None,
        **keywords: Any,
    ) -> Any:
        """Run the circuit on one graph or a batch of graphs, and return what ``measure`` asks for.

        Args:
            *inputs: The circuit's arguments after ``q``.
            edge_index: The edges ``[2, E]``, which must be passed by name. A pair of nodes gets one
                gate, however often and in whichever directions the pair is listed. That gate takes
                the mean of the listed angles. A self-loop gets no gate, and its expectation value
                is 1.
            batch: The graph number of each node, ``[N]``, as in PyG.
            num_nodes: The number of nodes. Pass it if ``batch`` is None and the last node may have
                no edge.
            num_graphs: The number of graphs. Pass it if the last graph may have no node.
            measured_pairs: Pairs of nodes ``[2, P]``, each within one graph. ``"XX"``, ``"YY"`` and
                ``"ZZ"`` are then measured on these in place of the edges, and give ``[P]``.
            **keywords: The circuit's keyword arguments.
        """
        self._check_settings()
        graph = edge_index, measured_pairs, batch, num_nodes, num_graphs
        with full_precision() as was_autocast:
            if self._is_finding_angles:
                with ParameterWatch() as watch:
                    call = self._with_shots(self._traced(inputs, keywords, *graph))
                self._found_angles |= watch.found
                answer = call.request.blank_answer() + 0.5
            else:
                call = self._with_shots(self._traced(inputs, keywords, *graph, upcast=was_autocast))
                with torch.no_grad() if call.request.shots else nullcontext():
                    answer = run_on_graphs(self.backend, call.request)
            outputs = _outputs(call, answer)
        outputs = [each if was_autocast else in_half_if_given(each, inputs) for each in outputs]
        return tuple(outputs) if self._gives_tuple else outputs[0]

    def to_qiskit(
        self,
        *inputs: Any,
        circuit: int = 0,
        node: int | None = None,
        decompose: bool = False,
        work_qubits: bool = False,
        **keywords: Any,
    ) -> QuantumCircuit:
        """Return the gates of a call as a Qiskit circuit, in which qubit i is node i.

        Each evolution becomes a product formula. The circuit's ``metadata`` then has the
        :meth:`evolution_error` under that name.

        Args:
            *inputs: The inputs of a call to the layer.
            circuit: Which circuit to return, if the angles have a second dimension.
            node: If given, only this node's light cone is returned, and the node is its qubit 0.
            decompose: Whether to rewrite gates on three or more qubits as one-qubit gates and
                CNOTs.
            work_qubits: Whether to add work qubits where they reduce the number of gates.
            **keywords: The keyword arguments of that call, including ``edge_index``.
        """
        traced = self._request(inputs, keywords)
        request, error = as_gates(traced)
        exported = graph_program(request, circuit, node).with_work(work_qubits).to_qiskit(decompose)
        if traced.circuit.evolves:
            exported.metadata["evolution_error"] = error
        return exported

    @torch.no_grad()
    def evolution_error(self, *inputs: Any, **keywords: Any) -> float:
        """Return a bound on the error that the product formulas of a call leave in a graph's state.

        It bounds the distance between the state after the gates and the state after the true
        evolutions, for every graph and circuit. The arguments are those of the call.
        """
        request = self._request(inputs, keywords)
        return product_formula(request.circuit, self.trotter_steps, self.precision).error

    def to_torchquantum(self, *inputs: Any, circuit: int = 0, **keywords: Any) -> tq.QuantumModule:
        """Return the gates of a call as a module that applies them to a ``tq.QuantumDevice``.

        The arguments are as in :meth:`to_qiskit`. Node 0 is the device's last wire. The angles stay
        in the autograd graph of this call, so build a new module for each forward pass.
        """
        return FixedProgram(self._program(inputs, keywords, circuit, None))

    def resources(
        self, *inputs: Any, node: int | None = None, work_qubits: bool = False, **keywords: Any
    ) -> Resources:
        """Return the qubits, gate counts and depth of the circuit that :meth:`to_qiskit` gives."""
        return self._program(inputs, keywords, 0, node).with_work(work_qubits).resources()

    def draw(
        self, *inputs: Any, circuit: int = 0, node: int | None = None, **keywords: Any
    ) -> Figure:
        """Return a Matplotlib figure of :meth:`to_qiskit`. Past 600 gates, each stage is a box."""
        return drawing_of(self._program(inputs, keywords, circuit, node), in_qiskit_order=True)

    def cost(self, data: Any, options: CostOptions) -> CostReport:
        """Return the cost of one forward pass, which ``qgnn.costs.estimate`` reports.

        Args:
            data: A tuple of the circuit's inputs followed by the graph, or a dict of the call's
                keyword arguments. It can also be a PyG ``Data``, whose attributes then fill the
                circuit's arguments of the same names.
            options: The precision and the other options that ``estimate`` was given.
        """
        if isinstance(data, dict):
            return call_cost(self, (), data, options)
        *inputs, graph = data if isinstance(data, tuple) else (data,)
        if isinstance(graph, Tensor) and not graph.is_floating_point() and len(graph) == 2:
            return call_cost(self, inputs, {"edge_index": graph}, options)
        graph, function = as_data(graph), getattr(self.circuit, "forward", self.circuit)
        names = list(inspect.signature(function).parameters)[1 + len(inputs) :]
        keywords = {name: graph[name] for name in (*names, "edge_index", "batch") if name in graph}
        sizes = {"num_nodes": graph.num_nodes, "num_graphs": getattr(graph, "num_graphs", None)}
        return call_cost(self, inputs, keywords | sizes, options)

    def circuit_figures(self, args: tuple, kwargs: dict[str, Any], final: bool) -> dict[str, float]:
        """Return numbers for TensorBoard about the call ``layer(*args, **kwargs)``.

        ``output_spread`` is the outputs' standard deviation over the nodes, edges or graphs.
        """
        outputs = self(*args, **kwargs)
        if self._observables == (SAMPLES,):
            outputs = outputs.float().mean(0)
        parts = outputs if self._gives_tuple else [outputs]
        spreads = [float(part.std(0).mean()) for part in parts if len(part) > 1]
        return {"output_spread": sum(spreads) / len(spreads)} if spreads else {}

    def extra_repr(self) -> str:
        return self._after_name(f"measure={self.measure!r}")

    def _check_settings(self) -> None:
        check_diff_method(self.backend, self.diff_method)
        check_optional_count("trotter_steps", self.trotter_steps)
        check_range("precision", self.precision, 1e-9, 1)
        if self.light_cone not in (None, False, True):
            raise ValueError(f"light_cone is {self.light_cone!r}; pass True, False or None.")
        if self.light_cone and self._observables in ((ONES,), (SAMPLES,)):
            raise ValueError(
                f"measure={self.measure!r} measures all nodes of a graph in each shot, so it "
                "cannot use light cones. Leave light_cone unset."
            )

    def _with_shots(self, call: _Call) -> _Call:
        if self._observables != (SAMPLES,):
            return call
        return call._replace(request=replace(call.request, shots=self._shots_to_sample()))

    def _program(
        self, inputs: tuple, keywords: dict[str, Any], circuit: int = 0, node: int | None = None
    ) -> Program:
        return graph_program(as_gates(self._request(inputs, keywords))[0], circuit, node)

    def _request(self, inputs: tuple, keywords: dict[str, Any]) -> GraphRequest:
        self._check_settings()
        names = "edge_index", "measured_pairs", "batch", "num_nodes", "num_graphs"
        graph = [keywords.pop(name, None) for name in names]
        return self._traced(inputs, keywords, *graph).request

    def _traced(
        self,
        inputs: tuple,
        keywords: dict[str, Any],
        edge_index: Any,
        pairs: Any,
        *sizes: Any,
        upcast: bool = False,
    ) -> _Call:
        if edge_index is None:
            raise TypeError("The graph is missing. Pass it by name: layer(..., edge_index=...).")
        topology, edges = checked_graph(edge_index, *sizes)
        if pairs is not None:
            topology = with_pairs(topology, pairs, self._observables)
        qubits = NodeQubits(topology, edges)
        args = [plain_input(value, upcast) for value in inputs]
        named = {name: plain_input(value, upcast) for name, value in keywords.items()}
        with writing():
            self.circuit(qubits, *args, **named)
        tensors = [value for value in (*args, *named.values()) if isinstance(value, Tensor)]
        gates, has_circuits, dtype = gates_of(qubits._written, topology, tensors, edges.device)
        settings = self.light_cone, self.diff_method, self._is_built_in
        formula: dict[str, Any] = {"trotter_steps": self.trotter_steps, "precision": self.precision}
        request = GraphRequest(self._name, gates, self._observables, *settings, **formula)
        return _Call(request, has_circuits, dtype)


def _observables_in(measure: Any) -> tuple[str, ...]:
    if not isinstance(measure, list | tuple):
        check_choice("measure", measure, (*_OBSERVABLES, ONES, SAMPLES))
        return (measure,)
    for observable in measure:
        check_choice("An entry of measure", observable, _OBSERVABLES)
    if not measure or len(set(measure)) < len(measure):
        raise ValueError(f"measure is {measure!r}. List at least one observable, without repeats.")
    return tuple(measure)


def _outputs(call: _Call, answer: Tensor) -> list[Tensor]:
    request, topology = call.request, call.request.circuit.topology
    answer = (answer if call.has_circuits else answer.squeeze(1)).to(call.dtype)
    if request.shots is not None:
        return [answer.detach().unflatten(0, (request.shots, topology.n_nodes)).long()]
    if request.counts_ones:
        return [nonnegative(answer).unflatten(0, (topology.n_graphs, request.n_counts))]
    outputs = []
    for observable, values in zip(request.observables, answer.split(request.sizes), strict=True):
        if len(observable) == 2:
            columns = torch.from_numpy((topology.pairs or topology).edge_of_column)
            self_loop = values.new_ones(1, *values.shape[1:])
            values = torch.cat([values, self_loop]).index_select(0, columns.to(values.device))
        outputs.append(values)
    return outputs
