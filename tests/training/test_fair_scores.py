"""A score on another split of the training data includes training samples, and says so."""

import warnings

import networkx as nx
import pandas as pd
import pytest
import torch
from torch_geometric.data import Data
from torch_geometric.transforms import AddRandomWalkPE

from qgnn.baselines import GCN
from qgnn.data import GraphDataModule, LinkDataModule, NodeDataModule
from qgnn.training import GraphClassifier, LinkPredictor, NodeClassifier, Trainer

EDGES = torch.tensor([*nx.cycle_graph(60).to_directed().edges]).T
RING = Data(torch.eye(60)[:, :3], EDGES, y=torch.arange(60) % 2)
GRAPHS = [Data(torch.eye(3) * n, EDGES[:, :1], y=torch.tensor([n % 2])) for n in range(30)]
TASKS = {
    "nodes": (NodeClassifier, lambda n: NodeDataModule(RING, test_share=0.2 + n / 10)),
    "graphs": (GraphClassifier, lambda n: GraphDataModule(GRAPHS, fold=n)),
    "links": (LinkPredictor, lambda n: LinkDataModule(RING, split_seed=n)),
}


def fitted(model, data):
    trainer = Trainer(max_epochs=1, logger=False, enable_checkpointing=False)
    trainer.fit(model, data)
    return trainer


@pytest.mark.parametrize("name", TASKS)
def test_only_another_split_of_the_training_data_is_warned_of(name):
    task, data = TASKS[name]
    fitted(task(GCN(3, 4, 2)), data(1)).save_checkpoint("one.ckpt")
    model = task.load_from_checkpoint("one.ckpt", network=GCN(3, 4, 2))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*another split")
        Trainer(logger=False).test(model, data(1), verbose=False)
    with pytest.warns(UserWarning, match="trained on another split"):
        Trainer(logger=False).test(model, data(0), verbose=False)


def test_a_data_frame_of_pairs_is_read_by_its_column_names():
    model, data = LinkPredictor(GCN(3, 4, 2)), LinkDataModule(RING)
    fitted(model, data)
    pairs = pd.DataFrame({"note": [0.5], "target": [5], "source": [9]})
    assert model.predict_links(data, pairs).equals(model.predict_links(data, [(9, 5)]))


def test_a_missing_transform_is_named():
    model = LinkPredictor(GCN(5, 4, 2))
    fitted(model, LinkDataModule(RING, transform=AddRandomWalkPE(2)))
    with pytest.raises(ValueError, match="the same transform"):
        model.predict_links(LinkDataModule(RING))
