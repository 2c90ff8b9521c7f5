"""What a batch must hold and a network must return."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch.nn import Linear
from torch.nn.functional import cross_entropy, one_hot
from torch.testing import assert_close
from torch_geometric.data import Batch, Data
from torch_geometric.loader import DataLoader
from torch_geometric.nn import GAT, GCN, GINEConv, Sequential, global_add_pool

from qgnn.data import GraphDataModule, NodeDataModule, load_dataset
from qgnn.nn import EquivariantCircuit
from qgnn.training import GraphClassifier, GraphRegressor, NodeClassifier, NodeRegressor, Trainer
from tests.graph_files import PATH, paths, quiet

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
CLASSES = [[number % 2] for number in range(6)]


def network(forward, **parts):
    """Return a module with that ``forward``, whose ``lin`` maps two features to two."""
    module = type("Network", (torch.nn.Module,), {"forward": forward})()
    for name, part in ({"lin": Linear(2, 2)} | parts).items():
        module.add_module(name, part)
    return module


def per_node():
    return network(lambda self, x, edge_index: self.lin(x))


def pooled(extra=0):
    return network(lambda self, x, _, batch: self.lin(global_add_pool(x, batch))[extra:])


@pytest.mark.parametrize("plain_loader", [False, True])
@pytest.mark.parametrize(
    ("task", "targets", "message"),
    [
        (lambda: GraphClassifier(per_node()), [[n / 7] for n in range(6)], "Use .*GraphRegressor"),
        (lambda: GraphClassifier(per_node()), [[0.0, 2.0]] * 6, "Use .*GraphRegressor"),
        (lambda: GraphClassifier(per_node()), [[-1], [1]] * 3, "from 0"),
        (lambda: GraphClassifier(per_node()), [[2]] * 6, "network has 2 outputs"),
        (lambda: GraphClassifier(per_node()), [[0, 1, 1]] * 6, "3 target.*has 2 outputs"),
        (lambda: GraphClassifier(per_node(), pooling=None), CLASSES, "takes no batch"),
        (lambda: GraphClassifier(EquivariantCircuit(2, 2), pooling=None), CLASSES, "not pool"),
        (lambda: GraphClassifier(pooled()), CLASSES, "pooling=None"),
        (lambda: GraphClassifier(pooled(1), pooling=None), CLASSES, "one for each graph"),
        (lambda: GraphRegressor(per_node()), [[0.5]] * 6, "1 target.*has 2 outputs"),
        (lambda: GraphRegressor(per_node()), [[0.5, math.inf]] * 6, "infinite"),
        (lambda: GraphRegressor(network(lambda s, x, e: (x, x))), CLASSES, "returned tuple"),
        (lambda: GraphRegressor(network(lambda s, x, e, edge_attr: x)), CLASSES, "graphs lack"),
    ],
)
def test_a_broken_contract_is_refused(task, targets, message, plain_loader):
    graphs = paths(targets)
    with pytest.raises((ValueError, TypeError), match=message):
        quiet().fit(
            task(),
            DataLoader(graphs, batch_size=2) if plain_loader else GraphDataModule(graphs, folds=3),
        )


@pytest.mark.parametrize("y", [torch.rand(34), torch.arange(34.0) + 0.5])
def test_numbers_of_nodes_are_no_classes(y):
    club = load_dataset("karate").update({"x": torch.rand(34, 2), "y": y})
    for data in (NodeDataModule(club), DataLoader([club])):
        with pytest.raises(ValueError, match=r"Use .*NodeRegressor"):
            quiet().fit(NodeClassifier(per_node()), data)


def test_a_stage_without_labels_is_refused():
    graph = Data(torch.rand(3, 2), PATH, y=torch.rand(3, 2), test_mask=torch.zeros(3).bool())
    with pytest.raises(ValueError, match="No batch had a label"):
        quiet().test(NodeRegressor(per_node()), DataLoader([graph]))


def test_a_graph_without_edges_shares_a_batch_with_others():
    graphs = paths(CLASSES, edge_attr=torch.rand(4, 3))
    graphs[0].edge_index, graphs[0].edge_attr = torch.tensor([[], []]), torch.tensor([])
    data = GraphDataModule(graphs, folds=3, standardize_features=True)
    assert len(quiet().predict(GraphClassifier(GAT(2, 4, 2, 2, edge_dim=3)), data)[0]) == 6


@pytest.mark.parametrize("place", [0, 1, 2])
def test_an_empty_graph_keeps_its_row_or_is_named(place):
    graphs = paths(CLASSES[:3])
    graphs[place] = Data(torch.rand(0, 2), PATH[:, :0], y=torch.tensor([0]))
    counting = network(
        lambda s, x, _, batch, num_graphs: s.lin(global_add_pool(x, batch, num_graphs))
    )
    for task in (GraphClassifier(per_node()), GraphClassifier(counting, pooling=None)):
        (together,), alone = (
            quiet().predict(task, DataLoader(graphs, batch_size=size)) for size in (3, 1)
        )
        assert_close(together, torch.cat(alone))
    if place == 2:
        with pytest.raises(ValueError, match="last graph has no nodes"):
            quiet().predict(
                GraphClassifier(pooled(), pooling=None), DataLoader(graphs, batch_size=3)
            )


@pytest.mark.parametrize("masked", [False, True])
def test_only_the_seeds_of_sampled_neighbours_count(masked):
    batch = Data(torch.rand(3, 2), PATH, y=torch.tensor([0, 1, 0]), batch_size=2)
    batch.test_mask = torch.tensor([False, True, True]) if masked else None
    task, loader = (
        NodeClassifier(per_node()),
        torch.utils.data.DataLoader([batch], batch_size=None, collate_fn=lambda b: b),
    )
    (scores,), scored = quiet().test(task, loader, verbose=False), slice(int(masked), 2)
    assert scores["test_loss"] == pytest.approx(
        cross_entropy(task(batch)[scored], batch.y[scored]).item()
    )
    assert len(quiet().predict(task, loader)[0]) == 2


@pytest.mark.parametrize(
    ("build", "uses_them"),
    [
        (lambda: GAT(2, 4, 1, 2, edge_dim=3), True),
        (lambda: torch.compile(GAT(2, 4, 1, 2, edge_dim=3), backend="eager"), True),
        (
            lambda: Sequential(
                "x, edge_index, edge_attr",
                [(GINEConv(Linear(2, 2), edge_dim=3), "x, edge_index, edge_attr -> x")],
            ),
            True,
        ),
        (lambda: GAT(2, 4, 2, 2, v2=True), False),
        (lambda: GCN(2, 4, 2, 2), False),
        (lambda: EquivariantCircuit(2, 2, 1, edge_dim=3), True),
        (lambda: EquivariantCircuit(2, 2, 1), False),
        (lambda: network(lambda s, x, e, edge_attr=None: s.lin(x) * edge_attr.sum()), True),
        (lambda: network(lambda s, data: s.lin(data.x) * data.edge_attr.sum()), True),
    ],
)
def test_edge_features_reach_every_network_that_was_built_for_them(build, uses_them):
    task, x = GraphClassifier(build()).eval(), 5 + torch.randn(3, 2)
    with torch.compiler.set_stance("force_eager"):
        first, second = (task(Data(x, PATH, 9 * torch.randn(4, 3))) for _ in range(2))
    assert first.equal(second) != uses_them


def test_the_parts_and_the_mirrored_edges_of_a_graph_keep_its_edge_features():
    edges = torch.stack([torch.arange(11), torch.arange(1, 12)])
    graph = Data(torch.rand(12, 2), edges, torch.rand(11, 3), y=torch.rand(12))
    task = NodeRegressor(GAT(2, 4, 2, 1, edge_dim=3))
    whole, parts = (NodeDataModule(graph, undirected=True, partitions=count) for count in (1, 3))
    assert whole.data.edge_attr[:2].equal(graph.edge_attr[[0, 0]])
    assert_close(*(quiet().test(task, data, verbose=False) for data in (whole, parts)))


def test_a_model_trained_on_edge_features_misses_them():
    task = GraphClassifier(GAT(2, 4, 2, 2, edge_dim=3))
    quiet().fit(task, GraphDataModule(paths(CLASSES, edge_attr=torch.rand(4, 3)), folds=3))
    with pytest.raises(ValueError, match="trained with edge features"):
        quiet().predict(task, GraphDataModule(paths(CLASSES)))


@pytest.mark.parametrize(
    "build",
    [
        lambda: network(lambda s, x, _: s.kinds(x[:, 0]), kinds=torch.nn.Embedding(3, 2)),
        lambda: network(lambda s, x, _: s.lin(one_hot(x[:, 0], 2).float())),
        lambda: network(lambda s, x, _: s.lin(x) + s.e(x[:, 0].long()), e=torch.nn.Embedding(3, 2)),
        lambda: network(
            lambda s, x, _, edge_attr: s.e(x[:, 0]) + s.lin(edge_attr).sum(),
            e=torch.nn.Embedding(3, 2),
        ),
        per_node,
    ],
)
def test_integer_features_come_in_the_form_that_the_network_needs(build):
    graph = Data(torch.randint(2, (3, 2)), PATH, torch.randint(2, (4, 2)))
    assert GraphClassifier(build())(Batch.from_data_list([graph] * 2)).shape == (2, 2)


def test_numpy_numbers_leave_a_checkpoint_loadable():
    rates = {"lr": np.float64(0.01), "weight_decay": np.float32(0), "angle_lr": np.array([0.1])}
    task = GraphClassifier(EquivariantCircuit(2, 2, np.int64(1)), **rates, schedule="cosine")
    trainer = Trainer(max_epochs=np.int64(1), enable_progress_bar=False)
    trainer.fit(task, GraphDataModule(paths(CLASSES), folds=3))
    stored = torch.load(trainer.checkpoint_callback.best_model_path, weights_only=True)
    assert stored["hyper_parameters"]["angle_lr"] == [0.1]
    # One that version 1 wrote with such a number opens too.
    stored["qgnn"]["version"], stored["hyper_parameters"]["lr"] = 1, rates["lr"]
    torch.save(stored, "old.ckpt")
    assert quiet().test(task, GraphDataModule(paths(CLASSES), folds=3), "old.ckpt", verbose=False)


def test_runs_that_start_together_get_a_folder_each():
    trainers = [Trainer() for _ in range(8)]
    with ThreadPoolExecutor(8) as pool:
        assert len(set(pool.map(lambda trainer: trainer.log_dir, trainers))) == 8
