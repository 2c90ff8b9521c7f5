"""A damaged record and a full disk each get one line that names the file."""

import errno
import os
import signal
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from qgnn.backends import QiskitBackend
from qgnn.baselines import GCN
from qgnn.cli import main
from qgnn.data import NodeDataModule
from qgnn.nn import CircuitLayer
from qgnn.training import NodeClassifier
from qgnn.training._checkpoints import read_checkpoint
from tests.backends.cloud import Cloud, CloudDevice
from tests.graph_files import quiet

STORED = Path(__file__).parents[1] / "stored/checkpoint_v2.ckpt"
KARATE = "digits_gcn --data.dataset karate --trainer.max_epochs 1"


def error_of(command, capsys):
    assert main(command.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    return line


@settings(max_examples=150)
@given(st.integers(0, STORED.stat().st_size - 1), st.integers(1, 255), st.booleans())
def test_a_checkpoint_is_whole_or_is_refused(place, flipped, is_cut):
    content = bytearray(STORED.read_bytes())
    content[place] ^= flipped
    Path("mine.ckpt").write_bytes(content[:place] if is_cut else content)
    try:
        found = read_checkpoint("mine.ckpt")
    except ValueError as error:
        assert "mine.ckpt is damaged" in str(error)
    else:
        # The archive has padding, which no checksum covers.
        whole = read_checkpoint(STORED)
        assert_close(found["state_dict"], whole["state_dict"], rtol=0, atol=0)
        assert found["qgnn"]["config"] == whole["qgnn"]["config"]


def test_lightning_refuses_damaged_weights_too():
    model, data, trainer = NodeClassifier(GCN(34, 4, 4)), NodeDataModule("karate"), quiet()
    trainer.fit(model, data)
    trainer.save_checkpoint("mine.ckpt")
    weights = max(model.parameters(), key=torch.numel).detach().numpy().tobytes()
    Path("mine.ckpt").write_bytes(Path("mine.ckpt").read_bytes().replace(weights, weights[::-1]))
    with pytest.raises(ValueError, match=r"mine\.ckpt is damaged"):
        NodeClassifier.load_from_checkpoint("mine.ckpt", network=model.network)
    with pytest.raises(ValueError, match=r"mine\.ckpt is damaged"):
        quiet(2).fit(model, data, ckpt_path="mine.ckpt")


def test_a_resumed_run_replaces_a_damaged_best_checkpoint(capsys):
    assert main(f"fit -c {KARATE}".split()) == 0
    best = Path("runs/digits_gcn/version_0/checkpoints/best.ckpt")
    best.write_bytes(best.read_bytes()[:500])
    assert main(f"fit -c {KARATE} --resume --trainer.max_epochs 2".split()) == 0
    assert "best.ckpt is damaged" in capsys.readouterr().err and read_checkpoint(best)["epoch"] == 1


@pytest.mark.parametrize("cell", ["counts SET arrays", "circuits SET qpy"])
def test_a_journal_with_a_damaged_entry_is_named(cell):
    def measure():
        backend = QiskitBackend(CloudDevice(Cloud()), 10, 0, journal="jobs")
        CircuitLayer(lambda qdev, x: qdev.ry(0, params=x[:, 0]), 1, "Z", backend)(torch.ones(1, 1))

    measure()
    with closing(sqlite3.connect("jobs")) as db, db:
        assert db.execute(f"UPDATE {cell} = substr({cell.split()[-1]}, 1, 40)").rowcount
    with pytest.raises(ValueError, match="jobs is not a job journal, or is damaged"):
        measure()


def test_damaged_trials_are_named_and_the_remedy_keeps_the_earlier_ones(capsys):
    tune = f"tune {KARATE} --seeds 1 --out t --trials 2"
    assert main(tune.split()) == 0
    first, last = sorted(Path("t/trials").iterdir())
    for content in (last.read_bytes()[:-40], b'{"op_code": 99}\n'):
        last.write_bytes(content)
        assert f"{last} is damaged. Delete it" in error_of(tune, capsys)
    last.unlink()
    kept = first.read_bytes()
    assert main(tune.split()) == 0
    assert "Resuming after 1 finished" in capsys.readouterr().out
    # A record holds the seconds of its fit, so one that was trained again would differ.
    assert first.read_bytes() == kept and last.exists()


def test_damaged_runs_of_an_interrupted_comparison_are_named(capsys, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("qgnn.cli._evaluate._report", interrupt)
    assert main(f"evaluate {KARATE} --seeds 1".split()) == 130
    (record,) = Path("runs").rglob("unfinished/*.json")
    for content in (record.read_bytes()[:-9], b"\xff", b"[1]", b"[{}]"):
        record.write_bytes(content)
        assert f"{record.name} is damaged" in error_of(f"evaluate {KARATE} --seeds 1", capsys)


@pytest.fixture
def room_for():
    """Limit the size of the files that this process writes, which fails as a full disk does."""
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)

    def run(size, command, capsys):
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
        try:
            return error_of(command, capsys)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)

    yield run
    signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")
@pytest.mark.parametrize(
    ("command", "size", "named"),
    [
        (f"fit -c {KARATE} --trainer.logger false", 3000, "best.ckpt"),
        (f"fit -c {KARATE}0 --trainer.enable_checkpointing false", 1500, "The logs in runs"),
        (f"tune {KARATE} --seeds 1 --trials 1", 200, ".json"),
        ("circuit edges.csv --qasm old.qasm", 100, "old.qasm"),
    ],
)
def test_a_full_disk_is_named_and_harms_no_file(command, size, named, room_for, capsys):
    Path("edges.csv").write_text("a b\nb c\n"), Path("old.qasm").write_text("old")
    line = room_for(size, command, capsys)
    assert f"{named} cannot be written: {os.strerror(errno.EFBIG)}" in line
    assert Path("old.qasm").read_text() == "old" and not list(Path().rglob("*.part"))


def test_a_config_without_data_says_so(capsys):
    Path("cut.yaml").write_text("model: {class_path: qgnn.training.NodeClassifier}\n")
    assert "names no data" in error_of("fit -c cut.yaml", capsys)
