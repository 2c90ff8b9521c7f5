"""The runner on small works: in this process, in local ones and on a cluster."""

import json
import os
import socket
import subprocess
import sys
import threading
from collections import Counter
from pathlib import Path

import psutil
import pytest
import torch

from qgnn._support.inputs import is_input, protect, protecting_inputs
from qgnn._support.messages import Option, parts_of
from qgnn._support.warnings import ConvergenceWarning
from qgnn.backends import BudgetError
from qgnn.cli._runner.progress import Durations
from qgnn.cli._runner.runner import Runner, default_jobs
from qgnn.cli._threads import THREAD_VARIABLES
from tests.cli import works
from tests.cli.clusters import ROOT, cluster, kill_with_children, started_cluster  # noqa: F401
from tests.cli.works import Call, calls, has_ended, wait_until
from tests.processes import needs_signals_and_fork

FOLDER = Path("results")
SQUARES = [Call(works.square, number) for number in range(3)]
HANGING = """
import json, signal, sys
from qgnn.cli._runner.runner import Runner
from tests.cli.works import Call, hang, square

# A shell's background job, which these tests may be, starts with Ctrl-C ignored.
signal.signal(signal.SIGINT, signal.default_int_handler)
with Runner("test", "results", **json.loads(sys.argv[1])) as runner:
    runner.run([Call(square, 2)])
    runner.run([Call(hang)])
"""


@pytest.fixture(params=[pytest.param(name, marks=pytest.mark.long) for name in ("jobs", "cluster")])
def workers(request):
    if request.param == "jobs":
        return {"jobs": 2}
    return {"cluster": request.getfixturevalue("cluster").address}


def run(some, **workers):
    with Runner("test", FOLDER, **workers) as runner:
        return runner.run(some)


def test_finished_works_are_reused_until_they_are_cleared(capsys):
    first = run(SQUARES[:2])
    assert first == [{"square": 0, "pair": [0, 0]}, {"square": 1, "pair": [1, 1]}]
    assert capsys.readouterr().out == ""
    with Runner("test", FOLDER) as runner:
        assert [runner.finished(work) for work in SQUARES] == [True, True, False]
        assert runner.run(SQUARES + SQUARES[2:]) == first + 2 * [{"square": 4, "pair": [2, 2]}]
        assert [runner.weights(work) for work in SQUARES] == [b"\0", b"\1", b"\2"]
        runner.clear()
    assert [key for key, _ in calls()] == ["square0", "square1", "square2"]
    assert capsys.readouterr().out == "Resuming after 2 finished training run(s).\n"
    assert not FOLDER.exists()


def test_reuse_is_counted_over_several_calls_and_other_results_are_kept(capsys):
    run([*SQUARES[:2], Call(works.square, 9)])
    with Runner("test", FOLDER) as runner:
        runner.expect("call", 3)
        for work in SQUARES:
            runner.run([work])
        runner.clear()
    assert capsys.readouterr().out == "Resuming after 2 finished training run(s).\n"
    assert [path.name for path in FOLDER.glob("*.json")] == ["square9.json"]


def test_any_damage_to_a_result_is_named():
    run(SQUARES[1:])
    record = FOLDER / "square2.json"
    whole, other = record.read_bytes(), (FOLDER / "square1.json").read_bytes()
    cut = (whole[:length] for length in range(len(whole)))
    for content in (*cut, whole.replace(b'"square": 4', b'"square": 5'), other, b"\xff", b"[1]"):
        record.write_bytes(content)
        with pytest.raises(ValueError, match=r"square2\.json is damaged\. Delete it"):
            run(SQUARES[1:])
    record.write_text(json.dumps(json.loads(whole) | {"version": 2}))
    with pytest.raises(ValueError, match=r"square2\.json has version 2.*Upgrade qgnn"):
        run(SQUARES[1:])
    record.unlink()
    assert run(SQUARES[1:])[1]["square"] == 4 and len(calls()) == 3


