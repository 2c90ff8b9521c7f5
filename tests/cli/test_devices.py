"""The command line on a device: a quote first, a dry run, and one budget for the whole command."""

import re
from pathlib import Path

import pytest
import yaml

from qgnn.cli import main
from tests.backends.cloud import Cloud, CloudSampler
from tests.backends.samplers import Instant

pytestmark = pytest.mark.sampling

NETWORK = {"hidden_channels": 1, "layers": ["classical", {"kind": "quantum", "blocks": 1}]}
CONFIG = {
    "model": {
        "class_path": "qgnn.training.NodeClassifier",
        "init_args": {"network": {"class_path": "qgnn.nn.QGCN", "init_args": NETWORK}},
    },
    "data": {"class_path": "qgnn.data.NodeDataModule", "init_args": {"dataset": "karate"}},
    "trainer": {"max_epochs": 2},
}
FLAGS = ["--backend", "paid", "--shots", "10", "--per-node", "--diff-method", "spsa"]
SPECTRUM = ["spectrum", "path.txt", "-k", "1", "--max-steps", "2", *FLAGS[:4]]


@pytest.fixture
def sampler(monkeypatch):
    Path("small.yaml").write_text(yaml.safe_dump(CONFIG))
    Path("path.txt").write_text("a b\n")
    sampler = Instant()
    monkeypatch.setattr("qgnn.backends._qiskit.devices.device_named", lambda _: sampler)
    return sampler


def quoted_shots(output):
    return int(re.search(r"Quote for \w+: [a-z ]*([\d,]+) shots", output)[1].replace(",", ""))


@pytest.mark.parametrize(
    "command",
    [
        ["fit", "--config", "small.yaml", *FLAGS],
        ["evaluate", "small.yaml", "--seeds", "2", "--mitigate-readout", *FLAGS],
        [*SPECTRUM, "--zne"],
    ],
)
def test_a_dry_run_sends_and_writes_nothing_and_its_quote_bounds_the_command(
    command, sampler, capsys
):
    assert main([*command, "--dry-run"]) == 0
    bound = quoted_shots(capsys.readouterr().out)
    assert not sampler.shots and len(list(Path().rglob("*"))) == 2
    assert main(command) == 0
    output = capsys.readouterr().out
    assert quoted_shots(output) == bound and output.index("Quote") < output.index("Sending")
    assert bound / 3 < sum(sampler.shots) <= bound and not list(Path().rglob("*.journal"))


def test_one_budget_holds_for_all_seeds_and_a_prediction_is_refused_whole(sampler, capsys):
    assert main(["fit", "--config", "small.yaml", *FLAGS]) == 0
    one_fit = sum(sampler.shots)
    assert main(["predict", "--config", "small.yaml", "--budget", "339"]) == 1
    assert "The command would take 340 shots" in capsys.readouterr().err
    assert main(["predict", "--config", "small.yaml", "--budget", "339", "--dry-run"]) == 0
    assert "would refuse to start" in capsys.readouterr().out
    budget = 2 * one_fit
    assert main(["evaluate", "small.yaml", "--seeds", "3", "--budget", str(budget), *FLAGS]) == 1
    assert one_fit < sum(sampler.shots) - one_fit <= budget
    assert "Raise --budget" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--budget-seconds 0", "Raise --budget-seconds"),
        ("--backend.shots 0", "shots is 0"),
        ("--backend=", "name is empty"),
    ],
)
def test_a_zero_or_empty_flag_is_not_dropped(flags, message, sampler, capsys):
    backend = {"name": "paid", "per_node": True, "diff_method": "spsa"}
    Path("device.yaml").write_text(yaml.safe_dump(CONFIG | {"backend": backend}))
    assert main(["fit", "--config", "device.yaml", *flags.split()]) == 1
    assert message in capsys.readouterr().err and not sampler.shots


@pytest.mark.usefixtures("sampler")
@pytest.mark.parametrize("rank", ["0", "1"])
def test_only_the_first_process_prints_a_quote(rank, monkeypatch, capsys):
    monkeypatch.setenv("LOCAL_RANK", rank)
    assert main([*SPECTRUM, "--dry-run"]) == 0
    assert ("Quote" in capsys.readouterr().out) == (rank == "0")


@pytest.mark.usefixtures("sampler")
def test_a_command_that_stops_is_picked_up_by_the_same_command(monkeypatch):
    def spectrum_on(cloud):
        monkeypatch.setattr(
            "qgnn.backends._qiskit.devices.device_named", lambda _: CloudSampler(cloud)
        )
        return main(SPECTRUM)

    assert spectrum_on(whole := Cloud()) == 0
    expected = Path("path_spectrum.csv").read_text()
    assert spectrum_on(cloud := Cloud({whole.events // 2: "interrupt"})) == 130
    assert list(Path("runs").glob("*.journal")) and spectrum_on(cloud) == 0
    assert Path("path_spectrum.csv").read_text() == expected and cloud.billed == whole.billed


@pytest.mark.usefixtures("sampler")
def test_a_budget_in_any_spelling_keeps_the_commands_journal(capsys):
    fit = ["fit", "--config", "small.yaml", "--backend.name", "paid", *FLAGS[2:]]
    budgets = ["--budget", "1"], ["--backend.budget=2"], ["--backend.budget_seconds", "1e-3"]
    journals = set()
    for budget in budgets:
        assert main([*fit, *budget]) != 0
        journals |= {re.search(r"unfinished_\w+", capsys.readouterr().out)[0]}
    assert len(journals) == 1
