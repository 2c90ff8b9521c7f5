"""Compare five ways to predict a graph's held-out links, all on the same splits.

Every model sees only the training edges. The two eigenmaps and Adamic-Adar use no node features.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial

import networkx as nx
import torch
from report import WITHOUT_FILES, spread
from torch import Tensor
from torch_geometric.data import Data
from torch_geometric.utils import to_networkx

from qgnn.baselines import laplacian_eigenmap
from qgnn.cli._configs import read_config
from qgnn.cli._experiment import Experiment
from qgnn.data import LinkDataModule
from qgnn.training._evaluation import fit_and_test
from qgnn.training._scores import precision_scores, roc_aucs
from qgnn.transforms import AddQuantumEigenmapPE

Scores = dict[str, float]
COLUMNS = "test_auc", "test_ap", "test_hits@20", "test_hits@100", "val_auc"


def trained(config: str, args: argparse.Namespace, split: int) -> Scores:
    flags = [*WITHOUT_FILES, "--trainer.enable_progress_bar=false", f"--seed_everything={split}"]
    flags += [f"--data.dataset={args.dataset}", f"--data.split_seed={split}"]
    flags += [f"--trainer.max_epochs={args.epochs}"] if args.epochs else []
    run = Experiment([read_config(config)], flags)
    return fit_and_test(run.trainer, run.model, run.datamodule)


def ranked(score_of: Callable[[Tensor], Tensor], data: LinkDataModule) -> Scores:
    """Score the held-out pairs by a function that needs no training."""
    found = {}
    for stage, loader in (("val", data.val_dataloader()), ("test", data.test_dataloader())):
        pairs = torch.cat([batch.edge_label_index for batch in loader], 1)
        scored = score_of(pairs)[:, None], torch.cat([batch.edge_label for batch in loader])
        figures = roc_aucs(*scored, ["link"], stage) | precision_scores(
            *scored, ["link"], (20, 100)
        )
        found |= {f"{stage}_{name}": value for name, value in figures.items()}
    return found


def adamic_adar(args: argparse.Namespace, split: int) -> Scores:
    data = LinkDataModule(args.dataset, split_seed=split)
    graph = nx.Graph(to_networkx(edges_only(data.data), remove_self_loops=True))

    def score_of(pairs: Tensor) -> Tensor:
        return torch.tensor([float(s) for *_, s in nx.adamic_adar_index(graph, pairs.T.tolist())])

    return ranked(score_of, data)


def edges_only(graph: Data) -> Data:
    """Return the graph as the eigenmaps need it: undirected, and without features or weights."""
    edges = torch.cat([graph.edge_index, graph.edge_index.flip(0)], 1).unique(dim=1)
    return Data(edge_index=edges, num_nodes=graph.num_nodes)


def eigenmap(is_variational: bool, args: argparse.Namespace, split: int) -> Scores:
    """Score a pair by the cosine of its nodes' coordinates.

    The coordinates of two components cannot be compared, so a pair across them scores 0.
    """
    data = LinkDataModule(args.dataset, split_seed=split)
    graph = edges_only(data.data)
    if is_variational:
        encode = AddQuantumEigenmapPE(args.components, per_component=True, seed=split)
        points = encode(graph).laplacian_eigenvector_pe.double()
    else:
        points = torch.from_numpy(laplacian_eigenmap(graph, args.components, per_component=True))
    components = torch.zeros(graph.num_nodes, dtype=torch.long)
    for number, nodes in enumerate(nx.weakly_connected_components(to_networkx(graph))):
        components[list(nodes)] = number

    def score_of(pairs: Tensor) -> Tensor:
        first, second = pairs
        cosines = torch.cosine_similarity(points[first], points[second])
        return cosines * (components[first] == components[second])

    return ranked(score_of, data)


MODELS = {
    "links_qgcn": partial(trained, "links_qgcn"),
    "links_gcn": partial(trained, "links_gcn"),
    "variational": partial(eigenmap, True),
    "eigenmap": partial(eigenmap, False),
    "adamic-adar": adamic_adar,
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--dataset", default="cora", help="the name of a data set, or a graph file")
parser.add_argument("--splits", type=int, default=5)
parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
parser.add_argument("--components", type=int, default=32, help="the eigenmaps' dimension")
parser.add_argument("--epochs", type=int, help="the default is the configs'")
args = parser.parse_args()

print(f"{args.dataset}, splits 0 to {args.splits - 1}, with exact values")
print(f"{'':12}", *(f"{column:>14}" for column in (*COLUMNS, "seconds")))
for name in args.models:
    start = time.perf_counter()
    runs = [MODELS[name](args, split) for split in range(args.splits)]
    cells = [spread([run[key] for run in runs]) if key in runs[0] else "" for key in COLUMNS]
    seconds = round((time.perf_counter() - start) / args.splits, 1)
    print(f"{name:12}", *(f"{cell:>14}" for cell in (*cells, seconds)), flush=True)
