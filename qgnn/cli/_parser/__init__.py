"""The commands and their flags. Nothing heavy is imported here, so that --help is quick."""

from argparse import ArgumentParser
from collections.abc import Iterable
from typing import Any, NoReturn

import qgnn
from qgnn.cli._parser.methods import add_method_commands
from qgnn.cli._parser.training import add_training_commands

# The flags whose options have another name in messages.
_OPTION_OF = {
    "--clusters": "n_clusters",
    "--components": "n_components",
    "--neighbors": "n_neighbors",
    "--target": "reader.target",
    "--encoding": "reader.encoding",
}


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}. See {self.prog} --help.\n")


def build_parser() -> ArgumentParser:
    parser = _Parser(
        prog="qgnn",
        description="Quantum machine learning on graphs.",
        epilog="Start with qgnn demo. For the flags of a command, run qgnn COMMAND --help.",
    )
    parser.add_argument("--version", action="version", version=f"qgnn {qgnn.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    add_training_commands(commands)
    add_method_commands(commands)
    for command in commands.choices.values():
        command.set_defaults(flags=_flags_by_option(command))
        # The usual line would list up to forty flags, which the help below it explains anyway.
        inputs = "".join(
            f" {a.metavar} [{a.metavar} ...]" if a.nargs == "+" else f" {a.metavar}"
            for a in command._actions
            if not a.option_strings
        )
        command.usage = f"%(prog)s{inputs} [options]"
    return parser


def given_options(settings: Any, names: Iterable[str]) -> dict[str, Any]:
    return without_unset({name: getattr(settings, name) for name in names})


def without_unset(values: dict[str, Any]) -> dict[str, Any]:
    """Leave out None and the switches that are off. Zero is a value."""
    return {name: v for name, v in values.items() if v is not None and v is not False}


def _flags_by_option(command: ArgumentParser) -> dict[str, str]:
    """Map the library's argument names to flags, such as max_steps to --max-steps."""
    flags = (
        flag for action in command._actions for flag in action.option_strings if flag[:2] == "--"
    )
    return {_OPTION_OF.get(flag, flag[2:].replace("-", "_")): flag for flag in flags}
