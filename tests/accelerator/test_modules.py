"""Every module on an accelerator, against the same module on the CPU."""

import copy
from itertools import product
from unittest import mock

import pytest
import torch

from qgnn.backends import QiskitBackend, Simulator
from qgnn.sim import Noise
from tests.accelerator.devices import (
    DOUBLE,
    MANY_SHOTS,
    PRECISIONS,
    SINGLE_ONLY,
    assert_same,
    case,
    on_accelerator,
    with_gradients,
)
from tests.backends import modules
from tests.backends.modules import MODULES, Passing, built, errors
from tests.backends.test_every_module import SHOTS
from tests.sampling import SEED, rms, student_bound

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

NOISE = Noise(depolarizing=0.01, readout=0.02)
BACKENDS = {
    "exact": lambda: Simulator(seed=SEED),
    "shots": lambda: Simulator(shots=MANY_SHOTS, seed=SEED),
    "gate noise": lambda: Simulator(noise=Noise(depolarizing=0.01), seed=SEED),
    "readout noise": lambda: Simulator(noise=Noise(readout=0.02), seed=SEED),
    "shots and noise": lambda: Simulator(shots=MANY_SHOTS, noise=NOISE, seed=SEED),
    "torchquantum": lambda: Simulator("torchquantum", seed=SEED),
    "user's": lambda: Passing(seed=SEED),
}
PROPAGATION = {
    "propagation": lambda: Simulator("belief-propagation"),
    "noisy propagation": lambda: Simulator("belief-propagation", MANY_SHOTS, NOISE, SEED),
}
NEED_DOUBLE = [
    *("walk", "eigenmap", "ring eigenmap", "joint eigenmap", "eigenmap per component"),
    *("classifier", "spectrum", "directed", "VQLLE"),
]
# These take their data from the device, and compute on the CPU.
ON_THE_CPU = ["QSC", "QLLE"]
LAYERS = [name for name in MODULES if name not in (*NEED_DOUBLE, *ON_THE_CPU)]
PROPAGATING = ["equivariant", "light cones", "graph circuit", "graph network"]
PLACEMENTS = [*product(LAYERS, PRECISIONS), *product(NEED_DOUBLE, DOUBLE)]
USUAL = [*product(LAYERS, [torch.float32]), *product(NEED_DOUBLE, DOUBLE)]


def results(name, backend, device, dtype, method="auto", gradients=True):
    """Return what is read from the module on ``device``, and the gradients of it."""
    module = copy.deepcopy(built(name)[0]).to(dtype).to(device)
    module.backend = backend
    for part in module.modules():
        if hasattr(part, "diff_method"):
            part.diff_method = method
    inputs = {key: getattr(modules, key).to(dtype, copy=True) for key in ("X", "WEIGHTS", "POINTS")}
    inputs = {key: values.to(device) for key, values in inputs.items()}
    x = inputs["X"].requires_grad_()
    with (
        mock.patch.multiple(modules, EDGES=modules.EDGES.to(device), **inputs),
        torch.set_grad_enabled(gradients),
    ):
        return with_gradients(MODULES[name][1](module), module, x=x)


def assert_agrees(name, backend, device, dtype, **options):
    make = (BACKENDS | PROPAGATION)[backend]
    found, expected = (results(name, make(), each, dtype, **options) for each in (device, "cpu"))
    is_fine = dtype == torch.float64 and backend != "torchquantum" and make().shots is None
    assert_same(found, expected, device, 1e-8 if is_fine else 1e-3)
    return found


@pytest.mark.sampling
@pytest.mark.parametrize(
    ("name", "dtype", "backend"),
    [
        case(*placement, backend, is_quick=backend == "exact")
        for placement, backend in product(PLACEMENTS, BACKENDS)
    ],
    ids=str,
)
@on_accelerator
def test_results_and_gradients_are_those_of_the_cpu(name, dtype, backend, device):
    found = assert_agrees(name, backend, device, dtype)
    assert name == "walk" or any(key.endswith(".grad") for key in found)


@pytest.mark.sampling
@pytest.mark.parametrize(("name", "dtype"), USUAL, ids=str)
@on_accelerator
def test_results_with_shots_and_noise_are_those_of_the_cpu(name, dtype, device):
    assert_agrees(name, "shots and noise", device, dtype, gradients=False)


