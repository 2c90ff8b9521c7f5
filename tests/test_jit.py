"""Numba's cache may be missing, damaged or unwritable, and results stay right."""

import errno
import importlib.util
import shutil
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core.caching import IndexDataCacheFile

import qgnn

SOURCE = """
from numba import int64
from qgnn._support.jit import compiled

@compiled()
def first(values):
    return values[0] + {offset}

@compiled(int64(int64))
def _double(number):
    return 2 * number

@compiled()
def doubles():
    return _double(1) + _double(2)
"""
CACHE = Path("__pycache__")
DAMAGE = {
    "empty": lambda data: b"",
    "truncated": lambda data: data[: len(data) // 2],
    "garbage": lambda data: np.random.bytes(len(data)),
    "zeros within": lambda data: data[:200] + bytes(len(data[200:600])) + data[600:],
}


@pytest.fixture
def load(monkeypatch, tmp_path):
    """Return a function that imports the loops anew, as another process would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    # A file in a folder's place is unwritable for the superuser too.
    (tmp_path / "home").touch()
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    Path("loops.py").write_text(SOURCE.format(offset=1))

    def fresh():
        spec = importlib.util.spec_from_file_location("loops", tmp_path / "loops.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "loops", module)
        spec.loader.exec_module(module)
        return module

    return fresh


def is_cached(loops):
    assert loops.first(np.ones(1)) == 2
    return bool(loops.first.stats.cache_hits)


def fill_disk(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "_save_data", refuse)


def test_the_second_process_compiles_nothing(load):
    assert [is_cached(load()) for _ in range(2)] == [False, True]


def test_no_folder_is_needed(load):
    CACHE.touch()
    assert [is_cached(load()) for _ in range(2)] == [False, False]


def test_the_folder_may_go_after_the_import(load):
    loops = load()
    shutil.rmtree(CACHE)
    CACHE.touch()
    assert not is_cached(loops)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_cache_heals(load, suffix, damage):
    is_cached(load())
    (path,) = CACHE.glob(f"*.{suffix}")
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert [is_cached(load()) for _ in range(2)] == [False, True]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_an_unreadable_file_is_passed_over(load, suffix):
    is_cached(load())
    (path,) = CACHE.glob(f"*.{suffix}")
    path.unlink()
    path.mkdir()
    assert not is_cached(load())


def test_a_full_disk_leaves_no_code_of_an_older_source(load, monkeypatch):
    is_cached(load())
    Path("loops.py").write_text(SOURCE.format(offset=10))
    fill_disk(monkeypatch)
    assert [load().first(np.ones(1)) for _ in range(2)] == [11, 11]


def test_a_full_disk_leaves_no_code_for_other_types(load, monkeypatch):
    is_cached(load())
    next(CACHE.glob("*.nbi")).write_bytes(b"")
    fill_disk(monkeypatch)
    assert [load().first(np.ones(2, np.float32)) for _ in range(2)] == [2, 2]


def test_a_signature_is_compiled_once_and_not_at_import(load):
    loops = load()
    assert not loops._double.signatures
    assert loops.doubles() == 6 and loops._double.signatures == [(numba.int64,)]


def test_every_loop_goes_through_the_decorator():
    paths = Path(qgnn.__file__).parent.rglob("*.py")
    assert [path.name for path in paths if "njit" in path.read_text("utf-8")] == ["jit.py"]
