"""Train a quantum GCN on Cora, and test the epoch that did best on validation."""

import lightning

from qgnn.data import NodeDataModule
from qgnn.nn import QGCN
from qgnn.training import NodeClassifier, Trainer

lightning.seed_everything(0, verbose=False)
data = NodeDataModule("cora", normalize_features=True, sparse_features=True)
network = QGCN(data.num_features, 15, data.num_classes, blocks=10, dropout=0.7)
model = NodeClassifier(network, lr=0.03, weight_decay=1e-3)

trainer = Trainer(name="cora", max_epochs=300)
trainer.fit(model, data)
(scores,) = trainer.test(model, data, ckpt_path="best", verbose=False)
print(f"Test accuracy {scores['test_acc']:.1%}. To see the curves: tensorboard --logdir runs")
