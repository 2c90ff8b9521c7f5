"""Train on Cora by SPSA and by parameter shift, and plot the loss against device time.

The circuits are simulated with shots and without noise. Each step is charged what a quote for it on
a fake IBM device says. Both methods choose their shots and learning rate on the validation nodes.
"""

import argparse
from itertools import product

import numpy as np
import torch
from report import panels, save, spread

from qgnn.backends import QiskitBackend, Simulator
from qgnn.data import NodeDataModule
from qgnn.nn import QGCN

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="fake_torino")
parser.add_argument("--seconds", type=float, default=20_000, help="the device time of each fit")
parser.add_argument("--shots", type=int, nargs="+", default=[10, 30, 100, 1000])
parser.add_argument("--rates", type=float, nargs="+", default=[0.003, 0.01, 0.03])
parser.add_argument("--seeds", type=int, default=5)
args = parser.parse_args()

data = NodeDataModule("cora", normalize_features=True, sparse_features=True)
graph, device = data.data, QiskitBackend(args.device)
METHODS = {"spsa": "SPSA", "parameter-shift": "parameter shift"}
TUNING_SEED = 100


def network(method, seed):
    torch.manual_seed(seed)
    layer = {"blocks": 10, "reference": 0.02, "readout": "log-probability", "per_node": True}
    return QGCN(data.num_features, 15, data.num_classes, dropout=0.2, diff_method=method, **layer)


def loss_on(model, mask):
    logits = model(graph.x, graph.edge_index, nodes=mask)
    return torch.nn.functional.cross_entropy(logits, graph.y[mask]), logits


def step_cost(method, shots):
    model = network(method, 0)
    model.backend, device.shots = device, shots
    return device.quote(lambda: loss_on(model, graph.train_mask)[0].backward())


@torch.no_grad()
def exact_scores(model):
    """Return the training loss, and the accuracies on the validation and test nodes."""
    backend, model.backend = model.backend, Simulator()
    masks = graph.train_mask, graph.val_mask, graph.test_mask
    (loss, _), *others = (loss_on(model.eval(), mask) for mask in masks)
    model.train().backend = backend
    pairs = zip(others, masks[1:], strict=True)
    return [loss.item(), *((o[1].argmax(1) == graph.y[m]).float().mean().item() for o, m in pairs)]


def fit(method, shots, rate, seed):
    """Return rows of the device's seconds so far and the exact scores."""
    model, seconds = network(method, seed), costs[method, shots].seconds
    model.backend = Simulator(shots=shots, seed=seed)
    optimizer = torch.optim.Adam(model.parameters(), rate, weight_decay=5e-4)
    steps, rows = max(1, int(args.seconds / seconds)), []
    scored = set(np.geomspace(1, steps, 30).round())
    for step in range(1, steps + 1):
        optimizer.zero_grad()
        loss_on(model, graph.train_mask)[0].backward()
        optimizer.step()
        if step in scored:
            rows.append([step * seconds, *exact_scores(model)])
    return np.array(rows)


costs = {each: step_cost(*each) for each in product(METHODS, args.shots)}
figure, axes = panels(1, 2)
for method, name in METHODS.items():
    print(f"A step by {name}: {costs[method, args.shots[-1]]}", flush=True)
    tried = {
        each: fit(method, *each, TUNING_SEED)[:, 2].max()
        for each in product(args.shots, args.rates)
    }
    shots, rate = max(tried, key=tried.get)
    print("Validation:", ", ".join(f"{key} {score:.1%}" for key, score in tried.items()))
    runs = np.array([fit(method, shots, rate, seed) for seed in range(args.seeds)])
    tested = [run[run[:, 2].argmax(), 3] for run in runs]
    times, mean, deviation = runs[0, :, 0], runs.mean(0), runs.std(0)
    reached = next((f"{t:,.0f} s" for t in times[mean[:, 1] < 0.5]), "never")
    print(
        f"{name}, {shots} shots, rate {rate}: a mean loss under 0.5 after {reached}, and in the "
        f"end {mean[-1, 1]:.3f}; test accuracy {spread(tested)}",
        flush=True,
    )
    for panel, column in zip(axes, (1, 3), strict=True):
        panel.plot(times, mean[:, column], label=f"{name}, {shots} shots")
        band = (mean - deviation)[:, column], (mean + deviation)[:, column]
        panel.fill_between(times, *band, alpha=0.2)
for panel, label in zip(axes, ("training loss", "test accuracy"), strict=True):
    panel.set(xscale="log", xlabel=f"estimated seconds of {args.device}", ylabel=label)
axes[0].legend()
save(figure, "spsa")
