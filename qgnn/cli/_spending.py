"""One budget and one journal for a whole command, and its quote before the first job."""

import hashlib
import socket
import uuid
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qgnn._support.messages import Message
from qgnn._support.random import process_key
from qgnn._support.warnings import warn
from qgnn.backends import Backend, BudgetError, JobCost, ProviderBackend
from qgnn.backends._jobs.backend import account_of, budget_of
from qgnn.backends._jobs.cost import bill_of, cost_in
from qgnn.backends._jobs.journal import Journal, Part
from qgnn.backends._rehearsal import rehearse
from qgnn.backends._usage import Bill

# Commands that differ only in these arguments share a journal, and so reuse each other's jobs.
_NOT_IN_JOURNAL_NAME = ("budget", "budget_seconds", "cluster", "dry_run", "flags", "jobs", "resume")
# Flags that came after the first journals. They count only if given, so that old names stay.
_NEWER_FLAGS = ("bounds", "label_separator", "missing", "pairs", "per_component", "task", "top")
JOURNALS_KEY = "journals"


class _DryRunOver(BaseException):
    pass


@dataclass(frozen=True)
class SharedAccount:
    """What a worker needs to spend from its command's account.

    Attributes:
        journals: The path of each journal, and whether it is persistent.
        folder: Where the journals of free devices are kept, which record only the spending.
    """

    args: Namespace
    name: str
    journals: list[tuple[Path, bool]]
    folder: Path
    n_workers: int


@dataclass
class _Command:
    """The running command. All its seeds and configs share one journal for each device.

    In a worker it is the ``part`` of the command that runs there.
    """

    args: Namespace
    journals: list[Journal] = field(default_factory=list)
    to_remove: list[Path] = field(default_factory=list)
    of_resumed_run: dict[int, str] = field(default_factory=dict)
    part: Part | None = None
    shared_folder: Path | None = None


_CURRENT: ContextVar[_Command | None] = ContextVar("command", default=None)


@contextmanager
def one_account(args: Namespace) -> Iterator[None]:
    command = _Command(Namespace(**vars(args) | {"overrides": list(args.overrides)}))
    token = _CURRENT.set(command)
    try:
        yield
    except _DryRunOver:
        return
    finally:
        _CURRENT.reset(token)
    for path in command.to_remove if _is_first_process() else ():
        path.unlink(missing_ok=True)


@contextmanager
def sharing_account(folder: Path) -> Iterator[Callable[[int], SharedAccount | None]]:
    """Yield a function that describes the account as it then is, for a number of workers."""
    command, name = _CURRENT.get(), uuid.uuid4().hex
    shared: list[tuple[Path, bool]] = []

    def describe(n_workers: int) -> SharedAccount | None:
        if command is None:
            return None
        for journal in command.journals[len(shared) :]:
            if not journal.is_persistent:
                moves.enter_context(journal.moved_to(_free_journal(folder, len(shared))))
            journal.mark_for(name)
            shared.append((journal.path, journal.is_persistent))
        return SharedAccount(command.args, name, list(shared), folder, n_workers)

    with ExitStack() as moves:
        yield describe


@contextmanager
def spending_from(
    account: SharedAccount | None, work: str, to_remove: list[Path]
) -> Iterator[None]:
    """In a worker, have a work's devices spend from the command's account.

    Journals that the work starts, and that last only until the command succeeds, are added to
    ``to_remove``.
    """
    if account is None:
        yield
        return
    part = Part(account.name, work, account.n_workers)
    journals = [_joined(path, is_persistent, part) for path, is_persistent in account.journals]
    token = _CURRENT.set(_Command(account.args, journals, to_remove, {}, part, account.folder))
    try:
        yield
    finally:
        _CURRENT.reset(token)


def remove_on_success(journals: Iterable[Path]) -> None:
    if command := _CURRENT.get():
        command.to_remove.extend(journals)


def _joined(path: Path, is_persistent: bool, part: Part) -> Journal:
    journal = Journal(path, part, is_persistent) if path.is_file() else None
    if journal is None or not journal.is_marked_for(part.command):
        raise FileNotFoundError(
            Message(
                "The worker on {} cannot see the journal {}, so it could not keep to the budget. "
                "Give `journal` a file that all machines share.",
                socket.gethostname(),
                path,
            )
        )
    return journal


def _free_journal(folder: Path, number: int) -> Path:
    return folder / f"{number}.journal"


def enrol(backends: Iterable[Backend | None]) -> None:
    """Have a model's devices record their jobs where the command's earlier ones did."""
    if (command := _CURRENT.get()) is None:
        return
    devices = _devices(backends)
    for backend in devices if command.part else ():
        # A model may bring a journal of its own, which all workers then open.
        if (own := _journal(backend)).is_persistent and own.part != command.part:
            account_of(backend).record_in(Journal(own.path, command.part))
    for number, backend in enumerate(each for each in devices if not _journal(each).is_persistent):
        if number == len(command.journals):
            command.journals.append(_new_journal(command, backend, number))
        account_of(backend).record_in(command.journals[number])


