"""qgnn is right without torch's private calls. They are hidden from qgnn, not from torch."""

from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import qgnn
from qgnn._support import torch_state
from qgnn._support.torch_state import in_backward_pass, is_transformed
from qgnn.nn import QGCLConv

EDGE_INDEX = torch.tensor([[0, 0, 1, 2, 3, 4, 5, 5], [1, 2, 2, 3, 3, 5, 0, 1]])
jacobian = torch.autograd.functional.jacobian


@pytest.fixture(autouse=True)
def hidden(monkeypatch):
    public = SimpleNamespace(strided=torch.strided, zeros=torch.zeros)
    monkeypatch.setattr(torch_state, "torch", public)
    return public


@pytest.mark.parametrize("transform", [torch.vmap, torch.func.grad, torch.func.jacfwd])
def test_transforms_are_noticed(transform):
    seen = []
    transform(lambda x: seen.append(is_transformed()) or x.sum())(torch.ones(2))
    assert seen == [True] and not is_transformed()


# Unusual depths, so that these circuits are first planned within a transform.
@pytest.mark.parametrize(
    "options",
    [
        {"blocks": 13},
        {"blocks": 14, "diff_method": "adjoint"},
        {"blocks": 1, "ansatz": "multiplexed"},
        {"ansatz": "auto"},
    ],
)
def test_values_and_derivatives_stay_right(options, monkeypatch):
    layer = partial(QGCLConv(3, 2, **options).double(), edge_index=EDGE_INDEX)
    x = torch.randn(6, 3).double()

    def loss(x):
        return layer(x).sin().sum()

    def results():
        return [
            torch.func.jacrev(layer)(x),
            torch.func.jacfwd(layer)(x),
            torch.vmap(torch.func.grad(loss))(torch.stack([x, x + 1])),
            jacobian(layer, x, vectorize=True),
            jacobian(layer, x),
            layer(x),
        ]

    found = results()
    monkeypatch.setattr(torch_state, "torch", torch)
    assert_close(found, results())
    assert torch.autograd.gradcheck(layer, x.requires_grad_(), fast_mode=True)


def test_nested_derivatives_are_refused_or_right(hidden):
    layer, x = QGCLConv(3, 2, 15).double(), torch.randn(6, 3).double()

    def loss(x):
        return layer(x, EDGE_INDEX).sin().sum()

    with pytest.raises(RuntimeError, match="nested derivatives"):
        torch.func.hessian(loss)(x)
    hidden._functorch = torch._functorch
    found = torch.func.hessian(loss)(x), torch.func.grad(loss)(x)
    assert_close(found, (torch.autograd.functional.hessian(loss, x), jacobian(loss, x)))


def test_measured_gradients_work_and_still_refuse_batches():
    layer = partial(
        QGCLConv(3, 2, 1, diff_method="parameter-shift").double(), edge_index=EDGE_INDEX
    )
    x = torch.randn(6, 3).double()
    assert torch.autograd.gradcheck(layer, x.clone().requires_grad_(), fast_mode=True)
    for batched in (partial(jacobian, layer, vectorize=True), torch.func.jacrev(layer)):
        with pytest.raises(RuntimeError, match="cannot be batched"):
            batched(x)


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_repeated_call_is_known_to_be_in_the_backward_pass(reentrant):
    seen, x = [], torch.ones(1, requires_grad=True)
    output = checkpoint(
        lambda x: seen.append(in_backward_pass()) or x.sin(), x, use_reentrant=reentrant
    )
    output.backward()
    assert seen == [False, True] and not in_backward_pass()


def test_private_calls_are_in_one_file():
    paths = Path(qgnn.__file__).parent.rglob("*.py")
    found = [path.name for path in paths if "torch._C" in path.read_text("utf-8")]
    assert found == ["torch_state.py"]
