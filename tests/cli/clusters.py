"""A real Dask cluster on loopback. To use it, import the fixture ``cluster`` into a test file."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
import pytest

from tests.cli.works import wait_until

ROOT = Path(__file__).parents[2]
ON_LOOPBACK = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"


@dataclass
class Cluster:
    """``client`` is a Dask client. A worker that is killed is replaced by its nanny."""

    address: str
    client: object
    scheduler: subprocess.Popen

    def worker_pids(self):
        self.client.wait_for_workers(2, timeout=240)
        return set(self.client.run(os.getpid).values())


@contextmanager
def started_cluster(folder):
    """Start a scheduler and two workers of one thread each, by the commands that a user types."""
    distributed = pytest.importorskip("distributed")
    file, started = folder / "scheduler.json", []
    paths = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))

    def start(*arguments):
        command = [sys.executable, "-m", "dask", *arguments, *ON_LOOPBACK]
        with open(folder / f"{arguments[0]}.log", "w") as log:
            options = {"cwd": folder, "env": os.environ | {"PYTHONPATH": paths}}
            started.append(subprocess.Popen(command, stdout=log, stderr=log, **options))

    try:
        start("scheduler", "--port", "0", "--scheduler-file", str(file))
        wait_until(lambda: file.exists() and file.read_text().endswith("}"))
        address = json.loads(file.read_text())["address"]
        start("worker", address, "--nworkers", "2", "--nthreads", "1", "--local-directory", ".")
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=240)
            yield Cluster(address, client, started[0])
    finally:
        for process in started:
            kill_with_children(process)


def kill_with_children(process):
    if process.poll() is None:
        for each in [psutil.Process(process.pid), *psutil.Process(process.pid).children(True)]:
            with suppress(psutil.NoSuchProcess):
                each.kill()
    process.wait()


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with started_cluster(tmp_path_factory.mktemp("cluster")) as running:
        yield running
