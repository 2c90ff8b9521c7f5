import json
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
import torchquantum as tq
from optuna.distributions import FloatDistribution
from torch.utils.data import DataLoader, TensorDataset
from torch_geometric.data import Data

from qgnn.baselines._shallow.constant import constant_score
from qgnn.cli import main
from qgnn.cli._backends import CLASSICALLY
from qgnn.cli._comparison import entrants
from qgnn.cli._comparison.baselines import trainer_flags
from qgnn.cli._comparison.trial import trial_values
from qgnn.cli._series import Series
from qgnn.comparison import NotApplicableError, compare
from qgnn.data import NodeDataModule
from tests.comparison.planted import (
    IgnoresItsCircuit,
    NeedsEntanglement,
    config_of,
    without_bias,
)
from tests.sampling import SEED

CONTROLS = {"frozen", "no-entanglement", "twin", "no-graph"}
OF_NODES = {"gcn", "filter-gcn", "deep-gcn", "label-propagation", "propagated-features"}
PLANTED = config_of(NeedsEntanglement)
AS_JSON = json.dumps(PLANTED, default=lambda kind: f"{kind.__module__}.{kind.__name__}")


@pytest.fixture
def few_rows(monkeypatch):
    """Leave only the model, its frozen control and whatever the test adds."""
    monkeypatch.setattr(entrants, "usual_baselines", lambda model: {})
    monkeypatch.setattr(entrants, "_CONTROLS", {"frozen": entrants.frozen})


@pytest.fixture
def calls(monkeypatch):
    """Record each fit and test, as its row, stage, seed, settings and result."""
    found = []

    def spy(method):
        def call(self, seed, split, values, **options):
            result = method(self, seed, split, values, **options)
            found.append((self.name, method.__name__, seed, values, result))
            return result

        call.__name__ = method.__name__
        monkeypatch.setattr(Series, method.__name__, call)

    spy(Series.fit)
    spy(Series.test)
    return found


@pytest.mark.long
@pytest.mark.sampling
def test_a_planted_need_for_entanglement_is_found():
    config = config_of(NeedsEntanglement, epochs=40)
    found = compare(config, {"seed_everything": SEED, "trainer.max_epochs": 40}, trials=1)
    # A linear function of two bits gets at most three of their four patterns right.
    assert min(found.model.scores) == 1 and np.mean(found.controls["no-entanglement"].scores) < 0.9
    assert found.controls["no-entanglement"].verdict == "win"
    # The CNOT has no parameter, so the frozen circuit still finds the parity.
    assert found.controls["frozen"].verdict == "tie"
    assert "no-graph" in found.left_out


@pytest.mark.long
@pytest.mark.sampling
def test_a_circuit_whose_output_is_unused_gets_no_win():
    config = config_of(IgnoresItsCircuit, "qgnn.data.NodeDataModule", dataset="digits")
    found = compare(config, {"seed_everything": SEED, "trainer.max_epochs": 3}, seeds=5, trials=2)
    for name in ("frozen", "no-entanglement", "twin"):
        assert found.controls[name].scores == found.model.scores
        assert found.controls[name].verdict != "win"


@pytest.mark.long
@pytest.mark.parametrize(
    ("config", "flags", "baselines"),
    [
        ("adaptive_qgcn", "--data.split random", OF_NODES),
        ("links_qgcn", "", {"gcn", "neighbourhoods"}),
        ("molecules_quantum", "--data.dataset chains.csv", {"gine", "wl-kernel", "fingerprints"}),
    ],
)
def test_the_command_reports_on_each_kind_of_task(config, flags, baselines, capsys):
    rows = [f"{'C' * n}{end},{n + len(end) / 3}" for n in range(1, 16) for end in ("O", "=O")]
    Path("chains.csv").write_text("\n".join(["smiles,target", *rows]))
    command = f"compare {config} {flags} --seeds 2 --trials 2 --trainer.max_epochs 2 --jobs 1"
    assert main(f"{command} --json out.json --plot out.svg".split()) == 0
    found, printed = json.loads(Path("out.json").read_text()), capsys.readouterr().out
    assert set(found["controls"]) == CONTROLS and baselines <= set(found["baselines"])
    assert (found["test_sets"], found["left_out"]) == (2, {})
    classical = {key for key, row in found["controls"].items() if row["computed"] == CLASSICALLY}
    assert classical == {"twin"}
    for name, row in (found["controls"] | found["baselines"]).items():
        difference = np.mean(found["model"]["scores"]) - np.mean(row["scores"])
        assert row["difference"] == pytest.approx(difference)
        assert row["interval"][0] <= row["difference"] <= row["interval"][1]
        assert row["trials"] == 2 and f"\n{name} " in printed and name in found["method"]
    folder = Path("runs/compare", config, "version_0")
    assert json.loads((folder / "comparison.json").read_text()) == found
    assert len(list(folder.iterdir())) == 6 and Path("out.svg").read_text().count("<svg") == 1
    assert not list(Path("runs/compare/unfinished").glob("*"))


