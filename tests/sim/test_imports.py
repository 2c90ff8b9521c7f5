import ast
from pathlib import Path

import pytest

import qgnn.sim

FOLDERS = ["_description", "_tracing", "_engines"]


def imported_by(folder):
    for path in (Path(qgnn.sim.__file__).parent / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}" for alias in node.names)
            elif isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_folder_of_sim_imports_only_from_those_before_it(folder):
    used = {name.split(".")[2] for name in imported_by(folder) if name.startswith("qgnn.sim.")}
    assert used == set(FOLDERS[: FOLDERS.index(folder) + 1])
