"""What a LinkDataModule holds out, what it draws, and how edges' targets and pairs are read."""

from itertools import combinations
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.io import mmwrite
from torch_geometric.data import Data
from torch_geometric.transforms import AddLaplacianEigenvectorPE
from torch_geometric.utils import from_networkx

from qgnn.data import LinkDataModule, read_graph
from qgnn.data._pairs import NonEdges
from tests.helpers import seeds
from tests.sampling import SEED, frequencies_fit

STAGES = "train", "val", "test"
RING = [(f"n{n}", f"n{(n + step) % 20}") for n in range(20) for step in (1, 2)]


def unordered(pairs):
    return {frozenset(pair) for pair in pairs.T.tolist()}


def batches(data, stage, epoch=0):
    loader = getattr(data, f"{stage}_dataloader")()
    loader.sampler.set_epoch(epoch)
    return list(loader)


def rows(data, stage, label, epoch=0):
    found = batches(data, stage, epoch)
    return torch.cat([b.edge_label_index[:, b.edge_label.flatten() == label] for b in found], 1)


def write(name, header, lines):
    Path(name).write_text("\n".join([header, *(",".join(map(str, each)) for each in lines)]) + "\n")
    return name


def asked(data):
    (batch,) = data.predict_dataloader()
    return [tuple(data.data.node_names[n] for n in p) for p in batch.edge_label_index.T.tolist()]


@st.composite
def untidy_graphs(draw):
    """Directed or not, with repeated edges, self-loops and isolated nodes."""
    nodes = st.integers(0, 11)
    edges = torch.tensor(draw(st.lists(st.tuples(nodes, nodes), min_size=8, max_size=40))).T
    assume(len([pair for pair in unordered(edges) if len(pair) == 2]) > 3)
    edges = torch.cat([edges, edges.flip(0)], 1) if draw(st.booleans()) else edges
    return Data(edge_index=edges, edge_weight=1.0 + edges.sum(0), num_nodes=14)


@given(untidy_graphs(), seeds, st.sampled_from([3, 1000]))
def test_no_held_out_edge_reaches_the_graph_the_transform_or_the_negatives(graph, seed, size):
    seen = []
    data = LinkDataModule(
        graph, split_seed=seed, batch_size=size, transform=lambda g: seen.append(g) or g
    )
    every = unordered(graph.edge_index)
    train, val, test = (unordered(rows(data, stage, 1)) for stage in STAGES)
    assert train | val | test == {pair for pair in every if len(pair) == 2}
    assert val and test and len(train | val | test) == len(train) + len(val) + len(test)
    served = [b for stage in STAGES for b in batches(data, stage)]
    for batch in [*seen, *served, *data.predict_dataloader()]:
        assert unordered(batch.edge_index) == every - val - test
        assert torch.equal(batch.edge_weight, 1.0 + batch.edge_index.sum(0))

    drawn = set().union(*(unordered(rows(data, "train", 0, epoch)) for epoch in range(5)))
    negatives = [drawn, *(unordered(rows(data, stage, 0)) for stage in STAGES[1:])]
    for first, second in combinations([every, *negatives], 2):
        assert not first & second
    assert all(len(pair) == 2 for each in negatives for pair in each)
    assert all(rows(data, stage, 0).shape == rows(data, stage, 1).shape for stage in STAGES)


@pytest.mark.sampling
@pytest.mark.parametrize("sides", [None, np.array([0, 1, 0, 1, 1, -1])])
def test_negative_samples_are_uniform_over_the_pairs_without_an_edge(sides):
    graph = nx.empty_graph(6)
    graph.add_edges_from([(0, 1), (2, 3), (4, 0)])
    free = nx.to_numpy_array(nx.complement(graph))
    free = free if sides is None else free * np.outer(sides == 0, sides == 1)
    non_edges = NonEdges(np.array(graph.edges).T, np.array([3, 0, 5, 1, 4, 2]), sides)
    counts = np.zeros((6, 6))
    np.add.at(counts, tuple(non_edges.draw(20_000, np.random.RandomState(SEED))), 1)
    assert len(non_edges) == np.triu(free + free.T > 0).sum() and not counts[free == 0].any()
    assert frequencies_fit(counts[free > 0] / 20_000, free[free > 0] / free.sum(), 20_000)


