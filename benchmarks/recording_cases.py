"""The workloads and backends of recording.py. They use only public names, so releases run them."""

import hashlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import torch
import torchquantum as tq
from torch import Tensor
from torch_geometric.data import Data

from qgnn import nn
from qgnn.backends import Backend, MeasuredCircuit, QiskitBackend, Request, Simulator
from qgnn.circuits import RingAnsatz
from qgnn.costs import estimate
from qgnn.sim import Noise

Results = dict[str, Any]
SHOTS, SEED = 200, 7
READOUT, GATE_NOISE = Noise(readout=0.02), Noise(0.01, 0.02, 0.03)


def distribution(circuit: MeasuredCircuit) -> np.ndarray:
    state = np.zeros([2] * circuit.n_wires, complex)
    state.flat[0] = 1
    for gate in circuit.operations:
        wires = [*gate.controls, *gate.targets]
        others = [wire for wire in range(circuit.n_wires) if wire not in wires]
        part = state.transpose(wires + others)[(1,) * len(gate.controls)]
        part[...] = (gate.matrix @ part.reshape(len(gate.matrix), -1)).reshape(part.shape)
    count = len(circuit.measured)
    return np.moveaxis(abs(state) ** 2, circuit.measured, range(count)).reshape(2**count, -1).sum(1)


