"""How a command resolves its configs, its checkpoint and its flags into one config."""

from collections import Counter
from pathlib import Path

import pytest
import torch
import yaml
from lightning.pytorch.cli import LightningArgumentParser

from qgnn.backends import Backend, ProviderBackend, QiskitBackend
from qgnn.cli import main
from qgnn.cli._backends import BackendChoice
from qgnn.cli._configs import read_config
from qgnn.cli._edits import backend_edits
from qgnn.cli._experiment import Experiment
from qgnn.cli._parser import without_unset
from qgnn.nn import QuantumMethod
from tests.backends.samplers import Instant
from tests.backends.test_providers import Scripted
from tests.cli.test_devices import CONFIG, ON_DEVICE, write_config


class Rated(Backend):
    def __init__(self, rate=0.0):
        super().__init__()

    def execute(self, request):
        raise NotImplementedError


class Provided(ProviderBackend):
    def __init__(self):
        super().__init__(Scripted())


class Paid(QiskitBackend):
    def __init__(self):
        super().__init__(Instant())


@pytest.fixture(autouse=True)
def sampler(monkeypatch):
    sampler = Instant()
    monkeypatch.setattr("qgnn.backends._qiskit.devices.device_named", lambda _: sampler)
    return sampler


@pytest.mark.sampling
@pytest.mark.parametrize("in_file", [{}, {"budget": 10**9}])
def test_the_budget_of_a_run_holds_after_its_backend_is_renamed(in_file, sampler, capsys):
    write_config(ON_DEVICE | in_file)
    assert main(["fit", "-c", "small.yaml", "--trainer.max_epochs", "1", "--budget", "5000"]) == 0
    write_config(ON_DEVICE | in_file | {"name": "other", "shots": 5000})
    sent = list(sampler.shots)
    assert main(["test", "-c", "small.yaml"]) == 1 and sampler.shots == sent
    assert "the budget of 5,000" in capsys.readouterr().err


def by_an_edit(stored, name):
    files = [{"small": {"backend": {"name": each}}} for each in (stored["backend"]["name"], name)]
    return Experiment([stored, *backend_edits(stored, *files)])


def by_an_edit_beside_the_settings(stored, name):
    files = [{"small": {"backend": stored["backend"] | edit}} for edit in ({}, {"name": name})]
    return Experiment([stored, *backend_edits(stored, *files)])


def by_a_later_config(stored, name):
    return Experiment([stored, {"backend": {"name": name}}])


def by_a_flag(stored, name):
    return Experiment([stored], ["--backend.name", name])


ANYWHERE = {"shots": 10, "per_node": True, "diff_method": "spsa"}
BUDGETS = {"budget": 100, "budget_seconds": 5.0}
OF_QISKIT = {"zne": True, "mitigate_readout": True}
OF_DEVICES = BUDGETS | OF_QISKIT
PROVIDER = f"{__name__}.Provided"
NOISE = {"noise": {"readout": 0.01}}
RATE = {"init_args": {"rate": 0.1}}


@pytest.mark.parametrize(
    "rename", [by_an_edit, by_an_edit_beside_the_settings, by_a_later_config, by_a_flag]
)
@pytest.mark.parametrize(
    ("old", "new", "kept", "dropped"),
    [
        ("aer", "paid", OF_DEVICES, NOISE),
        ("aer", "simulator", NOISE, OF_DEVICES),
        ("paid", f"{__name__}.Paid", OF_DEVICES, {}),
        ("paid", PROVIDER, BUDGETS, OF_QISKIT),
        (f"{__name__}.Rated", f"{__name__}.Paid", {}, RATE),
        ("absent.Rated", f"{__name__}.Rated", RATE, OF_DEVICES),
    ],
)
def test_a_renamed_backend_keeps_exactly_the_settings_that_it_takes(
    rename, old, new, kept, dropped
):
    stored = CONFIG | {"backend": {"name": old} | ANYWHERE | kept | dropped}
    settings = rename(stored, new).settings["backend"]
    assert without_unset(settings) == {"name": new} | ANYWHERE | kept


@pytest.mark.parametrize(
    "command",
    ["fit -c small.yaml", "evaluate small.yaml --seeds 2", f"spectrum a.txt --backend {PROVIDER}"],
)
def test_any_provider_is_quoted_and_keeps_to_the_commands_budget(command, capsys):
    write_config(ON_DEVICE | {"name": PROVIDER})
    Path("a.txt").write_text("a b\n")
    assert main([*command.split(), "--budget", "7"]) == 1
    printed = capsys.readouterr()
    assert "Quote for" in printed.out and "budget of 7. Raise --budget," in printed.err


