"""How commands and flags are added, and the flags that most commands share."""

from argparse import ArgumentParser
from typing import Any

from qgnn.cli._parser.values import parse_noise, parse_shots

_OVERRIDES = (
    "Any key of the config can be given as a flag too, such as --trainer.max_epochs 50 or "
    "--data.dataset edges.csv. To list the keys, run: qgnn fit -c NAME --print_config"
)
DIFF_METHODS = "auto", "backprop", "adjoint", "parameter-shift", "spsa"
# The flags that are settings of a backend, and so keys of a config's backend too.
BACKEND_FLAGS = {
    key: f"--{key.replace('_', '-')}"
    for key in (
        *("shots", "noise", "mitigate_readout", "zne", "budget", "budget_seconds"),
        *("twirling", "dynamical_decoupling", "batch"),
    )
}
NOISE_HELP = (
    "error rates for a simulator or aer: one depolarising probability for every gate, or named "
    "rates as in depolarizing=1e-3,multi_qubit_depolarizing=1e-2,amplitude_damping=1e-3,"
    "phase_damping=1e-3,readout=0.01. A simulator also takes a device's name, such as fake_torino"
)
SEED_HELP = "the seed of all random numbers"


def add_command(
    commands: Any, handler: str, summary: str, details: str = "", overrides: bool = False
) -> ArgumentParser:
    """Add the command that ``handler``, given as ``module:function``, carries out."""
    command = commands.add_parser(
        handler.partition(":")[2],
        help=summary,
        description=f"{summary} {details}",
        epilog=_OVERRIDES if overrides else None,
        allow_abbrev=False,
    )
    command.set_defaults(handler=handler, takes_overrides=overrides)
    return command


def add_flag(
    parser: Any, usage: str, text: str, parse: Any = None, default: Any = None, **options: Any
) -> None:
    """Add a flag from its ``usage``, such as ``"-o --output FILE"``. The help shows its default."""
    flags = usage.split()
    if not flags[-1].startswith("-"):
        options["metavar"] = flags.pop()
    if parse:
        options["type"] = parse
    if type(default) in (str, int, float):
        text += " (default: %(default)s)"
    parser.add_argument(*flags, default=default, help=text, **options)


def add_switch(parser: Any, flags: str, text: str) -> None:
    parser.add_argument(*flags.split(), action="store_true", help=text)


def add_choice(parser: Any, flag: str, text: str, *choices: str) -> None:
    """Add a flag whose default is the first of its ``choices``."""
    add_flag(parser, flag, text, default=choices[0], choices=choices)


def add_backend(command: ArgumentParser, for_networks: bool = False) -> None:
    group = command.add_argument_group(
        "backend", "The backend runs the circuits. By default they are simulated exactly."
    )
    names = (
        "a simulator (simulator, torchquantum, belief-propagation or aer), a noisy model of an IBM "
        "device (such as fake_torino), a device of your IBM account (such as ibm_least_busy), or "
        "your own class (such as mine.MyBackend)"
    )
    add_flag(group, "--backend NAME", names)
    shots = (
        "how often each circuit is measured, such as 1e5 (default: exact values on qgnn's "
        "simulators, and 1024 on aer and on devices)"
    )
    add_flag(group, "--shots N", shots, parse_shots)
    add_flag(group, "--noise RATES", NOISE_HELP, parse_noise)
    if for_networks:
        per_node = "apply a convolution's adjacency classically, and run a small circuit per node"
        add_switch(group, "--per-node", per_node)
        gradients = "how quantum layers get their gradients"
        add_flag(group, "--diff-method", gradients, choices=DIFF_METHODS)

    group = command.add_argument_group(
        "devices",
        "These flags need a --backend that is aer, a fake device or a real one. A provider that is "
        "not Qiskit's takes only the budgets, --dry-run and --journal.",
    )
    add_switch(group, "--mitigate-readout", "calibrate the readout errors, and correct for them")
    add_switch(group, "--zne", "reduce gate errors by zero-noise extrapolation")
    add_flag(group, "--budget N", "the most shots that the whole command may use", parse_shots)
    add_flag(group, "--budget-seconds S", "the most device time that the command may use", float)
    add_switch(
        group, "--dry-run", "print the shots and time that the command needs, and send nothing"
    )
    journal = "record all jobs in this file, and reuse the results of those already in it"
    add_flag(group, "--journal FILE", journal)
    add_switch(group, "--twirling", "switch on Pauli twirling of the gates, on an IBM device")
    decoupling = "protect idle qubits with this pulse sequence, on an IBM device"
    add_flag(group, "--dynamical-decoupling", decoupling, choices=("XX", "XpXm", "XY4"))
    add_switch(group, "--batch", "send independent jobs as one batch, on an IBM device")
