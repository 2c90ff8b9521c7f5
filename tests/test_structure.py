import ast
import re
import subprocess
import sys
from pathlib import Path

import networkx as nx
import pytest

import qgnn

PACKAGE = Path(qgnn.__file__).parent
LAYERS = [
    "_support",
    "sim",
    "circuits",
    "operators",
    "backends",
    "nn",
    "costs",
    "training",
    "cli",
]


def imports_of(part):
    for path in (PACKAGE / part).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield node.module
            elif isinstance(node, ast.Import):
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
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module in paths:
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                graph.add_edges_from(
                    (module, own if own in paths else node.module) for own in names
                )
    assert len(graph) > 200 and not list(nx.simple_cycles(graph))


def test_only_public_modules_stand_at_the_top():
    assert {path.stem for path in PACKAGE.glob("_*.py")} == {"__init__", "__main__"}


def test_no_module_branches_on_how_its_circuits_are_run():
    for path in (PACKAGE / "nn").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.If | ast.IfExp | ast.While):
                condition = ast.unparse(node.test)
                assert not re.search("engine|shots|noise|Simulator|Qiskit", condition), path


@pytest.mark.parametrize(
    ("module", "heavy"), [("qgnn.nn", "lightning"), ("qgnn.cli", "torch"), ("qgnn.cli", "numpy")]
)
def test_heavy_packages_stay_out(module, heavy):
    code = f"import sys, {module}; sys.exit({heavy!r} in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_every_subpackage_is_installed():
    listed = set(
        re.findall(r'^    "(qgnn[\w.]*)",$', (PACKAGE.parent / "pyproject.toml").read_text(), re.M)
    )
    folders = (path.parent.relative_to(PACKAGE.parent) for path in PACKAGE.rglob("__init__.py"))
    assert {".".join(folder.parts) for folder in folders} <= listed
