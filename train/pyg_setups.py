"""Five set-ups after PyG's examples, each with GCNConv and with QGCLConv in its place."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
import torch.nn.functional as F
import torch_geometric.transforms as T
from sklearn.metrics import roc_auc_score
from torch import Tensor
from torch_geometric import seed_everything
from torch_geometric.data import Batch
from torch_geometric.datasets import ExplainerDataset
from torch_geometric.datasets.graph_generator import BAGraph
from torch_geometric.explain import Explainer, GNNExplainer
from torch_geometric.loader import DataLoader
from torch_geometric.nn import GAE, GCNConv, Sequential, global_mean_pool, to_hetero
from torch_geometric.utils import k_hop_subgraph

from qgnn.data import load_dataset, load_graphs
from qgnn.nn import QGCLConv

Conv = Callable[[int, int], torch.nn.Module]
Scores = tuple[float, float]


class Net(torch.nn.Module):
    """The ``first`` kind of layer, and then the ``other``, with ReLU and dropout between."""

    def __init__(self, first: Conv, other: Conv, widths: list[int], dropout: float = 0.0) -> None:
        super().__init__()
        kinds = [first, *[other] * (len(widths) - 2)]
        self.convs = torch.nn.ModuleList(
            map(lambda kind, *channels: kind(*channels), kinds, widths, widths[1:])
        )
        self.dropout = torch.nn.Dropout(dropout)

    def forward(self, x: Tensor, edge_index: Tensor) -> Tensor:
        for conv in self.convs[:-1]:
            x = self.dropout(conv(x, edge_index).relu())
        return self.convs[-1](x, edge_index)


def on_nodes(
    model: torch.nn.Module, logits: object, data: object, epochs: int, decay: float
) -> Scores:
    optimizer, scores = torch.optim.Adam(model.parameters(), 0.01, weight_decay=decay), []
    for epoch in range(epochs):
        model.train()
        optimizer.zero_grad()
        F.cross_entropy(logits()[data.train_mask], data.y[data.train_mask]).backward()
        optimizer.step()
        if (epochs - epoch) % 5 == 1:
            model.eval()
            right = (logits().argmax(1) == data.y).float()
            scores.append((right[data.val_mask].mean().item(), right[data.test_mask].mean().item()))
    return max(scores, key=lambda pair: pair[0])


def node_classification(first: Conv, other: Conv, epochs: int) -> Scores:
    cora, model = T.NormalizeFeatures()(load_dataset("cora")), Net(first, other, [1433, 16, 7], 0.5)
    return on_nodes(
        model, partial(model, cora.x.to_sparse_csr(), cora.edge_index), cora, epochs, 5e-4
    )


def heterogeneous(first: Conv, other: Conv, epochs: int) -> Scores:
    """Cora's edges as two relations, by whether both ends' numbers are even or odd alike."""
    cora = T.NormalizeFeatures()(load_dataset("cora"))
    alike, x = cora.edge_index.sum(0) % 2 == 0, {"paper": cora.x.to_sparse_csr()}
    edges = {
        ("paper", name, "paper"): cora.edge_index[:, mask]
        for name, mask in (("alike", alike), ("unlike", ~alike))
    }
    model = to_hetero(Net(first, other, [-1, 16, 7], 0.5), (["paper"], list(edges)))
    model(x, edges)
    return on_nodes(model, lambda: model(x, edges)["paper"], cora, epochs, 5e-4)


def autoencoder(first: Conv, last: Conv, epochs: int) -> Scores:
    """Return the validation and test AUC of the epoch that is best on validation."""
    split = T.RandomLinkSplit(
        0.05, 0.1, is_undirected=True, split_labels=True, add_negative_train_samples=False
    )
    train, *held_out = split(T.NormalizeFeatures()(load_dataset("cora")))
    layers = [(first(1433, 32), "x, e -> x"), torch.nn.ReLU(), (last(32, 16), "x, e -> x")]
    model, x = GAE(Sequential("x, e", layers)), train.x.to_sparse_csr()
    optimizer, scores = torch.optim.Adam(model.parameters(), 0.01), []
    for epoch in range(epochs):
        optimizer.zero_grad()
        model.recon_loss(model.encode(x, train.edge_index), train.pos_edge_label_index).backward()
        optimizer.step()
        if (epochs - epoch) % 10 == 1:
            with torch.no_grad():
                val, test = (
                    model.test(
                        model.encode(x, split.edge_index),
                        split.pos_edge_label_index,
                        split.neg_edge_label_index,
                    )[0]
                    for split in held_out
                )
            scores.append((val, test))
    return max(scores, key=lambda pair: pair[0])


def graph_classification(first: Conv, other: Conv, epochs: int) -> Scores:
    graphs = load_graphs("MUTAG")
    graphs = [graphs[index] for index in torch.randperm(len(graphs))]
    model, head = Net(first, other, [7, 64, 64, 64]), torch.nn.Linear(64, 2)
    optimizer, scores = torch.optim.Adam([*model.parameters(), *head.parameters()], 0.01), []
    held_out = [Batch.from_data_list(part) for part in (graphs[:30], graphs[30:76])]

    def logits(batch: Batch) -> Tensor:
        return head(global_mean_pool(model(batch.x, batch.edge_index), batch.batch))

    for _ in range(epochs // 2):
        for batch in DataLoader(graphs[76:], 64, shuffle=True):
            optimizer.zero_grad()
            F.cross_entropy(logits(batch), batch.y).backward()
            optimizer.step()
        val, test = (
            (logits(batch).argmax(1) == batch.y).float().mean().item() for batch in held_out
        )
        scores.append((val, test))
    return max(reversed(scores), key=lambda pair: pair[0])


def explainer(first: Conv, other: Conv, epochs: int) -> Scores:
    """The AUC with which GNNExplainer finds the edges of houses, from constant features alone."""
    data = ExplainerDataset(BAGraph(300, 5), "house", 80, transform=T.Constant())[0]
    data = T.RandomNodeSplit(num_val=0.1, num_test=0.1)(data)
    model = Net(first, other, [1, 20, 20, 4])
    on_nodes(model, partial(model, data.x, data.edge_index), data, 5 * epochs, 0.0)
    task = {"mode": "multiclass_classification", "task_level": "node", "return_type": "raw"}
    explain = Explainer(
        model, GNNExplainer(epochs // 4), "phenomenon", task, edge_mask_type="object"
    )

    def auc(nodes: range) -> float:
        truths, found = [], []
        for node in nodes:
            near = k_hop_subgraph(node, 3, data.edge_index)[3]
            mask = explain(data.x, data.edge_index, target=data.y, index=node).edge_mask
            truths.append(data.edge_mask[near])
            found.append(mask[near])
        return float(roc_auc_score(torch.cat(truths), torch.cat(found)))

    return auc(range(300, 500, 41)), auc(range(500, 700, 21))


SETUPS = {
    "nodes": node_classification,
    "autoencoder": autoencoder,
    "graphs": graph_classification,
    "explainer": explainer,
    "heterogeneous": heterogeneous,
}
AUTO = partial(QGCLConv, ansatz="auto")
LAYERS = {"GCNConv": (GCNConv, GCNConv), "auto": (AUTO, AUTO), "ring": (GCNConv, QGCLConv)}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
parser.add_argument("--epochs", type=int, default=200)
parser.add_argument("--setups", nargs="+", choices=SETUPS, default=SETUPS)
parser.add_argument("--layers", nargs="+", choices=LAYERS, default=LAYERS)
parser.add_argument("--validation", action="store_true", help="show validation scores instead")
args = parser.parse_args()
warnings.filterwarnings("ignore", "Sparse CSR")

print(f"{'Validation' if args.validation else 'Test'} scores in %, over seeds {list(args.seeds)}")
for setup in args.setups:
    for name in args.layers:
        found = []
        for seed in args.seeds:
            seed_everything(seed)
            found.append(100 * SETUPS[setup](*LAYERS[name], args.epochs)[not args.validation])
        spread = np.std(found, ddof=1) if len(found) > 1 else 0
        print(f"{setup:14} {name:8} {np.mean(found):.1f} ± {spread:.1f}", flush=True)