def test_damaged_weights_are_named_and_deleted_ones_are_trained_again():
    run(SQUARES[2:])
    (file,) = FOLDER.glob("*.weights")
    file.write_bytes(b"\3")
    with Runner("test", FOLDER) as runner:
        with pytest.raises(ValueError, match="weights is damaged"):
            runner.weights(SQUARES[2])
        file.unlink()
        assert runner.weights(SQUARES[2]) == b"\2" and len(calls()) == 2


def test_the_time_left_shares_the_work_but_no_single_run():
    durations = Durations()
    assert durations.time_left(Counter(slow=1), [], 2) is None
    for kind, seconds in [("slow", 90), ("slow", 10), ("slow", 10), ("quick", 2)]:
        durations.add(kind, seconds)
    assert durations.time_left(Counter(slow=3, quick=2, new=1), [("slow", 4)], 2) == 23
    assert durations.time_left(Counter(slow=1), [("quick", 5)], 8) == 10


def test_a_log_gets_the_progress_and_the_time_left(monkeypatch, capsys):
    monkeypatch.setattr("qgnn.cli._runner.progress._LONGEST_SILENCE", 0)
    monkeypatch.setattr("qgnn.cli._runner.progress._PARTS", float("inf"))
    monkeypatch.setattr(Durations, "time_left", lambda _, waiting, *__: 60 * waiting.total())
    with Runner("test", FOLDER) as runner:
        runner.expect("call", 5)
        runner.run(SQUARES)
    last = capsys.readouterr().out.splitlines()[-1]
    assert last.startswith("test: 2/5 done") and last.endswith("about 03:00 left")


def test_a_terminal_gets_a_bar(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    run(SQUARES)
    assert "2/3 done" in capsys.readouterr().err


@pytest.mark.parametrize(("gigabytes", "expected"), [(1, 1), (7, 3), (100, 8)])
def test_the_default_is_a_job_for_each_core_that_has_memory(gigabytes, expected, monkeypatch):
    memory = psutil.virtual_memory()._replace(available=gigabytes * 10**9)
    monkeypatch.setattr("psutil.virtual_memory", lambda: memory)
    monkeypatch.setattr("loky.cpu_count", lambda: 8)
    monkeypatch.setattr("qgnn.cli._runner.local._MEMORY_LIMITS", ["absent"])
    assert default_jobs() == expected


def test_a_cluster_needs_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ValueError, match=r"pip install 'qgnn\[cluster\]'"):
        Runner("test", FOLDER, cluster="tcp://127.0.0.1:0")