@pytest.mark.sampling
@pytest.mark.parametrize("dtype", PRECISIONS, ids=str)
@pytest.mark.parametrize("backend", ["exact", case("readout noise", is_quick=False)])
@pytest.mark.parametrize("method", ["backprop", "adjoint", "parameter-shift", "spsa"])
@pytest.mark.parametrize(
    "name", [case(name, is_quick=name == "per node") for name in LAYERS if name != "own layer"]
)
@on_accelerator
def test_every_gradient_method_agrees(name, method, backend, dtype, device):
    assert "x.grad" in assert_agrees(name, backend, device, dtype, method=method)


@pytest.mark.sampling
@pytest.mark.parametrize("dtype", PRECISIONS, ids=str)
@pytest.mark.parametrize("backend", PROPAGATION)
@pytest.mark.parametrize("name", [case(n, is_quick=n == "graph circuit") for n in PROPAGATING])
@on_accelerator
def test_belief_propagation_agrees(name, backend, dtype, device):
    assert "x.grad" in assert_agrees(name, backend, device, dtype)


@pytest.mark.sampling
@pytest.mark.parametrize(
    ("name", "dtype"),
    [case(name, dtype, is_quick=name in ("per node", "classifier")) for name, dtype in PLACEMENTS],
    ids=str,
)
@on_accelerator
def test_aer_answers_on_the_device(name, dtype, device):
    shots = SHOTS[name]
    found = results(name, QiskitBackend("aer", shots, SEED), device, dtype, gradients=False)
    simulator = Simulator(shots=shots, seed=SEED)
    repeats = [errors(name, simulator) for _ in range(20)]
    for key, exact in built(name)[1].items():
        bound = student_bound(rms([each[key] for each in repeats]), len(repeats), checks=16)
        assert found[key].device == device, key
        assert (found[key].cpu() - exact).abs().max() <= bound + 1e-5, key


@pytest.mark.long
@pytest.mark.sampling
@pytest.mark.parametrize(("name", "dtype"), PLACEMENTS, ids=str)
@on_accelerator
def test_gradients_from_aer_are_on_the_device(name, dtype, device):
    """The user's backend checks the values of the same shifted circuits."""
    found = results(name, QiskitBackend("aer", 200, SEED), device, dtype, method="spsa")
    assert found.keys() == results(name, Simulator(), "cpu", dtype).keys()
    assert all(each.device == device and each.isfinite().all() for each in found.values())


@pytest.mark.sampling
@pytest.mark.parametrize(
    ("backend", "dtype"),
    [
        *product(["exact", "shots"], PRECISIONS),
        *(
            case(backend, torch.float32, is_quick=False)
            for backend in ("shots and noise", "torchquantum", "user's", "aer")
        ),
    ],
    ids=str,
)
@pytest.mark.parametrize("name", ON_THE_CPU)
@on_accelerator
def test_methods_on_the_cpu_answer_where_their_data_is(name, backend, dtype, device):
    data = modules.POINTS if name == "QLLE" else 1 - torch.eye(4)

    def outputs(device):
        module, given = MODULES[name][0]().to(device), data.to(dtype).to(device)
        module.backend = (BACKENDS | {"aer": lambda: QiskitBackend("aer", 2500, SEED)})[backend]()
        return {"output": module(given)}

    assert_same(outputs(device), outputs("cpu"), device, 0)


@pytest.mark.parametrize("dtype", SINGLE_ONLY, ids=str)
@pytest.mark.parametrize("name", NEED_DOUBLE)
@on_accelerator
def test_a_module_that_needs_double_precision_says_so_and_stays(name, dtype, device):
    module = MODULES[name][0]()
    model = torch.nn.Sequential(module)
    for move in (module.to, model.to, lambda device: model.to(device, dtype)):
        with pytest.raises(TypeError, match=r"double precision.*Keep this module on the CPU"):
            move(device)
    assert all(each.is_cpu for each in module.state_dict().values())
    with pytest.raises(TypeError, match="Keep this module on the CPU"):
        module.float().to(device)
