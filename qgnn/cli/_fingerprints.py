"""Digests of all that a training run depends on, so that runs of different things never mix."""

import ast
import inspect
import json
import os
import site
import sys
import uuid
from collections.abc import Iterable, Iterator
from contextlib import suppress
from importlib.machinery import PathFinder
from importlib.util import resolve_name
from pathlib import Path
from pydoc import locate
from typing import Any

import torch
from torch_geometric.data import Data

import qgnn
from qgnn._support.digests import short_digest
from qgnn._support.sparse import is_sparse


def digest(values: Any) -> str:
    return short_digest(json.dumps(values, sort_keys=True, default=str).encode())


def data_files(settings: dict[str, Any]) -> list[Path]:
    """Return the files that a config's data names, also those in a data set's folder."""
    arguments = settings.get("data", {}).get("init_args", {})
    paths = [Path(value).expanduser() for value in arguments.values() if isinstance(value, str)]
    if os.path.isdir(folder := os.path.expanduser(str(arguments.get("dataset")))):
        paths += sorted(Path(folder).glob("*.*")) + sorted(Path(folder).glob("raw/*"))
    return [path for path in paths if os.path.isfile(path)]


def graphs_in_memory(data: Any) -> list[str]:
    """Return digests of a DataModule's graphs, which a script may have made without any file."""
    graphs = getattr(data, "graphs", None)
    graphs = graphs if isinstance(graphs, list) else [getattr(data, "data", None)]
    values = (value for graph in graphs if isinstance(graph, Data) for _, value in graph)
    dense = (each for each in values if isinstance(each, torch.Tensor) and not is_sparse(each))
    widened = (each.float() if each.dtype == torch.bfloat16 else each for each in dense)
    return [short_digest(each.numpy(force=True).tobytes()) for each in widened]


def stamps(paths: Iterable[Path]) -> list[tuple[int, float]]:
    return [(path.stat().st_size, path.stat().st_mtime) for path in paths]


def contents(paths: Iterable[Path]) -> list[str]:
    return [short_digest(path.read_bytes()) for path in paths]


def named_code(settings: Any) -> Iterator[Any]:
    """Yield every class and function that a config names by its import path."""
    if isinstance(settings, dict | list):
        for value in settings.values() if isinstance(settings, dict) else settings:
            yield from named_code(value)
    elif isinstance(settings, str):
        is_import_path = settings.rpartition(".")[0] in sys.modules
        if is_import_path and callable(found := locate(settings)):
            yield found


def source_files(code: Iterable[Any]) -> list[Path]:
    """Return qgnn's files, the user's files that define ``code``, and all that those import."""
    waiting = [str(getattr(each, "__module__", "")) for each in code]
    seen, files = set[str](), set(Path(qgnn.__file__).parent.rglob("*.py"))
    while waiting:
        if (name := waiting.pop()) not in seen and (path := _users_file(name)):
            files.add(path)
            waiting += _imports_in(path, name)
        seen.add(name)
    return sorted(files)


def sources_without_a_file(code: Iterable[Any]) -> list[str]:
    """Return the text of what a notebook defines. Without a text, no earlier run is reused."""
    texts = []
    for each in code:
        if getattr(each, "__module__", None) == "__main__" and not _users_file("__main__"):
            parts = vars(each).values() if isinstance(each, type) else [each]
            try:
                texts += [inspect.getsource(part) for part in parts if inspect.isfunction(part)]
            except OSError:
                texts.append(uuid.uuid4().hex)
    return texts


def _users_file(module: str) -> Path | None:
    """Return a module's file, unless it is an installed library's. Nothing is imported for that."""
    top = module.partition(".")[0]
    if top in sys.stdlib_module_names or top in ("qgnn", ""):
        return None
    file = getattr(sys.modules.get(module), "__file__", None)
    if module not in sys.modules:
        parent = sys.modules.get(module.rpartition(".")[0])
        places = getattr(parent, "__path__", []) if "." in module else None
        file = getattr(PathFinder.find_spec(module, places), "origin", None)
    if not (file and file.endswith(".py") and os.path.isfile(file)):
        return None
    libraries = [*site.getsitepackages(), site.getusersitepackages()]
    is_installed = "site-packages" in Path(file).parts or file.startswith(tuple(libraries))
    return None if is_installed else Path(file).absolute()


def _imports_in(path: Path, module: str) -> Iterator[str]:
    """Yield all that a file may import, also within its functions."""
    package = module if path.name == "__init__.py" else module.rpartition(".")[0]
    with suppress(SyntaxError, ImportError):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                source = resolve_name("." * node.level + (node.module or ""), package)
                yield source
                yield from (f"{source}.{alias.name}" for alias in node.names)
