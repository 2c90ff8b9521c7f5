"""Random circuits with one qubit for each node, and the same gates written by hand in Qiskit."""

from functools import cache
from typing import NamedTuple

import networkx as nx
import numpy as np
import torch
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Kraus, Operator, Pauli, Statevector
from qiskit_aer.noise import depolarizing_error
from qiskit_ibm_runtime.fake_provider import FakeSherbrooke

FIXED = ["h", "x", "y", "z", "s", "sdg", "t", "tdg", "sx", "sxdg"]
ANGLES = dict.fromkeys([*FIXED, "cz"], 0) | {"u3": 3, "rot": 3}
NODE_GATES = [*FIXED, *["rx", "ry", "rz", "p", "u3", "rot"] * 2]
EDGE_GATES = ["rzz", "rxx", "ryy", "cz", "cp"]
OBSERVABLES = ["X", "Y", "Z", "XX", "YY", "ZZ"]


def edge_index_of(graph):
    edges = torch.tensor(list(graph.edges), dtype=torch.long).view(-1, 2).T
    return torch.cat([edges, edges.flip(0)], 1)


@cache
def heavy_hex():
    """The coupling graph of IBM's devices with 127 qubits."""
    return edge_index_of(nx.Graph(list(FakeSherbrooke().coupling_map.get_edges())))


def qaoa(q, gammas, betas):
    q.h()
    for gamma, beta in zip(gammas, betas, strict=True):
        q.rzz(gamma)
        q.rx(beta)


def play(q, steps):
    for name, per, angles in steps:
        getattr(q, name)(*angles, **({"per": per} if angles else {}))


class Example(NamedTuple):
    """Each step is a gate's name, what its angles are for, and those ``[count, circuits]``."""

    edge_index: torch.Tensor
    batch: torch.Tensor
    n_graphs: int
    steps: list

    @property
    def angles(self):
        return [angle for *_, angles in self.steps for angle in angles]

    @property
    def graph(self):
        return {"edge_index": self.edge_index, "batch": self.batch, "num_graphs": self.n_graphs}

    def run(self, layer):
        return layer(self.steps, **self.graph)

    def gates(self, graph=0, circuit=0):
        """Return one graph's gates one by one, in which qubit i is its node i."""
        nodes = (self.batch == graph).nonzero()[:, 0].tolist()
        columns = {}
        for column, (a, b) in enumerate(self.edge_index.T.tolist()):
            if a in nodes and a != b:
                columns.setdefault((min(a, b) - nodes[0], max(a, b) - nodes[0]), []).append(column)
        result = QuantumCircuit(len(nodes))
        for name, per, angles in self.steps:
            on_nodes = {(node - nodes[0],): [node] for node in nodes}
            for qubits, rows in (columns if name in EDGE_GATES else on_nodes).items():
                picked = {None: [0], "graph": [graph]}.get(per, rows)
                values = [angle[picked, circuit % angle.shape[1]].mean().item() for angle in angles]
                if name == "rot":
                    result.u(values[1], values[2], values[0], *qubits)
                else:
                    getattr(result, "u" if name == "u3" else name)(*values, *qubits)
        return result

    def expected(self, observables, circuit=0, depolarizing=0.0):
        """Return the observables of a single graph from Qiskit, with noise on one-qubit gates."""
        gates, values = self.gates(0, circuit), []
        state = _noisy(gates, depolarizing) if depolarizing else Statevector(gates)
        for name in observables:
            spots = (
                self.edge_index.T.tolist() if name[1:] else [[n] for n in range(len(self.batch))]
            )
            found = [state.expectation_value(Pauli(name), spot).real for spot in spots]
            changes = {"X": 1, "Y": 2, "Z": 0}[name[0]] * len(name)
            values.append(torch.tensor(found, dtype=torch.float64) * (1 - depolarizing) ** changes)
        return values


def _noisy(gates, rate):
    state = DensityMatrix.from_int(0, 2**gates.num_qubits)
    channel = Kraus(depolarizing_error(rate, 1).to_quantumchannel())
    for step in gates.data:
        qubits = [gates.find_bit(qubit).index for qubit in step.qubits]
        state = state.evolve(Operator(step.operation), qubits)
        state = state.evolve(channel, qubits) if len(qubits) == 1 else state
    return state


def example(graphs, seed, layers=2, circuits=1):
    """Return every kind of gate and angle, in ``layers`` rounds of at most one edge gate."""
    random, union = np.random.default_rng(seed), nx.disjoint_union_all([nx.Graph(), *graphs])
    edge_index = edge_index_of(union)
    edge_index = edge_index[:, random.permutation(edge_index.shape[1])]
    sizes = torch.tensor([len(graph) for graph in graphs])
    counts = {None: 1, "node": len(union), "edge": edge_index.shape[1], "graph": len(graphs)}

    def step(name, widest=False):
        each = "edge" if name in EDGE_GATES else "node"
        per = [None, "graph", each, each][random.integers(4)]
        shape = counts[per], circuits if widest else random.choice([1, circuits])
        values = (random.uniform(-3, 3, shape) for _ in range(ANGLES.get(name, 1)))
        return name, per, [torch.tensor(value, requires_grad=True) for value in values]

    steps = [step("u3", widest=True)]
    for _ in range(layers):
        steps.append(step(random.choice(EDGE_GATES)))
        steps += map(step, random.choice(NODE_GATES, random.choice([0, 1, 2, 2, 3])))
    return Example(edge_index, torch.repeat_interleave(sizes), len(graphs), steps)