class Logging:
    """Keeps the name and size of each request that reaches ``execute``."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.received: list[Any] = []

    def log(self, request: Request) -> None:
        self.received.append([request.name, request.n_circuits, request.n_wires])


class UserBackend(Logging, Backend):
    max_wires = 10

    def execute(self, request: Request) -> Tensor:
        return request.from_probabilities(map(distribution, self.circuits(request)))

    def circuits(self, request: Request) -> list[MeasuredCircuit]:
        self.log(request)
        circuits, digest = list(request.circuits()), hashlib.sha256()
        for circuit in circuits:
            gates = [(g.name, g.targets, g.controls, g.angle) for g in circuit.operations]
            digest.update(repr((gates, circuit.measured, circuit.shots, circuit.seed)).encode())
        self.received[-1].append(digest.hexdigest()[:16])
        return circuits


class UserSampler(UserBackend):
    def execute(self, request: Request) -> Tensor:
        return request.from_counts(map(self.counts, self.circuits(request)))

    def counts(self, circuit: MeasuredCircuit) -> dict[int, int]:
        probabilities, random = distribution(circuit), np.random.default_rng(circuit.seed)
        counts = random.multinomial(circuit.shots, probabilities / probabilities.sum())
        return {outcome: int(count) for outcome, count in enumerate(counts) if count}


class TakingShortcuts(UserBackend):
    takes_shortcuts = True


class PassingOn(Logging, Backend):
    def execute(self, request: Request) -> Tensor:
        self.log(request)
        return Simulator(noise=READOUT if self.shots else None).execute(request)


class Overriding(Logging, Simulator):
    def execute(self, request: Request) -> Tensor:
        self.log(request)
        return super().execute(request)


class OverridingWithShortcuts(Overriding):
    takes_shortcuts = True


SAMPLED: dict[str, Any] = {"shots": SHOTS, "seed": SEED}
PROPAGATION = "belief-propagation"
BACKENDS: dict[str, Callable[[], Backend]] = {
    "exact": Simulator,
    "shots": partial(Simulator, **SAMPLED),
    "unseeded": partial(Simulator, shots=SHOTS),
    "readout": partial(Simulator, noise=READOUT),
    "noise": partial(Simulator, noise=GATE_NOISE),
    "noise-shots": partial(Simulator, noise=GATE_NOISE, **SAMPLED),
    "torchquantum": partial(Simulator, "torchquantum"),
    "torchquantum-shots": partial(Simulator, "torchquantum", **SAMPLED),
    "propagation": partial(Simulator, PROPAGATION),
    "propagation-shots": partial(Simulator, PROPAGATION, **SAMPLED),
    "propagation-noise": partial(Simulator, PROPAGATION, noise=GATE_NOISE),
    "propagation-noise-shots": partial(Simulator, PROPAGATION, noise=GATE_NOISE, **SAMPLED),
    "user": UserBackend,
    "user-shots": partial(UserBackend, **SAMPLED),
    "user-counts": partial(UserSampler, **SAMPLED),
    "shortcuts": TakingShortcuts,
    "shortcuts-shots": partial(TakingShortcuts, **SAMPLED),
    "passing": PassingOn,
    "passing-shots": partial(PassingOn, **SAMPLED),
    "subclass": Overriding,
    "subclass-shortcuts": OverridingWithShortcuts,
    "subclass-propagation": partial(Overriding, engine=PROPAGATION),
}
DEVICES: dict[str, Callable[..., Backend]] = {
    "aer": partial(QiskitBackend, "aer", **SAMPLED),
    "aer-small-jobs": partial(QiskitBackend, "aer", job_runs=4 * SHOTS, **SAMPLED),
    "aer-budget": partial(QiskitBackend, "aer", budget=8 * SHOTS, **SAMPLED),
    "fake": partial(QiskitBackend, "fake_manila", **SAMPLED),
    "fake-mitigated": partial(QiskitBackend, "fake_manila", mitigate_readout=True, **SAMPLED),
    "fake-zne": partial(QiskitBackend, "fake_manila", zne=True, **SAMPLED),
}


class Work(NamedTuple):
    """``run`` is the forward pass, and ``leaves`` are the tensors whose gradients are recorded."""

    run: Callable[[], Results]
    leaves: dict[str, Tensor]


def edges_of(graph: nx.Graph) -> Tensor:
    return torch.tensor(list(graph.to_directed().edges)).T


def features(*shape: int) -> Tensor:
    return (torch.rand(shape) + 0.2).requires_grad_()


PAW = nx.Graph([(0, 1), (1, 2), (2, 0), (2, 3)])
PAIRS = nx.Graph([(0, 1), (2, 3), (1, 2, {"weight": 0.1})])
UNEVEN_PAIR = nx.DiGraph([(0, 1), (1, 0, {"weight": 2})])
EDGES, PAIR = edges_of(PAW), edges_of(nx.path_graph(2))
POINTS = torch.tensor([[0, 0], [1, 0.3], [2.1, 0.1], [3.3, 0.8]]).double()


def called(module: torch.nn.Module, *inputs: Any, **keywords: Any) -> Work:
    def run() -> Results:
        output = module(*inputs, **keywords)
        outputs = output if isinstance(output, tuple) else (output,)
        return {f"output {index}": each for index, each in enumerate(outputs)}

    trained = {f"input {i}": x for i, x in enumerate(inputs) if getattr(x, "requires_grad", False)}
    return Work(run, dict(module.named_parameters()) | trained)


def uploading(qdev: Any, x: Tensor, weights: Tensor) -> None:
    qdev.ry(0, params=x[:, 0])
    qdev.h(1)
    qdev.crx([0, 1], params=x[:, 1])
    qdev.rzz([0, 1], params=weights[0])
    qdev.rx(0, params=weights[1])


def from_amplitudes(qdev: Any, x: Tensor, weights: Tensor) -> None:
    tq.AmplitudeEncoder()(qdev, x)
    qdev.ry(0, params=weights[0])
    qdev.cnot([0, 1])
    qdev.rx(1, params=weights[1])


def with_trained_matrix(qdev: Any, x: Tensor, weights: Tensor) -> None:
    qdev.ry(0, params=x[:, 0])
    generator = torch.stack([weights, weights.flip(0) * torch.tensor([1, -1])])
    qdev.qubitunitary(0, params=torch.matrix_exp(1j * generator))
    qdev.cnot([0, 1])


def wide_chain(qdev: Any, x: Tensor, weights: Tensor) -> None:
    for wire in range(16):
        qdev.ry(wire, params=x[:, 0] if wire % 2 else weights[0])
    for wire in range(15):
        qdev.cz([wire, wire + 1])
    qdev.rx(0, params=weights[1])


def circuit_layer(
    circuit: Any, measure: Any, n_wires: int = 2, shape: tuple[int, int] = (2, 2), **settings: Any
) -> Work:
    layer = nn.CircuitLayer(circuit, n_wires, measure, **settings)
    return called(layer, features(*shape), features(2))


def circuit_in_double(**settings: Any) -> Work:
    layer = nn.CircuitLayer(uploading, 2, "Y", **settings)
    return called(layer, *(features(*s).detach().double().requires_grad_() for s in ([2, 2], [2])))


def ansatz_probabilities(backend: Backend, **settings: Any) -> Work:
    ansatz, x = RingAnsatz(2, 1), features(2, 3)
    run = partial(backend.probabilities, ansatz, x, [1], **settings)
    return Work(lambda: {"output": run()}, dict(ansatz.named_parameters()) | {"x": x})


def circuit_probabilities(backend: Backend, **settings: Any) -> Work:
    x, weights = features(2, 2), features(2)
    run = partial(backend.probabilities, uploading, (x, weights), **settings)
    return Work(lambda: {"output": run()}, {"x": x, "weights": weights})


def on_nodes(q: Any, x: Tensor, weights: Tensor) -> None:
    q.ry(x)
    for coupling in weights:
        q.rzz(coupling)
        q.rx(0.4)


def graph_circuit(measure: Any, layers: int, graph: nx.Graph = PAW, **settings: Any) -> Work:
    layer = nn.GraphCircuit(on_nodes, measure, **settings)
    return called(
        layer, features(len(graph)).detach(), features(layers), edge_index=edges_of(graph)
    )


def graph_network(**settings: Any) -> Work:
    network = nn.GraphCircuitNet(2, 2, 1, 1, circuits=1, hidden_channels=3, **settings)
    return called(network, features(2, 2), PAIR, torch.ones(2, 1))


def equivariant(layers: int, **settings: Any) -> Work:
    module = nn.EquivariantCircuit(2, 2, layers, circuits=1, **settings)
    return called(module, features(3, 2), edges_of(nx.path_graph(3)))


def convolution(channels: int = 3, trains_input: bool = False, **settings: Any) -> Work:
    x = features(2, channels).requires_grad_(trains_input)
    return called(nn.QGCLConv(channels, 2, 1, **settings), x, PAIR, torch.tensor([0.6, 0.6]))


class ReadingItsState(tq.QuantumModule):
    """An ansatz that is no fixed sequence of gates, so TorchQuantum must run it."""

    n_wires = 2

    def __init__(self) -> None:
        super().__init__()
        self.angle = torch.nn.Parameter(torch.tensor([0.4]))

    def forward(self, qdev: Any) -> None:
        qdev.ry(1, params=self.angle)
        qdev.set_states(qdev.get_states_1d().flip(1))


def convolution_with_module(**settings: Any) -> Work:
    return convolution(ansatz=ReadingItsState(), **settings)


def stack(layers: Any, **settings: Any) -> Work:
    model = nn.QGCN(2, 2, 2, layers, dropout=0.0, blocks=1, **settings)
    return called(model, features(2, 2).detach(), PAIR)


def walk(**settings: Any) -> Work:
    module = nn.QuantumWalk(times=[0.6], train_times=True, trotter_steps=1, **settings)
    return called(module, nx.path_graph(3))


def classifier(**settings: Any) -> Work:
    embedding = nn.VariationalEigenmap(PAIRS, 1, seed=SEED).fit(2, restarts=1)
    return called(nn.QuantumClassifier(embedding, 2, 1, **settings))


def solver_loss(kind: Any, *args: Any, **settings: Any) -> Work:
    solver = kind(*args, seed=SEED, **settings)
    return Work(lambda: {"loss": solver.loss()}, dict(solver.named_parameters()))


def solver_fit(kind: Any, *args: Any, **settings: Any) -> Work:
    solver = kind(*args, seed=SEED, **settings)

    def run() -> Results:
        solver.fit(1, restarts=1)
        names = "eigenvalues", "eigenvalue_errors", "converged", "usage"
        with torch.no_grad():
            results = {"vectors": solver()} | {name: getattr(solver, name) for name in names}
        return results | {name: each.detach() for name, each in solver.named_parameters()}

    return Work(run, {})


def clustering(**settings: Any) -> Work:
    sizes: dict[str, Any] = {"phase_qubits": 2, "counting_qubits": 2, "restarts": 1}
    module = nn.QSC(threshold=0.5, trotter_steps=1, seed=SEED, **sizes, **settings)
    return Work(lambda: {"result": module.run(nx.path_graph(2))}, {})


def embedding(**settings: Any) -> Work:
    module = nn.QLLE(1, 2, clock_qubits=2, reg=0.5, seed=SEED, **settings)
    return Work(lambda: {"result": module.run(POINTS)}, {})


def propagation_error(**settings: Any) -> Work:
    layer, inputs = nn.GraphCircuit(on_nodes, ["Z", "XX"], **settings), (features(4), features(2))
    return Work(lambda: {"error": nn.propagation_error(layer, *inputs, edge_index=EDGES)}, {})


def costs(backend: Backend) -> Work:
    graph = Data(features(4, 2).detach(), EDGES)
    jobs = {
        "circuit": (nn.CircuitLayer(uploading, 2, backend=backend), (graph.x, features(2))),
        "convolution": (nn.QGCLConv(2, 2, 1, backend=backend), graph),
        "equivariant": (nn.EquivariantCircuit(2, 2, 1, circuits=1, backend=backend), graph),
        "eigenmap": (nn.VariationalEigenmap(PAIRS, 1, seed=SEED, backend=backend), None),
    }
    return Work(lambda: {name: estimate(*job, work_qubits=False) for name, job in jobs.items()}, {})


def standard_errors(backend: QiskitBackend) -> Work:
    layer, inputs = nn.CircuitLayer(uploading, 2, backend=backend), (features(2, 2), features(2))

    @torch.no_grad()
    def run() -> Results:
        return {"values and errors": backend.with_errors(lambda: layer(*inputs))}

    return Work(run, {})


OBSERVABLES = ["X0 Y1", {"Z0": 0.5, "Z1": -1.0}]
ONE_CIRCUIT = [{"readout": "amplitude", "reference": 0.0}, {"readout": "probability"}]
# Each of these takes a backend and a diff_method.
LAYERS: dict[str, Callable[..., Work]] = {
    "circuit": partial(circuit_layer, uploading, OBSERVABLES),
    "circuit-double": circuit_in_double,
    "circuit-probabilities": partial(circuit_layer, uploading, "probabilities"),
    "circuit-amplitudes": partial(circuit_layer, from_amplitudes, "Z", shape=(2, 3)),
    "circuit-matrix": partial(circuit_layer, with_trained_matrix, "Z"),
    "circuit-wide": partial(circuit_layer, wide_chain, "Z", 16, (1, 1)),
    "probabilities-ansatz": ansatz_probabilities,
    "probabilities-circuit": circuit_probabilities,
    "graph-whole": partial(graph_circuit, ["Z", "XX"], 2, nx.cycle_graph(3), light_cone=False),
    "graph-cones": partial(graph_circuit, ["Z", "ZZ"], 2, nx.path_graph(4), light_cone=True),
    "graph-closed-form": partial(graph_circuit, "Z", 1, light_cone=True),
    "graph-ones": partial(graph_circuit, "ones", 1),
    "graph-wide": partial(graph_circuit, "Z", 1, nx.path_graph(16), light_cone=False),
    "graph-large": partial(graph_circuit, "Z", 1, nx.cycle_graph(13)),
    "graph-network": graph_network,
    "equivariant": partial(equivariant, 2),
    "equivariant-cones": partial(equivariant, 1, light_cone=True),
    "equivariant-graph": partial(equivariant, 1, readout="graph"),
    "convolution": convolution,
    "convolution-input": partial(convolution, 2, True, readout="probability"),
    "convolution-per-node": partial(convolution, 3, True, per_node=True),
    "convolution-full-register": partial(convolution, full_register=True),
    "convolution-filters": partial(
        convolution, 2, powers=[[1, 0.2], [0.7, -0.2]], train_powers=True
    ),
    "convolution-wide": partial(convolution, 64, per_node=True),
    "convolution-module": convolution_with_module,
    "qgcn": partial(stack, ["classical", "quantum"]),
    "qgcn-one-circuit": partial(stack, ONE_CIRCUIT),
    "walk": walk,
    "walk-one-particle": partial(walk, particles=1),
    "classifier": classifier,
}
# These take only a backend.
ALGORITHMS: dict[str, Callable[..., Work]] = {
    "eigenmap-loss": partial(solver_loss, nn.VariationalEigenmap, PAIRS, 1),
    "eigenmap-fit": partial(solver_fit, nn.VariationalEigenmap, PAIRS, 1),
    "eigenmap-ring-loss": partial(
        solver_loss, nn.VariationalEigenmap, PAW, 1, ansatz="ring", layers=1
    ),
    "vqe-loss": partial(solver_loss, nn.GraphVQE, PAW, 1, "largest"),
    "vqe-fit": partial(solver_fit, nn.GraphVQE, nx.path_graph(2), 1),
    "vqe-directed-loss": partial(solver_loss, nn.GraphVQE, nx.cycle_graph(3, nx.DiGraph), 1),
    "vqe-directed-fit": partial(solver_fit, nn.GraphVQE, UNEVEN_PAIR, 1),
    "vqlle-fit": partial(solver_fit, nn.VQLLE, POINTS, 1, 2, reg=0.1),
    "qsc": clustering,
    "qlle": embedding,
    "propagation-error": propagation_error,
    "costs": costs,
}
METHODS = "auto", "backprop", "adjoint", "parameter-shift", "spsa"
# Each of these differs little from another backend, which is recorded with every method.
VARIANTS = {
    "unseeded",
    "torchquantum-shots",
    "propagation-noise",
    "propagation-noise-shots",
    "user-counts",
    "shortcuts-shots",
    "passing-shots",
    "subclass-propagation",
}


class Case(NamedTuple):
    name: str
    backend: Callable[[Path], Backend]
    build: Callable[[Backend], Work]


def case_of(workload: str, backend: str, method: str) -> Case:
    def make_backend(journal: Path) -> Backend:
        return DEVICES[backend](journal=journal) if backend in DEVICES else BACKENDS[backend]()

    def build(given: Backend) -> Work:
        if workload in LAYERS:
            return LAYERS[workload](backend=given, diff_method=method)
        return (ALGORITHMS | {"errors": standard_errors})[workload](backend=given)

    return Case(f"{workload}/{backend}/{method}", make_backend, build)


def cases() -> Iterator[Case]:
    """Yield each workload on each backend. Devices are slow, and get fewer cases."""
    for workload in LAYERS | ALGORITHMS:
        for backend in BACKENDS:
            methods = ("auto", "spsa") if backend in VARIANTS else METHODS
            for method in methods if workload in LAYERS else ["auto"]:
                yield case_of(workload, backend, method)
        yield case_of(workload, "aer", "auto")
    for workload in "circuit", "convolution-per-node", "graph-closed-form":
        for method in METHODS[1:]:
            yield case_of(workload, "aer", method)
        for backend in DEVICES:
            if backend != "aer":
                yield case_of(workload, backend, "auto")
    for backend in "aer", "fake-zne":
        yield case_of("errors", backend, "auto")
