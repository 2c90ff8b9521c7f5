"""Keep what dependencies do as they are imported from reaching the user's program.

Any of qgnn's modules may be the first to import them, and importing them here would make the
command slow to start. So a finder waits for these few modules, and leaves all others alone.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.machinery import ModuleSpec, SourceFileLoader
from typing import Any

from qgnn._support.warnings import ignoring


@contextmanager
def _keeping_logurus_handlers() -> Iterator[None]:
    """TorchQuantum's torchpack removes every handler, and with them the user's log files."""
    from loguru import logger

    # A removed handler is closed and cannot be put back, so the calls themselves are skipped.
    vars(logger).update(remove=lambda *_, **__: None, add=lambda *_, **__: None)
    try:
        yield
    finally:
        del logger.remove, logger.add


_GUARDS: dict[str, Callable[[], Any]] = {
    # Users can do nothing about these warnings.
    "torchquantum": lambda: ignoring(".*invalid escape sequence"),
    "torch_geometric": lambda: ignoring("`torch.jit.script` is (deprecated|not supported)"),
    "torchpack.utils.logging": _keeping_logurus_handlers,
}


class _GuardingFinder:
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in _GUARDS:
            return None
        later: list[Any] = sys.meta_path[sys.meta_path.index(self) + 1 :]
        specs = (finder.find_spec(name, path, target) for finder in later)
        spec = next(filter(None, specs), None)
        # Such a loader serves one module only.
        if spec and isinstance(spec.loader, SourceFileLoader):
            vars(spec.loader)["exec_module"] = _guarded(spec.loader, _GUARDS[name])
        return spec


def _guarded(loader: SourceFileLoader, guard: Callable[[], Any]) -> Callable[[Any], None]:
    def exec_module(module: Any) -> None:
        del loader.exec_module
        with guard():
            loader.exec_module(module)

    return exec_module


def guard_imports() -> None:
    if not any(isinstance(finder, _GuardingFinder) for finder in sys.meta_path):
        sys.meta_path.insert(0, _GuardingFinder())
