"""The command ``qgnn demo``."""

import shlex
import sys
from argparse import Namespace
from pathlib import Path

import lightning
import torch
from sklearn.manifold import TSNE
from torch_geometric.data import Data

from qgnn._support.warnings import ignoring
from qgnn.backends import Backend
from qgnn.cli._backends import BackendChoice, how_computed
from qgnn.cli._configs import read_config
from qgnn.cli._experiment import Experiment
from qgnn.cli._output import print_table
from qgnn.cli._spending import enrol, show_quote
from qgnn.nn import QGCN
from qgnn.plots import _plot_demo, _save
from qgnn.training._evaluation import fit_and_test

_MOST_PLOTTED_NODES = 1000
_NODES_ON_DEVICE = 30


class _ValidationCurve(lightning.Callback):
    def __init__(self) -> None:
        self.accuracies: list[float] = []

    def on_train_epoch_end(
        self, trainer: lightning.Trainer, module: lightning.LightningModule
    ) -> None:
        self.accuracies.append(float(trainer.callback_metrics["val_acc"]))


def demo(args: Namespace) -> None:
    family = "digits" if args.dataset.lower() in ("digits", "karate") else "cora"
    flags = [f"--data.dataset={args.dataset}", f"--seed_everything={args.seed}"]
    flags += [f"--trainer.max_epochs={args.epochs}"] if args.epochs else []
    # Built before the training, so that a mistake in these flags shows at once.
    device = BackendChoice(args.backend, args.shots, args.noise).build(args.seed)
    runs, results, curves = {}, {}, {}
    for name in ("QGCN", "GCN"):
        place = {"trainer": {"name": name, "default_root_dir": args.out}}
        runs[name] = run = Experiment([read_config(f"{family}_{name.lower()}"), place], flags)
        run.report_progress_on_stdout()
        data = run.datamodule.data
        if name == "QGCN":
            print(
                f"{args.dataset}: {data.num_nodes:,} nodes, {data.num_edges // 2:,} edges",
                flush=True,
            )
        curve = _ValidationCurve()
        run.add_callback(curve)
        results[name] = fit_and_test(run.trainer, run.model, run.datamodule)
        curves[name] = curve.accuracies

    print()
    print_table(
        ("model", "test accuracy", "parameters", "in last layer", "time"),
        [
            (
                name,
                f"{result['test_acc']:.1%}",
                f"{result['parameters']:,}",
                f"{sum(p.numel() for p in runs[name].model.network.convs[-1].parameters()):,}",
                f"{result['seconds']:.1f} s",
            )
            for name, result in results.items()
        ],
    )
    lead = 100 * (results["QGCN"]["test_acc"] - results["GCN"]["test_acc"])
    verdict = (
        f"{'QGCN' if lead > 0 else 'GCN'} leads by {abs(lead):.1f} points" if lead else "They tie"
    )
    fairly = f"qgnn compare {family}_qgcn --data.dataset {shlex.quote(args.dataset)}"
    print(f"\n{verdict} with seed {args.seed}. For a fair comparison, run: {fairly}")
    print(how_computed(runs["QGCN"].model))

    with torch.no_grad():
        outputs = runs["QGCN"].model.eval()(data)[:_MOST_PLOTTED_NODES]
    points = TSNE(perplexity=min(30, len(outputs) // 4), random_state=0).fit_transform(
        outputs.numpy()
    )
    plot = Path(args.out) / f"{args.dataset.lower()}.png"
    _save(_plot_demo(curves, points, data.y[: len(points)].numpy(), args.dataset), plot)
    _run_on_device(runs["QGCN"].model.network, data, device, args.seed)
    # make demo leaves the environment inactive, so its tensorboard is not on the path.
    beside = Path(sys.executable).with_name("tensorboard")
    command = [str(beside) if beside.exists() else "tensorboard", "--logdir", args.out]
    print(f"\nPlot: {plot}\nTo open TensorBoard: {shlex.join(command)}")


@torch.no_grad()
def _run_on_device(network: QGCN, data: Data, device: Backend | None, seed: int) -> None:
    """Classify a sample of the test nodes, with one small circuit for each."""
    tested = data.test_mask.nonzero()[:, 0]
    order = torch.randperm(len(tested), generator=torch.Generator().manual_seed(seed))
    nodes = tested[order[:_NODES_ON_DEVICE]]
    print(f"\nThe trained QGCN now classifies {len(nodes)} test nodes on a device:", flush=True)
    exact = network(data.x, data.edge_index, nodes=nodes).argmax(1)
    network.backend, network.per_node = device, True
    enrol([device])
    show_quote([device], lambda: network(data.x, data.edge_index, nodes=nodes))
    # The summary that is printed below repeats this warning.
    with ignoring("Noise on .* has probably changed"):
        measured = network(data.x, data.edge_index, nodes=nodes).argmax(1)
    correct = [int((classes == data.y[nodes]).sum()) for classes in (measured, exact)]
    print(f"{correct[0]} correct on the device, and {correct[1]} in exact simulation.")
    print(how_computed(network))
