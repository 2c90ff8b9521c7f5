"""Train a quantum layer whose ansatz is a TorchQuantum module of your own, on the digits graph."""

import lightning
import torchquantum as tq

from qgnn.data import NodeDataModule
from qgnn.nn import QGCN
from qgnn.training import NodeClassifier, Trainer


class Ladder(tq.QuantumModule):
    def __init__(self, n_wires: int, depth: int) -> None:
        super().__init__()
        self.n_wires = n_wires
        self.rotations = tq.QuantumModuleList(
            tq.U3(has_params=True, trainable=True) for _ in range(depth * n_wires)
        )

    def forward(self, qdev: tq.QuantumDevice) -> None:
        for index, rotation in enumerate(self.rotations):
            wire = index % self.n_wires
            rotation(qdev, wires=wire)
            qdev.cnot(wires=[wire, (wire + 1) % self.n_wires])


lightning.seed_everything(0, verbose=False)
data = NodeDataModule("digits")
network = QGCN(data.num_features, 15, data.num_classes, dropout=0.2, ansatz=Ladder(4, depth=3))
model = NodeClassifier(network, lr=0.03)

trainer = Trainer(name="hybrid_own_ansatz", max_epochs=60)
trainer.fit(model, data)
(scores,) = trainer.test(model, data, ckpt_path="best", verbose=False)
print(f"Test accuracy {scores['test_acc']:.1%}")
print(network.resources(data.data.edge_index))
