"""``evaluate``, ``tune`` and ``compare`` with one job, with several, and on a cluster."""

import json
import os
import re
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import psutil
import pytest
import yaml

from qgnn.cli import main
from tests.cli.clusters import ON_LOOPBACK, ROOT, cluster, kill_with_children  # noqa: F401
from tests.cli.test_devices import CONFIG
from tests.cli.works import billed, calls, has_ended, wait_until
from tests.processes import needs_signals_and_fork

pytestmark = pytest.mark.long

PAUSING = "pausing.yaml --seeds 4 --splits --data.split random --trainer.max_epochs 3"
ON_A_DEVICE = "small.yaml --backend tests.cli.works.Billed --per-node --diff-method spsa"


@pytest.fixture(autouse=True)
def configs(isolated):
    network = {"class_path": "tests.cli.works.Pausing", "init_args": {"hidden_channels": 4}}
    model = {"class_path": "qgnn.training.NodeClassifier", "init_args": {"network": network}}
    Path("pausing.yaml").write_text(yaml.safe_dump(CONFIG | {"model": model}))
    Path("small.yaml").write_text(yaml.safe_dump(CONFIG))


@pytest.fixture(params=["jobs", "cluster"])
def workers(request):
    if request.param == "jobs":
        return "--jobs 2"
    return f"--cluster {request.getfixturevalue('cluster').address}"


@pytest.fixture
def table_of(capsys):
    """Return a function that runs ``evaluate``, and gives its text and JSON without the times."""

    def run(arguments):
        assert main(f"evaluate {arguments} --json out.json".split()) == 0
        text = capsys.readouterr().out
        scores = json.loads(Path("out.json").read_text())
        for of_config in scores.values():
            del of_config["seconds"]
        return re.sub(r" +\d+\.\d$", "", text[text.index("Seeds ") :], flags=re.M), scores

    return run


def fits_by_seed():
    return Counter(int(key.removeprefix("fit")) for key, _ in calls())


def test_the_table_does_not_depend_on_the_workers(workers, table_of):
    """Initial weights, dropout, splits and shots all draw random numbers."""
    command = f"adaptive_qgcn {PAUSING} --test-shots 100"
    several = table_of(f"{command} {workers}")
    assert os.getpid() not in {pid for _, pid in calls()}
    assert several == table_of(f"{command} --jobs 1") == table_of(command)
    assert len(set(several[1]["adaptive_qgcn"]["test_loss_from_shots"])) == 4
    logs = Path("runs/evaluate/pausing").glob("*/events.out.*")
    assert len({file.parent for file in logs}) == 3 * 4


def test_a_search_does_not_depend_on_the_workers(workers, capsys):
    """The last trial is drawn from the scores of the others."""
    command = "tune adaptive_gcn --trials 6 --seeds 2 --trainer.max_epochs 3 --margin 0"
    found = []
    for out, flags in (("one", "--jobs 1"), ("several", workers)):
        assert main(f"{command} --out {out} {flags}".split()) == 0
        trials = re.findall(r".*trial \d: .*", capsys.readouterr().out)
        found.append((trials, Path(out, "adaptive_gcn.yaml").read_text()))
    assert found[0] == found[1] and len(found[0][0]) == 6


@contextmanager
def killing_a_worker(workers, request):
    """Kill the process of the fit that pauses. On a cluster, kill Dask's own worker."""
    dask_workers = request.getfixturevalue("cluster").worker_pids() if "cluster" in workers else ()

    def kill():
        wait_until(Path("paused").exists)
        fit = psutil.Process(dict(calls())["fit1"])
        (fit.parent() if fit.ppid() in dask_workers else fit).kill()
        wait_until(lambda: has_ended(fit.pid))

    Path("pause").touch()
    with ThreadPoolExecutor() as threads:
        killing = threads.submit(kill)
        yield
        killing.result()
    assert any(map(has_ended, dask_workers)) == ("cluster" in workers)


def test_a_comparison_does_not_depend_on_the_workers_even_if_one_is_killed(workers, request):
    def compared(flags):
        command = "compare adaptive_qgcn --data.split random --seeds 2 --trials 1 --test-shots 100"
        command += f" --trainer.max_epochs 3 --baseline pausing.yaml --json out.json {flags}"
        assert main(command.split()) == 0
        return json.loads(Path("out.json").read_text())

    with killing_a_worker(workers, request):
        survived = compared(workers)
    assert survived == compared("--jobs 1") and len(survived["controls"]) == 4