def test_training_negatives_depend_on_the_seed_and_the_epoch_alone():
    first, again, other = (LinkDataModule(split_seed=seed) for seed in (1, 1, 2))
    assert torch.equal(rows(first, "train", 0, 3), rows(again, "train", 0, 3))
    assert not torch.equal(rows(first, "train", 0, 3), rows(first, "train", 0, 4))
    assert torch.equal(rows(first, "val", 0, 3), rows(first, "val", 0, 4))
    assert unordered(rows(first, "test", 1)) != unordered(rows(other, "test", 1))


def test_a_sparse_graph_of_many_nodes_needs_no_table_of_all_pairs():
    chain = torch.arange(2001).unfold(0, 2, 1).T * 50
    data = LinkDataModule(Data(edge_index=chain, num_nodes=100_001))
    assert rows(data, "train", 0).shape == (2, 1700)


@given(st.permutations(RING))
def test_the_split_does_not_depend_on_the_order_of_the_rows(shuffled):
    def named(lines):
        data = LinkDataModule(write("e.csv", "source,target", lines))
        names = np.array(data.data.node_names)
        return [names[rows(data, stage, y)].tolist() for stage in STAGES for y in (0, 1)]

    assert named(RING) == named([pair[::-1] for pair in shuffled])


def test_the_order_within_a_pair_does_not_mark_the_edges():
    pairs = rows(LinkDataModule("digits"), "train", 1)
    assert abs((pairs[0] < pairs[1]).float().mean() - 0.5) < 0.05


def two_sided(name):
    graph = nx.bipartite.random_graph(8, 12, 0.3, seed=0)
    lines = [(left + 1, right - 7) for left, right in graph.edges]
    if name == "e.csv":
        write(name, "user,film", [(f"u{left}", f"f{right}") for left, right in lines])
    elif name == "out.e":
        Path(name).write_text("% bip unweighted\n" + "".join(f"{a} {b}\n" for a, b in lines))
    elif name == "e.net":
        edges = "".join(f"{left} {right + 8}\n" for left, right in lines)
        Path(name).write_text("*Vertices 20 8\n*Edges\n" + edges)
    elif name == "Data":
        return from_networkx(graph)
    else:
        (nx.write_gml if name == "e.gml" else nx.write_graphml)(graph, name)
    return name


@pytest.mark.parametrize("name", ["e.csv", "out.e", "e.net", "e.gml", "e.graphml", "Data"])
def test_negatives_of_a_two_sided_graph_join_its_sides(name):
    data = LinkDataModule(two_sided(name), reader={"header": True} if name == "e.csv" else {})
    left, right = torch.cat([rows(data, stage, 1) for stage in STAGES], 1).tolist()
    (query,) = data.predict_dataloader()
    assert set(query.bipartite[left].tolist()) == {0} == set((1 - query.bipartite[right]).tolist())
    for stage in STAGES:
        assert (torch.tensor([0, 1]) == query.bipartite[rows(data, stage, 0)].T).all()


@pytest.mark.parametrize(
    ("graph", "options", "message"),
    [
        (nx.path_graph(3), {}, "too small to split. It has 2 pair"),
        (nx.empty_graph(3), {}, "too small to split. It has 0 pair"),
        (nx.complete_graph(9), {}, "too dense to split. Only 0 pair"),
        (nx.complete_bipartite_graph(4, 5), {}, "too dense to split. Only 0 pair"),
        (nx.cycle_graph(9), {"keep_edges": True}, "apply to a column of the edges"),
        (nx.cycle_graph(9), {"split": "test"}, "apply to a column of the edges"),
        (nx.cycle_graph(9), {"target": "truth"}, "no tensor 'truth'"),
        (nx.cycle_graph(9), {"transform": lambda g: Data(num_nodes=2)}, "the same nodes"),
    ],
)
def test_a_graph_that_cannot_be_served_is_refused_with_the_cause(graph, options, message):
    with pytest.raises(ValueError, match=message):
        LinkDataModule(from_networkx(graph), **options)


