"""Parse the command line, and only then import what the command needs."""

import argparse
import importlib
import json
import os
import sys
import warnings
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from qgnn._support.inputs import protect, protecting_inputs
from qgnn.cli._advice import advice
from qgnn.cli._destinations import EXTENSIONS, check_destination, check_extension
from qgnn.cli._parser import build_parser, given_options
from qgnn.cli._parser.flags import BACKEND_FLAGS


def main(argv: Sequence[str] | None = None) -> int:
    """Run a ``qgnn`` command in this process, and return its exit code.

    Warnings and errors are printed to standard error, one line each. Set the environment variable
    ``QGNN_DEBUG`` to have an error raised instead. Afterwards the threads, loggers, warning
    filters, random states and environment variables are as they were before the call.

    Args:
        argv: The arguments that follow ``qgnn``, such as ``["fit", "-c", "digits_qgcn"]``. The
            default is ``sys.argv[1:]``.

    Returns:
        0 on success, 1 after an error, and 130 after a keyboard interrupt.

    Raises:
        SystemExit: After ``--help``, ``--version`` or ``--print_config``, or if the arguments
            cannot be parsed.
    """
    parser = build_parser()
    args, overrides = parser.parse_known_args(argv)
    if mistake := _mistake_in(overrides, args):
        parser.exit(2, f"qgnn {args.command}: error: {mistake}. See qgnn {args.command} --help.\n")
    args.overrides = [*_backend_overrides(args), *overrides] if args.takes_overrides else []

    printed: set[str] = set()

    def report(kind: str, problem: object) -> None:
        # A line is printed once, however many seeds or configs give rise to it.
        if (line := f"qgnn {args.command}: {kind}: {advice(problem, args)}") not in printed:
            printed.add(line)
            print(line, file=sys.stderr)

    original_showwarning = warnings.showwarning
    warnings.showwarning = lambda warning, *_, **__: report("warning", warning)
    try:
        with protecting_inputs():
            _check_files(args)
            _run(args)
    except (ValueError, TypeError, OSError, FloatingPointError, MemoryError) as error:
        if os.environ.get("QGNN_DEBUG"):
            raise
        report("error", error)
        return 1
    except KeyboardInterrupt:
        return 130
    finally:
        warnings.showwarning = original_showwarning
    return 0


def _mistake_in(leftovers: Sequence[str], args: argparse.Namespace) -> str | None:
    """Describe what is wrong with the arguments that the parser left over, if anything is."""
    if not leftovers:
        return None
    unrecognized = f"unrecognized arguments: {' '.join(leftovers)}"
    if args.command == "cost" and leftovers[0].startswith("--backend"):
        return (
            f"{unrecognized}. For the cost on a device, add --dry-run to the job's own command, "
            "as in qgnn test -c CONFIG --backend fake_torino --dry-run"
        )
    if not args.takes_overrides:
        if "backend" in args and leftovers[0].startswith("--backend.init_args"):
            return (
                f"{unrecognized}. Only commands that take a config have this flag. Name a subclass "
                "whose constructor needs no arguments"
            )
        return unrecognized
    if "config" in args and not args.config and not leftovers[0].startswith("-"):
        return f"{unrecognized}. Name a config with -c, as in qgnn {args.command} -c {leftovers[0]}"
    for flag, following in pairwise([*leftovers, "-"]):
        if flag in ("-c", "--config") and following.startswith("-"):
            return f"list the configs without {flag}, as in qgnn {args.command} {args.configs[0]}"
    return None


def _run(args: argparse.Namespace) -> None:
    torch_was_imported = "torch" in sys.modules
    module, function = args.handler.split(":")
    # Imported first, since only the thread pools of loaded libraries can be limited.
    command = getattr(importlib.import_module(f"qgnn.cli.{module}"), function)
    from qgnn.cli._process import command_settings
    from qgnn.cli._spending import one_account

    with command_settings(torch_was_imported), one_account(args):
        command(args)


def _backend_overrides(args: argparse.Namespace) -> list[str]:
    """Return the backend's flags as overrides of the config's keys."""
    given = given_options(args, (*BACKEND_FLAGS, "per_node", "diff_method"))
    if args.backend is not None:
        # Another backend does not inherit the config's shots, noise or budget.
        unset = {key: getattr(args, key) for key in BACKEND_FLAGS} | {"init_args": None}
        given = unset | given | {"name": args.backend}
    return [
        f"--backend.{key}={value if isinstance(value, str) else json.dumps(value)}"
        for key, value in given.items()
    ]


def _check_files(args: argparse.Namespace) -> None:
    given = vars(args)
    if "file" in args:
        if not Path(args.file).expanduser().exists():
            raise FileNotFoundError(f"There is no file {args.file}. Check the name and the folder.")
        if "output" in args and args.output is None:
            args.output = f"{Path(args.file).name.partition('.')[0]}_{args.command}.csv"
    # These would be noticed once they are read, but here the error comes without any wait.
    for path in filter(None, map(given.get, ("file", "nodes", "pairs", "ckpt_path", "journal"))):
        protect(path)
    for flag in filter(given.get, EXTENSIONS):
        check_destination(given[flag])
        check_extension(given[flag], flag)
