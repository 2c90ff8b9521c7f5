"""The table of ``qgnn evaluate`` says only what happened."""

import importlib
import json
import sys
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import torch
import yaml
from lightning.pytorch.utilities import rank_zero_only
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch_geometric.utils import from_networkx

from qgnn.cli import _series, main
from qgnn.cli._configs import read_config
from qgnn.data import NodeDataModule

QUICK = "--trainer.max_epochs 2 --trainer.logger false --trainer.enable_checkpointing false"
NETWORK = """
import os
import torch
from my_sizes import SCALE

class Net(torch.nn.Module):
    def __init__(self, in_channels: int, out_channels: int):
        super().__init__()
        self.frozen = torch.nn.Linear(in_channels, 8).requires_grad_(False)
        self.unused = torch.nn.Linear(8, 8)
        self.last = torch.nn.Linear(8, out_channels)

    def forward(self, x, edge_index):
        if os.path.exists("interrupt") and torch.initial_seed() == 1:
            raise KeyboardInterrupt
        return self.last(self.frozen(x)) * 1 / SCALE
"""


class Fixed(NodeDataModule):
    def __init__(self):
        super().__init__("karate")


def evaluate(arguments):
    """Return the exit status, and the scores of each config if there are any."""
    status = main(f"evaluate {arguments} {QUICK} --json out.json".split())
    return status, json.loads(Path("out.json").read_text()) if status == 0 else None


@pytest.fixture
def fits(monkeypatch):
    """The seed and the DataModule of each fit."""
    real, seen = _series.fit_and_test, []

    def watched(trainer, model, data):
        seen.append((torch.initial_seed(), data))
        return real(trainer, model, data)

    monkeypatch.setattr(_series, "fit_and_test", watched)
    return seen


@pytest.fixture
def forget_my_modules(monkeypatch, tmp_path):
    """Write ``mine.yaml`` with a user's network, and return a stand-in for a new process."""

    def forget():
        for name in ("my_network", "my_sizes"):
            sys.modules.pop(name, None)
        importlib.invalidate_caches()

    Path("my_network.py").write_text(NETWORK), Path("my_sizes.py").write_text("SCALE = 1\n")
    network = {"network": {"class_path": "my_network.Net"}}
    config = {
        "model": {"class_path": "qgnn.training.NodeClassifier", "init_args": network},
        "data": {"class_path": "qgnn.data.NodeDataModule", "init_args": {"dataset": "karate"}},
    }
    Path("mine.yaml").write_text(yaml.safe_dump(config))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield forget
    forget()


@pytest.mark.parametrize("flag", ["--seed_everything 7", "--seed_everything=7", "--seed 7"])
def test_a_given_seed_is_the_first_of_several(flag, fits, capsys):
    _, scores = evaluate(f"adaptive_gcn --seeds 3 {flag}")
    assert [seed for seed, _ in fits] == [7, 8, 9]
    assert len(set(scores["adaptive_gcn"]["test_loss"])) == 3
    assert "Seeds 7 to 9, all on one split." in capsys.readouterr().out


@pytest.mark.parametrize("flags", ["", "--data.fold 1"])
def test_more_seeds_than_folds_repeat_no_split(flags, fits, capsys):
    rows = [f"{'C' * n}{end},{n}" for n in range(1, 16) for end in ("", "O", "N", "F")]
    Path("m.csv").write_text("\n".join(["smiles,value", *rows]))
    data = f"--data.dataset m.csv --data.split random --data.folds 3 {flags}"
    assert evaluate(f"molecules_gine --seeds 5 --splits {data}")[0] == 0
    assert len({tuple(data._stages == "test") for _, data in fits}) == 5
    assert "each with its own fold" in capsys.readouterr().out


def saved_karate(n_splits):
    graph = from_networkx(nx.karate_club_graph())
    parts = (torch.arange(34) + torch.arange(n_splits)[:, None]) % 3
    stages = enumerate(("train", "val", "test"))
    masks = {f"{stage}_masks": parts == place for place, stage in stages}
    y = [club == "Officer" for club in graph.club]
    np.savez("graph", edge_index=graph.edge_index, x=np.eye(34), y=np.array(y, int), **masks)
    return "--data.dataset graph.npz"


def test_published_splits_that_repeat_are_counted(capsys):
    assert evaluate(f"adaptive_gcn --seeds 3 {saved_karate(2)}")[0] == 0
    assert "Seeds 0 to 2, on 2 different splits." in capsys.readouterr().out