def test_each_run_tests_only_the_trial_that_validation_chose(few_rows, calls):
    found = compare(PLANTED, seeds=2, trials=3)
    for row in (found.model, found.controls["frozen"]):
        for seed in range(2):
            *fits, test = (call for call in calls if (call[0], call[2]) == (row.name, seed))
            assert [call[1] for call in (*fits, test)] == ["fit"] * 3 + ["test"]
            assert not [key for fit in fits for key in fit[4]["scores"] if "test" in key]
            best = max(fits, key=lambda fit: fit[4]["scores"]["val_acc"])
            assert test[3] == best[3] == row.chosen[seed]
            assert test[4]["scores"]["test_acc"] == row.scores[seed]
    assert "model.angle_lr" in found.model.ranges.keys() - found.controls["frozen"].ranges.keys()
    assert (found.model.parameters, found.controls["frozen"].parameters) == (8, 6)


def test_trials_cover_each_range_evenly_and_alike_for_all_rows():
    space = {"a": FloatDistribution(0, 1), "b": FloatDistribution(1e-4, 1, log=True)}
    first, *drawn = trial_values(space, 5, seed=SEED)
    cells = np.arange(4) + 0.5
    assert first == {} and trial_values({}, 5, SEED) == [{}]
    assert sorted(4 * each["a"] for each in drawn) == pytest.approx(cells, abs=0.51)
    assert sorted(-np.log10(each["b"]) for each in drawn) == pytest.approx(cells, abs=0.51)
    assert [{"b": each["b"]} for each in drawn] == trial_values({"b": space["b"]}, 5, SEED)[1:]


def test_a_users_controls_and_baselines_join_the_table_and_the_method(few_rows):
    def meaningless(model, data):
        raise NotApplicableError("The model has no attention.")

    controls = {"no-bias": without_bias, "no-attention": meaningless}
    found = compare(
        PLANTED,
        {"seed_everything": 7, "trainer.max_epochs": 2},
        name="mine_1",
        seeds=2,
        trials=1,
        controls=controls,
        baselines=["custom_gcn"],
        test_shots=[10],
        test_noise=[0.1, {"readout": 0.5}],
    )
    assert list(found.controls) == ["frozen", "no-bias"] and list(found.baselines) == ["custom_gcn"]
    assert found.left_out == {"no-attention": "The model has no attention."}
    assert (
        found.baselines["custom_gcn"].epochs == [2, 2] and found.controls["no-bias"].parameters == 6
    )
    # Readout errors of one half erase the circuit's output, and each class has half the nodes.
    assert found.noise[1]["scores"] == [0.5, 0.5] and "10 shots" in found.shots[0]["computed"]
    for words in (
        "seeds 7 to 8, on the same 2 random splits",
        "480 training, 160 validation and 160 test",
        "No model was tuned",
        "no-bias: The readout had no bias.",
        "left out no-attention: The model has no attention.",
        "Nadeau and Bengio",
        "the 3 intervals",
        "at least 0.26 percentage points",
        "NeedsEntanglement(), trained by NodeClassifier(lr=0.1",
        "ran for 2 epochs",
    ):
        assert words in found.method()
    assert "A constant prediction scores 50.0." in str(found)
    mean = f"{100 * np.mean(found.model.scores):.1f}"
    assert f"| mine_1 | {mean} ± " in found.markdown() and rf"mine\_1 & {mean}" in found.latex()
    intervals, shots, noise = found.plot().axes
    drawn = [tuple(line.get_xdata()) for line in intervals.lines]
    assert all(tuple(100 * end for end in row.interval) in drawn for row in found.others)
    assert (shots.get_xscale(), len(noise.get_xticks())) == ("log", 2)


def test_one_split_is_flagged_everywhere(few_rows):
    with pytest.warns(UserWarning, match="that test set alone. Pass split='random'"):
        found = compare("custom_qgcn", {"trainer.max_epochs": 1}, seeds=2, trials=1)
    assert "hold for that set alone" in str(found) and "seeds alone" in found.method()
    assert "Nadeau" not in found.method() and found.to_dict()["overlap"] == 0


