"""The command line on a device: a quote first, a dry run, and one budget for the whole command."""

import re
from contextlib import suppress
from pathlib import Path

import pytest
import torch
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


@pytest.mark.usefixtures("sampler")
@pytest.mark.parametrize("kept", [[], ["kept.journal"]])
def test_a_resumed_run_finds_its_journal_without_its_flags(kept, monkeypatch, capsys):
    def fit_on(cloud, *flags):
        monkeypatch.setattr(
            "qgnn.backends._qiskit.devices.device_named", lambda _: CloudSampler(cloud)
        )
        return main(["fit", "-c", "small.yaml", *flags])

    flags, whole = [*FLAGS, "--seed", "7"], Cloud()
    assert fit_on(whole, *flags, "--trainer.name=whole") == 0
    cloud = Cloud({whole.events - 1: "interrupt"})
    with suppress(SystemExit):  # Lightning's answer to Ctrl-C
        fit_on(cloud, *flags, *(f"--journal={name}" for name in kept))
    assert len(list(Path().rglob("*.journal"))) == 1 and Path("runs/small").exists()
    assert fit_on(cloud, "--resume") == 0 and cloud.billed == whole.billed
    assert [path.name for path in Path().rglob("*.journal")] == kept
    assert "starts a new journal" not in capsys.readouterr().err


def test_a_checkpoint_that_names_no_journal_gets_the_unfinished_ones_named(sampler, capsys):
    fit = ["fit", "-c", "small.yaml"]
    assert main([*fit, *FLAGS, "--trainer.max_epochs=1"]) == 0
    assert main([*fit, *FLAGS, "--resume", "--budget", str(sum(sampler.shots))]) == 1
    checkpoint = torch.load(last := "runs/small/version_0/checkpoints/last.ckpt")
    del checkpoint["qgnn"]["journals"]
    torch.save(checkpoint, last)
    (journal,) = Path("runs").glob("*.journal")
    assert main([*fit, "--resume", "--dry-run"]) == 0
    assert f"have left {journal}. If one is this run's, add --journal" in capsys.readouterr().err


def write_config(backend, name="small.yaml", **changes):
    Path(name).write_text(yaml.safe_dump(CONFIG | {"backend": backend} | changes))


ON_DEVICE = {"name": "paid", "shots": 10, "per_node": True, "diff_method": "spsa"}


def test_a_test_follows_what_was_edited_in_the_configs_backend(sampler, capsys):
    def shots_of_test(*flags):
        before = sum(sampler.shots)
        status = main(["test", "-c", "small.yaml", *flags])
        return None if status else sum(sampler.shots) - before

    write_config(ON_DEVICE)
    assert main(["fit", "-c", "small.yaml", "--shots", "20", "--trainer.max_epochs=1"]) == 0
    as_trained = shots_of_test()
    write_config(ON_DEVICE | {"budget": as_trained})
    assert shots_of_test() == as_trained > 0  # the run's --shots still holds
    write_config(ON_DEVICE | {"budget": as_trained - 1})
    assert shots_of_test() is None
    write_config(ON_DEVICE | {"shots": 5})
    assert shots_of_test() == as_trained / 4 and shots_of_test("--shots", "20") == as_trained
    write_config({"name": "simulator"})
    assert shots_of_test() == 0 and "on the simulator, with exact" in capsys.readouterr().out


def test_only_an_edit_overrules_the_flags_of_a_run(sampler, capsys):
    write_config(ON_DEVICE)
    flags = "--backend simulator --data.normalize_features true"
    assert main(f"fit -c small.yaml {flags} --trainer.max_epochs 1".split()) == 0
    last = "runs/small/version_0/checkpoints/last.ckpt"
    assert main(["fit", "--ckpt_path", last, "--trainer.max_epochs=2"]) == 0
    for config in ("small.yaml", "runs/small/version_0/config.yaml"):
        assert main(["test", "-c", config]) == 0
    assert not sampler.shots and "has changed" not in capsys.readouterr().err

    other = {"class_path": "qgnn.data.NodeDataModule", "init_args": {"dataset": "digits"}}
    write_config(ON_DEVICE, data=other)
    assert main(["test", "-c", "small.yaml"]) == 0 and not sampler.shots
    assert "small has changed since its latest run, in data.dataset." in capsys.readouterr().err


@pytest.mark.usefixtures("sampler")
@pytest.mark.parametrize(
    ("flags", "warns"),
    [
        ("--backend other", True),
        ("--backend tests.cli.test_configs.Provided", True),
        ("--backend other --budget 9", False),
        ("--backend fused", False),
    ],
)
def test_a_budget_is_not_dropped_in_silence(flags, warns, capsys):
    write_config(ON_DEVICE | {"budget": 1000})
    assert main(f"fit -c small.yaml --dry-run {flags}".split()) == 0
    assert ("drop the budget" in capsys.readouterr().err) == warns


def test_a_fit_that_runs_out_of_budget_can_be_resumed_as_it_says(sampler, capsys):
    fit = ["fit", "-c", "small.yaml", *FLAGS]
    assert main([*fit, "--budget", "1"]) == 1 and "--resume" not in capsys.readouterr().err
    assert main([*fit, "--trainer.max_epochs=1", "--trainer.name=one"]) == 0
    assert main([*fit, "--budget", str(sum(sampler.shots) + 1)]) == 1
    assert "Add --resume" in capsys.readouterr().err and main([*fit, "--resume"]) == 0


MISREADING = """from qgnn.backends import Backend, Simulator
RATES = set()
class Misreading(Backend):
    def __init__(self, rate):
        super().__init__()
        self.rate = rate
    def execute(self, request):
        RATES.add(self.rate)
        return Simulator(noise={"readout": self.rate}).execute(request)
"""


def test_your_own_backend_takes_its_arguments_from_a_config_or_flags(monkeypatch, capsys):
    Path("misreading.py").write_text(MISREADING)
    monkeypatch.syspath_prepend(Path.cwd())
    from misreading import RATES

    backend = {"class_path": "misreading.Misreading", "init_args": {"rate": 0.1}}
    write_config(backend | {"per_node": True, "diff_method": "spsa"})
    assert main(["fit", "-c", "small.yaml", "--trainer.max_epochs=1"]) == 0
    test = "test --ckpt_path runs/small/version_0/checkpoints/best.ckpt"
    named = "--backend misreading.Misreading"
    for flags, rates in (
        ("", {0.1}),
        (f"{named} --backend.init_args.rate 0.2", {0.2}),
        ("--backend simulator", set()),
    ):
        RATES.clear()
        assert main(f"{test} {flags}".split()) == 0 and rates == RATES
    for flags, advice in (
        (named, "--backend.init_args.NAME"),
        ("--backend aer --backend.init_args.rate 1", "a class of your own"),
        ("--backend Misreading", "with its module"),
    ):
        assert main(f"{test} {flags}".split()) == 1 and advice in capsys.readouterr().err
