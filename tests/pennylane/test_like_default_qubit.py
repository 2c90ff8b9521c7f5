"""The device gives the values, shapes, dtypes and gradients that PennyLane's own devices do."""

from contextlib import nullcontext
from functools import partial

import numpy as np
import pennylane as qml
import pytest
import torch
from hypothesis import assume, given, reject, settings
from hypothesis import strategies as st
from pennylane import numpy as pnp

from qgnn.backends import Simulator
from tests.pennylane.circuits import (
    GATES,
    MEASUREMENTS,
    OPERATIONS,
    PREPARATIONS,
    TEMPLATES,
    RandomCircuit,
    Step,
    assert_same,
    circuits,
    double_by_default,
    entangled,
    sources_of,
)

pytestmark = pytest.mark.filterwarnings(
    "ignore:Output seems independent of input",
    "ignore:Casting complex values to real",
    "ignore:Using .*probs with a Hermitian observable",
    "ignore:To copy construct from a tensor",
    "ignore:invalid value encountered:RuntimeWarning",
    "ignore::RuntimeWarning:autograd",
)
KINDS = "unitary", "noisy", "dynamic"


def projections(results):
    """Return two real numbers, each of which depends on every part of every result."""
    rng, total = np.random.default_rng(0), 0
    for result in results if isinstance(results, tuple) else [results]:
        values = qml.math.reshape(result, (-1,))
        factors = rng.normal(size=(2, len(values), 2)) @ [1, 1j] / len(values) ** 0.5
        terms = values * qml.math.convert_like(factors, values)
        total = total + qml.math.real(qml.math.sum(terms, axis=1))
    return total


def with_torch(qnode, inputs, weights, dtype, trains_inputs=True):
    trained = [torch.tensor(each, dtype=dtype, requires_grad=True) for each in (weights, inputs)]
    results = qnode(trained[1] if trains_inputs else inputs, trained[0])
    # A circuit may use neither array.
    loss = projections(results)[0] + 0 * sum(each.sum() for each in trained)
    return results, torch.autograd.grad(loss, trained if trains_inputs else trained[:1])


def with_grad(qnode, inputs, weights):
    inputs, weights = pnp.array(inputs), pnp.array(weights)
    gradients = qml.grad(lambda w, x: projections(qnode(x, w))[0])(weights, inputs)
    return qnode(inputs, weights), gradients


def with_jacobian(qnode, inputs, weights):
    inputs, weights = pnp.array(inputs, requires_grad=False), pnp.array(weights)
    jacobian = qml.jacobian(lambda *given: projections(qnode(*given)))(inputs, weights)
    return qnode(inputs, weights), (jacobian,)


# Each returns the results, and the gradients of the weights and of any trained inputs.
INTERFACES = {
    "float64": partial(with_torch, dtype=torch.float64),
    "float32": partial(with_torch, dtype=torch.float32),
    "float64 with NumPy inputs": partial(with_torch, dtype=torch.float64, trains_inputs=False),
    "qml.grad": with_grad,
    "qml.jacobian": with_jacobian,
    "NumPy": lambda qnode, *arguments: (qnode(*arguments), ()),
}
interfaces = st.sampled_from(list(INTERFACES))


def tolerance_of(interface):
    return 1e-4 if interface == "float32" else 1e-9


def reference_of(circuit):
    name = "default.mixed" if circuit.is_noisy else "default.qubit"
    return qml.QNode(circuit, qml.device(name, wires=circuit.device_wires))


def outcome(qnode, interface):
    return INTERFACES[interface](qnode, *qnode.func.arguments())


def expected_of(circuit, interface):
    with double_by_default() if circuit.is_noisy and interface != "float32" else nullcontext():
        return outcome(reference_of(circuit), interface)


def assert_matches(circuit, interface, expected=None):
    expected = expected or expected_of(circuit, interface)
    qnode = qml.QNode(circuit, qml.device("qgnn.qubit", wires=circuit.device_wires))
    # After a state in single precision, default.qubit's precision depends on the gates that follow.
    may_stay_single = interface == "float32" and circuit.prepares_a_state
    found = outcome(qnode, interface)
    assert_same(found, expected, tolerance_of(interface), may_stay_single=may_stay_single)


def agrees_with_itself(qnode, results, gradients, tolerance):
    """Compare a value and a directional derivative with those from plain NumPy's values."""
    (inputs, weights), step = qnode.func.arguments(), 1e-5
    directions = [np.cos(weights), np.cos(inputs) if len(gradients) == 2 else 0]
    low, high = (
        projections(qnode(inputs + shift * directions[1], weights + shift * directions[0]))[0]
        for shift in (-step, step)
    )
    found, expected = [qml.math.unwrap(projections(results))[0]], [(low + high) / 2]
    if gradients:
        pairs = zip(gradients, directions, strict=False)
        found.append(sum(np.reshape(np.asarray(g), (-1, d.size))[0] @ d.ravel() for g, d in pairs))
        expected.append((high - low) / 2 / step)
    return np.allclose(found, expected, rtol=0, atol=max(tolerance, 1e-6))


