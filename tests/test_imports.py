"""What importing a part of the package brings along, each in a process of its own."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import qgnn

PACKAGE = Path(qgnn.__file__).parent


@pytest.mark.long
def test_the_layers_work_quietly_without_lightning_the_walk_and_the_clustering(tmp_path):
    """One process checks all that, since its imports take ten seconds."""
    copy = shutil.copytree(
        PACKAGE, tmp_path / "qgnn", ignore=shutil.ignore_patterns("_walk", "_qsc")
    )
    exports = (copy / "nn/__init__.py").read_text().splitlines(keepends=True)
    kept = [line for line in exports if not re.search("QSC|QuantumWalk", line)]
    (copy / "nn/__init__.py").write_text("".join(kept))
    job = """import sys, networkx as nx, qgnn.nn, qgnn.costs
assert "lightning" not in sys.modules and not hasattr(qgnn.nn, "QSC")
assert qgnn.nn.VariationalEigenmap(nx.path_graph(4), 1).fit().converged
assert qgnn.costs.estimate(qgnn.nn.GraphVQE(nx.path_graph(4)), work_qubits=False).total"""
    env = os.environ | {"PYTHONPATH": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", job], capture_output=True, text=True, env=env)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_heavy_packages_stay_out_of_the_command():
    code = "import sys, qgnn.cli; sys.exit('torch' in sys.modules or 'numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.long
def test_a_reader_needs_no_lightning_and_a_task_brings_every_data_module():
    code = """import sys
from qgnn.data import read_graph, read_graphs
assert "lightning" not in sys.modules
import qgnn.training
assert {f"qgnn.data._{kind}_module" for kind in ("graph", "node", "unlabelled")} <= {*sys.modules}
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
