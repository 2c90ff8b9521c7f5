"""Run a test on the pretend accelerator, or on the real one that ``QGNN_TEST_DEVICE`` names."""

import importlib
import inspect
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import wraps

import pytest
import torch

from tests.accelerator import pretend
from tests.processes import _CONTEXT
from tests.sampling import SEED

REAL = os.environ.get("QGNN_TEST_DEVICE", "")
_IS_APPLE = REAL.startswith("mps") or (REAL == "auto" and torch.backends.mps.is_available())
# The precisions to test in. A list is empty if its tests do not concern the real device.
DOUBLE = [] if _IS_APPLE else [torch.float64]
SINGLE_ONLY = [torch.float32] if _IS_APPLE or not REAL else []
PRECISIONS = [*DOUBLE, torch.float32]
# Rounding can change a draw, so the same seed need not give the same shots on two devices. This
# many make the standard error of a frequency smaller than 1e-7.
MANY_SHOTS = 10**14

_workers = {}


def real_device(name):
    found = torch.accelerator.current_accelerator(check_available=True)
    if found is None or name.partition(":")[0] not in ("auto", found.type):
        pytest.fail(
            f"QGNN_TEST_DEVICE is {name!r}, but torch finds {found or 'no accelerator'}. Name the "
            "device that it finds, or unset the variable to use the pretend one.",
            pytrace=False,
        )
    return torch.empty(0, device=found if name == "auto" else name).device


def on_accelerator(test):
    """Pass ``device`` to a test that has the parameter ``dtype``, and takes no fixtures.

    For single precision the pretend device has no double precision, as Apple's GPU has none.
    """

    @wraps(test)
    def run(**arguments):
        if REAL:
            return test(device=real_device(REAL), **arguments)
        if not pretend.IS_SUPPORTED:
            pytest.skip(f"torch {torch.__version__} cannot register a device from Python")
        with_double = arguments["dtype"] == torch.float64
        if with_double not in _workers:
            _workers[with_double] = ProcessPoolExecutor(1, _CONTEXT, pretend.install, [with_double])
        place = os.getcwd(), dict(os.environ)
        call = _workers[with_double].submit(
            _call, test.__module__, test.__name__, arguments, *place
        )
        try:
            call.result()
        except BrokenProcessPool:
            del _workers[with_double]
            raise

    parameters = inspect.signature(test).parameters.values()
    run.__signature__ = inspect.Signature([each for each in parameters if each.name != "device"])
    return run


def stop_workers():
    while _workers:
        _workers.popitem()[1].shutdown()


def _call(module, name, arguments, folder, environment):
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    torch.manual_seed(SEED)
    warnings.simplefilter("ignore")
    test = getattr(importlib.import_module(module), name).__wrapped__
    try:
        test(device=torch.device(pretend.NAME, 0), **arguments)
    except pytest.fail.Exception as failure:
        # Pytest's own exception cannot be pickled.
        raise AssertionError(str(failure)) from failure


def assert_same(found, expected, device, tolerance=1e-3):
    """Check that each tensor of ``found`` is on the device, and equals the CPU's."""
    assert found.keys() == expected.keys(), f"{list(found)} are not {list(expected)}"
    for key, value in found.items():
        if torch.is_tensor(value):
            assert value.device == device, f"{key} is on {value.device}"
            value = value.cpu()
        torch.testing.assert_close(
            value, expected[key], atol=tolerance, rtol=tolerance, msg=f"{key}: {{}}".format
        )


def with_gradients(results, module, **inputs):
    """Return ``results``, and their gradients by the module's parameters and by ``inputs``."""
    outputs = [each for each in results.values() if getattr(each, "requires_grad", False)]
    if outputs:
        sum(map(_uneven_sum, outputs)).backward()
    sources = inputs | dict(module.named_parameters())
    return results | {f"{key}.grad": v.grad for key, v in sources.items() if v.grad is not None}


def _uneven_sum(values):
    """Probabilities have a constant plain sum, whose gradient is zero."""
    weights = torch.arange(values.numel(), device=values.device).cos()
    return (values.real.flatten() * weights).sum()


def case(*values, is_quick):
    return pytest.param(*values, marks=() if is_quick else pytest.mark.long)
