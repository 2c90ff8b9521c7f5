import json
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import torch
from torch_geometric.data import Data
from torch_geometric.loader import DataLoader

from qgnn.backends import QiskitBackend
from qgnn.circuits._program import Program
from qgnn.cli import main
from qgnn.costs import estimate
from qgnn.data import NodeDataModule, load_dataset, make_points
from qgnn.nn import QGCN, QLLE, QSC, VQLLE, GraphVQE, QGCLConv, QuantumClassifier
from qgnn.nn import VariationalEigenmap as Eigenmap
from qgnn.operators import block_encode, normalized_adjacency
from tests.helpers import weighted_graph
from tests.sampling import SEED, fixed_input, rms, rms_range

KARATE, POINTS = load_dataset("karate"), make_points("s_curve", 32).x


@pytest.fixture(autouse=True)
def nothing_is_built(monkeypatch):
    monkeypatch.setattr(Program, "circuit", lambda _: pytest.fail("A circuit was built."))


def gates_of(report, circuit=""):
    return sum(
        stage.two_qubit_gates for stage in report.stages if stage.circuit.startswith(circuit)
    )


@pytest.mark.parametrize("work", [False, True])
@pytest.mark.parametrize("options", [{}, {"amplification": 2}, {"powers": [1, -2, 1]}])
def test_a_convolutions_stages_add_up_to_its_circuit(options, work):
    model, inputs = QGCN(34, 7, 4, blocks=2, **options), (KARATE.x, KARATE.edge_index)
    report = estimate(model, KARATE, work_qubits=work)
    whole = model.resources(KARATE.edge_index, work_qubits=work, x=KARATE.x)
    assert (gates_of(report), report.qubits) == (whole.two_qubit_gates, whole.qubits)
    assert sum(stage.depth for stage in report.stages) >= whole.depth
    assert report.stages[0].success_probability == model.success_probability(*inputs)
    assert 0 < report.loading == report.stages[0].total < report.total and not report.from_matrix


def test_toffolis_and_rotations_are_those_of_the_export(monkeypatch):
    monkeypatch.undo()
    encoding = block_encode(normalized_adjacency(weighted_graph(90, 1, 0.02)))
    stages, built = estimate(encoding).stages, encoding.to_qiskit(work_qubits=True)
    angles = [abs(step.params[0]) for step in built.data if step.name == "ry"]
    eighths = np.isclose(angles, np.pi / 4).sum()
    # Each AND is four rotations by π/4 and three CNOTs; a few of the data's angles are π/4 too.
    toffolis = sum(stage.toffolis for stage in stages)
    assert toffolis > 100 and 4 * toffolis == pytest.approx(eighths, rel=0.05)
    assert sum(stage.rotations for stage in stages) == len(angles) - 4 * toffolis


@pytest.mark.sampling
def test_the_shots_give_a_convolution_its_precision():
    with fixed_input():
        conv, x = QGCLConv(2, 2, 1, readout="probability"), torch.rand(34, 2) + 1
    edges = KARATE.edge_index
    with torch.no_grad():
        exact, weights = conv(x, edges)[:, 0], conv.state(x, edges).square().sum(1)
        conv.shots = estimate(conv, Data(x=x, edge_index=edges), precision=0.002).runs
        errors = conv(x.expand(50, 34, 2), edges)[..., 0] - exact
    # The precision is that of a probability of a half, at a node of average weight.
    scaled = errors * (34 * weights / (4 * exact * (1 - exact))).sqrt()
    low, high = 0.002 * rms_range(scaled.numel())
    assert low < rms(scaled) < high


@pytest.mark.sampling
def test_the_shots_give_an_energy_its_precision():
    module = Eigenmap(KARATE, 1, seed=SEED)
    edges = KARATE.edge_index
    circuits = (2 * 63 + 1) * (1 + len((edges[0] ^ edges[1]).unique()))
    shots = estimate(module, precision=0.01, steps=1).runs // circuits
    energies = torch.cat([module.measure(shots).energies for _ in range(100)])
    (low, high), error = rms_range(100), rms(energies - module.eigenvalues)
    # The shots come from a bound on the variance, which is not far above it.
    assert 0.002 * low < error < 0.01 * high


