import json
import pickle
import zipfile
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from qgnn.cli._parser.methods import FORMATS
from qgnn.data import read_graph, read_labelled_points
from qgnn.data._read.recognise import NAMES
from tests.data.test_read_graph import both_ways, edge_weights, read
from tests.data.test_read_limits import workbook
from tests.helpers import seeds


def lines(*rows):
    return "".join(" ".join(map(str, row)) + "\n" for row in rows)


def sized(graph, start=(), each=()):
    return lines((*start, len(graph), graph.size()), *((*each, *ends) for ends in graph.edges))


def to_workbook(graph, path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"read me": ["made up"]}).to_excel(book, sheet_name="About")
        nx.to_pandas_edgelist(graph).to_excel(book, sheet_name="Edges", index=False)


TEXTS = {
    "json": lambda g: json.dumps(nx.node_link_data(g, edges="links")),
    "edges.json": lambda g: json.dumps(nx.node_link_data(g, edges="edges"), indent=2),
    "cyjs": lambda g: json.dumps(nx.cytoscape_data(g)),
    "adjacency.json": lambda g: json.dumps(nx.adjacency_data(g)),
    "lists.json": lambda g: json.dumps(nx.to_dict_of_lists(g)),
    "adjlist": lambda g: "\n".join(nx.generate_adjlist(g)),
    "sif": lambda g: lines(*((node, "pp", *g[node]) for node in g)),
    "col": lambda g: "c made up\n" + sized(g, ("p", "edge"), "e"),
    "gset": sized,
    "graph": lambda g: lines((len(g), g.size()), *(g[node] for node in g)),
}
WRITERS = {
    **{k: lambda g, path, text=text: Path(path).write_text(text(g)) for k, text in TEXTS.items()},
    "xlsx": to_workbook,
    "g6": nx.write_graph6,
    "s6": nx.write_sparse6,
    "mat": lambda g, path: scipy.io.savemat(path, {"Problem": {"A": nx.adjacency_matrix(g)}}),
}


@pytest.mark.parametrize("kind", WRITERS)
@settings(max_examples=8)
@given(st.integers(6, 12), seeds)
def test_each_format_gives_its_graph(kind, size, seed):
    graph = nx.compose(nx.wheel_graph(size), nx.gnp_random_graph(size, 0.3, seed))
    first = int(kind not in ("g6", "s6", "mat"))
    graph = nx.convert_node_labels_to_integers(graph, first)
    WRITERS[kind](graph, f"saved.{kind}")
    # Most are known by their content alone.
    name = f"saved.{kind}" if kind in ("sif", "adjlist") else Path(f"saved.{kind}").rename("saved")
    found = read_graph(name)
    assert edge_weights(found) == both_ways({(str(a), str(b)): 1 for a, b in graph.edges})
    assert found.num_nodes == size and f"read as {found.read_as}" in found.summary


def test_the_command_offers_every_format():
    assert sorted(FORMATS) == sorted(NAMES)


PATH = both_ways({("a", "b"): 1, ("b", "c"): 1, ("c", "d"): 1})


@pytest.mark.parametrize(
    ("content", "expected", "says"),
    [
        ("a\tlikes\tb\nb\tknows\tc\nc\tlikes\td\n", PATH, "columns 1 and 3"),
        ("Kind,Gene A,Gene B,Score\nx,a,b,.5\ny,b,c,.1\nx,c,d,.2\n", PATH, "Kind, Score left"),
        ("#Row ID\tPart A\tPart B\tLab\n1\ta\tb\tx y\n2\tb\tc\tx\n3\tc\td\tx\n", PATH, "Part A"),
        ("trip,from_stop,to_stop\n1,a,b\n2,b,c\n3,c,d\n", PATH, "from_stop and to_stop"),
        ("who,whom,score1,score2\na,b,1,2\nb,c,3,4\nc,d,5,6\n", PATH, "who and whom"),
        ("b c as was said\na b\nc d\n", PATH, "columns 1 and 2"),
        ("My net\n# note\nsource,target\na,b\nb,c\nsource,target\nc,d\n", PATH, "line(s) 1, 6"),
        ("a\tto\tb\nb\tis by\tc\nc\tto\td\n", PATH, "columns 1 and 3"),
        ("u,v\na,NA\n", both_ways({("a", "NA"): 1}), "'NA' is taken for a name"),
        ('"from" "to"\n"1" "a" "b"\n"2" "b" "c"\n"3" "c" "d"\n', PATH, "column(s) 1 left out"),
        ("Taxon A,Taxon B,Gene A,Gene B\n9,9,a,b\n9,9,b,c\n7,7,c,d\n", PATH, "Gene A and Gene B"),
        ("Taxon A,Taxon B,Gene A,Gene B\n9,7,a,b\n9,7,b,c\n9,7,c,d\n", PATH, "Gene A and Gene B"),
        ('{"a": ["b"]}', both_ways({("a", "b"): 1}), "1 node(s) named only by links"),
        ("a: b\nb: a c\nc: b d\nd: c\n", PATH, "adjacency list"),
        ("DIRECTED\tcites\nNO_FEATURES\n7\tpaper:a\t|\tpaper:b\n", {("a", "b"): 1}, "LINQS"),
        ("p sp 3 2\na 1 2 7\na 2 3 9\n", {("1", "2"): 7, ("2", "3"): 9}, "DIMACS"),
        ("4 1\n1 2 -1\n", both_ways({("1", "2"): -1}), "4 nodes"),
        ("3 1 1\n2 5\n1 5\n\n", both_ways({("1", "2"): 5}), "3 nodes"),
        (
            "*Vertices 3 1\n*Matrix\n0 2\n*Partition p\n1\n",
            both_ways({("1", "3"): 2}),
            "*Partition",
        ),
        (
            '{"nodes": [{"name": "a"}, {"name": "b"}], "links": [{"source": 1, "target": 0, '
            '"value": 2, "year": 1}]}',
            both_ways({("a", "b"): 2}),
            "edge attribute(s) year left out",
        ),
        (
            "graph [ node [ id 1 z -Inf ] node [ id 2 z NaN ] edge [ source 1 target 2 ] ]",
            both_ways({("1", "2"): 1}),
            "node attribute(s) z left out",
        ),
    ],
)
def test_what_was_taken_and_left_out_is_said(content, expected, says):
    graph = read(content, "graph.txt")
    assert edge_weights(graph) == expected and says in graph.summary


