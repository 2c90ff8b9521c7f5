"""A resumed fit ends with the best of all its epochs, and spoils no earlier file."""

import shutil
from pathlib import Path

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader

from qgnn.baselines import GCN
from qgnn.cli import main
from qgnn.data import NodeDataModule
from qgnn.training import NodeClassifier, Trainer

pytestmark = pytest.mark.filterwarnings("error:.*(dirpath has changed|is missing|is now)")
FIRST = Path("runs/run/version_0/checkpoints")
# The score of each epoch, of which the lowest is the best.
SCORES = [5.0, 2.0, 4.0, 6.0, 3.0, 1.0, 7.0]


class Scripted(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.zeros(()))

    def training_step(self, batch):
        self.log("score", SCORES[self.current_epoch], on_epoch=True, on_step=False, batch_size=1)
        return self.weight

    def test_step(self, batch):
        self.log("weight", self.weight, batch_size=1)

    def train_dataloader(self):
        return DataLoader([0])

    test_dataloader = train_dataloader

    def configure_optimizers(self):
        # The weight is minus the number of finished epochs.
        return torch.optim.SGD(self.parameters(), 1.0)


class ScriptedTask(NodeClassifier):
    def __init__(self):
        super().__init__(GCN(34, 2, 4))

    def on_train_epoch_end(self):
        self.log("score", SCORES[self.current_epoch])


def fit(epochs, source=None, name="run", monitor="score", **options):
    trainer = Trainer(
        name, monitor=monitor, max_epochs=epochs, enable_progress_bar=False, **options
    )
    trainer.fit(Scripted(), ckpt_path=source)
    return trainer


def epoch_of(path):
    return torch.load(path)["epoch"]


def best_epoch(trainer):
    best = trainer.checkpoint_callback
    assert Path(best.best_model_path).parent == Path(best.dirpath)
    epoch = epoch_of(best.best_model_path)
    assert best.best_model_score == SCORES[epoch]
    return epoch


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


@pytest.mark.parametrize(("epochs", "best"), [(3, 1), (5, 1), (7, 5)])
@pytest.mark.parametrize("source", ["last.ckpt", "best.ckpt"])
def test_a_new_folder_gets_the_best_of_all_epochs(source, epochs, best):
    fit(3)
    before = contents(FIRST)
    trainer = fit(epochs, FIRST / source)
    assert best_epoch(trainer) == epoch_of("runs/run/version_1/checkpoints/best.ckpt") == best
    assert contents(FIRST) == before
    shutil.rmtree(FIRST)
    for _ in range(2):
        assert trainer.test(ckpt_path="best", verbose=False) == [{"weight": -1 - best}]


def test_the_best_survives_a_chain_of_moves():
    fit(3)
    fit(4, Path("runs/run/version_0").rename("moved") / "checkpoints/last.ckpt", "second")
    shutil.rmtree("moved")
    lone = shutil.copy("runs/second/version_0/checkpoints/last.ckpt", "lone.ckpt")
    assert best_epoch(fit(5, lone, "third")) == 1


def test_an_earlier_snapshot_does_not_undo_a_later_best():
    fit(1)
    snapshot = shutil.copy(FIRST / "last.ckpt", "snapshot.ckpt")
    fit(6, FIRST / "last.ckpt", version=0)
    assert best_epoch(fit(3, snapshot, version=0)) == 5


def test_another_runs_best_is_not_taken_for_this_runs():
    fit(3)
    fit(1, name="other")
    source = shutil.copy(FIRST / "last.ckpt", "runs/other/version_0/checkpoints/mine.ckpt")
    assert best_epoch(fit(4, source)) == 1


def test_a_lost_best_is_reported_and_replaced():
    fit(3)
    (FIRST / "best.ckpt").unlink()
    with pytest.warns(UserWarning, match=r"best\.ckpt is missing"):
        assert best_epoch(fit(5, FIRST / "last.ckpt")) == 4


def test_files_in_another_runs_folder_are_kept():
    fit(3)
    folder = Path(fit(1, name="other").checkpoint_callback.dirpath)
    before = contents(folder)
    with pytest.warns(UserWarning, match=r"is now (best|last)-v1\.ckpt"):
        assert best_epoch(fit(5, FIRST / "last.ckpt", "other", version=0)) == 1
    assert all(contents(folder)[name.replace(".", "-v1.")] == before[name] for name in before)


def test_the_best_by_another_monitor_is_kept():
    fit(3)
    with pytest.warns(UserWarning, match=r"is now best-v1\.ckpt"):
        fit(4, FIRST / "last.ckpt", monitor="step", version=0)
    assert epoch_of(FIRST / "best-v1.ckpt") == 1


@pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning")
@pytest.mark.parametrize(("epochs", "kept"), [(4, [1, 2]), (6, [1, 5])])
@pytest.mark.parametrize("is_lightnings", [False, True])
def test_lightnings_own_callback_keeps_its_best_ones(is_lightnings, epochs, kept):
    def run(epochs, source=None):
        saving = ModelCheckpoint(monitor="score", save_top_k=2, save_on_train_epoch_end=True)
        options = {"max_epochs": epochs, "callbacks": [saving], "enable_progress_bar": False}
        if is_lightnings:
            trainer = lightning.Trainer(accelerator="cpu", **options)
            trainer.fit(ScriptedTask(), NodeDataModule("karate"), ckpt_path=source)
        else:
            (trainer := Trainer(**options)).fit(Scripted(), ckpt_path=source)
        return trainer, Path(saving.dirpath)

    _, first = run(3)
    before = contents(first)
    trainer, second = run(epochs, max(first.iterdir(), key=epoch_of))
    assert sorted(map(epoch_of, second.iterdir())) == kept and contents(first) == before
    assert best_epoch(trainer) == min(kept, key=SCORES.__getitem__)


def test_the_command_resumes_a_run_that_has_left_its_version_folder():
    command = "fit -c digits_gcn --data.dataset karate --model.lr 0 --trainer.max_epochs"
    assert main(f"{command} 2".split()) == 0
    before = contents(Path("runs/digits_gcn/version_0/checkpoints").rename("kept"))
    assert main(f"{command} 4 --ckpt_path kept/last.ckpt".split()) == 0
    after = contents("runs/digits_gcn/version_1/checkpoints")
    assert after["best.ckpt"] == before["best.ckpt"] and contents("kept") == before
