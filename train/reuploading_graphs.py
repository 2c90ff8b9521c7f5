"""Tune data re-uploading and its classical counterpart on Cora and Actor, and test each once.

The counterpart, "twin" in the output, has a ReLU in place of the circuits. Both get the same
search. The script takes about half an hour on one core.
"""

import argparse
import copy
import json
from pathlib import Path

from report import WITHOUT_FILES, Config, network, run, spread, tuning_arguments, written

from qgnn.cli._configs import read_config

# Each graph's best config so far, and the shape of circuit that did best on its validation nodes.
STARTS = {
    "cora": ("cora_gcn_filter", {}, {"circuits": 16, "n_wires": 2, "uploads": 2}),
    "actor": ("adaptive_gcn", {"powers": [1.0, 0, 0]}, {"circuits": 8, "n_wires": 4, "uploads": 3}),
}


def starts(dataset: str) -> dict[str, Config]:
    name, changes, shape = STARTS[dataset]
    classical = read_config(name)
    network(classical).update(changes, hidden_channels=shape["circuits"] * shape["n_wires"])
    shared = {key: value for key, value in network(classical).items() if "dropout" in key}
    arguments = shared | shape | {"powers": network(classical)["powers"]}
    quantum = copy.deepcopy(classical)
    quantum["model"]["init_args"]["network"] = {
        "class_path": "reuploading.Reuploading",
        "init_args": arguments,
    }
    return {"reuploading": quantum, "twin": classical}


def scores(dataset: str, args: argparse.Namespace) -> dict[str, dict[str, list[float]]]:
    folder = Path("runs", "reuploading", f"{dataset}_{args.trials}_{args.seeds}_{args.epochs}")
    flags = [
        f"--data.dataset={dataset}",
        *[f"--trainer.max_epochs={args.epochs}"] * bool(args.epochs),
    ]
    budget = f"--trials={args.trials}", f"--seeds={min(args.seeds, 2)}"
    run("tune", *written(starts(dataset), folder / "start"), *budget, f"--out={folder}", *flags)
    tuned = [str(folder / f"{name}.yaml") for name in ("reuploading", "twin")]
    frozen = read_config(tuned[0])
    frozen["model"]["init_args"]["angle_lr"] = 0.0
    configs = *tuned, *written({"frozen": frozen}, folder)
    outputs = f"--seeds={args.seeds}", f"--json={folder / 'scores.json'}"
    run("evaluate", *configs, *outputs, *flags, *WITHOUT_FILES)
    return json.loads((folder / "scores.json").read_text("utf-8"))


args = tuning_arguments(__doc__, list(STARTS))
results = {dataset: scores(dataset, args) for dataset in args.datasets}
print("\n| Test (validation) |", " | ".join(results), "|")
for name in results[args.datasets[0]]:
    figures = (by_model[name] for by_model in results.values())
    cells = (f"{spread(each['test_acc'])} ({spread(each['val_acc'])})" for each in figures)
    print(f"| {name} |", " | ".join(cells), "|")
