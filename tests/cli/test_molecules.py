"""Whole jobs on a user's own files, from training to a table of predictions."""

import json
import re
from pathlib import Path

import pandas as pd
import pytest
import torch
import yaml

from qgnn.cli import main
from tests.graph_files import SMILES, write_molecules, write_tu

STORED = Path(__file__).parents[1] / "stored"
QUICK = "--trainer.max_epochs", "1"


@pytest.fixture(autouse=True)
def without_rendering(monkeypatch):
    """Build TensorBoard's figures but do not render them, which takes longer than these fits."""
    monkeypatch.setattr("torch.utils.tensorboard.SummaryWriter.add_figure", lambda *_, **__: None)


def run(command, *flags):
    return main([*command.split(), *flags])


def predicted(command):
    assert run(f"predict {command} -o out.csv") == 0
    return pd.read_csv("out.csv", dtype={"class": str})


@pytest.mark.parametrize(
    ("target", "score", "columns"),
    [
        ("size", "test_rmse", ["size"]),
        ("size,half", "test_rmse/half", ["size", "half"]),
        ("ring", "test_auc", ["class", "p_no", "p_yes"]),
        ("ring,odd", "test_auc/odd", ["p_ring", "p_odd"]),
    ],
)
@pytest.mark.filterwarnings("ignore:The .* labels are all alike")
def test_three_commands_take_smiles_to_predictions(target, score, columns, capsys):
    write_molecules(
        size=lambda s: len(s) + 0.5,
        half=lambda s: len(s) / 2 if "N" in s else "",
        ring=lambda s: "yes" if "c" in s else "no",
        odd=lambda s: len(s) % 2,
    )
    config = "molecules_quantum" if target == "size" else "molecules_gine"
    flags = f"--data.dataset molecules.csv --data.target {target} --data.folds 3"
    assert run(f"fit -c {config} {flags}", *QUICK) == run(f"test -c {config}") == 0
    assert f"{score} " in capsys.readouterr().out
    whole = predicted(f"-c {config}")
    Path("new.csv").write_text(f"SMILES,id,size\nC1C,a,\n{SMILES[7]},b,unknown\nC[Se]C,c,?\n")
    found, said = predicted(f"-c {config} --data.dataset new.csv"), capsys.readouterr().err
    assert [*found][-len(columns) - 2 :] == ["id", "SMILES", *columns] and found.id.tolist() == [
        *"abc"
    ]
    assert found[columns].isna().all(axis=1).tolist() == [True, False, False]
    assert found[columns[-1]][1] == pytest.approx(whole[columns[-1]][7], abs=1e-5)
    assert "line(s) 2" in said and re.search(r"never seen .*element: Se.* line\(s\) 4\.", said)


def test_a_choice_of_targets_and_a_wrong_task_name_their_flags(capsys):
    write_molecules(a=lambda s: len(s) / 7, b=lambda s: len(s) / 3)
    for command, advice in (
        ("molecules_gine", "Pass --data.target b"),
        ("mutag_gcn --data.target a", "Pass --model qgnn.training.GraphRegressor"),
    ):
        assert run(f"fit -c {command} --data.dataset molecules.csv") == 1
        assert advice in capsys.readouterr().err
    flags = "--data.dataset molecules.csv --data.target a --model qgnn.training.GraphRegressor"
    assert run(f"fit -c mutag_gcn {flags}", *QUICK) == 0


def test_a_run_resumes_on_its_own_data_and_target(capsys):
    write_molecules(molar=lambda s: len(s) * 1e-9, other=lambda s: len(s) / 3)
    assert (
        run("fit -c molecules_gine --data.dataset molecules.csv --data.target molar", *QUICK) == 0
    )
    assert run("fit -c molecules_gine --resume --trainer.max_epochs 2 --data.fold 1") == 0
    said = capsys.readouterr()
    assert re.search(r"Best val_rmse [\d.]+e-", said.out) and "another fold" in said.err
    assert run("fit -c molecules_gine --resume --data.target other") == 1
    assert "another target" in capsys.readouterr().err
    assert (
        run(
            "test -c molecules_gine --ckpt_path runs/molecules_gine/version_0/checkpoints/last.ckpt"
        )
        == 0
    )
    Path("one.smi").write_text("CCO first\n")
    assert list(predicted("-c molecules_gine --data.dataset one.smi")) == [
        "column 2",
        "smiles",
        "molar",
    ]


def test_the_choice_of_epoch_and_trial_does_not_depend_on_a_targets_unit(capsys):
    def scores(unit):
        write_molecules(size=lambda s: unit * (len(s) + 0.5), share=lambda s: s.count("C") / len(s))
        flags = "molecules_gine --data.dataset molecules.csv --data.target size,share"
        assert run(f"fit -c {flags}", *QUICK) == 0
        assert run(f"tune {flags} --seeds 1 --trials 1", *QUICK) == 0
        found = re.findall(r"(?:Best val_|trial 0: )loss ([\d.]+)", capsys.readouterr().out)
        return [float(score) for score in found]

    best, trial = scores(1)
    assert scores(1024) == pytest.approx([best, trial], rel=1e-2)


