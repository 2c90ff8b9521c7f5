"""The control in which the same model sees no edges."""

import copy
import pickle

import lightning
import networkx as nx
import pytest
import torch
from torch.utils.data import DataLoader
from torch_geometric.data import Batch, Data, HeteroData
from torch_geometric.nn import GCNConv
from torch_geometric.transforms import AddRandomWalkPE
from torch_geometric.utils import to_dense_adj, to_torch_csr_tensor

from qgnn.baselines._applicable import NotApplicableError
from qgnn.baselines._controls.edgeless import without_edges
from qgnn.baselines._controls.no_graph import no_graph
from qgnn.data import LinkDataModule, NodeDataModule
from qgnn.nn import QGCN, QGCLConv, VariationalEigenmap
from qgnn.operators import block_encode
from qgnn.training import EmbeddingClassifier, LinkPredictor, NodeClassifier, Trainer
from tests.baselines.controlled import KARATE, OwnTask, fit, from_config, hybrid, quantum_configs

GRAPH = KARATE.data
X, EDGES, Y = GRAPH.x.to_dense(), GRAPH.edge_index, GRAPH.y
NO_EDGES = EDGES[:, :0]


def trainer(**options):
    return Trainer(max_epochs=2, logger=False, enable_checkpointing=False, **options)


def with_edges(batch, kept):
    keys = (key for key in ("edge_weight", "edge_attr") if key in batch)
    fewer = {"edge_index": batch.edge_index[:, kept]} | {key: batch[key][kept] for key in keys}
    return copy.copy(batch).update(fewer)


@pytest.mark.parametrize("name", quantum_configs())
def test_a_shipped_config_ignores_the_edges_and_keeps_its_test_set(name, tmp_path):
    (model, data), (original, same_data) = (from_config(name, tmp_path) for _ in range(2))
    sentence = no_graph(model, data)
    assert ("neighbours, hydrogens" in sentence) == hasattr(data, "graphs")
    assert fit(model, data)
    assert data._test_digest() == same_data._test_digest()
    original.load_state_dict(model.state_dict())
    batch = next(iter(data.test_dataloader()))
    found = model.eval()(batch)
    torch.testing.assert_close(found, original.eval()(with_edges(batch, slice(0))))
    assert not found.equal(original(batch))


@pytest.mark.parametrize("partitions", [None, 2])
def test_every_stage_is_that_of_a_graph_without_edges(partitions):
    def network():
        return QGCN(34, 7, 4, dropout=0, per_node=True)

    model, reference = NodeClassifier(network()), NodeClassifier(network())
    reference.load_state_dict(model.state_dict())
    data = NodeDataModule("karate", partitions=partitions, parts_per_step=2)
    no_graph(model, data)
    model, scores = pickle.loads(pickle.dumps(model)), []
    for task, given in ((model, data), (reference, NodeDataModule(with_edges(GRAPH, slice(0))))):
        (run := trainer()).fit(task, given)
        scores.append([run.validate(task, given)[0], run.test(task, given)[0]])
    torch.testing.assert_close(*scores, atol=1e-3, rtol=0)


class OwnData(lightning.LightningDataModule):
    def __init__(self, batch, after_transfer=None):
        super().__init__()
        self.batch, self.after_transfer = batch, after_transfer or (lambda batch: batch)

    def train_dataloader(self):
        return DataLoader([0], collate_fn=lambda _: copy.copy(self.batch))

    val_dataloader = test_dataloader = train_dataloader

    def on_after_batch_transfer(self, batch, dataloader_idx):
        return self.after_transfer(batch)


class Dense(torch.nn.Linear):
    def forward(self, x, adj):
        return super().forward(x + adj @ x)


def with_adj_t():
    data = OwnData(Data(X, y=Y, adj_t=to_torch_csr_tensor(EDGES)))
    return GCNConv(34, 4), data, lambda b: (b.x, b.adj_t, b.y), NO_EDGES


OWN = {
    "a cached layer": lambda: (
        GCNConv(34, 4, cached=True),
        OwnData(Data(X, EDGES, y=Y)),
        lambda b: (b.x, b.edge_index, b.y),
        NO_EDGES,
    ),
    "a tuple": lambda: (QGCLConv(34, 4), OwnData((X, EDGES, Y)), tuple, NO_EDGES),
    "a dense matrix in a dict": lambda: (
        Dense(34, 4),
        OwnData({"x": X, "adj": to_dense_adj(EDGES)[0], "y": Y}),
        dict.values,
        torch.zeros(34, 34),
    ),
    "a sparse matrix": with_adj_t,
    "edges from a hook": lambda: (
        GCNConv(34, 4),
        OwnData(Data(X, EDGES, y=Y), lambda b: b.update({"edge_index": EDGES.flip(0)})),
        lambda b: (b.x, b.edge_index, b.y),
        NO_EDGES,
    ),
}