def test_a_scheduler_that_does_not_answer_is_named(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("qgnn.cli._runner.cluster._CONNECT_SECONDS", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(ConnectionError, match=f"No Dask scheduler answers at {address}"):
            run(SQUARES, cluster=address)


def test_works_run_at_once_and_as_they_would_in_this_process(workers, monkeypatch, capsys):
    for name in THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("QGNN_MEMORY_LIMIT_GB", "3")
    monkeypatch.setenv("RANK", "1")
    probes = [Call(works.surroundings, number) for number in range(4)]
    Path("data.txt").write_text("rows")
    torch.set_default_dtype(torch.float64)
    try:
        here = run([Call(works.surroundings, 9)], jobs=1)
        with protecting_inputs(), Runner("test", FOLDER, **workers) as runner:
            met = runner.run([Call(works.meet, number) for number in range(2)])
            assert runner.run(probes) == 4 * here
            with pytest.warns(ConvergenceWarning) as warned:
                runner.run([Call(works.complain), Call(works.read, "data.txt"), SQUARES[2]])
            assert runner.weights(SQUARES[2]) == b"\2" and is_input("data.txt")
    finally:
        torch.set_default_dtype(torch.float32)
    expected = {"dtype": "torch.float64", "threads": 1, "variables": ["3", None], "process": []}
    assert expected.items() <= here[0].items()
    assert Option("shots", 5, "5") in parts_of(warned.pop(ConvergenceWarning).message)
    assert capsys.readouterr().out.count("Said in a work.\n") == 1
    pids = {result["pid"] for result in met} - {os.getpid()}
    assert len(pids) == 2 and all(map(has_ended, pids))


def test_an_error_arrives_whole_and_interrupts_the_other_works(workers):
    with pytest.raises(BudgetError, match="in overspend") as raised:
        run([Call(works.hang), Call(works.overspend)], **workers)
    assert Option("budget") in parts_of(raised.value)
    assert Path("interrupted").exists() and all(has_ended(pid) for _, pid in calls())


@pytest.mark.long
def test_an_error_that_cannot_be_pickled_keeps_its_text_and_its_base():
    with pytest.raises(KeyError, match="1 and 2"):
        run([Call(works.fail_awkwardly)], jobs=2)


@pytest.mark.long
def test_a_worker_replaces_no_input():
    Path("data.txt").write_text("rows")
    with protecting_inputs(), pytest.raises(ValueError, match="already an input"):
        protect("data.txt")
        run([Call(works.overwrite, "data.txt")], jobs=2)
    assert Path("data.txt").read_text() == "rows"


@pytest.mark.long
def test_a_worker_with_another_qgnn_is_refused(cluster, monkeypatch):  # noqa: F811
    monkeypatch.setattr("qgnn.cli._runner.execution._source_digest", lambda: "other")
    with pytest.raises(ValueError, match="has other source files"):
        run(SQUARES[:1], cluster=cluster.address)
    monkeypatch.setattr("qgnn.cli._runner.cluster.__version__", "0.1")
    with pytest.raises(ValueError, match=r"this command is qgnn 0\.1\. Start the workers"):
        run(SQUARES[:1], cluster=cluster.address)
    assert not calls()


def test_a_work_that_cannot_be_sent_says_why():
    with pytest.raises(TypeError, match=r"cannot be sent to a worker: .*lock.*jobs=1"):
        run([Call(works.square, threading.Lock())], jobs=2)


@pytest.mark.long
def test_a_killed_work_is_tried_three_times_and_the_others_once():
    with Runner("test", FOLDER, jobs=2) as runner:
        assert runner.run([Call(works.die, 1), SQUARES[2]])[0] == {"survived": True}
        with pytest.raises(ChildProcessError, match="ended its worker in every attempt"):
            runner.run([Call(works.die, 9)])
    assert Counter(key for key, _ in calls()) == {"die1": 2, "square2": 1, "die9": 3}


@needs_signals_and_fork
@pytest.mark.parametrize("signal", [2, 9], ids=["interrupted", "killed"])
def test_a_stopped_command_leaves_its_results_and_no_process(workers, signal):
    command = subprocess.Popen(
        [sys.executable, "-c", HANGING, json.dumps(workers)],
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        stderr=subprocess.DEVNULL,
    )
    try:
        wait_until(Path("hanging").exists)
        pids = [child.pid for child in psutil.Process(command.pid).children(recursive=True)]
        command.send_signal(signal)
        assert command.wait(240) != 0
        wait_until(lambda: all(map(has_ended, [*pids, calls()[-1][1]])), seconds=100)
    finally:
        kill_with_children(command)
        Path("release").touch()
    assert Path("interrupted").exists() == (signal == 2)
    run([SQUARES[2], Call(works.hang)])
    assert [key for key, _ in calls()] == ["square2", "hang0", "hang0"]


@pytest.mark.long
def test_a_scheduler_that_goes_away_is_named(tmp_path):
    with started_cluster(tmp_path) as own:

        def stop():
            wait_until(Path("hanging").exists)
            own.scheduler.kill()

        threading.Thread(target=stop, daemon=True).start()
        with pytest.raises(ConnectionError, match="no longer answers"):
            run([Call(works.hang)], cluster=own.address)
    wait_until(lambda: has_ended(calls()[0][1]), seconds=100)