def check_drawn(circuit, interface):
    """Leave out what PennyLane's own device gets wrong, before qgnn's has seen it.

    It raises for many combinations, such as a controlled ``QubitUnitary`` under ``qml.grad``. The
    exponential of a sum is not unitary under ``qml.grad``, and default.mixed's gradient is NaN
    wherever a basis state has the probability zero.
    """
    # In plain NumPy, it squeezes a batch of one row out of a Hamiltonian's expectation value.
    has_hamiltonian = any("Hamiltonian" in step.name for step in circuit.measurements)
    assume(not (has_hamiltonian and circuit.rows == 1 and interface == "NumPy"))
    try:
        expected = expected_of(circuit, interface)
    except Exception:
        reject()
    assume(agrees_with_itself(reference_of(circuit), *expected, tolerance_of(interface)))
    assert_matches(circuit, interface, expected)


@pytest.mark.parametrize("name", OPERATIONS)
def test_every_operation_matches(name):
    assert_matches(with_operation(name), "float64")


@pytest.mark.long
@pytest.mark.parametrize("name", OPERATIONS)
def test_every_operation_gives_the_same_gate_by_gate(name):
    circuit, backend = with_operation(name), Simulator("torchquantum")
    fused, gate_by_gate = (
        outcome(
            qml.QNode(circuit, qml.device("qgnn.qubit", wires=circuit.device_wires, backend=each)),
            "float64",
        )
        for each in (None, backend)
    )
    # TorchQuantum's gates work in single precision.
    assert_same(fused, gate_by_gate, tolerance_of("float32"))
    assert "gate by gate" in backend.summary() and backend.usage.circuits


def with_operation(name):
    entry = OPERATIONS[name]
    wires = [2, 0, 3, 1, 4][: entry.width + 1]
    step = Step(name, tuple(wires[: entry.width]), sources_of(entry)[0])
    steps = [step] if name in PREPARATIONS else [*entangled(wires), step]
    return RandomCircuit(steps, [Step("state", ())], sorted(wires), rows=2)


@pytest.mark.parametrize("is_noisy", [False, True])
@pytest.mark.parametrize("name", MEASUREMENTS)
def test_every_measurement_matches(name, is_noisy):
    wires = ["b", 0, "a"]
    steps = [Step("AngleEmbedding Y", tuple(wires), "inputs"), *entangled(wires)]
    steps += [Step("AmplitudeDamping", ("a",), "constants")] if is_noisy else []
    entry = MEASUREMENTS[name]
    measured = Step(name, tuple(wires[::-1][: entry.width]), sources_of(entry)[0])
    # PennyLane differentiates a sparse observable by the shift rule, which takes no batch.
    rows = None if "Sparse" in name else 2
    # An idle wire would make default.mixed's gradient NaN.
    device_wires = [0, "a", "b"] if is_noisy else [0, "a", "idle", "b"]
    # default.mixed drops the gradient of a sparse observable.
    interface = "NumPy" if is_noisy and "Sparse" in name else "float64"
    assert_matches(RandomCircuit(steps, [measured], device_wires, rows), interface)


COMBINATIONS = {
    "a batch of matrices and one of a template's weights": [
        Step("QubitUnitary on 1", (0,), "inputs"),
        Step("BasicEntanglerLayers on 2", (1, 0), "inputs"),
    ],
    "a control on the adjoint of a matrix": [
        Step("SWAP to the power 0.25", (2, 0, 1), "constants", ("adjoint", "control"))
    ],
    "the square of an exponential": [Step("exp of a sum", (2, 0), "constants", ("square",))],
    "a state that is prepared after other gates": [Step("StatePrep", (4, 3))],
}


@pytest.mark.parametrize("name", COMBINATIONS)
def test_a_rare_combination_matches(name):
    steps = [*entangled([0, 1, 2]), *COMBINATIONS[name]]
    assert_matches(RandomCircuit(steps, [Step("state", ())], rows=2), "float64")


@pytest.mark.long
@pytest.mark.parametrize("name", GATES | TEMPLATES)
def test_the_controlled_adjoint_of_every_operation_matches(name):
    entry = OPERATIONS[name]
    wires = (2, 0, 3, 1, 4)[: entry.width + 1]
    # default.qubit cannot differentiate the controlled adjoint of a fractional power.
    source = "constants" if "power" in name else sources_of(entry)[0]
    step = Step(name, wires, source, ("adjoint", "control on 0"))
    assert_matches(RandomCircuit([*entangled(wires), step], [Step("state", ())], rows=2), "float64")


@pytest.mark.parametrize("kind", KINDS)
@given(st.data(), interfaces)
def test_random_circuits_match(kind, data, interface):
    check_drawn(data.draw(circuits(kind)), interface)


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=120)
@given(st.data(), interfaces)
def test_many_random_circuits_match(kind, data, interface):
    check_drawn(data.draw(circuits(kind)), interface)