def zipped(member):
    with zipfile.ZipFile("zip_file", "w") as archive:
        archive.writestr(member, "1 2")
    return Path("zip_file").read_bytes()


BIRDS = "".join(
    f"{'ab'[n % 2]},{'xyz'[n % 3]},{30 + n / 7:.2f},{3000 + 9 * n}\n" for n in range(30)
)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 1\n", "Git LFS"),
        ("// made up\nstrict graph G {\n a -- b\n}\n", "DOT"),
        ("dl n = 2\ndata:\n0 1\n1 0\n", "UCINET"),
        ("nodedef>name\na\nedgedef>node1,node2\na,b\n", "GDF"),
        ("<!DOCTYPE html>\n<html></html>", "web page"),
        (pickle.dumps([1]), "pickle"),
        (b"MATLAB 7.3 MAT-file\0", "-v7"),
        (b"MATLAB 5.0 MAT-file\0", "damaged"),
        (lambda: zipped("edges.csv"), "ZIP archive"),
        (lambda: zipped("model/data.pkl"), "PyTorch"),
        (lambda: zipped("xl/workbook.xml"), "damaged workbook"),
        ("é,b\n".encode() + b"b,\xe9\n", "line 2.*other parts"),
        ("what,source,target\nx,1,2\ny,2,3\nTotal,30,50\n", "line 4.*sums up"),
        ('{"rows": 3}', "no graph"),
        ('{"0": [[0, 1], [1, 2]], "1": [[0, 1]]}', "no graph"),
        ("graph [ ]\ngraph [ ]\n", "2 graphs"),
        ("graph_id,src,dst\n0,0,1\n1,0,1\n", "2 graphs, by its column graph_id"),
        ("5 eats 6\n6 sees 7\n7 eats 5\n", "source=1 and target=3"),
        ("5 eats 16\n6 eats 17\n7 eats 18\n", "source=1 and target=3"),
        ("9,9,a,b\n9,9,b,c\n9,9,c,d\n", "source and target"),
        ("source,target\n1,2,5\n2,3,7\n3,1,9\n", "more cells than the header"),
        ("% sym unweighted\n1 2\n2 3\nNaN 1\n", "line 4.*'NaN' is not a number"),
        ("% asym dynamic\n1 2 1 10\n1 2 -1 20\n", "weight=3.*weight=False"),
        ("p edge 3 3\ne 1 2\ne 2 3\n", "states 3 edges"),
        ("p edge 3 1\ne 1 4\n", "line 2: nodes run from 1 to 3"),
        ("5 3\n1 2\n2 3\n4 5\n", "format='gset'"),
        ("Bw\nBg\n", "2 graphs.*select=1"),
        ("a b c\nb c a\nc a b\nd a b\n", "format='adjlist'"),
        ("kind,site,length,mass\n" + BIRDS, "as points"),
        (BIRDS, "as points"),
        ("car,economy\n" + "".join(f"m{n},{n + 0.5}\n" for n in range(9)), "as points"),
        ("when,one,other\nt1,a,b\nt2,b,c\nt3,c,a\n", "which of the columns.*source and target"),
    ],
)
def test_other_files_are_refused_by_name(content, message):
    with pytest.raises(ValueError, match=message):
        read(content() if callable(content) else content, "graph.txt")


