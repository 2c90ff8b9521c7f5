"""LinkPredictor: its scores, its suggestions, its decoders and its checkpoints."""

from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import torch
from sklearn.metrics import average_precision_score, roc_auc_score
from torch.testing import assert_close
from torch_geometric.data import Data
from torch_geometric.loader import DataLoader
from torch_geometric.nn import GAT, GIN, GraphSAGE
from torch_geometric.transforms import RandomLinkSplit
from torch_geometric.utils import from_networkx

from qgnn.baselines import GCN, PolynomialGCN
from qgnn.data import LinkDataModule, NodeDataModule, load_dataset
from qgnn.nn import QGCN, CircuitLayer
from qgnn.training import LinkPredictor, NodeClassifier, Trainer
from tests.sampling import SEED, fixed_input


def trainer(epochs=1, **options):
    silent = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)
    return Trainer(max_epochs=epochs, **silent | options)


def fitted(network, data, epochs=1, **options):
    model = LinkPredictor(network, **options)
    trainer(epochs).fit(model, data)
    return model


def scores(model, data):
    return trainer().test(model, data, verbose=False)[0]


def own_features(width, outputs=8):
    """A network that ignores the edges."""
    return PolynomialGCN(width, 32, outputs, powers=[1], dropout=0)


class CircuitDecoder(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.angles = torch.nn.Parameter(torch.rand(1))
        self.layer = CircuitLayer(self.circuit, 2, measure=["Z1"])

    @staticmethod
    def circuit(qdev, x, angles):
        qdev.ry(wires=0, params=x[:, 0])
        qdev.ry(wires=1, params=x[:, 1])
        qdev.cry(wires=[0, 1], params=angles[0])

    def forward(self, sources, targets):
        return self.layer(sources * targets, self.angles)


def test_the_scores_are_those_of_scikit_learn_and_of_ogb():
    data = LinkDataModule("planted", test_share=0.3, batch_size=50)
    model = fitted(GCN(data.num_features, 8, 8), data, hits=[1, 20, 10**6])
    batches = list(data.test_dataloader())
    y = torch.cat([batch.edge_label for batch in batches])[:, 0].numpy()
    logits = torch.cat([model.eval()(batch) for batch in batches])[:, 0].numpy(force=True)
    expected = {"auc": roc_auc_score(y, logits), "ap": average_precision_score(y, logits)}
    for k in (1, 20):
        beaten_by = (logits[y == 0] >= logits[y == 1][:, None]).sum(1)
        expected[f"hits@{k}"] = np.mean(beaten_by < k)
    found = scores(model, data)
    assert len(batches) > 1 and "test_hits@1000000" not in found
    assert {name: found[f"test_{name}"] for name in expected} == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("decoder", ["dot", "mlp"])
@pytest.mark.parametrize("kind", ["undirected", "directed", "two-sided"])
def test_suggestions_are_the_best_of_all_new_pairs(kind, decoder, monkeypatch):
    for name in ("_PAIRS_PER_CALL", "_PAIRS_PER_PRODUCT"):
        monkeypatch.setattr(f"qgnn.training._links.{name}", 40)
    graph = nx.gnp_random_graph(15, 0.2, SEED, directed=kind == "directed")
    graph.add_edges_from((0, node) for node in range(13))
    if kind == "two-sided":
        graph = nx.bipartite.gnmk_random_graph(6, 9, 25, SEED)
    data = LinkDataModule(from_networkx(graph).update({"x": torch.randn(15, 5)}))
    model = fitted(own_features(5, 7), data, decoder=decoder)
    sides = nx.get_node_attributes(graph, "bipartite") or dict(enumerate(graph))
    new = [
        (a, b)
        for a, b in nx.complement(nx.Graph(graph)).to_directed().edges
        if sides[a] != sides[b]
    ]
    every = model.predict_links(data, new).sort_values(
        ["source", "p_link"], ascending=[True, False]
    )
    found, expected = model.predict_links(data, top=4), every.groupby("source").head(4)
    assert found.source.tolist() == expected.source.tolist()
    assert set(zip(found.source, found.target, strict=True)) <= set(new)
    np.testing.assert_allclose(found.p_link, expected.p_link, atol=1e-5)
    again = model.predict_links(data, found[["source", "target"]].to_numpy())
    np.testing.assert_allclose(found.p_link, again.p_link, atol=1e-5)
    backwards = model.predict_links(data, found[["target", "source"]].to_numpy())
    assert np.allclose(backwards.p_link, found.p_link, atol=1e-5) == (kind != "directed")


def test_the_direction_of_links_is_learned():
    groups = torch.arange(60) % 3
    with fixed_input():
        edges = (((groups[:, None] + 1) % 3 == groups) & (torch.rand(60, 60) < 0.5)).nonzero()
        data = LinkDataModule(Data(torch.eye(3)[groups], edges.T))
        model = fitted(own_features(3), data, 40, lr=0.03)
    along, against = (model.predict_links(data, pairs).p_link for pairs in (edges, edges.flip(1)))
    assert along.min() > against.max()


def labelled_edges(kind):
    """Return a graph whose edges' targets follow from the features of their two nodes."""
    graph = from_networkx(nx.gnm_random_graph(60, 400, SEED))
    bits = torch.arange(60) % 2
    count = bits[graph.edge_index].sum(0)
    y = {
        "two classes": count % 2,
        "three classes": count,
        "labels": torch.column_stack([count == 0, count == 2]).float(),
        "numbers": 1000.5 + 100 * count,
    }
    return graph.update({"x": torch.eye(2)[bits], "edge_label": y[kind]})


@pytest.mark.parametrize(
    ("kind", "columns"),
    [
        ("two classes", ["class", "p_0", "p_1"]),
        ("three classes", ["class", "p_0", "p_1", "p_2"]),
        ("labels", ["p_target_1", "p_target_2"]),
        ("numbers", ["value"]),
    ],
)
def test_targets_of_edges_are_learned_and_survive_a_checkpoint(kind, columns):
    graph, fitting = labelled_edges(kind), trainer(60)
    data, model = LinkDataModule(graph), LinkPredictor(own_features(2), schedule="cosine")
    fitting.fit(model, data)
    found, table = scores(model, data), model.predict_links(data)
    assert found["test_rmse"] < 20 if kind == "numbers" else found["test_acc"] == 1
    assert list(table) == ["source", "target", *columns]
    assert table[["source", "target"]].to_numpy().T.tolist() == graph.edge_index.tolist()
    if "class" in table:
        assert table["class"].tolist() == graph.edge_label.tolist()

    fitting.save_checkpoint("model.ckpt")
    loaded = LinkPredictor.load_from_checkpoint("model.ckpt", network=own_features(2))
    copied = LinkPredictor(own_features(2))
    copied.load_state_dict(model.state_dict())
    del graph.edge_label
    for other in (loaded, copied):
        assert other.predict_links(LinkDataModule(graph)).equals(table)
    with pytest.raises(ValueError, match="edges lack the target"):
        scores(loaded, LinkDataModule(graph))


@pytest.mark.parametrize("decoder", ["dot", "mlp"])
def test_a_resumed_fit_reaches_the_same_weights(decoder):
    def fit(epochs, **options):
        torch.manual_seed(SEED)
        model, fitting = LinkPredictor(QGCN(34, 3, 4, blocks=1), decoder=decoder), trainer(epochs)
        fitting.fit(model, LinkDataModule(batch_size=70), **options)
        fitting.save_checkpoint(f"{epochs}.ckpt")
        return model.state_dict()

    fit(2)
    assert_close(fit(4, ckpt_path="2.ckpt"), fit(4), atol=0, rtol=0)


def test_a_circuit_as_decoder_trains_at_the_rate_of_angles():
    # Adam's first step is its rate only if the gradient is far above its epsilon.
    with fixed_input():
        decoder, network = CircuitDecoder(), GCN(34, 16, 2, dropout=0)
    torch.nn.init.constant_(network.convs[1].bias, 1)
    before, weights = decoder.angles.item(), network.convs[0].lin.weight.clone()
    model = fitted(network, data := LinkDataModule(), lr=0, angle_lr=0.25, decoder=decoder)
    assert abs(decoder.angles.item() - before) == pytest.approx(0.25, abs=0.05)
    assert torch.equal(network.convs[0].lin.weight, weights)
    assert len(model.predict_links(data, top=2)) == 68


@pytest.mark.parametrize("decoder", ["auto", "mlp"])
def test_a_loader_of_pygs_own_split_and_a_lazy_encoder_serve_too(decoder):
    train, _, test = RandomLinkSplit(is_undirected=True)(load_dataset("karate"))
    model = fitted(GraphSAGE(-1, 8, 2), DataLoader([train]), decoder=decoder)
    expected = roc_auc_score(test.edge_label, model.eval()(test).detach())
    assert scores(model, DataLoader([test]))["test_auc"] == pytest.approx(expected)


@pytest.mark.parametrize("encoder", [GAT, GIN, GraphSAGE])
def test_any_encoder_takes_the_sparse_features_of_a_large_graph_without_features(encoder):
    data = LinkDataModule(from_networkx(nx.cycle_graph(1100)))
    model, (batch,) = fitted(encoder(1100, 4, 2), data).eval(), data.test_dataloader()
    assert batch.x.layout == torch.sparse_csr
    assert_close(model(batch), model(batch.clone().update({"x": torch.eye(1100)})))


@pytest.mark.parametrize(("metric", "monitor"), [(None, "val_auc"), ("ap", "val_ap")])
def test_the_best_epoch_has_the_highest_score(metric, monitor):
    fitting = trainer(enable_checkpointing=True)
    fitting.fit(LinkPredictor(GCN(34, 4, 2)), LinkDataModule(metric=metric))
    assert (fitting.checkpoint_callback.monitor, fitting.checkpoint_callback.mode) == (
        monitor,
        "max",
    )


def test_a_transform_that_gives_other_features_than_in_training_is_reported(recwarn):
    def data(sign):
        return LinkDataModule(transform=lambda graph: graph.update({"x": sign * graph.x}))

    model = fitted(GCN(34, 4, 2), data(1))
    model.predict_links(data(1))
    assert not [each for each in recwarn if "features differ" in str(each.message)]
    with pytest.warns(UserWarning, match="features differ"):
        model.predict_links(data(-1))


def test_data_that_does_not_suit_the_model_is_refused():
    with pytest.raises(TypeError, match=r"Use qgnn\.data\.LinkDataModule"):
        fitted(GCN(34, 4, 2), NodeDataModule("karate"))
    classes = labelled_edges("three classes")
    with pytest.raises(ValueError, match="these targets need 3"):
        fitted(GCN(2, 4, 2), LinkDataModule(classes), decoder="dot")
    model = fitted(GCN(2, 4, 2), LinkDataModule(Data(classes.x, classes.edge_index)))
    with pytest.raises(ValueError, match="predicts missing links, and no column"):
        scores(model, LinkDataModule(classes))


def test_one_logit_gives_the_probability_of_the_second_class_of_nodes():
    graph = load_dataset("karate")
    data, model = NodeDataModule(graph.update({"y": graph.y % 2})), NodeClassifier(GCN(34, 4, 1))
    trainer().fit(model, data)
    assert_close(trainer().predict(model, data)[0], model.eval()(data.data).sigmoid())


def test_predictions_use_every_edge_of_any_graph_but_the_one_that_was_split():
    def edges_used(data):
        trainer().predict(model, data)
        return next(iter(data.predict_dataloader())).num_edges

    old, new = (from_networkx(nx.circulant_graph(20, [1, step])) for step in (2, 3))
    old.x = new.x = torch.randn(20, 3)
    model = fitted(GCN(3, 4, 2), LinkDataModule(old))
    assert edges_used(LinkDataModule(old)) == 68 and edges_used(LinkDataModule(new)) == 80
    assert edges_used(LinkDataModule(old, val_share=0, test_share=0)) == 80


def test_another_file_is_read_as_directed_if_the_training_file_was():
    chain = "source,target\n" + "".join(f"{n},{n + 1}\n" for n in range(19))
    Path("old.csv").write_text(chain + "1,0\n")
    Path("new.csv").write_text(chain + "0,5\n")
    model, new = fitted(GCN(20, 4, 2), LinkDataModule("old.csv")), LinkDataModule("new.csv")
    model.predict_links(new)
    assert next(iter(new.predict_dataloader())).num_edges == 20


def test_every_logged_score_but_the_loss_selects_its_highest_epoch():
    model, data = LinkPredictor(GCN(34, 7, 4)), LinkDataModule("karate")
    trainer = Trainer(max_epochs=1, logger=False, enable_checkpointing=False)
    trainer.fit(model, data)
    logged = [name for name in trainer.callback_metrics if name.startswith("val_")]
    modes = {name: Trainer(monitor=name, logger=False).checkpoint_callback.mode for name in logged}
    assert modes.pop("val_loss") == "min"
    assert modes == dict.fromkeys(("val_acc", "val_auc", "val_ap", "val_hits@1"), "max")
