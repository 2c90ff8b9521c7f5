"""The baselines that are not neural networks, against independent references and qgnn's tasks."""

import inspect
import tracemalloc
from collections import Counter
from itertools import combinations

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from rdkit import Chem
from rdkit.Chem import Crippen, Descriptors
from rdkit.Chem.rdFingerprintGenerator import GetMorganGenerator
from sklearn.ensemble import RandomForestRegressor
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Ridge
from sklearn.semi_supervised import LabelSpreading
from sklearn.svm import SVC
from torch_geometric.data import Data

from qgnn._support.memory import MemoryLimitError, capped_at, observing_allocations
from qgnn.baselines._applicable import NotApplicableError
from qgnn.baselines._shallow import SHALLOW, fingerprints, learners
from qgnn.baselines._shallow.links import PairFeatures
from qgnn.baselines._shallow.subtrees import subtree_counts
from qgnn.data import GraphDataModule, LinkDataModule, NodeDataModule
from qgnn.training import GraphPredictor, LinkPredictor, NodeClassifier, NodeRegressor, Trainer
from tests.sampling import normal_bound

KINDS = "two classes", "three classes", "flags", "numbers"
SMILES = [
    chain + end
    for chain in ("C", "CC", "CCC", "CC(C)C", "CCCCCC", "C1CCCCC1", "c1ccccc1", "c1ccncc1")
    for end in ("O", "N", "Cl", "C(=O)O", "C#N")
]
LEVELS = {
    "wl-kernel": "graphs",
    "fingerprints": "graphs",
    "counts": "graphs",
    "label-propagation": "nodes",
    "propagated-features": "nodes",
    "neighbourhoods": "links",
}
CASES = [*((name, kind) for name in SHALLOW for kind in KINDS), ("neighbourhoods", "missing links")]
LEVEL_CASES = [case for case in CASES if case[0] in ("counts", "label-propagation")]
LEVEL_CASES += [case for case in CASES if case[0] == "neighbourhoods"]


@pytest.fixture(autouse=True)
def few_trees(monkeypatch):
    monkeypatch.setattr(learners, "TREES", 10)


def targets(kind, count):
    """Return random targets. The last two kinds have two columns, and missing values."""
    random = np.random.default_rng(0)
    if kind.endswith("classes"):
        return torch.tensor(random.permutation(count) % (2 if kind == "two classes" else 3))
    y = random.normal(size=(count, 2))
    y = (y > 0).astype(float) if kind == "flags" else y * [1, 50] + [0, 300]
    y[::5, 0] = y[::7, 1] = np.nan
    return torch.tensor(y, dtype=torch.float32)


def as_data(graph, x, **more):
    edges = torch.tensor(list(graph.to_directed().edges), dtype=torch.long).reshape(-1, 2)
    return Data(torch.as_tensor(x, dtype=torch.float32), edges.T, **more)


def coloured_graphs():
    """Return networkx graphs whose nodes have one of three colours, and whose edges one of two."""
    random = np.random.default_rng(1)
    graphs = [nx.gnp_random_graph(4 + n % 5, 0.4, seed=n) for n in range(len(SMILES))]
    for graph in graphs:
        nx.set_node_attributes(graph, {n: int(random.integers(3)) for n in graph}, "colour")
        nx.set_edge_attributes(graph, {e: int(random.integers(2)) for e in graph.edges}, "colour")
    return graphs


def coloured(graph, **more):
    of_edges = [colour for *_, colour in graph.to_directed().edges(data="colour")]
    x = np.eye(3)[[colour for _, colour in graph.nodes(data="colour")]]
    return as_data(graph, x, edge_attr=torch.eye(2)[of_edges], **more)


def one_graph(**more):
    graph = nx.connected_watts_strogatz_graph(60, 6, 0.2, seed=0)
    return graph, as_data(graph, np.random.default_rng(2).normal(size=(60, 4)), **more)


def data_for(name, kind, **options):
    if LEVELS[name] == "graphs":
        rows = zip(coloured_graphs(), targets(kind, len(SMILES)), SMILES, strict=True)
        graphs = [coloured(graph, y=y[None], smiles=text) for graph, y, text in rows]
        return GraphDataModule(graphs, folds=4, batch_size=7, **options)
    if LEVELS[name] == "nodes":
        return NodeDataModule(one_graph(y=targets(kind, 60))[1], **options)
    labels = {} if kind == "missing links" else {"edge_label": targets(kind, 360)}
    return LinkDataModule(one_graph(**labels)[1], val_share=0.15, test_share=0.15, **options)