def journal_files() -> dict[int, str]:
    """Return the command's journal files by the number of their device, for a checkpoint."""
    journals = command.journals if (command := _CURRENT.get()) else []
    return {number: str(each.path) for number, each in enumerate(journals) if each.is_persistent}


def continue_journals(files: dict[int, str]) -> None:
    """Go on with a checkpoint's ``journal_files``, whatever flags its run was started with."""
    if command := _CURRENT.get():
        command.of_resumed_run = {n: path for n, path in files.items() if Path(path).is_file()}


def show_quote(
    backends: Iterable[Backend | None], work: Callable[[], Any], is_estimate: bool = False
) -> None:
    """Print what ``work`` would send, and refuse it if over budget. A dry run ends here."""
    command, devices = _CURRENT.get(), _devices(backends)
    is_dry = command is not None and getattr(command.args, "dry_run", False)
    rehearsal = rehearse(work, *devices) if devices and _is_first_process() else None
    if rehearsal is not None and is_estimate:
        rehearsal.kind = "estimate"
    costs = [(each, cost) for each in devices if rehearsal and (cost := cost_in(rehearsal, each))]
    by_journal: dict[Journal, list[JobCost]] = {_journal(backend): [] for backend, _ in costs}
    for backend, cost in costs:
        print(f"Quote for {account_of(backend).provider.name}: {cost}.", flush=True)
        by_journal[_journal(backend)].append(cost)
    for backend, cost in costs:
        wanted = [bill_of(each) for each in by_journal[_journal(backend)]]
        _compare_with_budget(backend, Bill.total(wanted), cost.kind == "exact", is_dry)
    if is_dry:
        print(
            "This is a dry run, so nothing is sent."
            if costs
            else "This is a dry run. There is no quote, since nothing would go to a device."
        )
        raise _DryRunOver


def _compare_with_budget(
    backend: ProviderBackend, wanted: Bill, is_exact: bool, is_dry: bool
) -> None:
    try:
        account_of(backend).check("The command", wanted, budget_of(backend))
    except BudgetError:
        if is_exact and not is_dry:
            raise
        outcome = "would refuse to start" if is_exact else "may stop before it has finished"
        print(f"That exceeds the budget, so the command {outcome}.")


def _new_journal(command: _Command, backend: ProviderBackend, number: int) -> Journal:
    """A paid device always gets a journal file, which is removed once the command succeeds."""
    args, suffix = command.args, f".{number}" if number else ""
    if given := getattr(args, "journal", None):
        return Journal(f"{given}{suffix}", command.part)
    if not account_of(backend).provider.is_paid:
        if folder := command.shared_folder:
            return Journal(_free_journal(folder, number), command.part, is_persistent=False)
        return _journal(backend)
    automatic = f"unfinished_{args.command}_{{}}.journal"
    own = Path("runs", automatic.format(_digest(args) + suffix))
    path = Path(command.of_resumed_run.get(number, own)).resolve()
    if args.command == "fit" and (args.resume or args.ckpt_path) and not path.exists():
        _warn_of_other_journals(command, Path("runs").glob(automatic.format("*")))
    if getattr(args, "dry_run", False) and not path.exists():
        return _journal(backend)
    if path.match(automatic.format("*")):
        command.to_remove.append(path)
    if _is_first_process() and not (command.part and path.exists()):
        print(f"Jobs are recorded in {path}. If this command stops, run it again to reuse them.")
    return Journal(path, command.part)


def _digest(args: Namespace) -> str:
    unset = (key for key in _NEWER_FLAGS if getattr(args, key, None) in (None, False))
    left_out = {*_NOT_IN_JOURNAL_NAME, *unset}
    settings = {key: value for key, value in vars(args).items() if key not in left_out}
    settings["overrides"] = _without_budgets(args.overrides)
    return hashlib.sha256(repr(sorted(settings.items())).encode()).hexdigest()[:12]


def _warn_of_other_journals(command: _Command, paths: Iterable[Path]) -> None:
    """A run that stopped before its first checkpoint, or in an earlier release, names none."""
    others = sorted(str(path) for path in paths if path.resolve() not in command.to_remove)
    if others and _is_first_process():
        warn(
            "This command starts a new journal, although unfinished runs have left "
            f"{', '.join(others)}. If one is this run's, add --journal FILE so as not to pay for "
            "its jobs again."
        )


def _without_budgets(overrides: Sequence[str]) -> list[str]:
    """Drop the overrides of a budget, whether the value follows an equals sign or a space."""
    budgets = ArgumentParser(add_help=False, allow_abbrev=False)
    budgets.add_argument("--backend.budget", "--backend.budget_seconds", nargs="?")
    return budgets.parse_known_args(overrides)[1]


def _devices(backends: Iterable[Backend | None]) -> Sequence[ProviderBackend]:
    return [backend for backend in backends if isinstance(backend, ProviderBackend)]


def _journal(backend: ProviderBackend) -> Journal:
    return account_of(backend).journal


def _is_first_process() -> bool:
    return not any(process_key())