@pytest.mark.sampling
@pytest.mark.parametrize("work", [False, True])
@pytest.mark.parametrize("options", [{}, {"evolution": "walk"}, {"trotter_steps": 2}])
def test_clustering_adds_up_and_marks_its_matrices(options, work):
    module, graph = QSC(2, phase_qubits=7, seed=SEED, **options), nx.barbell_graph(5, 0)
    result = module.run(graph)
    report, planned = estimate(result, work_qubits=work), estimate(module, graph, work_qubits=work)
    for name in ("amplification", f"counting on {result.counting_qubits}"):
        whole = result.resources(name.split()[0], work)
        assert gates_of(report, name) == whole.two_qubit_gates
        assert 1 <= gates_of(planned, name) / whole.two_qubit_gates < 1.5
    assert report.from_matrix == planned.from_matrix == (not options)
    assert ("*" in str(report)) == report.from_matrix
    calls = sum(shots * (2**width - 1) for width, shots in result._counting_shots.items())
    assert calls <= planned.stages[0].runs * (2**result.counting_qubits - 1)


@pytest.mark.sampling
def test_clustering_is_counted_far_beyond_a_dense_simulation():
    graph = nx.cycle_graph(20_000)
    with pytest.raises(MemoryError):
        QSC(2, evolution="walk", simulation="dense").run(graph)
    assert estimate(QSC(2, evolution="walk", seed=SEED), graph).total > 10**20


def test_every_other_module_has_a_cost():
    modules = [
        (GraphVQE(nx.cycle_graph(6, nx.DiGraph), 2), None),
        (VQLLE(POINTS, 2, 8), None),
        (QuantumClassifier(Eigenmap(KARATE, 2), 2), None),
        (QLLE(2, 8, bits=8, distances="swap", seed=SEED), POINTS),
        (QGCLConv(3, 2, per_node=True), nx.path_graph(5)),
    ]
    for module, data in modules:
        coarse, fine = (estimate(module, data, precision=precision) for precision in (0.01, 0.001))
        assert fine.total / coarse.total == pytest.approx(100, rel=0.1)
        assert coarse.from_matrix == isinstance(module, QLLE)


def test_a_cost_spends_no_shots_of_the_models_backend():
    model = QGCN(34, 3, 2, ["quantum", "quantum"], blocks=1, backend=QiskitBackend("aer"))
    assert len({stage.circuit for stage in estimate(model, KARATE).stages}) == 2
    assert isinstance(model.backend, QiskitBackend) and not model.backend.usage.circuits


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((QSC(2, seed=SEED),), "Pass its graph"),
        ((Eigenmap(KARATE), KARATE), "Leave data out"),
        ((torch.nn.Linear(2, 2),), "no circuits"),
        ((QGCN(34, 2, 2, ["classical"] * 2), KARATE), "No layer is quantum"),
        ((QGCN(34, 2, 2), NodeDataModule(KARATE)), "is a NodeDataModule.*one batch"),
        ((QSC(2), DataLoader([KARATE])), "is a DataLoader.*one batch"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        estimate(*arguments)


@pytest.mark.parametrize("method", ["encoding", "convolution", "eigenmap", "spectrum", "cluster"])
def test_the_command_counts_a_graph(method, isolated, capsys):
    nx.to_pandas_edgelist(weighted_graph(9, 0)).to_csv("edges.csv", index=False)
    assert main(f"cost edges.csv --method {method} --json cost.json".split()) == 0
    report = json.loads(Path("cost.json").read_text())
    assert report["total"] == sum(s["two_qubit_gates"] * s["runs"] for s in report["stages"]) > 0
    assert "classical operations" in capsys.readouterr().out


def test_the_command_counts_points_and_a_released_checkpoint(isolated, capsys):
    np.savetxt("points.csv", POINTS, delimiter=",")
    for method in ("vqlle", "qlle"):
        assert main(["cost", "points.csv", "--method", method]) == 0
    assert main(["cost", str(Path(__file__).parents[1] / "stored/checkpoint_v1.ckpt")]) == 0
    assert "ENCODE x (state preparation)" in capsys.readouterr().out
    assert main(["cost", "points.csv"]) == 1 and "--method" in capsys.readouterr().err