def test_a_configs_usual_callbacks_run_and_choose_the_epoch(few_rows):
    def callback(name, **arguments):
        return {"class_path": f"lightning.pytorch.callbacks.{name}", "init_args": arguments}

    # With these modes the worst epoch counts as the best, and the fit soon stops.
    callbacks = [
        callback("ModelCheckpoint", monitor="val_loss", mode="max"),
        callback("EarlyStopping", monitor="val_loss", mode="max", patience=30),
        *map(callback, ("LearningRateMonitor", "TQDMProgressBar")),
    ]
    overrides = {"trainer.callbacks": callbacks, "trainer.max_epochs": 99}
    found = compare(PLANTED, overrides, seeds=1, trials=1)
    (epochs,) = found.model.epochs
    usual = compare(PLANTED, {"trainer.max_epochs": epochs}, seeds=1, trials=1)
    assert epochs < 99 and found.model.scores[0] < usual.model.scores[0] == 1
    assert f"{epochs} epochs, with early stopping on val_loss and a patience" in found.method()
    assert not list(Path().rglob("*.ckpt"))


def test_links_are_counted_alike_in_all_three_sets_and_a_constant_is_named(few_rows):
    found = compare("links_qgcn", {"trainer.max_epochs": 1}, seeds=1, trials=1)
    assert sum(found.design.sizes) == 78 and found.design.constant_score == 0.5


def test_a_constant_regressor_predicts_the_training_mean():
    y = torch.arange(20.0) ** 2 / 7
    data = NodeDataModule(Data(x=y[:, None], y=y, edge_index=torch.tensor([[0], [1]])))
    mean = y[data.data.train_mask].mean()
    expected = (y[data.data.test_mask] - mean).square().mean().sqrt()
    assert constant_score(data, "rmse") == pytest.approx(float(expected))


def test_a_diverging_trial_is_counted_and_not_chosen(few_rows):
    vary = ["model.lr=1e37:1e38"]
    found = compare("custom_qgcn", {"trainer.max_epochs": 5}, seeds=1, trials=2, vary=vary)
    assert (found.model.failed_trials, found.model.chosen) == (1, [{}])
    assert "1 of custom_qgcn" in found.method()


def test_an_interrupted_comparison_repeats_only_unfinished_fits(few_rows, calls, monkeypatch):
    whole = compare(PLANTED, seeds=2, trials=1)
    calls.clear()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Series, "_tested", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        compare(PLANTED, seeds=2, trials=1)
    assert compare(PLANTED, seeds=2, trials=1).to_dict() == whole.to_dict()
    assert [call[1] for call in calls] == ["fit"] * 4 + ["test"] * 4


def test_a_larger_budget_keeps_the_fits_and_other_data_in_memory_does_not(monkeypatch):
    def fingerprint(budget):
        flags = ["--backend.name=aer", f"--backend.budget={budget}"]
        return Series("mine", json.loads(AS_JSON), "compare", flags).fingerprint

    first = fingerprint(1000)
    assert fingerprint(2000) == first
    monkeypatch.setattr(torch, "randint", lambda _, shape, generator: torch.zeros(shape).long())
    assert fingerprint(1000) != first


class Points(lightning.LightningDataModule):
    def __init__(self, split_seed: int = 0):
        super().__init__()
        order = torch.randperm(60, generator=torch.Generator().manual_seed(split_seed))
        bits = (order[:, None] >> torch.arange(2)) & 1
        self.parts = [TensorDataset(each.float(), each.sum(1) % 2) for each in bits.split(20)]

    def train_dataloader(self):
        return DataLoader(self.parts[0], 20)

    def val_dataloader(self):
        return DataLoader(self.parts[1], 20)

    def test_dataloader(self):
        return DataLoader(self.parts[2], 20)


class PlainTask(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.network = NeedsEntanglement(2, 2)

    def training_step(self, batch):
        return torch.nn.functional.cross_entropy(self.network(batch[0], None), batch[1])

    def validation_step(self, batch, stage="val"):
        is_right = self.network(batch[0], None).argmax(1) == batch[1]
        self.log(f"{'test' if stage == 'test' else 'val'}_acc", is_right.float().mean())

    def test_step(self, batch):
        self.validation_step(batch, "test")

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.1)


def test_a_users_own_task_and_data_get_the_controls():
    config = {"model": {"class_path": PlainTask}, "data": {"class_path": Points}}
    with pytest.warns(UserWarning, match="no setting that is tuned"):
        found = compare(config, {"trainer.max_epochs": 2}, seeds=2)
    assert set(found.controls) == CONTROLS - {"no-graph"}
    assert set(found.left_out) == {"no-graph", "the usual baselines"}
    assert found.to_dict()["overlap"] == 0.5 and found.model.trials == 1


