"""Three tasks on regular graphs, which message passing cannot tell apart."""

import argparse
import os
from collections.abc import Callable
from itertools import combinations
from pathlib import Path

import lightning
import networkx as nx
import torch
from report import spread
from torch import Tensor
from torch_geometric.data import Batch, Data
from torch_geometric.nn import GIN
from torch_geometric.transforms import AddLaplacianEigenvectorPE, AddRandomWalkPE
from torch_geometric.utils import from_networkx

from qgnn.backends import QiskitBackend, Simulator
from qgnn.baselines import GCN
from qgnn.data import GraphDataModule, cycle_graphs, skip_link_graphs
from qgnn.nn import EquivariantCircuit, QuantumWalk
from qgnn.training import GraphClassifier, Trainer
from qgnn.training._evaluation import fit_and_test
from qgnn.transforms import AddQuantumWalkPE

DATA = Path(os.environ.get("QGNN_DATA") or Path(__file__).parents[1] / "datasets")


def distance(first: Tensor, second: Tensor) -> float:
    """Compare sorted values, so that the order of the nodes does not matter."""
    return float((first.flatten().sort().values - second.flatten().sort().values).abs().max())


@torch.no_grad()
def strongly_regular(quick: bool) -> None:
    graphs = [from_networkx(graph) for graph in nx.read_graph6(DATA / "graphs/sr25.g6")]
    graphs, ones = graphs[: 3 if quick else None], torch.ones(25, 1).double()
    torch.manual_seed(0)
    gcn, gin = GCN(1, 32, 8, 4).double().eval(), GIN(1, 32, 4).double()
    methods = {
        "GCN": lambda graph: gcn(ones, graph.edge_index),
        "GIN": lambda graph: gin(ones, graph.edge_index),
        "random walks": lambda graph: AddRandomWalkPE(20)(graph).random_walk_pe,
        **{f"{count} particle(s)": QuantumWalk(count) for count in (1, 2)},
    }
    for name, method in methods.items():
        found = [method(graph) for graph in graphs]
        gaps = {(a, b): distance(found[a], found[b]) for a, b in combinations(range(len(found)), 2)}
        # Random walks come in single precision.
        least = 100 * torch.finfo(found[0].dtype).eps if name == "random walks" else 1e-10
        print(
            f"{name:16}{sum(gap > least for gap in gaps.values())} of {len(gaps)} pairs told apart"
        )
    closest, typical = min(gaps, key=gaps.__getitem__), sorted(gaps.values())[len(gaps) // 2]
    print(f"The closest pair differs by {gaps[closest]:.1e}, and the median by {typical:.1e}.")
    for shots in (10**4,) if quick else (10**4, 10**5, 10**6, 10**7, 10**8):
        walk = QuantumWalk(2, backend=Simulator(shots=shots, seed=0))
        right = sum(
            distance(counted, found[index]) < distance(counted, found[other])
            for index, other in (closest, closest[::-1])
            for counted in (walk(graphs[index]) for _ in range(2 if quick else 20))
        )
        trials = 4 if quick else 40
        spent = walk.backend.usage.shots // trials
        print(
            f"From {spent:.0e} shots, {right / trials:.0%} of trials tell the closest pair apart."
        )
    gates = QuantumWalk(2).resources(graphs[0]).two_qubit_gates if not quick else 0
    print(f"Each shot takes {gates:,} two-qubit gates, for an error of 0.01.")


def cross_validated(
    graphs: list[Data],
    build: Callable[[int, int], GraphClassifier],
    folds: int,
    epochs: int,
) -> list[float]:
    """Return each fold's test accuracy, at the epoch with the lowest validation loss.

    The model for test fold i is trained with the seed i, and fold i + 1 is its validation set.
    """
    scores = []
    for fold in range(folds):
        lightning.seed_everything(fold, verbose=False)
        data = GraphDataModule(graphs, fold=fold, folds=folds)
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        trainer = Trainer(monitor="val_loss", max_epochs=epochs, **quiet)
        model = build(data.num_features, data.num_classes)
        scores.append(fit_and_test(trainer, model, data)["test_acc"])
    return scores


def standardised(graphs: list[Data]) -> list[Data]:
    """Give each feature mean 0 and deviation 1 over the nodes of all graphs. No labels are used."""
    x = torch.cat([graph.x for graph in graphs])
    mean, deviation = x.mean(0), x.std(0).clamp(min=1e-4)
    return [Data((graph.x - mean) / deviation, graph.edge_index, y=graph.y) for graph in graphs]


def skip_links(quick: bool) -> None:
    encodings = {
        "none (a guess gets 10%)": lambda graph: graph,
        "Laplacian eigenvectors": AddLaplacianEigenvectorPE(20, None, is_undirected=True),
        "random walks": AddRandomWalkPE(20, None),
        "1 particle": AddQuantumWalkPE(1, attr_name=None),
        **({} if quick else {"2 particles": AddQuantumWalkPE(2, attr_name=None)}),
    }
    for name, encode in encodings.items():
        # PyG gives each Laplacian eigenvector a random sign.
        torch.manual_seed(0)
        graphs = standardised([encode(graph) for graph in skip_link_graphs(3 if quick else 15)])
        scores = cross_validated(
            graphs,
            lambda features, classes: GraphClassifier(GCN(features, 64, classes, 3, dropout=0.0)),
            *((3, 1) if quick else (5, 40)),
        )
        print(f"GCN with {name:24}{spread(scores)}", flush=True)


def one_cycle_or_two(quick: bool) -> None:
    train, unseen = (Batch.from_data_list(cycle_graphs(sizes)) for sizes in ([6, 7, 9, 10], [8]))
    name = "aer" if quick else "fake_torino"
    device = QiskitBackend(name, 100 if quick else 1000, seed=0)

    def accuracy(model: EquivariantCircuit, graphs: Batch) -> float:
        logits = model(graphs.x, graphs.edge_index, batch=graphs.batch)
        return (logits.argmax(1) == graphs.y).float().mean().item()

    fits = []
    for seed in range(1 if quick else 10):
        torch.manual_seed(seed)
        model = EquivariantCircuit(1, 2, layers=4, circuits=2, readout="graph")
        optimizer = torch.optim.Adam(model.parameters(), 0.05, weight_decay=1e-3)
        for _ in range(1 if quick else 150):
            optimizer.zero_grad()
            loss = torch.nn.functional.cross_entropy(
                model(train.x, train.edge_index, batch=train.batch), train.y
            )
            loss.backward()
            optimizer.step()
        fits.append((loss.item(), accuracy(model, unseen), model))
    print(f"Eight nodes, after training on 6, 7, 9 and 10: {spread([fit[1] for fit in fits])}")
    model = min(fits, key=lambda fit: fit[0])[2].requires_grad_(False)
    model.backend = device
    print(f"On {name}, the fit with the lowest training loss gets {accuracy(model, unseen):.0%}")
    print(device.summary(), device.last_cost)


TASKS = {"regular": strongly_regular, "skip": skip_links, "cycles": one_cycle_or_two}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
parser.add_argument("--quick", action="store_true", help="only show that it runs")
args = parser.parse_args()
for task in args.tasks:
    TASKS[task](args.quick)
