"""Four MoleculeNet sets: the quantum model beside its two ablations, GINE and feature counts.

Split i has the seed i. The quantum models train by belief propagation, and are then also tested on
exact light cones. Finished fits are kept in runs/moleculenet/, so the script resumes where it
stopped, and several copies of it can share the work through --datasets and --models.
"""

import argparse
import json
import os
from pathlib import Path
from pydoc import locate
from typing import Any, NamedTuple

import lightning
import numpy as np
from report import network
from torch_geometric.data import Data

from qgnn.backends import Simulator
from qgnn.baselines import FeatureCounts
from qgnn.cli._configs import read_config
from qgnn.data import GraphDataModule, read_graphs
from qgnn.training import GraphPredictor, Trainer
from qgnn.training._evaluation import fit_and_test

FOLDER = Path(os.environ.get("QGNN_DATA", "datasets"), "molecules")
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


class Benchmark(NamedTuple):
    """The splits are the kinds that MoleculeNet recommends. Larger sets get fewer epochs."""

    file: str
    target: str | None
    split: str
    epochs: int


SETS = {
    "ESOL": Benchmark(
        "ESOL_delaney-processed.csv", "measured log solubility in mols per litre", "random", 60
    ),
    "Lipophilicity": Benchmark("Lipophilicity.csv", "exp", "random", 30),
    "BBBP": Benchmark("BBBP.csv", "p_np", "scaffold", 30),
    "Tox21": Benchmark("tox21.csv", None, "random", 20),
}
# Each model's config, and what it changes in that config's network.
MODELS: dict[str, tuple[str, dict[str, Any]]] = {
    "quantum": ("molecules_quantum", {}),
    "no_edge_gates": ("molecules_quantum", {"edge_gates": False}),
    "frozen": ("molecules_quantum", {"train_angles": False}),
    "GINE": ("molecules_gine", {}),
    "counts": ("molecules_quantum", {}),
}


def fitted(
    name: str, graphs: list[Data], split: str, number: int, epochs: int
) -> tuple[GraphPredictor, GraphDataModule, dict[str, float]]:
    """Return the model of the best epoch on validation, its data and its scores."""
    config = read_config(MODELS[name][0])
    lightning.seed_everything(number, verbose=False)
    arguments = config["data"]["init_args"] | {"dataset": graphs, "split": split, "fold": number}
    data, settings = GraphDataModule(**arguments), dict(config["model"]["init_args"])
    kind, widths = (
        locate(settings.pop("network")["class_path"]),
        (data.num_features, data.num_outputs),
    )
    if name == "counts":
        net = FeatureCounts(*widths)
    else:
        net = kind(*widths, data.num_edge_features, **network(config), **MODELS[name][1])
    if hasattr(net, "backend"):
        net.backend = Simulator(config["backend"]["name"])
    model = GraphPredictor(net, **settings)
    scores = fit_and_test(Trainer(max_epochs=epochs, **QUIET), model, data)
    return model, data, scores


def scored(name: str, graphs: list[Data], split: str, number: int, epochs: int) -> dict[str, Any]:
    model, data, scores = fitted(name, graphs, split, number, epochs)
    found = {
        "metric": data.metric,
        "test": scores[f"test_{data.metric}"],
        "validation": scores[f"val_{data.metric}"],
        "seconds": scores["seconds"],
        "trained": sum(value.numel() for value in model.parameters() if value.requires_grad),
    }
    # Without edge gates, belief propagation has nothing to approximate.
    if name in ("quantum", "frozen"):
        model.network.backend = Simulator()
        (exact,) = Trainer(**QUIET).test(model, data, verbose=False)
        found["exact"] = exact[f"test_{data.metric}"]
    return found


def cell(runs: list[dict[str, Any]]) -> str:
    tests = [run["test"] for run in runs]
    text = f"{np.mean(tests):.3f} ± {np.std(tests, ddof=len(tests) > 1):.3f}"
    return text + (f" ({np.mean([r['exact'] for r in runs]):.3f})" if "exact" in runs[0] else "")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", nargs="+", choices=SETS, default=list(SETS))
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--splits", type=int, default=5)
    parser.add_argument("--epochs", type=int, help="by default 20 to 60, by the data set's size")
    args = parser.parse_args()
    results: dict[str, dict[str, list[dict[str, Any]]]] = {name: {} for name in args.models}
    for dataset in args.datasets:
        file, target, split, epochs = SETS[dataset]
        graphs, epochs = read_graphs(FOLDER / file, target), args.epochs or epochs
        for name in args.models:
            for number in range(args.splits):
                path = Path("runs", "moleculenet", f"{dataset}_{name}_{epochs}_{number}.json")
                if not path.is_file():
                    path.parent.mkdir(parents=True, exist_ok=True)
                    path.write_text(json.dumps(scored(name, graphs, split, number, epochs)))
                results[name].setdefault(dataset, []).append(json.loads(path.read_text()))
            print(f"{dataset}, {name}: {cell(results[name][dataset])}", flush=True)

    first = results[args.models[0]]
    titles = [f"{dataset}, {runs[0]['metric'].upper()}" for dataset, runs in first.items()]
    print("\nTest scores, mean ± standard deviation; in brackets from exact light cones")
    print(f"| Model | Trained parameters on {args.datasets[0]} | {' | '.join(titles)} |")
    for name, by_dataset in results.items():
        trained = by_dataset[args.datasets[0]][0]["trained"]
        print(f"| {name} | {trained:,} | {' | '.join(map(cell, by_dataset.values()))} |")


if __name__ == "__main__":
    main()