def test_a_killed_worker_changes_nothing(workers, table_of, request):
    with killing_a_worker(workers, request):
        survived = table_of(f"{PAUSING} {workers}")
    assert fits_by_seed() == {0: 1, 1: 2, 2: 1, 3: 1}
    assert survived == table_of(f"{PAUSING} --jobs 1")


def test_a_killed_command_repeats_only_its_unfinished_fit(workers, table_of):
    Path("pause").touch()
    arguments = [sys.executable, "-m", "qgnn", *f"evaluate {PAUSING} {workers}".split()]
    command = subprocess.Popen(arguments, env=os.environ | {"PYTHONPATH": str(ROOT)})

    def has_only_the_paused_fit_left():
        assert command.poll() is None
        return Path("paused").exists() and len(list(Path().rglob("unfinished/*.json"))) == 3

    try:
        wait_until(has_only_the_paused_fit_left)
        command.kill()
        wait_until(lambda: has_ended(dict(calls())["fit1"]))
    finally:
        kill_with_children(command)
        Path("release").touch()
    resumed = table_of(PAUSING)
    assert fits_by_seed() == {0: 1, 1: 2, 2: 1, 3: 1}
    assert resumed == table_of(PAUSING) and not list(Path().rglob("unfinished"))


def test_one_budget_holds_for_all_workers(workers, capsys):
    """The device keeps a bill of its own, and answers only once both workers have sent a job."""
    Path("senders.txt").write_text("1")
    assert main(f"evaluate {ON_A_DEVICE} --seeds 1".split()) == 0
    one_fit = billed().total()
    Path("bill.txt").unlink(), Path("senders.txt").write_text("2")
    # Each worker could afford its own fit, if it did not count the other's.
    command, budget = f"evaluate {ON_A_DEVICE} --seeds 2 {workers}", 3 * one_fit // 2
    assert main(f"{command} --budget {budget}".split()) == 1
    assert "Raise --budget" in capsys.readouterr().err
    assert len(billed()) == 2 and billed().total() <= budget
    assert main(f"{command} --budget {3 * one_fit}".split()) == 0
    assert 2 * one_fit <= billed().total() <= 3 * one_fit and not list(Path().rglob("*.journal"))


def test_a_comparison_on_a_device_is_quoted_and_keeps_to_its_budget(capsys):
    Path("senders.txt").write_text("1")
    command = f"compare {ON_A_DEVICE} --seeds 1 --trials 1 --trainer.max_epochs 1 --jobs 2"
    assert main(f"{command} --dry-run".split()) == 0
    assert "Quote for" in capsys.readouterr().out and not Path("bill.txt").exists()
    assert main(f"{command} --json out.json".split()) == 0
    whole, found = billed().total(), json.loads(Path("out.json").read_text())
    assert "shots" in found["controls"]["frozen"]["computed"]
    Path("bill.txt").unlink()
    assert main(f"{command} --budget {whole // 2}".split()) == 1
    assert "Raise --budget" in capsys.readouterr().err and billed().total() <= whole // 2


@needs_signals_and_fork
def test_the_manuals_slurm_script_runs_its_fits_in_the_job_that_it_submits(monkeypatch, tmp_path):
    """Stand-ins for sbatch and scancel run the job's script on this machine, on loopback."""
    jobqueue = pytest.importorskip("dask_jobqueue")
    commands = {
        "sbatch": 'cp "$1" job.sh\nbash job.sh > job.log 2>&1 &\necho $! | tee job.pid',
        "scancel": "touch cancelled",
    }
    for name, text in commands.items():
        Path(name).write_text(f"#!/bin/sh\n{text}\n"), Path(name).chmod(0o700)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    on_loopback = partial(
        jobqueue.SLURMCluster,
        scheduler_options={"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"},
        worker_extra_args=list(ON_LOOPBACK),
    )
    monkeypatch.setattr(jobqueue, "SLURMCluster", on_loopback)
    monkeypatch.setattr(sys, "argv", ["on_slurm.py", "evaluate", *PAUSING.split()])
    manual = (ROOT / "docs/workers.md").read_text("utf-8")
    (script,) = re.findall(r"```python on_slurm.py\n(.*?)```", manual, re.S)
    try:
        with pytest.raises(SystemExit, match="0"):
            exec(script, {})
    finally:
        with suppress(psutil.NoSuchProcess):
            job = psutil.Process(int(Path("job.pid").read_text()))
            for process in (*job.children(recursive=True), job):
                process.kill()
    assert "#SBATCH --cpus-per-task=2" in Path("job.sh").read_text() and Path("cancelled").exists()
    assert fits_by_seed() == dict.fromkeys(range(4), 1)
    assert os.getpid() not in {pid for _, pid in calls()}
