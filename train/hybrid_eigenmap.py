"""Variational eigenmap encodings as the features of a GCN, on a graph that has none."""

import lightning
import torch

from qgnn.baselines import GCN
from qgnn.data import NodeDataModule, planted_communities
from qgnn.training import NodeClassifier, Trainer
from qgnn.transforms import AddQuantumEigenmapPE

lightning.seed_everything(0, verbose=False)
graph = planted_communities(200, 0.2, 0.02, communities=4, val_share=0.2, test_share=0.6)
graph.x = torch.ones(graph.num_nodes, 1) / graph.num_nodes**0.5
data = NodeDataModule(AddQuantumEigenmapPE(4, attr_name=None)(graph))
model = NodeClassifier(GCN(data.num_features, 16, data.num_classes, dropout=0.0), lr=0.03)

trainer = Trainer(name="hybrid_eigenmap", max_epochs=60)
trainer.fit(model, data)
(scores,) = trainer.test(model, data, ckpt_path="best", verbose=False)
print(f"Test accuracy {scores['test_acc']:.1%}")
