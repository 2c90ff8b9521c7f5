"""Cora's test accuracy against shots and against noise, for models trained in exact simulation.

The shots are those of the whole graph's circuit, including those that post-selection discards. For
the noise, each node gets its own circuit and the adjacency is applied classically, so that noise
follows every gate that is run.
"""

import argparse

import numpy as np
import torch
from report import band, panels, save, spread

from qgnn.backends import Simulator
from qgnn.cli._configs import read_config
from qgnn.cli._experiment import Experiment
from qgnn.sim import Noise

SHOT_COUNTS = [10**4, 3 * 10**4, 10**5, 3 * 10**5, 10**6, 10**7, 10**8]
RATES = [1e-4, 1e-3, 3e-3, 1e-2, 2e-2, 3e-2, 5e-2]
SHOTS_PER_NODE = 1000

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seeds", type=int, default=10)
parser.add_argument("--epochs", type=int, help="by default as many as in each config")
parser.add_argument(
    "--configs", nargs="+", default=["cora_qgcn_shots", "cora_qgcn", "cora_qgcn_best"]
)
args = parser.parse_args()


@torch.no_grad()
def accuracy(run: Experiment, backend: Simulator) -> float:
    network, graph = run.model.network.eval(), run.datamodule.data
    network.backend = backend
    classes = network(graph.x, graph.edge_index, nodes=graph.test_mask).argmax(1)
    return (classes == graph.y[graph.test_mask]).float().mean().item()


def scores(config: str, seed: int) -> dict[str, list[float]]:
    flags = [f"--seed_everything={seed}", f"--trainer.name=cora_shots/{config}"]
    flags += [f"--trainer.max_epochs={args.epochs}"] if args.epochs else []
    run = Experiment([read_config(config)], flags)
    run.trainer.fit(run.model, run.datamodule)
    run.model.load_state_dict(
        torch.load(run.trainer.checkpoint_callback.best_model_path)["state_dict"]
    )
    network, graph = run.model.network.eval(), run.datamodule.data
    found = {
        "exact": [accuracy(run, Simulator())],
        "success": [network.success_probability(graph.x, graph.edge_index)],
        "shots": [accuracy(run, Simulator(shots=shots, seed=seed)) for shots in SHOT_COUNTS],
    }
    # A model that is one circuit from end to end cannot be split into one for each node.
    if all(getattr(conv, "readout", None) != "amplitude" for conv in network.convs):
        network.per_node = True
        noises = (Noise(rate / 10, rate, multi_qubit_depolarizing=rate) for rate in RATES)
        found["noise"] = [
            accuracy(run, Simulator("fused", SHOTS_PER_NODE, noise, seed)) for noise in noises
        ]
    return found


figure, (left, right) = panels(1, 2)
print(f"Test accuracy over seeds 0 to {args.seeds - 1}")
for config in args.configs:
    trials = [scores(config, seed) for seed in range(args.seeds)]
    table = {key: np.transpose([trial[key] for trial in trials]) for key in trials[0]}
    success = f"post-selection keeps {table['success'].mean():.2%} of shots"
    print(f"{config}: exact {spread(table['exact'])}; {success}")
    for shots, accuracies in zip(SHOT_COUNTS, table["shots"], strict=True):
        print(f"  {shots:.0e} shots   {spread(accuracies)}")
    band(left, SHOT_COUNTS, 100 * table["shots"], config)
    if "noise" in table:
        for rate, accuracies in zip(RATES, table["noise"], strict=True):
            print(f"  noise {rate:<7g} {spread(accuracies)}", flush=True)
        band(right, RATES, 100 * table["noise"], config)
left.set(xlabel="total shots", title="One circuit for the graph, no noise")
right.set(
    xlabel="error per two-qubit gate and readout", title="One circuit per node, 1,000 shots each"
)
for axes in (left, right):
    axes.set(xscale="log", ylabel="test accuracy (%)", ylim=(10, 90))
    axes.grid(alpha=0.3)
left.legend(loc="lower right", fontsize=8)
save(figure, "cora_shots")