def test_what_a_transform_adds_to_the_nodes_becomes_their_features():
    graph = from_networkx(nx.circulant_graph(30, [1, 2, 3]))
    first, again = (LinkDataModule(graph, transform=AddLaplacianEigenvectorPE(4)) for _ in "ab")
    assert first.num_features == 4 and torch.equal(first.data.x, again.data.x)
    training = Data(edge_index=first.data.edge_index, num_nodes=30)
    expected = AddLaplacianEigenvectorPE(4)(training).laplacian_eigenvector_pe
    torch.testing.assert_close(first.data.x.abs(), expected.abs())
    graph.x = torch.ones(30, 2)
    assert LinkDataModule(graph, transform=AddLaplacianEigenvectorPE(4)).num_features == 6


def with_weights(name):
    """Write a ring whose only column is the weight, and return the options that predict it."""
    lines = [(n, (n + 1) % 20, n + 0.5) for n in range(20)]
    graph = nx.Graph((a, b, {"weight": value}) for a, b, value in lines)
    if name == "e.csv":
        return write(name, "source,target,Weight", lines), "weight"
    if name in ("bare.csv", "out.e"):
        return write(name, "% sym positive" * (name == "out.e"), lines), 3
    if name == "Data":
        edges = from_networkx(graph)
        return Data(
            edge_index=edges.edge_index, edge_weight=edges.weight, num_nodes=20
        ), "edge_weight"
    if name == "e.mtx":
        mmwrite(name, sp.coo_array(nx.to_numpy_array(graph)))
    else:
        {"e.gml": nx.write_gml, "e.gexf": nx.write_gexf}[name](graph, name)
    return name, "weight"


@pytest.mark.parametrize("name", ["e.csv", "bare.csv", "out.e", "e.gml", "e.gexf", "e.mtx", "Data"])
def test_the_column_to_predict_is_no_input(name):
    dataset, target = with_weights(name)
    data = LinkDataModule(dataset, target=target)
    found = {}
    for stage in STAGES:
        (batch,) = batches(data, stage)
        inputs = set(batch.keys()) - {"edge_label", "edge_label_index", "loss_weight", "num_nodes"}
        assert inputs == {"x", "edge_index"}
        pairs = map(frozenset, batch.edge_label_index.T.tolist())
        found |= dict(zip(pairs, batch.edge_label.flatten().tolist(), strict=True))
        assert stage == "train" or not unordered(batch.edge_label_index) & unordered(
            batch.edge_index
        )
    assert found == {frozenset((n, (n + 1) % 20)): n + 0.5 for n in range(20)}


@pytest.mark.parametrize(("name", "absent"), [("e.gexf", 1), ("e.graphml", np.nan)])
def test_an_absent_weight_is_a_missing_target_unless_the_format_has_a_default(name, absent):
    graph = nx.Graph([(0, 1, {"weight": 2.5}), (1, 2, {})])
    (nx.write_gexf if name == "e.gexf" else nx.write_graphml)(graph, name)
    np.testing.assert_equal(read_graph(name, edge_label="weight").edge_label.numpy(), [2.5, absent])


def test_a_copy_of_the_target_among_the_inputs_is_refused():
    graph = from_networkx(nx.cycle_graph(9))
    graph.y = torch.arange(18) % 2
    graph.edge_attr = torch.column_stack([torch.rand(18), graph.y])
    with pytest.raises(ValueError, match="edge_attr holds the target 'y' too"):
        LinkDataModule(graph, target="y")