def test_two_kinds_of_node_are_not_taken_for_measurements():
    rows = "".join(f"u{n % 4},m{n % 5},{n % 3},{900 + n}\n" for n in range(15))
    assert read("user,film,stars,time\n" + rows).num_nodes == 9


def test_no_message_echoes_a_long_cell():
    for content in ("source,target,weight\na,b,{}\n", "*Vertices 2\n*Edges\n1 {}\n"):
        with pytest.raises(ValueError) as refusal:
            read(content.format("x" * 5000))
        assert len(str(refusal.value)) < 300


X, Y = np.arange(8.0).reshape(4, 2), np.array([1, 0, 0, 1])
RING = nx.to_scipy_sparse_array(nx.cycle_graph(4))
MASKS = np.eye(4, dtype=bool)


def in_parts(prefix, matrix):
    parts = ("data", "indices", "indptr", "shape")
    return {prefix + part: getattr(sp.csr_array(matrix), part) for part in parts}


@pytest.mark.parametrize(
    "arrays",
    [
        {**in_parts("adj_", RING), **in_parts("attr_", X), "labels": Y, "notes": np.array([{}])},
        {**in_parts("adj_matrix.", RING), "attr_matrix": X, "labels": np.eye(2)[Y], "notes": 1},
        {"edges": np.array(nx.cycle_graph(4).edges), "node_features": X, "y": Y, "notes": 1},
        {"Network": RING, "Attributes": sp.csc_array(X), "Label": Y + 1.0, "notes": "text"},
    ],
)
def test_arrays_give_features_and_classes(arrays):
    with Path("saved").open("wb") as file:
        scipy.io.savemat(file, arrays) if "Network" in arrays else np.savez(file, **arrays)
    graph = read_graph("saved")
    assert graph.num_edges == 8 and graph.x.tolist() == X.tolist() and graph.y.tolist() == [*Y]
    assert "2 features, 2 classes; array(s) notes left out" in graph.summary
    assert read_labelled_points("saved").y.tolist() == [*Y]


def test_published_splits_and_selected_arrays():
    square = RING.toarray()
    np.savez("saved", a1=square, a2=2 * square, train_masks=MASKS[:2], idx_test=[[3, 3], [2, 2]])
    with pytest.raises(ValueError, match="select='a1'"):
        read_graph("saved.npz")
    graph = read_graph("saved.npz", select="a2", split=1)
    assert graph.train_mask.tolist() == [*MASKS[1]] and graph.test_mask.tolist() == [*MASKS[2]]
    assert graph.edge_weight.unique() == 2 and "split 1 of 0 to 1" in graph.summary
    with pytest.raises(ValueError, match="2 split"):
        read_graph("saved.npz", select="a2", split=2)


@pytest.mark.parametrize(
    "table",
    [
        "a\t1\t0\t0\tred\nb\t0\t1\t1\tblue\nc\t0\t0\t1\tred\n",
        "node_id\tfeature\tlabel\na\t1,0,0\t1\nb\t0,1,1\t0\nc\t0,0,1\t1\n",
        "node_id\tfeature(feature_amount:2)\tlabel\na\t0\t1\nb\t1,2\t0\nc\t2\t1\n",
        'id,vector,class\na,"[1, 0, 0]",y\nb,"[0, 1, 1]",x\nc,"[0, 0, 1]",y\n',
        "NODE\tpaper\ncat=1,2:label\tnumeric:u:0.0\tnumeric:v:0.0\tnumeric:w:0.0\tstring:summary\n"
        "a\tlabel=2\tu=1\tsummary=u\nb\tlabel=1\tv=1\tw=1\tsummary=v,w\nc\tlabel=2\tw=1\n",
        "@relation r\n@attribute id string\n@attribute 'u 1' real\n@attribute v numeric\n"
        "@attribute w integer\n@attribute z {1,2}\n@data\n'a',1,0,0,2\n{0 b,2 1,3 1}\nc,0,0,1,2\n",
    ],
)
def test_node_tables_of_published_benchmarks(table):
    Path("nodes.txt").write_text(table)
    graph = read("a b\nb c\n", nodes="nodes.txt")
    assert graph.x.tolist() == [[1, 0, 0], [0, 1, 1], [0, 0, 1]] and graph.y.tolist() == [1, 0, 1]
    again = read_graph("graph.csv", nodes="nodes.txt", features=graph.feature_names[::-1])
    assert torch.equal(again.x, graph.x.flip(1))


