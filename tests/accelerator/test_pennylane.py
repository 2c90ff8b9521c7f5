"""QNodes whose parameters are on an accelerator."""

import autoray
import numpy as np
import pennylane as qml
import pytest
import torch

from tests.accelerator.devices import PRECISIONS, assert_same, on_accelerator, with_gradients
from tests.accelerator.pretend import DeviceTensor
from tests.sampling import fixed_input

# PennyLane tells a tensor's library by the package of its class.
autoray.register_backend(DeviceTensor, "torch")
with fixed_input():
    X, WEIGHTS = torch.randn(4, 3), torch.randn(2, 3, 3)


def outputs(has_channel, device, dtype):
    @qml.qnode(qml.device("qgnn.qubit", wires=3))
    def circuit(x, weights):
        qml.StatePrep(np.array([0.6, 0.8j]), 1)
        qml.AngleEmbedding(x, range(3))
        qml.StronglyEntanglingLayers(weights, range(3))
        qml.ctrl(qml.QubitUnitary(np.array([[0, 1j], [1j, 0]]), 0), 2, control_values=[0])
        qml.RZ(0.3, 1)
        if has_channel:
            qml.AmplitudeDamping(0.2, 1)
        return qml.expval(qml.X(0) - 2 * qml.Y(1)), qml.var(qml.Z(0) + qml.Z(1)), qml.probs([2, 0])

    x, weights = (each.to(device, dtype, copy=True).requires_grad_() for each in (X, WEIGHTS))
    found = torch.column_stack([each.to(dtype) for each in circuit(x, weights)])
    return with_gradients({"output": found}, torch.nn.Identity(), x=x, weights=weights)


@pytest.mark.parametrize("dtype", PRECISIONS, ids=str)
@pytest.mark.parametrize("has_channel", [False, True])
@on_accelerator
def test_values_and_gradients_are_the_cpus(has_channel, dtype, device):
    assert_same(outputs(has_channel, device, dtype), outputs(has_channel, "cpu", dtype), device)