def test_repeated_edges_keep_their_labels_and_share_a_stage():
    lines = [(a, b, 2, "yes") for a, b in RING] + [(b, a, 2, "no") for a, b in RING]
    file = write("e.csv", "source,target,weight,real", [*lines, ("n0", "n9", 2, "")])
    graph = read_graph(file, edge_label="real", directed=False)
    assert graph.edge_label.tolist() == [1] * 40 + [0] * 40 + [-1]
    assert "2 edge classes in real" in graph.summary and "left out" not in graph.summary
    data = LinkDataModule(file, target="real", keep_edges=True)
    assert all(unordered(rows(data, s, 0)) == unordered(rows(data, s, 1)) for s in STAGES)
    assert sum(rows(data, stage, 1).shape[1] for stage in STAGES) == 40
    assert len(unordered(data.data.edge_index)) == 41 and (data.data.edge_weight == 2).all()


def test_labels_stay_with_their_edges_when_rows_are_dropped_or_mirrored():
    lines = [("a", "x", "Directed", 1, 10), ("a", "b", "Undirected", 1, 20)]
    lines += [("b", "c", "Directed", -1, 30), ("c", "a", "Directed", 1, 40)]
    graph = read_graph(
        write("e.csv", "source,target,type,weight,size", lines),
        nodes=write("n.csv", "id,age,class", [("a", 1, "p"), ("b", 2, "q"), ("c", 4, "p")]),
        **{"edge_label": "size", "task": "regression", "drop_missing": True, "negative": "drop"},
    )
    assert graph.edge_label_index.T.tolist() == [[0, 1], [2, 0], [1, 0]]
    assert graph.edge_label.tolist() == [20, 40, 20] and graph.class_names == ["p", "q"]


@pytest.mark.parametrize(
    ("column", "message"), [("truth", "no column 'truth'"), ("target", "read as the edges' nodes")]
)
def test_a_wrong_column_of_edge_labels_is_named(column, message):
    with pytest.raises(ValueError, match=message):
        read_graph(write("e.csv", "source,target", RING), edge_label=column)


@pytest.mark.parametrize(
    "text",
    [
        "n3,n1\nn3,n1\nn0,n7\n",
        "n3 n1\nn3 n1\nn0 n7 0.5\n",
        "My pairs\n\nTo;note;From\nn1;x;n3\nn1;y;n3\nn7;;n0\n",
        "# asked for\ncited\tciting\nn1\tn3\nn1\tn3\nn7\tn0\n",
        ",node_1,node_2\n0,n3,n1\n1,n3,n1\n2,n0,n7\n",
    ],
)
def test_a_file_of_pairs_keeps_its_order_its_directions_and_its_repeats(text):
    Path("pairs.txt").write_text(text)
    file = write("e.csv", "citing,cited", RING)
    data = LinkDataModule(file, reader={"header": True}, pairs="pairs.txt")
    assert asked(data) == [("n3", "n1"), ("n3", "n1"), ("n0", "n7")]


@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        (
            "source,target\nn1,n2\nn1,Zed\nYan,n2\n",
            "line 3: the graph has no node 'Zed', and 1 more",
        ),
        ("Yan,Zed\nn1,n2\n", "line 1: the graph has no node 'Yan'.* If this row is a header"),
        ("n1,n2\nn1,\n", "line 2: the row does not name two nodes"),
        ("n1\nn1,n2\nn1,n3\n", "line 1: the row does not name two nodes"),
        ("source,target\n", "no pairs"),
        ("n1\nn2\n", "a pair needs two"),
        ([("n1", "n2"), ("n1", 7)], "line 2: the graph has no node '7'"),
        (["n1", "n2"], r"the shape \[2\]"),
    ],
)
def test_a_wrong_pair_is_named(pairs, message):
    if isinstance(pairs, str):
        Path("pairs.csv").write_text(pairs)
        pairs = "pairs.csv"
    with pytest.raises(ValueError, match=message):
        asked(LinkDataModule(write("e.csv", "source,target", RING), pairs=pairs))


def test_a_pair_that_starts_with_a_hashtag_is_no_comment():
    file = write("e.csv", "source,target", [*RING, ("n0", "#physics")])
    Path("pairs.txt").write_text("n1 n2\n#physics n3\n")
    assert asked(LinkDataModule(file, pairs="pairs.txt")) == [("n1", "n2"), ("#physics", "n3")]
