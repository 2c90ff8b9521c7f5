"""The pretend accelerator refuses what a GPU does, and the tests find a real one or fail."""

from unittest import mock

import numpy as np
import pytest
import torch

from qgnn.operators._adjacency import Adjacency
from tests.accelerator import devices, pretend
from tests.accelerator.devices import DOUBLE, SINGLE_ONLY, assert_same, on_accelerator


def assign(x, values):
    x[torch.tensor([0, 1])] = values


def in_a_kernel(x):
    loop = Adjacency(x[:, :1].long(), x[0, :1], 2, single_use=True)
    with mock.patch("qgnn.operators._adjacency.suits_kernels", return_value=True):
        return loop @ x


# Each takes a [2, 2] tensor on the device.
REFUSED = {
    "sum": lambda x: x + torch.ones(2),
    "product": lambda x: torch.ones(2, 2) @ x,
    "join": lambda x: torch.stack([x[0, 0], torch.tensor(1.0)]),
    "in place": lambda x: torch.tensor(1.0).add_(x[0, 0]),
    "index on the device": lambda x: torch.ones(2)[x[0].long()],
    "index_select": lambda x: x.index_select(0, torch.tensor([0])),
    "assignment": lambda x: assign(x, torch.ones(2, 2)),
    "numpy": lambda x: x.numpy(),
    "asarray": np.asarray,
    "generator": lambda x: torch.rand(2, generator=torch.Generator(), device=x.device),
    "draws": lambda x: torch.bernoulli(x, generator=torch.Generator()),
    "integer product": lambda x: x.long() @ x.long(),
    "kernel": in_a_kernel,
}
ALLOWED = {
    "scalar": lambda x: x * torch.tensor(2.0),
    "index on the CPU": lambda x: x[torch.tensor([1, 0])],
    "copy": lambda x: x.copy_(torch.eye(2)),
    "view": lambda x: (x[0].mul_(2), x)[1],
    "new shape": lambda x: x.unsqueeze_(0),
    "conjugate": lambda x: (1j * x).mH.imag,
    "sparse": lambda x: x.to_sparse_csr() @ x,
}
NEED_MORE = {
    "cast": lambda x: x.double(),
    "complex": lambda x: x.to(torch.complex128),
    "move": lambda x: torch.ones(2).double().to(x.device),
    "new": lambda x: torch.zeros(2, dtype=torch.float64, device=x.device),
    "sum": lambda x: x.sum(dtype=torch.float64),
    "cast on the way back": lambda x: x.to("cpu", torch.float64),
    "CSR": lambda x: x.to_sparse_csr(),
}
only_pretend = pytest.mark.skipif(bool(devices.REAL), reason="tests the pretend device")


@only_pretend
@pytest.mark.parametrize("dtype", DOUBLE, ids=str)
@pytest.mark.parametrize("name", REFUSED)
@on_accelerator
def test_what_cuda_refuses_is_refused(name, dtype, device):
    REFUSED[name](torch.ones(2, 2))
    with pytest.raises((RuntimeError, TypeError), match="device"):
        REFUSED[name](torch.ones(2, 2, device=device))


@pytest.mark.parametrize("dtype", DOUBLE, ids=str)
@pytest.mark.parametrize("name", ALLOWED)
@on_accelerator
def test_what_cuda_allows_gives_the_result_of_the_cpu(name, dtype, device):
    found, expected = (
        {name: ALLOWED[name](torch.tensor([[1.0, 2], [3, 4]], device=each))}
        for each in (device, "cpu")
    )
    assert_same(found, expected, device)


@only_pretend
@pytest.mark.parametrize("dtype", [*DOUBLE, *SINGLE_ONLY], ids=str)
@pytest.mark.parametrize("name", NEED_MORE)
@on_accelerator
def test_only_one_mode_has_double_precision_and_csr(name, dtype, device):
    x = torch.ones(2, 2, device=device)
    if dtype == torch.float64:
        assert NEED_MORE[name](x).numel()
    else:
        with pytest.raises((TypeError, NotImplementedError), match="The device"):
            NEED_MORE[name](x)


@pytest.mark.parametrize("dtype", [torch.float32], ids=str)
@on_accelerator
def test_a_result_on_the_cpu_or_with_other_values_is_noticed(dtype, device):
    expected = {"x": torch.ones(2)}
    for wrong in (torch.ones(2), torch.zeros(2, device=device)):
        with pytest.raises(AssertionError, match="x"):
            assert_same({"x": wrong}, expected, device)


@only_pretend
@pytest.mark.skipif(not pretend.IS_SUPPORTED, reason="torch cannot register a device from Python")
def test_a_failure_reaches_pytest_and_the_device_does_not():
    with pytest.raises(KeyError, match="no such case"):
        test_what_cuda_refuses_is_refused(name="no such case", dtype=torch.float64)
    assert not hasattr(torch, pretend.NAME)


@pytest.mark.parametrize("name", ["cuda", "mps", "auto"])
def test_a_missing_device_fails(name, monkeypatch):
    monkeypatch.setattr(devices, "REAL", name)
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda **_: None)
    with pytest.raises(pytest.fail.Exception, match=f"is '{name}', but torch finds no accelerator"):
        test_what_cuda_refuses_is_refused(name="sum", dtype=torch.float64)
