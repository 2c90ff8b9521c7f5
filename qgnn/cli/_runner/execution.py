"""Send a work to another process, run it there as the command would, and bring back all it said."""

import hashlib
import io
import pickle
import pickletools
import re
import socket
import sys
import time
import traceback
import warnings
from contextlib import redirect_stdout
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import TypeVar

import cloudpickle

import qgnn
from qgnn._support.inputs import Files, known_files, protect, protecting_inputs
from qgnn._support.messages import Message, message_of
from qgnn.cli._process import command_settings
from qgnn.cli._runner.conditions import TorchSettings, fresh_start, is_installed
from qgnn.cli._runner.work import Result, Work
from qgnn.cli._spending import SharedAccount, remove_on_success, spending_from

Problem = TypeVar("Problem", bound=BaseException)


@dataclass(frozen=True)
class _Task:
    """``shared_folder`` is new, so a worker that finds it sees the command's own disk."""

    work: bytes
    source: str
    shared_folder: Path
    account: SharedAccount | None
    files: Files
    torch_settings: TorchSettings


@dataclass
class Outcome:
    result: Result = field(default_factory=dict)
    seconds: float = 0.0
    error: BaseException | None = None
    printed: str = ""
    warned: list[tuple[Warning, str, int]] = field(default_factory=list)
    inputs: set[str] = field(default_factory=set)
    journals: list[Path] = field(default_factory=list)

    def relay(self) -> None:
        """Have the effects in this process that the work would have had, except for its error."""
        print(self.printed, end="", flush=True)
        for warning, file, line in self.warned:
            warnings.warn_explicit(warning, type(warning), file, line)
        for path in self.inputs:
            protect(path)
        remove_on_success(self.journals)


def packed(work: Work, shared_folder: Path, account: SharedAccount | None) -> bytes:
    files = known_files()
    files.inputs = _of_the_user(files.inputs)
    settings = TorchSettings.current()
    task = _Task(_with_definitions(work), _source_digest(), shared_folder, account, files, settings)
    return cloudpickle.dumps(task)


def execute(packed_task: bytes) -> bytes:
    outcome = Outcome()
    with warnings.catch_warnings(record=True) as caught, redirect_stdout(io.StringIO()) as printed:
        try:
            _run(pickle.loads(packed_task), outcome)
        # Lightning turns SIGTERM into SystemExit. That ends the process, so the work is retried.
        except Exception as error:
            outcome.error = _portable(_naming_a_missing_module(error))
            where = f"In a worker on {socket.gethostname()}:\n{traceback.format_exc()}"
            outcome.error.add_note(where)
    outcome.printed = printed.getvalue()
    for each in caught:
        warning = each.message if isinstance(each.message, Warning) else Warning(each.message)
        outcome.warned.append((_portable(warning), each.filename, each.lineno))
    return cloudpickle.dumps(outcome)


def _run(task: _Task, outcome: Outcome) -> None:
    if task.source != _source_digest():
        raise ValueError(
            f"The qgnn of the worker on {socket.gethostname()} has other source files than that of "
            "this command. Install the same qgnn everywhere, and do not edit it while it runs."
        )
    if not task.shared_folder.is_dir():
        raise FileNotFoundError(
            f"The worker on {socket.gethostname()} cannot see what this command writes to "
            f"{task.shared_folder.parent}. Run the command in a folder that all machines share."
        )
    task.torch_settings.apply()
    with protecting_inputs(task.files), command_settings(torch_was_imported=False):
        work, definitions = pickle.loads(task.work)
        vars(sys.modules["__main__"]).update(definitions)
        with spending_from(task.account, work.key, outcome.journals), fresh_start(as_worker=True):
            start = time.monotonic()
            outcome.result = work()
            outcome.seconds = time.monotonic() - start
        outcome.inputs = _of_the_user(task.files.inputs)


def _with_definitions(work: Work) -> bytes:
    """Add what a config names as ``__main__.Net``, since no worker runs the user's script."""
    script = vars(sys.modules["__main__"])
    try:
        values = (value for _, value, _ in pickletools.genops(cloudpickle.dumps(work)))
        texts = " ".join(value for value in values if isinstance(value, str))
        names = script.keys() & re.findall(r"__main__\.(\w+)", texts)
        return cloudpickle.dumps((work, {name: script[name] for name in names}))
    except (TypeError, pickle.PicklingError) as error:
        raise TypeError(
            Message(
                "A run of {} cannot be sent to a worker: {}. Move the classes and functions that "
                "it uses to a module of their own, or pass `jobs=1`.",
                work.kind,
                error,
            )
        ) from error


def _naming_a_missing_module(error: BaseException) -> BaseException:
    if not (missing := re.search(r"No module named '([\w.]+)'", str(error))):
        return error
    return ValueError(
        f"The worker on {socket.gethostname()} cannot import {missing[1]}. Install it there, or "
        "put it in a folder on PYTHONPATH that all machines share."
    )


def _portable(problem: Problem) -> Problem:
    """Return an error or warning that survives pickling, of the nearest class that does."""
    try:
        copy = pickle.loads(cloudpickle.dumps(problem))
        if str(copy) == str(problem):
            return problem
    except Exception:
        pass
    builtin = (kind for kind in type(problem).__mro__ if kind.__module__ == "builtins")
    return next(kind for kind in builtin if "Unicode" not in kind.__name__)(message_of(problem))


def _of_the_user(paths: set[str]) -> set[str]:
    return {path for path in paths if not (is_installed(path) or path.endswith(".pyc"))}


@cache
def _source_digest() -> str:
    package, digest = Path(qgnn.__file__).parent, hashlib.sha256()
    for path in sorted(package.rglob("*.py"), key=Path.as_posix):
        digest.update(path.read_text("utf-8").encode())
    return digest.hexdigest()
