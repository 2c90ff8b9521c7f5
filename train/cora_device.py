"""Train on Cora in exact simulation, then classify its test nodes on a fake IBM device.

The adjacency is applied classically, and each node is one circuit on 4 qubits.
"""

import argparse
import time

import lightning
import torch

from qgnn.backends import QiskitBackend
from qgnn.data import NodeDataModule
from qgnn.nn import QGCN
from qgnn.training import NodeClassifier, Trainer

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="fake_torino")
parser.add_argument("--shots", type=int, default=1000, help="the shots for each node")
parser.add_argument("--nodes", type=int, default=1000, help="how many test nodes to classify")
parser.add_argument("--epochs", type=int, default=300)
parser.add_argument("--seed", type=int, default=0)
args, start = parser.parse_args(), time.perf_counter()

lightning.seed_everything(args.seed, verbose=False)
data = NodeDataModule("cora", normalize_features=True, sparse_features=True)
layer = {"blocks": 10, "reference": 0.02, "readout": "log-probability", "per_node": True}
rates = {"dropout": 0.2, "input_dropout": 0.5, "node_dropout": 0.5}
network = QGCN(data.num_features, 15, data.num_classes, **rates, **layer)
model = NodeClassifier(network, lr=0.015, weight_decay=5e-3, consistency=2.0)
trainer = Trainer(name="cora_device", monitor="val_loss", max_epochs=args.epochs)
trainer.fit(model, data)
network = NodeClassifier.load_from_checkpoint(
    trainer.checkpoint_callback.best_model_path, network=network
).network.eval()

graph = data.data
nodes = graph.test_mask.nonzero()[: args.nodes, 0]


@torch.no_grad()
def accuracy() -> float:
    classes = network(graph.x, graph.edge_index, nodes=nodes).argmax(1)
    return (classes == graph.y[nodes]).float().mean().item()


print(f"Exact: {accuracy():.1%} of {len(nodes):,} test nodes")
network.backend = QiskitBackend(args.device, args.shots, args.seed)
print(f"To send: {network.backend.quote(accuracy)}", flush=True)
print(f"On {args.device}: {accuracy():.1%}, after {time.perf_counter() - start:.0f} s in all")
print(network.backend.summary())
