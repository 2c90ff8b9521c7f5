import gc
import os
import random
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, settings
from torch_geometric.nn import Sequential

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=30,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")

_DATA = Path(os.environ.get("QGNN_DATA") or Path(__file__).parent / "datasets").resolve()
_SLOWEST = {
    *("test_processes", "test_scripts", "test_docs", "test_every_module", "test_runs"),
    *("test_environment", "test_structure", "test_series", "test_molecules", "test_job_failures"),
    *("test_workers", "test_runner"),
}


def _seed():
    from tests.sampling import SEED

    random.seed(SEED)
    np.random.seed(SEED)
    torch.manual_seed(SEED)


def pytest_configure(config):
    if config.getoption("numprocesses"):
        # The workers inherit this. With one for each core, more threads would only wait.
        os.environ.setdefault("OMP_NUM_THREADS", "1")
    # Here a bad seed gets one line, and at the top of this file it would get a traceback.
    _seed()


def pytest_report_header():
    from tests.sampling import SEED

    return f"QGNN_TEST_SEED: {SEED}"


def pytest_collectstart():
    """Seed what a test file draws as it is imported, which is before any fixture runs."""
    _seed()


def pytest_collection_modifyitems(items):
    """Start with the files that take longest, so that no worker is left alone with one."""
    items.sort(key=lambda item: item.path.stem not in _SLOWEST)


def pytest_collection_finish():
    """Spare each garbage collection a walk through all that has been imported."""
    gc.freeze()


def pytest_make_parametrize_id(val, argname):
    """Archives hold the time at which they were made, and all workers must name a test alike."""
    return argname if isinstance(val, bytes) else None


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """Seed, keep written files out of the checkout and the cache, and forbid downloads."""

    def offline(*args, **kwargs):
        raise OSError("tests have no network")

    _seed()
    # PyG keeps a Sequential's code under a random name, which equal seeds would draw again.
    for name in [module for module in sys.modules if "sequential_Sequential_" in module]:
        del sys.modules[name]
    # It also puts that code on the class, where a later test's Sequential would find it.
    monkeypatch.setattr(Sequential, "forward", Sequential.forward)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("QGNN_DATA", str(_DATA))
    # Lightning leaves its seed in the environment, where a later test's run would pick it up.
    for name in ("QGNN_MEMORY_LIMIT_GB", "PL_GLOBAL_SEED", "PL_SEED_WORKERS"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("qgnn.data._sources.user_cache_path", lambda _: tmp_path / "cache")
    monkeypatch.setattr("urllib.request.urlopen", offline)


@pytest.fixture
def reliable_searches(monkeypatch):
    """Repeat QSC's counting and QLLE's Grover search until they all but never miss.

    By default they save oracle calls and miss now and then. Tests of their own bound how often.
    """
    from qgnn.nn._lle import grover_neighbors
    from qgnn.nn._qsc.counting import EigenvalueCounter

    estimate, attempts = EigenvalueCounter._estimate, grover_neighbors.attempts
    monkeypatch.setattr(
        EigenvalueCounter,
        "_estimate",
        lambda self, bound, width, n: estimate(self, bound, width, 101 * n),
    )
    monkeypatch.setattr(
        grover_neighbors, "attempts", lambda backend, size, _: attempts(backend, size, 1e-10)
    )


@pytest.fixture(scope="session")
def real_data():
    """Return a path within the public data, or skip the test if it is not there."""

    def find(relative):
        if not (_DATA / relative).exists():
            reason = f"needs {relative} in QGNN_DATA or datasets/; make data downloads it"
            (pytest.fail if os.environ.get("QGNN_REQUIRE_DATA") else pytest.skip)(reason)
        return _DATA / relative

    return find
