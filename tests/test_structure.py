import ast
import os
import re
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import networkx as nx
import pytest

import qgnn
import qgnn.nn
from qgnn.backends import Backend, QiskitBackend, Simulator

PACKAGE = Path(qgnn.__file__).parent
LAYERS = [
    "_support",
    "sim",
    "circuits",
    "operators",
    "backends",
    "costs",
    "nn",
    "training",
    "cli",
]


@cache
def import_statements(path):
    nodes = ast.walk(ast.parse(path.read_text("utf-8")))
    return [node for node in nodes if isinstance(node, ast.Import | ast.ImportFrom)]


def imports_of(part):
    for path in (PACKAGE / part).rglob("*.py"):
        for node in import_statements(path):
            if isinstance(node, ast.ImportFrom):
                yield node.module
            else:
                yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("part", [*LAYERS[:-1], "data"])
def test_imports_point_one_way(part):
    banned = LAYERS[1:] if part == "data" else LAYERS[LAYERS.index(part) + 1 :]
    used = {name.split(".")[1] for name in imports_of(part) if name.startswith("qgnn.")}
    assert used and not used.intersection(banned)


def test_no_imports_go_in_a_circle_even_for_types():
    paths = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in PACKAGE.rglob("*.py")
    }
    graph = nx.DiGraph()
    for module, path in paths.items():
        for node in import_statements(path):
            if isinstance(node, ast.ImportFrom) and node.module in paths:
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                graph.add_edges_from(
                    (module, name if name in paths else node.module) for name in names
                )
    assert len(graph) > 200 and not list(nx.simple_cycles(graph))


def test_only_public_modules_stand_at_the_top():
    assert {path.stem for path in PACKAGE.glob("_*.py")} == {"__init__", "__main__"}


# All that a method may do with a backend. None of these tells it which backend it has.
INTERFACE = {
    *(
        "probabilities",
        "usage",
        "summary",
        "_run_request",
        "_single_shot_source",
        "_shots_per_estimate",
    ),
    *("_choose_route", "_require_needs", "_count_shortcut", "_count_request", "_add_note"),
    *("_check_diff_method", "seed", "_run_requests", "_spsa_signs"),
    *("_require_budget_for", "_without_spending"),
}
# The rest is taken from the classes, so that a new or renamed member is forbidden too.
MEMBERS = {
    name
    for backend in (Simulator(), QiskitBackend("aer"))
    for name in dir(backend)
    if not name.startswith("__")
}
PRIVATE = {name for name in dir(Backend) if name.startswith("_")}
INSPECTORS = ("isinstance", "type", "getattr", "hasattr", "vars")


def looks_at_the_backend(source, is_shortcut=False):
    """Yield each expression in ``source`` that finds out what kind of backend there is."""
    allowed = INTERFACE | {"_shortcut_conditions"} if is_shortcut else INTERFACE
    tree = ast.parse(source)
    aliases = {"backend"} | {
        target.id
        for node in ast.walk(tree)
        if isinstance(node, ast.Assign | ast.NamedExpr)
        and ast.unparse(node.value).endswith("backend")
        for target in ast.walk(node.target if isinstance(node, ast.NamedExpr) else node.targets[0])
        if isinstance(target, ast.Name) and isinstance(target.ctx, ast.Store)
    }

    def is_backend(node):
        text = ast.unparse(node)
        return text.endswith("backend") or text in aliases

    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Load):
            # The base class's private names are its alone, whatever they are read from.
            is_member = is_backend(node.value) or node.attr in PRIVATE
            if is_member and node.attr in MEMBERS - allowed:
                yield ast.unparse(node)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in INSPECTORS:
            yield from [ast.unparse(node)] * is_backend(node.args[0])


@pytest.mark.parametrize(
    "source",
    [
        "if self.backend.shots: pass",
        "small = backend.takes_shortcuts",
        "mine = self.backend\nwhile mine.engine == 'fused': pass",
        "route = a if isinstance(self.backend, Simulator) else b",
        "noisy = getattr(backend, 'noise', None)",
        "exact = Needs.EXACT in anything._granted_needs",
        "engine = backend._shortcut_conditions.engine",
    ],
)
def test_a_look_at_the_backend_is_noticed(source):
    assert list(looks_at_the_backend(source))


def test_no_method_looks_at_its_backend():
    paths = list((PACKAGE / "nn").glob("*/**/*.py"))
    found = {
        (path.name, expression)
        for path in paths
        for expression in looks_at_the_backend(path.read_text("utf-8"), "shortcut" in path.name)
    }
    assert len(paths) > 60 and not found and MEMBERS >= INTERFACE


# Each method's folder, and the files outside it that name one of its classes.
THIN_USERS = {
    "_walk": {"nn/__init__.py", "transforms.py", "cli/_cost.py"},
    "_equivariant": {"nn/__init__.py", "cli/_cost.py"},
    "_qsc": {
        *("nn/__init__.py", "cli/_cost.py", "cli/_methods.py", "estimators/_clustering.py"),
        "training/_unsupervised.py",
    },
}


@pytest.mark.parametrize("folder", THIN_USERS)
def test_a_method_is_known_only_to_its_thin_users(folder):
    inside = f"qgnn.nn.{folder}"
    exported = {n for n in qgnn.nn.__all__ if getattr(qgnn.nn, n).__module__.startswith(inside)}
    users = {
        path.relative_to(PACKAGE).as_posix()
        for path in PACKAGE.rglob("*.py")
        if folder not in path.parts
        for node in import_statements(path)
        if isinstance(node, ast.ImportFrom)
        and (node.module.startswith(inside) or exported & {alias.name for alias in node.names})
    }
    assert users == THIN_USERS[folder]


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


def test_every_subpackage_is_installed():
    listed = set(
        re.findall(r'^    "(qgnn[\w.]*)",$', (PACKAGE.parent / "pyproject.toml").read_text(), re.M)
    )
    folders = (path.parent.relative_to(PACKAGE.parent) for path in PACKAGE.rglob("__init__.py"))
    assert {".".join(folder.parts) for folder in folders} <= listed
