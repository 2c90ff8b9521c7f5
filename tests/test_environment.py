"""A program that uses qgnn keeps its global settings, and needs no writable home or install."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import qgnn

pytestmark = pytest.mark.long

# What dependencies set as they are imported is theirs, so the first reading comes after them.
PROGRAM = """
import importlib, json, logging, os, pkgutil, random, warnings
import loguru, matplotlib, numpy, qiskit, torch
heard = []
loguru.logger.add(heard.append, format="{message}")

filters = list(warnings.filters)
import qgnn
found = {"filters_of_qgnn": warnings.filters != filters}
import lightning, optuna, pennylane, qiskit_ibm_runtime, rdkit, sklearn.manifold, torch_geometric

torch.set_num_threads(3), torch.manual_seed(5), numpy.random.seed(5), random.seed(5)
loggers = [logging.root, *map(logging.getLogger, [*logging.root.manager.loggerDict, "qgnn"])]

def state():
    return {
        "torch": (torch.get_num_threads(), torch.get_default_dtype(), torch.initial_seed()),
        "numpy": numpy.random.get_state()[1].tolist(),
        "random": random.getstate(),
        "filters": list(warnings.filters),
        "levels": [logger.level for logger in loggers],
        "matplotlib": dict(dict.items(matplotlib.rcParams)),
        "environment": dict(os.environ),
    }

def changed():
    return [name for name, value in state().items() if value != before[name]]

before = state()
for module in pkgutil.walk_packages(qgnn.__path__, "qgnn."):
    importlib.import_module(module.name)
found["imports"] = changed()
kernels = vars(qgnn.circuits._work.kernels).values()
found["compiled"] = [f.__name__ for f in kernels if getattr(f, "signatures", None)]

graph = qgnn.data.load_dataset("karate")
task = qgnn.training.NodeClassifier(qgnn.nn.QGCN(34, 3, 4))
data, trainer = qgnn.data.NodeDataModule(graph), qgnn.training.Trainer(max_epochs=1)
trainer.fit(task, data)
trainer.validate(task, data, verbose=False), trainer.test(task, data, verbose=False)
trainer.predict(task, data)
points = numpy.random.default_rng(0).random((16, 2))
estimator = qgnn.estimators.QuantumSpectralEmbedding(1, n_neighbors=5, random_state=0)
estimator.fit(points)
qgnn.operators.block_encode(numpy.eye(2) + 1, "search", generations=1, population=4)
qgnn.plots.plot_embeddings({"points": points}).savefig("points.png")
found["use"] = changed()

loguru.logger.info("still heard")
circuit = qiskit.QuantumCircuit(1)
circuit.unitary(numpy.eye(2), 0)
found |= {"heard": heard, "unitary": type(circuit[0].operation).__module__.startswith("qiskit.")}
print(json.dumps(found))
"""


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("read_only")
    package, home = folder / "qgnn", folder / "home"
    shutil.copytree(qgnn.__path__[0], package, ignore=shutil.ignore_patterns("__pycache__"))
    # A file in a folder's place is unwritable for the superuser too.
    for place in {home, *(path.parent / "__pycache__" for path in package.rglob("*.py"))}:
        place.touch()
    # Unless it finds its settings here, PennyLane fails on a home that is a file.
    (folder / "config.toml").touch()
    dropped = ("NUMBA_CACHE_DIR", "MPLCONFIGDIR", "XDG_")
    env = {name: value for name, value in os.environ.items() if not name.startswith(dropped)}
    env |= {"HOME": str(home), "PYTHONPATH": str(folder)}
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM], cwd=folder, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert Path(folder, "points.png").is_file()
    return json.loads(done.stdout) | {"stderr": done.stderr}


def test_importing_changes_no_setting(result):
    assert not result["filters_of_qgnn"] and result["imports"] == []


def test_importing_compiles_nothing(result):
    assert result["compiled"] == []


def test_training_estimating_and_plotting_change_no_setting(result):
    assert result["use"] == []


def test_torchquantum_leaves_qiskit_and_loguru_alone(result):
    assert result["unitary"] and result["heard"] == ["still heard\n"]


def test_the_notices_of_dependencies_stay_hidden(result):
    # Matplotlib says where it keeps its cache instead, and how to choose the folder.
    lines = [line for line in result["stderr"].splitlines() if "matplotlib" not in line.lower()]
    assert len(lines) == 1 and lines[0].endswith("still heard"), lines
