"""A quantum layer between a GAT layer and pooling, in PyG's Sequential, on MUTAG."""

import lightning
from torch.nn import Linear, ReLU
from torch_geometric.nn import GATConv, Sequential, global_add_pool

from qgnn.data import GraphDataModule
from qgnn.nn import QGCLConv
from qgnn.training import GraphClassifier, Trainer

# Sequential imports the file that calls it, which would run an unguarded script twice.
if __name__ == "__main__":
    lightning.seed_everything(0, verbose=False)
    data = GraphDataModule("MUTAG")
    network = Sequential(
        "x, edge_index, batch",
        [
            (GATConv(data.num_features, 5, heads=3), "x, edge_index -> x"),
            ReLU(),
            (QGCLConv(15, 8), "x, edge_index -> x"),
            (global_add_pool, "x, batch -> x"),
            Linear(8, data.num_classes),
        ],
    )
    model = GraphClassifier(network, pooling=None)

    trainer = Trainer(name="hybrid_sequential", monitor="val_loss", max_epochs=40)
    trainer.fit(model, data)
    (scores,) = trainer.test(model, data, ckpt_path="best", verbose=False)
    print(f"Test accuracy {scores['test_acc']:.1%}")
