"""A user's circuit with one qubit for each node, as a torch layer."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torchquantum as tq
from matplotlib.figure import Figure
from qiskit import QuantumCircuit
from torch import Tensor

from qgnn._support.checks import check_choice
from qgnn.backends import Backend
from qgnn.backends._graph.request import ONES, GraphRequest
from qgnn.backends._graph.run import run_on_graphs
from qgnn.backends._traced import full_precision, plain_input
from qgnn.circuits import Resources
from qgnn.circuits._program import Program
from qgnn.costs import CostOptions, CostReport
from qgnn.costs._forward import call_cost
from qgnn.nn._circuit.angles import ParameterWatch
from qgnn.nn._circuit.base import UserCircuit, in_half_if_given
from qgnn.nn._circuit.traced import drawing_of
from qgnn.nn._graph.angles import gates_of
from qgnn.nn._graph.export import FixedProgram, program_of
from qgnn.nn._graph.graph import checked_graph
from qgnn.nn._graph.qubits import NodeQubits
from qgnn.nn._inputs import as_data
from qgnn.sim import Noise
from qgnn.sim._outcomes import nonnegative

_OBSERVABLES = "X", "Y", "Z", "XX", "YY", "ZZ"


class _Call(NamedTuple):
    """``has_circuits`` says that the outputs get a last dimension, and ``dtype`` is theirs."""

    request: GraphRequest
    has_circuits: bool
    dtype: torch.dtype


class GraphCircuit(UserCircuit):
    """Runs a circuit with one qubit for each node, from all qubits at zero, and measures it.

    ``layer(*inputs, edge_index=...)`` calls ``circuit(q, *inputs)``, where ``q`` is a
    :class:`NodeQubits`. The result is exact unless the backend says otherwise, and differentiable
    in the angles. If any angle has a second dimension, the result ends in that dimension too.

    Args:
        circuit: A function or a ``torch.nn.Module`` that applies gates to ``q``.
        measure: ``"X"``, ``"Y"`` or ``"Z"`` gives each node's expectation value ``[N]``. ``"XX"``,
            ``"YY"`` or ``"ZZ"`` gives each edge's, ``[E]`` along ``edge_index``. A list of those
            gives a tuple. ``"ones"`` gives each graph's probability of measuring 0, 1, 2, ...
            ones, ``[graphs, nodes of the largest + 1]``.
        backend: What runs the circuits. ``Simulator("belief-propagation")`` approximates them on
            graphs of any size. By default it is a simulator with the last four arguments.
        light_cone: Whether each output is a circuit of its own, on the nodes that can affect it.
            None does so for a graph of over 12 nodes if that is less to simulate, unless the graph
            suits the device.
        diff_method: As in :class:`CircuitLayer`.
        engine, shots, noise, seed: As in :class:`~qgnn.backends.Simulator`.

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

    def __init__(
        self,
        circuit: Callable[..., Any],
        measure: str | list[str] | tuple[str, ...] = "Z",
        backend: Backend | None = None,
        *,
        light_cone: bool | None = None,
        diff_method: str = "auto",
        engine: str = "fused",
        shots: int | None = None,
        noise: Noise | dict[str, float] | None = None,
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
        self.light_cone = light_cone
        self._attach(backend, seed, engine=engine, shots=shots, noise=noise)
        self._check_settings()

    @torch.compiler.disable
    def forward(
        self,
        *inputs: Any,
        edge_index: Any = None,
        batch: Tensor | None = None,
        num_nodes: int | None = None,
        num_graphs: int | None = None,
        **keywords: Any,
    ) -> Any:
        """Run the circuit on one graph or a batch of them.

        Args:
            inputs, keywords: The circuit's arguments.
            edge_index: ``[2, E]``. Two nodes share one edge, in whichever directions and however
                often it is listed, and its angle is the mean of those listings. A self-loop gets
                no gate, and has the expectation value 1.
            batch: Each node's graph, as in PyG.
            num_nodes: Needed without ``batch``, if the last node has no edge.
            num_graphs: Needed if the last graph has no node.
        """
        self._check_settings()
        graph = edge_index, batch, num_nodes, num_graphs
        with full_precision() as was_autocast:
            if self._is_rehearsing:
                with ParameterWatch() as watch:
                    call = self._traced(inputs, keywords, *graph)
                self._found_angles |= watch.found
                answer = call.request.blank_answer() + 0.5
            else:
                call = self._traced(inputs, keywords, *graph, upcast=was_autocast)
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
        """Return one of the circuits of such a call, in which qubit i is node i.

        With ``node``, it is that node's light cone, whose qubit 0 is to be measured.
        """
        program = self._program(inputs, keywords, circuit, node)
        return program.with_work(work_qubits).to_qiskit(decompose)

    def to_torchquantum(self, *inputs: Any, circuit: int = 0, **keywords: Any) -> tq.QuantumModule:
        """Return the same for one pass of a ``tq.QuantumDevice``, where node 0 is the last wire."""
        return FixedProgram(self._program(inputs, keywords, circuit, None))

    def resources(
        self, *inputs: Any, node: int | None = None, work_qubits: bool = False, **keywords: Any
    ) -> Resources:
        """Count the circuit of :meth:`to_qiskit`."""
        return self._program(inputs, keywords, 0, node).with_work(work_qubits).resources()

    def draw(
        self, *inputs: Any, circuit: int = 0, node: int | None = None, **keywords: Any
    ) -> Figure:
        """Draw the gates of :meth:`to_qiskit`, or for a large circuit its stages as boxes."""
        return drawing_of(self._program(inputs, keywords, circuit, node), in_qiskit_order=True)

    def cost(self, data: Any, options: CostOptions) -> CostReport:
        """Return the cost of one call, for ``estimate``.

        ``data`` is a tuple of the circuit's inputs followed by the graph, or a dict of the call's
        keywords. A PyG ``Data`` alone gives the circuit its attributes of the same names.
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
        """Return how much the outputs vary between nodes, edges or graphs."""
        outputs = self(*args, **kwargs)
        parts = outputs if self._gives_tuple else [outputs]
        spreads = [float(part.std(0).mean()) for part in parts if len(part) > 1]
        return {"output_spread": sum(spreads) / len(spreads)} if spreads else {}

    def extra_repr(self) -> str:
        name = getattr(self.circuit, "__name__", "")
        return f"{name}{', ' * bool(name)}measure={self.measure!r}"

    def _check_settings(self) -> None:
        self.backend._check_diff_method(self.diff_method)
        if self.light_cone not in (None, False, True):
            raise ValueError(f"light_cone is {self.light_cone!r}; pass True, False or None.")
        if self.light_cone and self._observables == (ONES,):
            raise ValueError("measure='ones' reads all nodes in one shot. Leave light_cone unset.")

    def _program(
        self, inputs: tuple, keywords: dict[str, Any], circuit: int = 0, node: int | None = None
    ) -> Program:
        names = "edge_index", "batch", "num_nodes", "num_graphs"
        graph = [keywords.pop(name, None) for name in names]
        return program_of(self._traced(inputs, keywords, *graph).request, circuit, node)

    def _traced(
        self,
        inputs: tuple,
        keywords: dict[str, Any],
        edge_index: Any,
        *sizes: Any,
        upcast: bool = False,
    ) -> _Call:
        if edge_index is None:
            raise TypeError("The graph is missing. Pass it by name: layer(..., edge_index=...).")
        topology, edges = checked_graph(edge_index, *sizes)
        qubits = NodeQubits(topology, edges)
        args = [plain_input(value, upcast) for value in inputs]
        named = {name: plain_input(value, upcast) for name, value in keywords.items()}
        self.circuit(qubits, *args, **named)
        tensors = [value for value in (*args, *named.values()) if isinstance(value, Tensor)]
        gates, has_circuits, dtype = gates_of(qubits._written, topology, tensors, edges.device)
        settings = self.light_cone, self.diff_method, self._is_built_in
        return _Call(
            GraphRequest(self._name, gates, self._observables, *settings), has_circuits, dtype
        )


def _observables_in(measure: Any) -> tuple[str, ...]:
    if not isinstance(measure, list | tuple):
        check_choice("measure", measure, (*_OBSERVABLES, ONES))
        return (measure,)
    for observable in measure:
        check_choice("An entry of measure", observable, _OBSERVABLES)
    if not measure or len(set(measure)) < len(measure):
        raise ValueError(f"measure is {measure!r}. List at least one observable, and each once.")
    return tuple(measure)


def _outputs(call: _Call, answer: Tensor) -> list[Tensor]:
    request, topology = call.request, call.request.circuit.topology
    # An angle that no output depends on still gets a gradient, without which DDP would wait.
    answer = answer + request.circuit.table[:0].sum()
    answer = (answer if call.has_circuits else answer.squeeze(1)).to(call.dtype)
    if request.counts_ones:
        return [nonnegative(answer).unflatten(0, (topology.n_graphs, request.n_counts))]
    outputs = []
    for observable, values in zip(request.observables, answer.split(request.sizes), strict=True):
        if len(observable) == 2:
            columns = torch.from_numpy(topology.edge_of_column).to(values.device)
            values = torch.cat([values, values.new_ones(1, *values.shape[1:])]).index_select(
                0, columns
            )
        outputs.append(values)
    return outputs
