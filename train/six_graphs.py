"""Tune four models alike on each of six graphs, and test them once, beside two ablations.

It takes about two hours on one core, and goes on where it was if it is interrupted.
"""

import argparse
import copy
import json
from pathlib import Path
from typing import Any

import yaml
from report import spread

from qgnn.cli import main as qgnn
from qgnn.cli._configs import read_config

# The runs in one trial. Few validation nodes need more of them.
TRIAL_SEEDS = {"cora": 2, "citeseer": 2, "texas": 5, "wisconsin": 5, "actor": 1, "minesweeper": 1}
TUNED = "quantum", "twin", "gcn", "perceptron"
WITHOUT_FILES = ["--trainer.logger=false", "--trainer.enable_checkpointing=false"]
Config = dict[str, Any]


def network(config: Config) -> dict[str, Any]:
    return config["model"]["init_args"]["network"]["init_args"]


def starts(dataset: str) -> dict[str, Config]:
    """The citation graphs have few labels, and a recipe of their own for that."""
    is_cited = dataset in ("cora", "citeseer")
    name = f"{dataset}_{{}}_filter" if is_cited else "adaptive_{}"
    quantum, twin = read_config(name.format("qgcn")), read_config(name.format("gcn"))
    gcn = read_config("cora_gcn") if is_cited else copy.deepcopy(twin)
    if not is_cited:
        sizes = {key: network(twin)[key] for key in ("hidden_channels", "dropout", "input_dropout")}
        gcn["model"]["init_args"]["network"] = {
            "class_path": "qgnn.baselines.GCN",
            "init_args": sizes,
        }
    perceptron = read_config("adaptive_gcn")
    network(perceptron).update(powers=[1], train_powers=False)
    return dict(zip(TUNED, (quantum, twin, gcn, perceptron), strict=True))


def ablations(quantum: Config) -> dict[str, Config]:
    frozen, unfiltered = copy.deepcopy(quantum), copy.deepcopy(quantum)
    frozen["model"]["init_args"]["angle_lr"] = 0.0
    network(unfiltered)["layers"][-1].update(powers=[1], train_powers=False)
    return {"frozen_ansatz": frozen, "no_filter": unfiltered}


def written(configs: dict[str, Config], folder: Path) -> list[str]:
    folder.mkdir(parents=True, exist_ok=True)
    for name, config in configs.items():
        (folder / f"{name}.yaml").write_text(yaml.safe_dump(config), "utf-8")
    return [str(folder / f"{name}.yaml") for name in configs]


def run(*command: str) -> None:
    if code := qgnn(command):
        raise SystemExit(code)


def scores(dataset: str, args: argparse.Namespace) -> dict[str, Any]:
    folder = Path("runs", "six_graphs", f"{dataset}_{args.trials}_{args.seeds}_{args.epochs}")
    flags = [
        f"--data.dataset={dataset}",
        *[f"--trainer.max_epochs={args.epochs}"] * bool(args.epochs),
    ]
    if not (folder / "scores.json").exists():
        budget = f"--trials={args.trials}", f"--seeds={min(args.seeds, TRIAL_SEEDS[dataset])}"
        run("tune", *written(starts(dataset), folder / "start"), *budget, f"--out={folder}", *flags)
        tuned = [str(folder / f"{name}.yaml") for name in TUNED]
        configs = *tuned, *written(ablations(read_config(tuned[0])), folder)
        outputs = f"--seeds={args.seeds}", "--test-shots=1e6", f"--json={folder / 'scores.json'}"
        run("evaluate", *configs, "adaptive_qgcn", "adaptive_gcn", *outputs, *flags, *WITHOUT_FILES)
    return json.loads((folder / "scores.json").read_text("utf-8"))


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--datasets", nargs="+", choices=TRIAL_SEEDS, default=list(TRIAL_SEEDS))
parser.add_argument("--trials", type=int, default=8)
parser.add_argument("--seeds", type=int, default=10)
parser.add_argument("--epochs", type=int, help="by default as many as in each config")
args = parser.parse_args()
results = {dataset: scores(dataset, args) for dataset in args.datasets}

rows = [(name, "") for name in results[args.datasets[0]]] + [("quantum", "_from_shots")]
print("\n| |", " | ".join(results), "|")
for name, ending in rows:
    cells = (
        spread(by_model[name].get(f"test_auc{ending}") or by_model[name][f"test_acc{ending}"])
        for by_model in results.values()
    )
    print(f"| {name}{ending} |", " | ".join(cells), "|")
