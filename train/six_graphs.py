"""Tune four models alike on each of six graphs, and test them once, beside two ablations.

The model "twin" is the quantum model's classical counterpart. The script takes about two hours on
one core, and resumes if it is interrupted.
"""

import argparse
import copy
import json
from pathlib import Path
from typing import Any

from report import WITHOUT_FILES, Config, network, run, spread, tuning_arguments, written

from qgnn.cli._configs import read_config

# The training runs in one trial. A graph with few validation nodes needs more of them.
TRIAL_SEEDS = {"cora": 2, "citeseer": 2, "texas": 5, "wisconsin": 5, "actor": 1, "minesweeper": 1}
TUNED = "quantum", "twin", "gcn", "perceptron"


def starts(dataset: str) -> dict[str, Config]:
    """The citation graphs have few labels, and configs that are made for that."""
    is_cited = dataset in ("cora", "citeseer")
    name = f"{dataset}_{{}}_filter" if is_cited else "adaptive_{}"
    quantum, classical = read_config(name.format("qgcn")), read_config(name.format("gcn"))
    gcn = read_config("cora_gcn") if is_cited else copy.deepcopy(classical)
    if not is_cited:
        # Classes need no spare outcome.
        network(quantum)["layers"][-1]["spare_outcome"] = False
        sizes = {
            key: network(classical)[key] for key in ("hidden_channels", "dropout", "input_dropout")
        }
        gcn["model"]["init_args"]["network"] = {
            "class_path": "qgnn.baselines.GCN",
            "init_args": sizes,
        }
    perceptron = read_config("adaptive_gcn")
    network(perceptron).update(powers=[1], train_powers=False)
    return dict(zip(TUNED, (quantum, classical, gcn, perceptron), strict=True))


def ablations(quantum: Config) -> dict[str, Config]:
    frozen, unfiltered = copy.deepcopy(quantum), copy.deepcopy(quantum)
    frozen["model"]["init_args"]["angle_lr"] = 0.0
    network(unfiltered)["layers"][-1].update(powers=[1], train_powers=False)
    return {"frozen_ansatz": frozen, "no_filter": unfiltered}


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


args = tuning_arguments(__doc__, list(TRIAL_SEEDS))
results = {dataset: scores(dataset, args) for dataset in args.datasets}

rows = [(name, "") for name in results[args.datasets[0]]] + [("quantum", "_from_shots")]
print("\n| |", " | ".join(results), "|")
for name, ending in rows:
    cells = (
        spread(by_model[name].get(f"test_auc{ending}") or by_model[name][f"test_acc{ending}"])
        for by_model in results.values()
    )
    print(f"| {name}{ending} |", " | ".join(cells), "|")