@pytest.mark.parametrize("name", OWN)
def test_a_users_own_task_and_data(name):
    network, data, read, empty = OWN[name]()
    model, reference = OwnTask(network, read), copy.deepcopy(network)
    no_graph(model, data)
    (run := trainer()).fit(model, data)
    run.test(model, data)
    reference.load_state_dict(network.state_dict())
    wanted = torch.nn.functional.cross_entropy(reference(X, empty), Y).item()
    assert model.losses[-2:] == pytest.approx([wanted] * 2, abs=1e-5)


def test_a_pennylane_model():
    qml = pytest.importorskip("pennylane")

    @qml.qnode(qml.device("qgnn.qubit", wires=3))
    def qnode(inputs, w):
        qml.AngleEmbedding(inputs, range(3))
        qml.BasicEntanglerLayers(w, range(3))
        return qml.probs()

    parts = {"conv": GCNConv(3, 3), "layer": qml.qnn.TorchLayer(qnode, {"w": (1, 3)})}
    model = hybrid(lambda m, x, edges: m.layer(m.conv(x, edges)), 8, **parts)
    no_graph(model, KARATE)
    assert "layer.w" in fit(model)
    torch.testing.assert_close(model(GRAPH), model.network(X, NO_EDGES))


def test_a_layer_that_starts_at_zero_still_counts_as_reading_the_edges():
    parts = {"conv": GCNConv(3, 3), "gate": torch.nn.Parameter(torch.zeros(1))}
    model = hybrid(lambda m, x, edges: x + m.gate * m.conv(x, edges), **parts)
    no_graph(model, KARATE)
    assert "gate" in fit(model)


def test_links_keep_their_pairs_and_name_features_from_the_graph():
    data = LinkDataModule("karate", transform=AddRandomWalkPE(3))
    model = LinkPredictor(GCNConv(data.num_features, 4))
    sentence = no_graph(model, data)
    assert "pairs of nodes to predict stayed" in sentence and "(AddRandomWalkPE)" in sentence
    batch = next(iter(data.test_dataloader()))
    sources, targets = model.network(batch.x, NO_EDGES)[batch.edge_label_index]
    torch.testing.assert_close(model(batch)[:, 0], model.decoder(sources, targets).flatten())


def test_a_batch_loses_all_of_its_edges_and_nothing_else():
    ring = torch.tensor([[0, 1, 2], [1, 2, 0]])
    of_edges = {key: torch.rand(3) for key in ("edge_attr", "edge_weight", "edge_type", "e_id")}
    others = {key: torch.rand(3) for key in ("x", "y", "edge_label", "n_id", "train_mask")}
    graph = Data(edge_index=ring, edge_label_index=ring, **of_edges, **others)
    batch = Batch.from_data_list([graph, graph])
    for each in without_edges(batch).to_data_list():
        assert not any(each[key].numel() for key in ("edge_index", *of_edges))
        assert all(each[key].equal(graph[key]) for key in ("edge_label_index", *others))
    assert [each.num_edges for each in batch.to_data_list()] == [3, 3]


def test_sampled_neighbours_and_several_kinds_of_edges():
    sampled = Data(edge_index=EDGES, batch_size=5, num_sampled_edges=[56, 100], cost=EDGES[0])
    with pytest.warns(UserWarning, match="num_nodes"):
        found = without_edges(sampled)
    assert (found.num_nodes, found.batch_size, found.num_sampled_edges) == (34, 5, [0, 0])
    assert not len(found.cost)
    mixed = HeteroData(a={"x": X}, a__to__a={"edge_index": EDGES, "edge_label_index": EDGES})
    found = without_edges(mixed)
    assert (found.num_edges, mixed.num_edges) == (0, 156)
    assert found["a", "a"].edge_label_index.equal(EDGES)


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (lambda: hybrid(lambda m, x, _: x), "does not depend on the edges"),
        (lambda: hybrid(lambda m, x, _: m.conv(x, EDGES), conv=GCNConv(3, 3)), "not come from"),
        (lambda: hybrid(lambda m, x, edges: x * edges.max()), "cannot run without edges"),
        (lambda: hybrid(lambda m, x, edges: x + x[edges[0]].mean(0)), "not finite"),
        (
            lambda: NodeClassifier(QGCLConv(34, 4, encoding=block_encode(X))),
            "one graph",
        ),
        (lambda: EmbeddingClassifier(VariationalEigenmap(nx.cycle_graph(34), 2), 4), "one graph"),
    ],
)
def test_a_model_is_declined(build, reason):
    with pytest.raises(NotApplicableError, match=reason):
        no_graph(build(), KARATE)
