"""A command finds the journal that it left unfinished, also after an upgrade adds flags."""

import pytest

from qgnn.cli._main import _backend_overrides
from qgnn.cli._parser import build_parser
from qgnn.cli._spending import _digest

# What the release before 0.4 put in each journal's name.
RELEASED = {
    "fit -c x": "2808718a0f88",
    "validate -c x": "2534e05b193c",
    "test -c x": "5caf4e9055bd",
    "predict -c x": "6efcfd50ef42",
    "evaluate -c x": "913e8b2cbd77",
    "tune -c x": "0777bce7f8a3",
    "spectrum e.csv": "8dc8cd093b74",
    "embed e.csv": "18b672d6b114",
    "cluster e.csv": "1b35f134e5db",
    "reduce p.csv": "e6becce1a4f7",
}


def digest_of(command):
    args, _ = build_parser().parse_known_args([*command.split(), "--backend", "ibm_torino"])
    args.overrides = _backend_overrides(args) if args.takes_overrides else []
    return _digest(args)


@pytest.mark.parametrize("command", RELEASED)
def test_a_journal_keeps_its_released_name(command):
    assert digest_of(command) == RELEASED[command]


def test_a_newer_flag_names_another_journal_once_it_is_given():
    assert digest_of("spectrum e.csv --missing n.d.") != digest_of("spectrum e.csv")
    assert digest_of("embed e.csv --per-component") != digest_of("embed e.csv")