def test_a_budget_outlasts_a_backend_between_that_takes_none():
    backends = {"name": "paid", "budget": 9}, {"name": "simulator"}, {"name": "other"}
    (backend,) = Experiment([CONFIG, *({"backend": each} for each in backends)]).backends
    assert backend.budget == 9


def test_a_setting_that_is_given_with_a_backend_that_refuses_it_is_an_error():
    backends = {"name": "paid", "budget": 9}, {"name": "simulator", "budget": 9}
    with pytest.raises(ValueError, match=r"takes the config's backend\.budget,"):
        Experiment([CONFIG, *({"backend": each} for each in backends)])


@pytest.mark.parametrize(
    ("backend", "flags", "message"),
    [
        ({"name": "aer", "class_path": PROVIDER}, "", "name is aer, and class_path is tests."),
        ("aer", "", "Write backend: {name: aer}."),
        ({"name": "aer", "budget": "1k"}, "", "backend.budget in small.yaml is '1k'. Write a"),
        ({"name": "aer", "shots": 1.5}, "", "backend.shots in small.yaml is 1.5. Write a"),
        ({"diff_method": "parameter_shift"}, "", "'parameter_shift'; choose one of"),
        ({"zne": True}, "--budget 9", "takes the config's backend.zne and --budget,"),
        ({"name": "paid"} | NOISE, "", "take the config's backend.noise,"),
        ({}, f"--backend {Scripted.__module__}.Scripted", "Wrap it in a subclass of ProviderB"),
    ],
)
def test_a_mistake_in_the_backend_is_named_as_it_was_written(backend, flags, message, capsys):
    write_config(backend)
    assert main(["fit", "-c", "small.yaml", *flags.split()]) == 1
    assert message in capsys.readouterr().err


def test_a_later_class_path_replaces_a_name_and_inherits_a_budget_with_an_exponent():
    write_config({"name": "aer", "shots": 1e2, "budget": "1e3"})
    write_config({"name": None, "class_path": PROVIDER}, "later.yaml")
    (backend,) = Experiment([read_config("small.yaml"), read_config("later.yaml")]).backends
    assert (type(backend), backend.shots, backend.budget) == (Provided, 100, 1000)


def test_a_module_of_your_own_gets_the_diff_method_once_it_does_as_it_is_told():
    module, choice = QuantumMethod(), BackendChoice(diff_method="spsa")
    with pytest.warns(UserWarning, match=r"set self\.diff_method in its constructor"):
        choice.assign(module, 0)
    module.diff_method = "auto"
    choice.assign(module, 0)
    assert module.diff_method == "spsa"


def test_a_command_reads_parses_and_dumps_its_config_once(monkeypatch):
    Path("small.yaml").write_text(yaml.safe_dump(CONFIG))
    assert main(["fit", "-c", "small.yaml", "--trainer.max_epochs", "1"]) == 0
    calls = Counter()

    def count(owner, name, counts):
        original = getattr(owner, name)

        def counting(first, *args, **kwargs):
            calls[name] += counts(first)
            return original(first, *args, **kwargs)

        monkeypatch.setattr(owner, name, counting)

    count(Path, "read_bytes", lambda path: path.name == "small.yaml")
    count(torch, "load", lambda _: True)
    for name in ("parse_args", "dump"):
        count(LightningArgumentParser, name, lambda parser: parser.prog == "qgnn")
    assert main(["test", "-c", "small.yaml"]) == 0
    assert calls == {"read_bytes": 1, "load": 1, "parse_args": 1, "dump": 1}


def test_a_stored_config_has_nothing_that_is_unset_or_comes_from_the_data():
    stopping = {"class_path": "EarlyStopping", "init_args": {"monitor": "val_acc"}}
    run = Experiment([CONFIG, {"trainer": {"callbacks": [stopping]}}])
    (callback,) = run.settings["trainer"]["callbacks"]
    network = run.settings["model"]["init_args"]["network"]["init_args"]
    assert None not in callback["init_args"].values() and "backend" not in run.settings
    assert "hidden_channels" in network and not {"in_channels", "out_channels"} & network.keys()
