"""SPSA's gradients: right on average, from a number of circuits that does not grow with angles."""

import copy

import pytest
import torch

from qgnn.backends import QiskitBackend, Simulator
from qgnn.circuits import RingAnsatz
from qgnn.nn import QGCN, QGCLConv, QuantumWalk
from tests.backends.modules import EDGES, MODULES, WEIGHTS, Passing, X, built, convolved
from tests.helpers import weighted_graph
from tests.sampling import SEED, fixed_input, student_bound

pytestmark = pytest.mark.sampling

NAMES = (
    "convolution",
    "per node",
    "one circuit",
    "light cones",
    "circuit",
    "graph network",
    "classifier",
)
with fixed_input():
    CASES = {name: (lambda name=name: built(name)[0], MODULES[name][1]) for name in NAMES}
    FILTERED = QGCLConv(3, 4, 1, readout="probability", powers=[1, 0.5, 0.2], train_powers=True)
    STACK = QGCN(3, 3, 2, ["classical", "quantum"], blocks=1, per_node=True, dropout=0)
CASES["trained filter"] = lambda: FILTERED.double(), convolved
CASES["features"] = lambda: STACK.double(), convolved
CASES["walk"] = (
    lambda: QuantumWalk(1, [0.6], trotter_steps=1, train_times=True).double(),
    lambda walk: {"pairs": walk(weighted_graph(3, seed=2, density=1))},
)


def gradient(module, read):
    (output,) = read(module).values()
    loss = (output * torch.linspace(-1, 2, output.numel()).view(output.shape).sin()).sum()
    trained = [parameter for parameter in module.parameters() if parameter.requires_grad]
    found = torch.autograd.grad(loss, trained, allow_unused=True, materialize_grads=True)
    return torch.cat([each.flatten() for each in found])


@pytest.mark.parametrize(
    ("name", "kind"),
    [*((name, Simulator) for name in CASES), ("convolution", Passing), ("features", Passing)],
)
def test_its_mean_is_the_gradient(name, kind):
    module, read, repeats = copy.deepcopy(CASES[name][0]()), CASES[name][1], 24
    exact = gradient(module, read)
    module.backend, module.diff_method = kind(seed=SEED), "spsa"
    module.backend.spsa_directions = 16 if name in ("trained filter", "convolution") else 128
    found = torch.stack([gradient(module, read) for _ in range(repeats)])
    # Along the gradient itself, a wrong sign or factor cannot hide among many entries.
    along = found @ exact / exact.square().sum()
    assert abs(along.mean() - 1) < 0.01 + student_bound(along.std() / repeats**0.5, repeats - 1)
    assert along.std() < 0.5


def test_a_step_takes_five_circuits_for_each_node_at_any_depth():
    for blocks in (1, 10):
        backend = QiskitBackend("aer", 10, SEED)
        model = QGCN(3, 15, 7, blocks=blocks, per_node=True, diff_method="spsa", backend=backend)
        model(X.float(), EDGES, WEIGHTS.float(), nodes=[0, 2]).square().sum().backward()
        assert backend.usage.circuits == 2 * 5


def test_only_the_gradients_that_are_asked_for_are_measured():
    backend, ansatz, x = Passing(), RingAnsatz(2, 3), torch.rand(3, 4, requires_grad=True)
    torch.autograd.grad(backend.probabilities(ansatz, x, diff_method="spsa")[:, 0].sum(), x)
    assert backend.usage.circuits == 3 * (1 + 2)