class OnItsOwnDevice(NeedsEntanglement):
    def __init__(self, in_channels: int, out_channels: int):
        super().__init__(in_channels, out_channels)
        self.quantum = Measured()


class Measured(torch.nn.Module):
    def forward(self, x, weights):
        device = tq.QuantumDevice(2, bsz=len(x))
        for wire in range(2):
            device.ry(wires=wire, params=x[:, wire])
            device.ry(wires=wire, params=weights[wire])
        device.cnot(wires=[0, 1])
        return tq.MeasureAll(tq.PauliZ)(device)


class OnDefaultQubit(NeedsEntanglement):
    def __init__(self, in_channels: int, out_channels: int):
        super().__init__(in_channels, out_channels)
        qml = pytest.importorskip("pennylane")

        @qml.qnode(qml.device("default.qubit", wires=2))
        def circuit(x, weights):
            qml.AngleEmbedding(x, wires=[0, 1])
            qml.BasicEntanglerLayers(weights[None], wires=[0, 1])
            return qml.expval(qml.Z(0)), qml.expval(qml.Z(1))

        del self.quantum
        self.circuit = circuit

    def forward(self, x, edge_index):
        return self.readout(torch.stack(self.circuit(x, self.weights), 1).float())


@pytest.mark.filterwarnings("ignore:The model runs a QNode")
@pytest.mark.parametrize(
    ("network", "words"), [(OnItsOwnDevice, "own simulation"), (OnDefaultQubit, "default.qubit")]
)
def test_a_row_says_what_ran_outside_qgnns_backends(network, words, monkeypatch):
    monkeypatch.setattr(entrants, "usual_baselines", lambda model: {})
    found = compare(config_of(network, epochs=1), seeds=1, trials=1)
    quantum = found.model, found.controls["frozen"], found.controls["no-entanglement"]
    assert all(words in row.computed and "model.angle_lr" not in row.ranges for row in quantum)
    assert found.controls["twin"].computed == CLASSICALLY


def moves_the_test_set(model, data):
    data.data.test_mask = data.data.val_mask


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seeds": 0}, "seeds"),
        ({"margin": 0}, "nothing could tie"),
        ({"test_noise": [2]}, "depolarizing"),
        ({"vary": ["data.split_seed=1,2"]}, "same data"),
        ({"vary": ["model.speed=1:2"]}, "does not take"),
        ({"controls": {"frozen": without_bias}}, "named frozen"),
        ({"controls": {"cheat": moves_the_test_set}}, "other data than the model"),
        ({"controls": {"mine": "text"}}, "Pass a function"),
        ({"overrides": {"model.network": NeedsEntanglement(2, 2)}}, "each run builds its own"),
        ({"config": NeedsEntanglement(2, 2)}, "no config"),
        ({"vary": ["lr=1:2"]}, "such as model.lr"),
        ({"vary": ["model.lr=0:1:log"]}, "above 0"),
        ({"baselines": ["molecules_gine"]}, "molecules_gine cannot run: .* for each graph"),
        ({"config": config_of(OnDefaultQubit), "overrides": {"backend.shots": 9}}, "qgnn.qubit"),
        ({"config": "karate_eigenmap"}, "no score"),
        ({"config": "custom_gcn"}, "nothing to compare"),
        ({"config": "custom_gcn", "baselines": ["adaptive_gcn"], "test_shots": [9]}, "has none"),
    ],
)
@pytest.mark.filterwarnings("ignore:The model runs a QNode")
def test_a_mistake_is_named_before_any_fit(options, message, few_rows, calls):
    with pytest.raises((ValueError, TypeError), match=message):
        compare(**{"config": PLANTED} | options)
    assert not calls


def test_the_command_takes_a_control_and_never_replaces_a_report(few_rows, capsys):
    Path("mine.yaml").write_text(AS_JSON)
    command = ["compare", "mine.yaml", "--seeds", "1", "--trials", "1", "--jobs", "1", "--control"]
    for version in range(2):
        assert main([*command, "tests.comparison.planted.without_bias"]) == 0
        assert "without_bias" in Path(f"runs/compare/mine/version_{version}/table.md").read_text()
    assert main([*command, "a=tests.comparison.planted.absent"]) == 1
    assert "PYTHONPATH" in capsys.readouterr().err


def test_baselines_get_only_the_flags_of_the_trainer():
    shared = ["--trainer.max_epochs", "3", "--trainer.precision=64"]
    assert trainer_flags(["--model.lr", "-1", *shared, "--backend.shots=9"]) == shared
