"""The solvers' fits on an accelerator, against the same fits on the CPU."""

import networkx as nx
import pytest
import torch

from qgnn.backends import QiskitBackend, Simulator
from qgnn.costs import estimate
from qgnn.nn import VQLLE, GraphVQE, QuantumClassifier, VariationalEigenmap
from qgnn.nn._eigen.solvers.minimise import OPTIMIZERS
from qgnn.sim import Noise
from tests.accelerator.devices import DOUBLE, MANY_SHOTS, assert_same, case, on_accelerator
from tests.backends.modules import GRAPH, PAIRS, POINTS
from tests.helpers import weighted_graph
from tests.sampling import SEED, fixed_input

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.parametrize("dtype", DOUBLE, ids=str),
]

SMALL = weighted_graph(4, seed=2, density=0.7)
DIRECTED = nx.DiGraph([(0, 1), (1, 2), (2, 0), (0, 0)])
SOLVERS = {
    "eigenmap": lambda: VariationalEigenmap(GRAPH, 2, seed=1),
    "ring": lambda: VariationalEigenmap(PAIRS, 1, ansatz="ring", restarts=2, seed=1),
    "joint": lambda: VariationalEigenmap(PAIRS, 2, ansatz="thabet-hullo", restarts=1, seed=1),
    "pauli": lambda: GraphVQE(SMALL, 2, ansatz="paper", layers=2, restarts=1, seed=1),
    "spectrum": lambda: GraphVQE(SMALL, 1, "largest", seed=1),
    "directed": lambda: GraphVQE(DIRECTED, 1, "largest", seed=1),
    "VQLLE": lambda: VQLLE(POINTS, 1, 2, reg=0.1, seed=1),
}
BACKENDS = {
    "exact": lambda: Simulator(),
    "torchquantum": lambda: Simulator("torchquantum"),
    "readout noise": lambda: Simulator(noise=Noise(readout=0.01)),
    "gate noise": lambda: Simulator(noise=Noise(depolarizing=0.001)),
    "shots": lambda: Simulator(shots=MANY_SHOTS, seed=SEED),
}
SOME_QUICK = [case(backend, is_quick=backend in ("exact", "shots")) for backend in BACKENDS]


def solver_on(name, backend, device):
    with fixed_input():
        solver = SOLVERS[name]().to(device)
    solver.backend = backend
    return solver


def read(solver):
    names = "eigenvalues", "eigenvalue_errors", "residuals"
    found = {"vectors": solver(), "loss": solver.loss()}
    return found | {name: getattr(solver, name) for name in names} | solver.diagnostics()


def assert_fits_agree(name, backend, device, **options):
    solvers = (solver_on(name, BACKENDS[backend](), each) for each in (device, "cpu"))
    assert_same(*(read(solver.fit(**options)) for solver in solvers), device)


@pytest.mark.sampling
@pytest.mark.parametrize("backend", SOME_QUICK)
@pytest.mark.parametrize("name", [case(n, is_quick=n in ("eigenmap", "VQLLE")) for n in SOLVERS])
@on_accelerator
def test_the_first_steps_are_those_of_the_cpu(name, backend, dtype, device):
    assert_fits_agree(name, backend, device, max_steps=2)


@pytest.mark.long
@pytest.mark.parametrize("backend", ["exact", "readout noise"])
@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@on_accelerator
def test_every_optimiser_takes_the_steps_of_the_cpu(optimizer, backend, dtype, device):
    backend = "exact" if optimizer == "lbfgs" else backend
    assert_fits_agree("spectrum", backend, device, max_steps=6, optimizer=optimizer)


@pytest.mark.long
@pytest.mark.parametrize("optimizer", ["auto", "natural", "lbfgs"])
@pytest.mark.parametrize("name", ["eigenmap", "ring", "VQLLE"])
@on_accelerator
def test_a_whole_fit_finds_the_eigenvalues_of_the_cpu(name, optimizer, dtype, device):
    found, expected = (
        {"eigenvalues": solver_on(name, Simulator(), each).fit(optimizer=optimizer).eigenvalues}
        for each in (device, "cpu")
    )
    assert_same(found, expected, device)


@pytest.mark.long
@pytest.mark.sampling
@pytest.mark.parametrize(
    ("name", "mitigated"), [*((name, False) for name in SOLVERS), ("spectrum", True)]
)
@on_accelerator
def test_a_fit_on_aer_stays_on_the_device(name, mitigated, dtype, device):
    backend = QiskitBackend("aer", 500, SEED, mitigate_readout=mitigated)
    with torch.no_grad():
        found = read(solver_on(name, backend, device).fit(1))
    tensors = filter(torch.is_tensor, found.values())
    assert all(each.device == device and each.isfinite().all() for each in tensors)
    assert backend.usage.shots > 0


@pytest.mark.sampling
@pytest.mark.parametrize(
    "name", [case(n, is_quick=n == "VQLLE") for n in SOLVERS if n != "directed"]
)
@on_accelerator
def test_the_other_readings_agree(name, dtype, device):
    def readings(device):
        solver = solver_on(name, Simulator(), device)
        found = solver.measure(MANY_SHOTS)._asdict() | {"state": solver.state()}
        found |= {"gates": len(solver.to_qiskit()), "depth": solver.resources().depth}
        if name == "VQLLE":
            found |= {"weights": solver.fit_weights().weights}
            found |= {"new": solver.transform(POINTS.to(device) + 0.1)}
            found |= {"error": solver.reconstruction_error, "matrix": solver.weight_matrix.data}
        return found | {"cost": estimate(solver, work_qubits=False).runs}

    assert_same(readings(device), readings("cpu"), device)


@pytest.mark.sampling
@pytest.mark.parametrize("backend", SOME_QUICK)
@pytest.mark.parametrize(
    "name", ["eigenmap", *(case(n, is_quick=False) for n in ("ring", "joint"))]
)
@on_accelerator
def test_a_classifier_trains_as_on_the_cpu(name, backend, dtype, device):
    def trained(device):
        with fixed_input():
            classifier = QuantumClassifier(SOLVERS[name](), 2, 1).to(device, dtype)
        classifier.backend = BACKENDS[backend]()
        y = torch.arange(len(classifier.embedding())) % 2
        # Adam takes a whole step even where the gradient is only noise, so the steps are short.
        classifier.fit(y, [0, 1, 2], [3], steps=2, lr=1e-4)
        return {"output": classifier(), "loss": classifier.loss(y)}

    assert_same(trained(device), trained("cpu"), device)