def test_rows_with_missing_values_can_be_dropped():
    Path("nodes.csv").write_text("id,size\na,1\nb,NA\nc,3\nd,4\n")
    content = "source,target,weight\na,b,1\na,c,\nc,,1\nc,d,2\nd,e,1\n"
    with pytest.raises(ValueError, match="drop_missing=True"):
        read(content, nodes="nodes.csv")
    graph = read(content, nodes="nodes.csv", drop_missing=True)
    assert edge_weights(graph) == both_ways({("c", "d"): 2}) and graph.x[:, 0].tolist() == [1, 3, 4]
    assert "line(s) 3, 4 left out" in graph.summary and "node line(s) 3 left" in graph.summary
    np.save("points.npy", [[1, 2], [np.nan, 1], [3, 4]])
    assert read_labelled_points("points.npy", drop_missing=True).node_names == ["0", "2"]


@pytest.mark.parametrize(
    ("negative", "weights"), [("keep", [2, -3]), ("absolute", [2, 3]), ("drop", [2])]
)
def test_negative_weights(negative, weights):
    graph = read("a b 2\nb c -3\n", negative=negative, directed=True)
    assert graph.edge_weight.tolist() == weights and graph.num_nodes == 3


def test_suspect_columns_are_pointed_out():
    values = np.random.default_rng(0).normal(size=(12, 3)) * [1, 1, 1e4]
    np.savetxt("points.csv", np.c_[np.arange(12), values, np.arange(12) % 2], delimiter=",")
    with pytest.warns(UserWarning) as caught:
        read_labelled_points("points.csv")
    remedies = "node_id=1", "label=5", "standardize=True"
    assert all(remedy in str(said.message) for remedy, said in zip(remedies, caught, strict=True))
    points = read_labelled_points("points.csv", node_id=1, label=5, standardize=True)
    np.testing.assert_allclose(points.x, (values - values.mean(0)) / values.std(0))
    assert "column 1 looks" not in points.summary


@pytest.mark.parametrize(
    ("content", "expected", "size"),
    [
        ("bip unweighted\n% 2 2 3\n1 1\n2 1\n", both_ways({("L1", "R1"): 1, ("L2", "R1"): 1}), 5),
        (
            "bip weighted\n1\t2\t4\t9\n2\t1\t5\t8\n",
            both_ways({("L1", "R2"): 4, ("L2", "R1"): 5}),
            4,
        ),
        ("sym positive\n% 2 3 3\n1 2 1 10\n2 1 1 20\n", both_ways({("1", "2"): 2}), 3),
        ("sym unweighted\n3 2 1 10\n1 2 1 20\n", both_ways({("3", "2"): 1, ("1", "2"): 1}), 3),
        ("asym signed\n1 2 -1 10\n2 1 -1 20\n", {("1", "2"): -1, ("2", "1"): -1}, 2),
    ],
)
def test_konect(content, expected, size):
    graph = read("% " + content, "out.made_up")
    assert edge_weights(graph) == expected and graph.num_nodes == size
    assert graph.directed == content.startswith("asym")


def test_a_konect_file_that_was_cut_short():
    with pytest.warns(UserWarning, match="3 edges are stated and 2 listed"):
        read("% sym unweighted\n% 3 3 3\n1 2\n2 3\n")


@pytest.mark.parametrize("separator", "\t ")
def test_a_header_in_a_comment_counts_if_its_columns_are_named(separator):
    content = "# made up\n#row who whom\n1 a b\n2 b c\n3 c d\n".replace(" ", separator)
    Path("nodes.txt").write_text("#id kind\na 1\nb 2\nc 1\nd 2\n".replace(" ", separator))
    graph = read(content, source="who", target="whom", nodes="nodes.txt", label="kind")
    assert edge_weights(graph) == PATH and graph.y.tolist() == [0, 1, 0, 1]


@pytest.mark.parametrize(
    "content",
    [
        lambda: workbook([("é", "a"), ("e\u0301", "b")]),
        lambda: '[["é", "a"], ["e\\u0301", "b"]]',
        lambda: (
            '<graphml><graph><edge source="é" target="a"/><edge source="e&#769;" target="b"/>'
            "</graph></graphml>"
        ),
        lambda: (
            'graph [ node [ id 1 label "e&#769;" ] node [ id 2 label a ] node [ id 3 label b ]]'
        ),
    ],
)
def test_escaped_accents_are_composed(content):
    assert read(content()).node_names == ["é", "a", "b"]


def test_accents_are_composed_in_arrays_and_options():
    np.savez("saved", adjacency=1 - np.eye(2), node_names=["e\u0301", "a"])
    assert read_graph("saved.npz").node_names == ["é", "a"]
    Path("graph.csv").write_text("from,to,durée\na,b,2\n", "utf-8")
    assert read_graph("graph.csv", weight="dure\u0301e").edge_weight.tolist() == [2, 2]