def test_a_single_split_is_not_called_several_and_the_remedy_works(fits, capsys):
    command = f"adaptive_gcn --seeds 2 --splits {saved_karate(1)}"
    assert evaluate(command)[0] == 0
    said = capsys.readouterr()
    assert "only one split" in said.err and "--data.split random" in said.err
    assert "all on one split" in said.out
    assert evaluate(f"{command} --data.split random")[0] == 0
    assert "one split" not in "".join(capsys.readouterr())
    assert len({tuple(data.data.test_mask.tolist()) for _, data in fits}) == 3


def test_tuning_and_a_users_data_are_warned_of_a_single_split_too(capsys):
    config = read_config("adaptive_gcn") | {"data": {"class_path": f"{__name__}.Fixed"}}
    Path("fixed.yaml").write_text(yaml.safe_dump(config))
    assert main(f"tune fixed.yaml --trials 1 --seeds 1 --splits {QUICK}".split()) == 0
    assert "needs an argument named split_seed" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "is_other"),
    [
        ({"dataset": "planted"}, True),
        ({"split_seed": 5}, True),
        ({"adapt_features": False}, False),
    ],
)
def test_configs_that_are_tested_on_different_data_get_a_warning(change, is_other, capsys):
    config = read_config("adaptive_gcn")
    config["data"]["init_args"] |= change
    Path("other.yaml").write_text(yaml.safe_dump(config))
    assert evaluate("adaptive_gcn other.yaml --seeds 1 --data.split random")[0] == 0
    assert ("adaptive_gcn and other are tested on different" in capsys.readouterr().err) == is_other


@pytest.mark.parametrize(
    ("edited", "seeds"), [(None, [1]), ("my_network.py", [0, 1]), ("my_sizes.py", [0, 1])]
)
def test_runs_of_code_that_was_edited_are_not_reused(edited, seeds, forget_my_modules, fits):
    """The edit changes the outputs, but neither the file's size nor any parameter's shape."""
    Path("interrupt").touch()
    assert evaluate("mine.yaml --seeds 2")[0] == 130
    Path("interrupt").unlink(), fits.clear(), forget_my_modules()
    if edited:
        Path(edited).write_text(
            Path(edited).read_text().replace(" 1 /", " 2 /").replace("= 1\n", "= 2\n")
        )
    assert evaluate("mine.yaml --seeds 2")[0] == 0
    assert [seed for seed, _ in fits] == seeds


@pytest.mark.long
def test_a_worker_refuses_code_that_was_edited_after_the_command_began(
    forget_my_modules, monkeypatch, capsys
):
    def edit(*_, **__):
        Path("my_sizes.py").write_text("SCALE = 2\n")

    monkeypatch.setattr("qgnn.cli._evaluate.quote_series", edit)
    assert evaluate("mine.yaml --seeds 1 --jobs 2")[0] == 1
    assert "my_sizes.py has changed since the command began" in capsys.readouterr().err


def test_data_that_changes_during_the_command_is_refused(monkeypatch, capsys):
    real = _series.fit_and_test

    def fit_and_edit(*arguments):
        saved_karate(3)
        return real(*arguments)

    monkeypatch.setattr(_series, "fit_and_test", fit_and_edit)
    assert evaluate(f"adaptive_gcn --seeds 2 {saved_karate(2)}")[0] == 1
    assert "graph.npz has changed since the command began" in capsys.readouterr().err


def test_frozen_and_unused_parameters_do_not_count_as_trained(forget_my_modules, capsys):
    _, scores = evaluate("mine.yaml --seeds 1")
    in_last_layer = (8 + 1) * NodeDataModule("karate").num_classes
    assert scores["mine"]["parameters"] == [in_last_layer]
    (row,) = (line for line in capsys.readouterr().out.splitlines() if "%" in line)
    assert str(in_last_layer) in row.split()


@pytest.mark.parametrize("task", ["0", "1"])
def test_each_independent_task_of_an_srun_keeps_its_logs_and_checkpoints(task, monkeypatch):
    variables = {"JOB_ID": "11", "JOB_NAME": "sweep", "NODELIST": "127.0.0.1", "NODEID": "0"}
    variables |= {"NTASKS": "2", "PROCID": task, "LOCALID": task}
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    # Lightning reads this from the variables as it is imported.
    monkeypatch.setattr(rank_zero_only, "rank", int(task))
    assert main(["fit", "-c", "adaptive_gcn", "--trainer.max_epochs", "2"]) == 0
    run = Path("runs/adaptive_gcn/version_0")
    assert EventAccumulator(str(run)).Reload().Scalars("val_loss")
    assert (run / "config.yaml").is_file() and (run / "checkpoints/best.ckpt").is_file()
