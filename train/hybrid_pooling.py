"""Pool each molecule of MUTAG into three clusters from QSC, between a GCN and a quantum layer."""

import warnings

import lightning
import torch
from torch import Tensor
from torch_geometric.data import Batch
from torch_geometric.nn import GCNConv, avg_pool, global_add_pool

from qgnn.data import GraphDataModule, load_graphs
from qgnn.nn import QSC, QGCLConv
from qgnn.training import GraphClassifier, Trainer

CLUSTERS = 3


class PoolingNetwork(torch.nn.Module):
    """The last feature is each node's cluster within its graph."""

    def __init__(self, in_channels: int, out_channels: int) -> None:
        super().__init__()
        self.fine, self.coarse = GCNConv(in_channels, 15), QGCLConv(15, out_channels)

    def forward(self, x: Tensor, edge_index: Tensor, batch: Tensor) -> Tensor:
        hidden = self.fine(x[:, :-1], edge_index).relu()
        clusters = CLUSTERS * batch + x[:, -1].long()
        pooled = avg_pool(clusters, Batch(x=hidden, edge_index=edge_index, batch=batch))
        return global_add_pool(self.coarse(pooled.x, pooled.edge_index), pooled.batch)


lightning.seed_everything(0, verbose=False)
# Symmetric molecules have equal eigenvalues, and then any of the tied partitions will do.
warnings.filterwarnings("ignore", message="No threshold separates")
graphs, cluster = load_graphs("MUTAG"), QSC(CLUSTERS, restarts=3)
for graph in graphs:
    # Clusters have no parameters, so they are found once and not in every epoch.
    graph.x = torch.cat([graph.x, cluster(graph)[:, None]], 1)
data = GraphDataModule(graphs)
model = GraphClassifier(PoolingNetwork(data.num_features - 1, data.num_classes), pooling=None)

trainer = Trainer(name="hybrid_pooling", monitor="val_loss", max_epochs=40)
trainer.fit(model, data)
(scores,) = trainer.test(model, data, ckpt_path="best", verbose=False)
print(f"Test accuracy {scores['test_acc']:.1%}")