def test_evaluate_gives_each_targets_error_in_its_own_unit(capsys):
    write_molecules(size=lambda s: 1000 * len(s) + 0.5, half=lambda s: len(s) / 2)
    flags = "molecules_gine --data.dataset molecules.csv --data.target size,half --json s.json"
    assert run(f"evaluate {flags} --seeds 1", *QUICK) == 0
    printed = dict(re.findall(r"molecules_gine, (\w+)[a-z ]* ([\d.]+) ", capsys.readouterr().out))
    scores = json.loads(Path("s.json").read_text())["molecules_gine"]
    keys = {"mean": "test_rmse", "size": "test_rmse/size", "half": "test_rmse/half"}
    assert {name: float(text) for name, text in printed.items()} == pytest.approx(
        {name: scores[key][0] for name, key in keys.items()}, rel=1e-3
    )


@pytest.mark.long
def test_evaluate_and_tune_take_the_lowest_error(capsys):
    write_molecules(size=lambda s: 100 * len(s) + 0.5)
    flags = "molecules_gine --data.dataset molecules.csv --trainer.max_epochs 5 --data.folds 3"
    assert run(f"evaluate {flags} --seeds 2 --splits --json scores.json") == 0
    errors = json.loads(Path("scores.json").read_text())["molecules_gine"]["test_rmse"]
    assert f"{sum(errors) / 2:.4g} ± " in capsys.readouterr().out
    tune = f"tune {flags} --seeds 1 --trials 2"
    assert run(f"{tune} --model.lr 1e30 --vary model.lr=0.003:0.004") == 0
    assert "trial 0: failed" in capsys.readouterr().out
    assert run(f"{tune} --model.lr 0.003 --vary model.lr=3:4") == 0
    tuned = yaml.safe_load(Path("runs/tune/molecules_gine.yaml").read_text())["model"]["init_args"]
    assert (tuned["lr"], tuned["pooling"]) == (0.003, None)
    assert run(f"{tune} --model.lr 1e30 --vary model.lr=1e38:1e39") == 1
    assert "Every trial" in capsys.readouterr().err


def test_numbers_of_nodes_are_predicted_for_a_table_without_them(capsys):
    Path("ring.csv").write_text("from,to\n" + "".join(f"n{n},n{(n + 1) % 30}\n" for n in range(30)))
    rows = [(f"n{n}", n % 7, 1000 + 3 * n) for n in range(30)]
    frame = pd.DataFrame(rows, columns=["id", "age", "income"])
    frame.to_csv("known.csv", index=False)
    frame[["id", "age"]].to_csv("new.csv", index=False)
    fit = "fit -c custom_gcn --data.dataset ring.csv --data.nodes known.csv --data.target income"
    assert run(fit) == 1 and "--model qgnn.training.NodeRegressor" in capsys.readouterr().err
    assert run(f"{fit} --model qgnn.training.NodeRegressor", *QUICK) == 0
    found = predicted("-c custom_gcn --data.nodes new.csv")
    assert found.equals(predicted("-c custom_gcn")) and list(found) == ["node", "income"]
    assert found.income.between(800, 1300).all()
    assert run(f"{fit},age --model NodeRegressor", *QUICK) == 0
    assert list(predicted("-c custom_gcn")) == ["node", "income", "age"]


def test_a_version_1_checkpoint_of_graphs_predicts_as_it_did_on_any_file():
    """Its network can take edge_attr, but was never given any."""
    write_tu("TRAIN", [0, 1, 2] * 10, [10, 20, 30] * 10)
    write_tu("NEW", [2, 1])
    stored = f"--ckpt_path {STORED / 'checkpoint_v1_graphs.ckpt'}"
    then = pd.read_csv(STORED / "predictions_v1_graphs.csv").iloc[:, 2:].to_numpy()
    for flags, rows in (("", range(30)), ("--data.dataset NEW", [2, 1])):
        now = predicted(f"{stored} {flags}")[["p_10", "p_20", "p_30"]]
        assert now.to_numpy() == pytest.approx(then[rows], abs=1e-5)


def test_a_version_2_checkpoint_predicts_as_it_did_and_resumes():
    stored, then = STORED / "checkpoint_v2.ckpt", pd.read_csv(STORED / "predictions_v2.csv")
    flags = f"--ckpt_path {stored} --data.dataset {write_molecules(size=lambda s: len(s) + 0.5)}"
    pd.testing.assert_frame_equal(predicted(flags), then, atol=1e-4)
    assert run(f"fit {flags} --trainer.max_epochs 4") == 0
    assert torch.load(next(Path("runs").rglob("last.ckpt")))["epoch"] == 3