def fitted(name, data, seed=0, **settings):
    model = SHALLOW[name](data, seed, **settings)
    model.fit()
    return model


def outputs(model, stage="test"):
    return model._outputs(model._rows(stage)[0])


def rows_in(data, stage):
    return np.flatnonzero(np.asarray(data._in_stage(stage)))


def task_that_outputs(model, data):
    """Return a qgnn task that gives the baseline's outputs for whatever rows its loaders serve."""
    is_numeric = data._labelled().kind == "values"
    if isinstance(data, GraphDataModule):
        for number, graph in enumerate(data.graphs):
            graph.number = torch.tensor([number])
        base, rows_of = GraphPredictor, lambda batch: batch.number
    elif isinstance(data, NodeDataModule):
        base = NodeRegressor if is_numeric else NodeClassifier
        rows_of = lambda batch: torch.arange(batch.num_nodes)  # noqa: E731
    else:
        base, rows_of = LinkPredictor, lambda batch: batch.edge_label_index

    class Task(base):
        def forward(self, batch):
            found = torch.from_numpy(model._outputs(rows_of(batch).numpy()))
            # The decoder of pairs has one logit for two classes.
            if base is LinkPredictor and data._labelled().kind == "classes" and found.shape[1] == 2:
                found = found.diff()
            return found + 0 * self.network.lin.weight.sum()

    class Network(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.lin = torch.nn.Linear(1, 1)

        def forward(self, x, edge_index):
            return self.lin(x[:, :1])

    # The usual decoder is lazy, and this task would never tell it its width.
    decoder = {"decoder": torch.nn.Bilinear(1, 1, 1)} if base is LinkPredictor else {}
    return Task(Network(), **decoder)


def assert_scored_as_by_a_task(name, data):
    model = fitted(name, data)
    task, trainer = task_that_outputs(model, data), Trainer(max_epochs=1, logger=False)
    trainer.fit(task, data)
    for stage, run in (("val", trainer.validate), ("test", trainer.test)):
        assert model.scores(stage) == pytest.approx(run(task, data, verbose=False)[0], rel=1e-5)


@pytest.mark.parametrize(("name", "kind"), LEVEL_CASES)
def test_the_scores_are_those_that_a_task_logs_for_the_same_outputs(name, kind):
    assert_scored_as_by_a_task(name, data_for(name, kind))


@pytest.mark.parametrize("name", ["counts", "label-propagation", "neighbourhoods"])
@pytest.mark.parametrize("metric", ["acc", "auc"])
def test_the_scores_of_two_classes_follow_the_metric(name, metric):
    assert_scored_as_by_a_task(name, data_for(name, "two classes", metric=metric))


@pytest.mark.parametrize(("name", "kind"), CASES)
def test_only_the_training_targets_and_the_seed_decide_the_outputs(name, kind):
    def after_changing(*stages):
        data = data_for(name, kind)
        y = data._labelled().y
        for stage in stages:
            rows = rows_in(data, stage)
            y[rows] = y[rows].roll(1, 0) if kind != "missing links" else 1 - y[rows]
        return outputs(fitted(name, data, seed=3))

    expected = after_changing()
    assert np.isfinite(expected).all()
    assert np.array_equal(after_changing("val", "test"), expected)
    assert not np.allclose(after_changing("train"), expected)


@pytest.mark.parametrize(("name", "kind"), CASES)
def test_fitting_and_validating_need_no_test_target(name, kind):
    expected = fitted(name, data_for(name, kind)).scores("val")
    data = data_for(name, kind)
    data._labelled().y[rows_in(data, "test")] = -1 if kind.endswith("classes") else torch.nan
    assert fitted(name, data).scores("val") == expected


@pytest.mark.parametrize("name", ["fingerprints", "counts", "neighbourhoods"])
def test_another_seed_grows_other_trees_and_no_global_generator_is_used(name):
    data = data_for(name, "numbers")
    before = np.random.get_state()[1:3], torch.get_rng_state().numpy()
    assert not np.allclose(outputs(fitted(name, data, 1)), outputs(fitted(name, data, 2)))
    np.testing.assert_equal((np.random.get_state()[1:3], torch.get_rng_state().numpy()), before)


def test_the_links_of_a_random_graph_cannot_be_predicted():
    """Any sign of a held-out edge in the inputs would lift the AUC above chance."""
    x = np.random.default_rng(0).normal(size=(400, 3))
    data = LinkDataModule(as_data(nx.gnm_random_graph(400, 3000, seed=0), x), test_share=0.3)
    # This is the standard error of Mann and Whitney's statistic for two samples of 900.
    bound = normal_bound(np.sqrt((2 * 900 + 1) / (12 * 900**2)))
    assert abs(fitted("neighbourhoods", data).scores("test")["test_auc"] - 0.5) < bound


@pytest.mark.parametrize("name", ["wl-kernel", "fingerprints", "counts"])
def test_held_out_graphs_do_not_change_each_others_outputs(name):
    data = data_for(name, "numbers")
    expected = outputs(fitted(name, data))
    for row in rows_in(data, "val"):
        graph = data.graphs[row]
        graph.x, graph.smiles = graph.x + torch.rand_like(graph.x), "BrCBr"
    assert np.allclose(outputs(fitted(name, data)), expected, rtol=1e-9)


def test_links_are_described_by_the_graph_that_a_network_gets():
    data = data_for("neighbourhoods", "missing links")
    model = fitted("neighbourhoods", data)
    for stage in ("train", "val", "test"):
        batch = next(iter(getattr(data, f"{stage}_dataloader")()))
        pairs, y = model._rows(stage)
        assert np.array_equal(pairs, batch.edge_label_index) and torch.equal(y, batch.edge_label)
        served = PairFeatures(Data(batch.x, batch.edge_index), False, None)
        assert np.array_equal(model._inputs(pairs), served(pairs))
    assert not np.array_equal(served(pairs), PairFeatures(one_graph()[1], False, None)(pairs))


@pytest.mark.parametrize("directed", [False, True])
def test_a_pair_is_described_alike_with_and_without_its_edge(directed):
    """Otherwise the trees would learn a sign of training edges that no held-out edge has."""
    graph = nx.gnp_random_graph(12, 0.35, seed=0, directed=directed)
    x = np.random.default_rng(0).normal(size=(12, 3))
    whole = PairFeatures(as_data(graph, x), directed, None)
    for pair in graph.edges:
        without = graph.copy()
        without.remove_edges_from([pair, pair[::-1]])
        column = np.array(pair)[:, None]
        expected = PairFeatures(as_data(without, x), directed, None)(column)
        assert np.allclose(whole(column), expected, atol=1e-6)
        assert np.allclose(whole(column[::-1]), expected, atol=1e-6) != directed


def test_the_indices_of_pairs_are_those_of_networkx():
    graph = nx.karate_club_graph()
    pairs = list(nx.non_edges(graph))
    found = PairFeatures(as_data(graph, np.eye(34)), False, None)._of_both(*np.array(pairs).T)
    for key, index in {
        "jaccard": nx.jaccard_coefficient,
        "adamic_adar": nx.adamic_adar_index,
        "resource_allocation": nx.resource_allocation_index,
        "preferential_attachment": nx.preferential_attachment,
    }.items():
        assert np.allclose(found[key], [value for *_, value in index(graph, pairs)])
    assert found["common"].tolist() == [len(nx.common_neighbors(graph, *pair)) for pair in pairs]
    paths = [[p for p in nx.all_simple_paths(graph, *pair, 3) if len(p) == 4] for pair in pairs]
    assert found["paths"].tolist() == list(map(len, paths))
    weights = [sum((graph.degree[p[1]] * graph.degree[p[2]]) ** -0.5 for p in ps) for ps in paths]
    assert np.allclose(found["weighted_paths"], weights)


def test_links_of_a_two_sided_graph_are_described_alike_from_either_side():
    graph = nx.bipartite.random_graph(8, 9, 0.4, seed=0)
    x, sides = np.random.default_rng(0).normal(size=(17, 2)), np.arange(17) >= 8
    describe = PairFeatures(as_data(graph, x), False, sides.astype(int))
    pairs = np.array([[0, 1, 2], [8, 12, 16]])
    assert np.array_equal(describe(pairs), describe(pairs[::-1]))
    assert np.allclose(describe(pairs)[:, -2:], x[pairs[1]])


def subtree_kernel(graphs, iterations):
    """Return the kernel by its definition, with networkx's hashes as the labels."""
    counts = []
    for graph in graphs:
        hashes = nx.weisfeiler_lehman_subgraph_hashes(
            graph, "colour", "colour", iterations, include_initial_labels=True
        )
        counts.append(Counter(label for each in hashes.values() for label in enumerate(each)))
    return np.array([[sum(a[key] * b[key] for key in a) for b in counts] for a in counts], float)


@pytest.mark.parametrize("iterations", [1, 2, 4])
def test_the_subtree_kernel_is_that_of_networkx_hashes(iterations):
    graphs = coloured_graphs()
    counts = subtree_counts(list(map(coloured, graphs)), np.arange(30), iterations)
    assert np.array_equal((counts @ counts.T).toarray(), subtree_kernel(graphs, iterations))


def test_nodes_with_only_continuous_features_start_from_their_degrees():
    graphs = coloured_graphs()
    for graph in graphs:
        nx.set_node_attributes(graph, dict(graph.degree), "colour")
        nx.set_edge_attributes(graph, 0, "colour")
    random = np.random.default_rng(0)
    given = [as_data(graph, random.normal(size=(len(graph), 2))) for graph in graphs]
    counts = subtree_counts(given, np.arange(30), 2)
    assert np.array_equal((counts @ counts.T).toarray(), subtree_kernel(graphs, 2))


def test_the_kernel_classifies_as_scikit_learn_does():
    data, kernel = data_for("wl-kernel", "three classes"), subtree_kernel(coloured_graphs(), 2)
    kernel /= np.sqrt(np.outer(kernel.diagonal(), kernel.diagonal()))
    train, test, y = rows_in(data, "train"), rows_in(data, "test"), targets("three classes", 40)
    machine = SVC(C=10, kernel="precomputed").fit(kernel[np.ix_(train, train)], y[train])
    model = fitted("wl-kernel", data, normalize=True, penalty=0.1)
    expected = machine.decision_function(kernel[np.ix_(test, train)])
    assert np.allclose(outputs(model), expected, atol=1e-2)


def test_each_number_is_learned_from_the_graphs_that_have_it():
    data, kernel = data_for("wl-kernel", "numbers"), subtree_kernel(coloured_graphs(), 2)
    train, test = rows_in(data, "train"), rows_in(data, "test")
    kernel /= kernel.diagonal()[train].mean()
    found = outputs(fitted("wl-kernel", data, penalty=0.1))
    for y, column in zip(targets("numbers", 40).double().numpy().T, found.T, strict=True):
        known = train[~np.isnan(y[train])]
        ridge = KernelRidge(0.1, kernel="precomputed")
        ridge.fit(kernel[np.ix_(known, known)], y[known] - y[known].mean())
        assert np.allclose(column, ridge.predict(kernel[np.ix_(test, known)]) + y[known].mean())


def test_a_forest_learns_from_rdkits_fingerprints_and_descriptors():
    molecules = list(map(Chem.MolFromSmiles, SMILES))
    y = np.array(list(map(Crippen.MolLogP, molecules)), np.float32)
    data = GraphDataModule(pd.DataFrame({"smiles": SMILES, "y": y}), target="y", folds=4)
    model = fitted("fingerprints", data, seed=5, radius=1)
    inputs = model._inputs(np.arange(len(SMILES)))
    counts, descriptors = np.hsplit(inputs.toarray(), [2048])
    generator = GetMorganGenerator(radius=1, fpSize=2048)
    assert np.array_equal(counts, list(map(generator.GetCountFingerprintAsNumPy, molecules)))
    named = dict(zip(fingerprints._DESCRIPTORS, descriptors.T, strict=True))
    assert np.allclose(named["amw"], list(map(Descriptors.MolWt, molecules)))
    assert np.allclose(named["tpsa"], list(map(Descriptors.TPSA, molecules)))
    assert np.allclose(named["CrippenClogP"], y)
    train, test = rows_in(data, "train"), rows_in(data, "test")
    forest = RandomForestRegressor(10, max_features=0.1, random_state=5)
    expected = forest.fit(inputs[train], y[train]).predict(inputs[test])
    assert np.allclose(outputs(model)[:, 0], expected)


def test_counts_know_what_a_graph_consists_of():
    graphs = coloured_graphs()
    found = SHALLOW["counts"](data_for("counts", "flags"), 0)._inputs(np.arange(len(graphs)))
    for graph, row in zip(graphs, found, strict=True):
        colours = Counter(colour for _, colour in graph.nodes(data="colour"))
        sums = np.array([colours[0], colours[1], colours[2], 2 * graph.number_of_edges()])
        assert np.allclose(row, [len(graph), *sums, *sums / len(graph)])


def test_label_propagation_is_scikit_learns_label_spreading():
    data, matrix = data_for("label-propagation", "three classes"), nx.to_numpy_array(one_graph()[0])
    y = torch.where(data.data.train_mask, data.data.y, -1).numpy()
    spreading = LabelSpreading(lambda *_: matrix, alpha=0.7, max_iter=500, tol=1e-12)
    expected = spreading.fit(matrix, y).label_distributions_
    model = fitted("label-propagation", data, restart=0.3)
    assert np.allclose(model._means, expected, atol=1e-6)
    assert np.array_equal(model._outputs(np.arange(60)).argmax(1), expected.argmax(1))


def test_a_node_that_no_target_reaches_gets_the_training_mean():
    masks = {f"{stage}_mask": torch.arange(4) >= 2 for stage in ("val", "test")}
    masks["train_mask"], y = torch.arange(4) < 2, torch.tensor([1.5, 4.5, 0.25, 0.75])
    graph = nx.Graph({0: [2], 1: [], 3: []})
    data = NodeDataModule(as_data(graph, np.eye(4), y=y, **masks), task="regression")
    assert np.allclose(outputs(fitted("label-propagation", data)), [[1.5], [3]])


@pytest.mark.parametrize("self_loops", [False, True])
def test_propagated_features_feed_a_linear_model(self_loops):
    data, (graph, given) = data_for("propagated-features", "numbers"), one_graph()
    train, test, x = rows_in(data, "train"), rows_in(data, "test"), given.x.double().numpy()
    x = (x - x[train].mean(0)) / x[train].std(0) / np.sqrt(x.shape[1])
    mean = nx.to_numpy_array(graph) + self_loops * np.eye(60)
    mean /= mean.sum(1, keepdims=True)
    table = np.hstack([x / 4, mean @ x / 2, mean @ mean @ x])
    model = fitted("propagated-features", data, self_loops=self_loops, hop_weight=2, penalty=0.5)
    for y, column in zip(data.data.y.double().numpy().T, outputs(model).T, strict=True):
        known = train[~np.isnan(y[train])]
        assert np.allclose(column, Ridge(0.5).fit(table[known], y[known]).predict(table[test]))


@pytest.mark.parametrize("learner", ["linear", "forest"])
@pytest.mark.parametrize("name", ["label-propagation", "propagated-features"])
def test_separate_cliques_are_told_apart_without_features(name, learner):
    pairs = [pair for start in (0, 20) for pair in combinations(range(start, start + 20), 2)]
    graph = as_data(nx.Graph(pairs), np.eye(40), y=torch.arange(40) // 20)
    del graph.x
    graph.num_nodes = 40
    settings = {"learner": learner} if name == "propagated-features" else {}
    assert fitted(name, NodeDataModule(graph), **settings).scores("test")["test_acc"] == 1


@pytest.mark.parametrize("name", SHALLOW)
def test_a_class_that_training_lacks_is_never_predicted(name):
    data = data_for(name, "three classes")
    y, train = data._labelled().y, rows_in(data, "train")
    y[train] = torch.where(y[train] == 1, 2, y[train])
    model = fitted(name, data)
    assert outputs(model).shape[1] == 3 and (outputs(model).argmax(1) != 1).all()
    assert np.isfinite(model.scores("test")["test_loss"])


@pytest.mark.parametrize("name", SHALLOW)
@pytest.mark.parametrize("value", [0, 1, torch.nan])
def test_a_label_with_one_value_or_none_gets_a_constant(name, value):
    data = data_for(name, "flags")
    data._labelled().y[rows_in(data, "train"), 0] = value
    assert ((outputs(fitted(name, data))[:, 0] > 0) == (value == 1)).all()


@pytest.mark.parametrize("name", SHALLOW)
def test_the_ranges_hold_the_defaults_and_their_ends_run(name):
    defaults, ranges = inspect.signature(SHALLOW[name]).parameters, SHALLOW[name].ranges
    assert set(ranges) == set(defaults) - {"data", "seed"}
    for key, values in ranges.items():
        default = defaults[key].default
        assert default in values if isinstance(values, list) else values[0] <= default <= values[1]
    for end in (0, -1):
        settings = {key: values[end] for key, values in ranges.items()}
        scores = fitted(name, data_for(name, "three classes"), **settings).scores("val")
        assert np.isfinite(list(scores.values())).all()


@pytest.mark.parametrize("name", SHALLOW)
def test_a_baseline_serves_one_kind_of_data(name):
    for other in ("counts", "label-propagation", "neighbourhoods"):
        data = data_for(other, "flags")
        assert SHALLOW[name].is_for(data) == (LEVELS[name] == LEVELS[other])
        if LEVELS[name] != LEVELS[other]:
            with pytest.raises(NotApplicableError, match="DataModule"):
                SHALLOW[name](data, 0)


@pytest.mark.parametrize("smiles", [None, "C(C"])
def test_fingerprints_decline_graphs_that_are_not_molecules(smiles):
    data = data_for("fingerprints", "flags")
    data.graphs[3].smiles = smiles
    with pytest.raises(NotApplicableError, match="SMILES"):
        SHALLOW["fingerprints"](data, 0)


def test_label_propagation_declines_a_graph_without_edges():
    data = NodeDataModule(as_data(nx.empty_graph(30), np.eye(30), y=targets("two classes", 30)))
    with pytest.raises(NotApplicableError, match="no edges"):
        SHALLOW["label-propagation"](data, 0)


@pytest.mark.parametrize("name", SHALLOW)
def test_the_memory_limit_is_heeded(name):
    data = data_for(name, "numbers")
    with capped_at(1000), pytest.raises(MemoryLimitError, match="QGNN_MEMORY_LIMIT_GB"):
        fitted(name, data)


def test_the_size_of_a_forest_is_estimated_from_above():
    data = data_for("fingerprints", "numbers")
    model = fitted("fingerprints", data)
    states = [tree.tree_.__getstate__() for forest, _ in model._model._fits for tree in forest]
    size = sum(state["nodes"].nbytes + state["values"].nbytes for state in states)
    with capped_at(size), pytest.raises(MemoryLimitError, match="A forest"):
        model.fit()


@pytest.mark.parametrize("name", [name for name in SHALLOW if name != "fingerprints"])
def test_the_memory_of_a_fit_is_estimated_from_above(name):
    random = torch.Generator().manual_seed(0)

    def graph(nodes, edges, features, **more):
        x = torch.randn(nodes, features, generator=random)
        return Data(x, torch.randint(nodes, (2, edges), generator=random), **more)

    if LEVELS[name] == "graphs":
        data = GraphDataModule([graph(5, 8, 100, y=y[None]) for y in targets("two classes", 600)])
    elif LEVELS[name] == "nodes":
        data = NodeDataModule(graph(3000, 60_000, 64, y=targets("three classes", 3000)))
    else:
        data = LinkDataModule(graph(1000, 5000, 64))
    estimates = []
    tracemalloc.start()
    try:
        with observing_allocations(estimates.append):
            fitted(name, data)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak <= max(estimates)


@pytest.mark.parametrize("name", ["label-propagation", "propagated-features"])
def test_a_mask_of_numbers_is_refused_as_a_loader_refuses_it(name):
    data = data_for(name, "two classes")
    data.data.train_mask = data.data.train_mask.long()
    with pytest.raises(ValueError, match="train_mask must be a boolean tensor"):
        fitted(name, data)


@pytest.mark.parametrize("name", ["wl-kernel", "counts"])
def test_features_that_are_not_finite_are_refused(name):
    data = data_for(name, "two classes")
    data.graphs[rows_in(data, "train")[0]].x[0, 0] = torch.nan
    with pytest.raises(ValueError, match="NaN or infinite"):
        fitted(name, data)


def test_bad_arguments_are_named():
    data = data_for("wl-kernel", "flags")
    with pytest.raises(ValueError, match="penalty is 0"):
        fitted("wl-kernel", data, penalty=0)
    with pytest.raises(ValueError, match="stage is 'train'"):
        fitted("wl-kernel", data).scores("train")
    empty = fitted("neighbourhoods", LinkDataModule(one_graph()[1], val_share=0))
    with pytest.raises(ValueError, match="No row of the val set"):
        empty.scores("val")
