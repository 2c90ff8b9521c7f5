import csv
import gzip
import io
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

from qgnn import MemoryLimitError
from qgnn.data import read_graph

CLEAN = "source,target,weight\nAnn,Bé,1.5\nBé,007,2\n007,7,0.25\n"
EXPECTED = {("Ann", "Bé"): 1.5, ("Bé", "007"): 2, ("007", "7"): 0.25}


def read(content, name="graph.csv", **options):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return read_graph(name, **options)


def edge_weights(graph):
    weights = torch.ones(graph.num_edges) if graph.edge_weight is None else graph.edge_weight
    ends = (tuple(graph.node_names[i] for i in pair) for pair in graph.edge_index.T.tolist())
    return dict(zip(ends, weights.tolist(), strict=True))


def both_ways(edges):
    return edges | {(b, a): weight for (a, b), weight in edges.items()}


def as_networkx(graph):
    result = nx.DiGraph() if graph.directed else nx.Graph()
    result.add_nodes_from(graph.node_names)
    result.add_weighted_edges_from((*ends, weight) for ends, weight in edge_weights(graph).items())
    return result


def write_table(graph, path, delimiter=","):
    with (gzip.open if path.endswith("gz") else open)(
        path, "wt", newline="", encoding="utf-8"
    ) as file:
        rows = [("source", "target", "weight"), *graph.edges(data="weight")]
        csv.writer(file, delimiter=delimiter).writerows(rows)


WRITERS = {
    "csv": write_table,
    "tsv.gz": lambda graph, path: write_table(graph, path, "\t"),
    "matrix.csv": lambda graph, path: nx.to_pandas_adjacency(graph).to_csv(path),
    "gml": nx.write_gml,
    "graphml": nx.write_graphml,
    "gexf": nx.write_gexf,
    "net": nx.write_pajek,
    "mtx": lambda graph, path: scipy.io.mmwrite(path, nx.to_scipy_sparse_array(graph)),
    "npz": lambda graph, path: sp.save_npz(path, nx.to_scipy_sparse_array(graph)),
}


def assert_round_trip(graph, kind):
    WRITERS[kind](graph, f"saved.{kind}")
    # An edge list does not say whether it is directed.
    options = {"directed": True} if graph.is_directed() and kind in ("csv", "tsv.gz") else {}
    found = read_graph(f"saved.{kind}", **options)
    if kind in ("mtx", "npz"):
        found.node_names = list(graph)
    edges = {(a, b): weight for a, b, weight in graph.edges(data="weight")}
    assert edge_weights(found) == (edges if graph.is_directed() else both_ways(edges))
    assert kind in ("csv", "tsv.gz") or found.node_names == list(graph)


@pytest.mark.parametrize(
    ("name", "summary"),
    [
        ("polbooks.gml", "105 nodes, 441 edges, undirected, unweighted, 3 classes"),
        ("dolphins.gml", "62 nodes, 159 edges, undirected"),
        ("email-Eu-core.txt.gz", "1,005 nodes, 25,571 edges (642 self-loops), directed"),
        ("chesapeake.mtx", "39 nodes, 170 edges, undirected"),
        ("quakers-network.graphml", "96 nodes, 162 edges"),
        ("LesMiserables.gexf", "77 nodes, 254 edges, directed, weighted"),
    ],
)
def test_public_files_and_their_saved_forms(name, summary, real_data):
    graph = read_graph(real_data(f"graphs/{name}"))
    assert graph.summary.startswith(summary)
    network = as_networkx(graph)
    for kind in WRITERS if graph.num_nodes < 1000 else ("csv", "tsv.gz", "mtx", "npz"):
        assert_round_trip(network, kind)


NAMES = [
    "007",
    "7",
    "7.0",
    "1e3",
    "NA",
    "nan",
    "True",
    "a b",
    "x,y",
    "é",
    "東京",
    "O'Hara",
    "a&b",
    "-1",
]


@pytest.mark.parametrize("kind", WRITERS)
@settings(max_examples=20)
@given(
    st.dictionaries(
        st.tuples(st.sampled_from(NAMES), st.sampled_from(NAMES)),
        st.sampled_from([0.5, 1.0, 3.0, -2.0, 1024.125, 2.0**-20]),
        min_size=2,
    ),
    st.booleans(),
)
def test_every_format_round_trips(kind, edges, directed):
    graph = nx.DiGraph() if directed else nx.Graph()
    graph.add_weighted_edges_from((*ends, weight) for ends, weight in edges.items())
    assert_round_trip(graph, kind)


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        *(CLEAN.replace("\n", ending) for ending in ("\r\n", "\r", "\n\n", "\n,,\n", ",\n")),
        *(CLEAN.replace(",", delimiter) for delimiter in ("\t", "   ", ", ", "|", ";")),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "# exported today\n% twice\n" + CLEAN,
        "My network\n\n" + CLEAN,
        "My network,,\n,,\n" + CLEAN,
        CLEAN.replace("source,target,weight", " SOURCE ,Target,Weight (kg)"),
        CLEAN.partition("\n")[2],
        CLEAN.rstrip(),
        gzip.compress(CLEAN.encode()),
        "year,weight,target,source\n2001,1.5,Bé,Ann\n2002,2,007,Bé\n2003,0.25,7,007\n",
        "Ann Bé {'weight': 1.5}\nBé 007 {'weight': 2}\n007 7 {'weight': 0.25}\n",
        pd.read_csv(io.StringIO(CLEAN), dtype=str).to_csv(),
    ],
)
def test_files_as_people_save_them(content):
    graph = read(content)
    assert edge_weights(graph) == both_ways(EXPECTED) and not graph.directed


def test_a_column_with_another_name_is_not_the_weight():
    graph = read("from,to,year\na,b,2001\nb,c,2002\n")
    assert graph.edge_weight is None and "year left out" in graph.summary
    assert edge_weights(read_graph("graph.csv", weight="Year"))["b", "c"] == 2002


def test_direction_repeats_and_loops_follow_the_rules():
    assert not read("1 2\n2 1\n2 3\n3 2\n").directed
    assert edge_weights(read("1 2\n2 1\n20 3\n")) == {("1", "2"): 1, ("2", "1"): 1, ("20", "3"): 1}
    assert edge_weights(read("1 2\n1 2\n2 2\n")) == both_ways({("1", "2"): 1, ("2", "2"): 1})
    assert edge_weights(read("a b 1\na b 2\n"))["b", "a"] == 3
    assert edge_weights(read("a b 1\na b 2\n", repeats="max"))["b", "a"] == 2
    assert read("# Directed graph: x.txt\n1 2\n2 3\n").directed


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [
        (
            "g.gml",
            'graph [ node [ id 1 label "é" ] node [ id 2 ] '
            "edge [ source 1 target 2 ] edge [ source 1 target 2 ] ]",
            both_ways({("é", "2"): 1}),
        ),
        (
            "g.net",
            '*Vertices 2\n1 "a b"\n2 c\n*Arcs\n*Edges\n1 2 3\n',
            both_ways({("a b", "c"): 3}),
        ),
        (
            "g.net",
            "*vertices 3\n*edges\n1 2\n*arcslist\n3 1\n",
            {("1", "2"): 1, ("2", "1"): 1, ("3", "1"): 1},
        ),
        (
            "g.graphml",
            '\n<graphml><graph><edge source="R&D" target="b"/></graph></graphml>',
            both_ways({("R&D", "b"): 1}),
        ),
        (
            "g.mtx",
            "%MatrixMarket Matrix Coordinate Real Symmetric\n\n2 2 1\n2 1 0,5",
            both_ways({("1", "2"): 0.5}),
        ),
        ("g.csv", ",b,a\na,2,\nb,,\n", both_ways({("a", "b"): 2})),
    ],
)
def test_files_that_the_usual_readers_reject(name, content, expected):
    assert edge_weights(read(content, name)) == expected


@pytest.mark.parametrize(
    ("content", "message", "option"),
    [
        ("a b 1 2001\nb c 2 2002\n", "line 1.*weight=3", {"weight": 3}),
        ("from\tto\tweight\na\tb\t1,250\n", "line 2.*decimal=", {"decimal": ","}),
        ("a,b,,1,2001\nb,c,,2,2002\n", r"line 1.*\[4, 5\].*weight=4", {"weight": 4}),
        ("0 1\n1 0\n", "line 1.*format=", {"format": "edges"}),
        ("1,,2\n2,,5\n", "line 1.*column 2 is empty.*target=3", {"target": 3}),
        ("a\t\t1\nb\t\t0.5\n", "line 1.*column 2 is empty.*target=3", {"target": 3}),
        (",a,b\n", "line 1.*only row.*header=False", {"header": False}),
        ("a,b,c,d\n", "line 1.*only row.*header=False", {"header": False}),
        ("who,whom\na,b\nb,c\nc,a\na,d\nd,b\n", "line 1.*header=", {"header": True}),
        ("from,to\nИван,Пётр\n".encode("cp1251"), "line 2.*encoding=", {"encoding": "cp1251"}),
    ],
)
def test_ambiguity_names_the_line_and_the_option(content, message, option):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert read(content, **option).num_edges


@pytest.mark.parametrize("content", ["1\t\t2\n2\t\t3\n", "1,,2,,1\n2,,3,,1\n", ",1,2\n,2,3\n"])
def test_empty_columns_that_are_only_padding(content):
    assert edge_weights(read(content)) == both_ways({("1", "2"): 1, ("2", "3"): 1})


def test_a_column_number_counts_empty_columns():
    content = "a,b,,5,7,x\nb,c,,6,8,y\n"
    graph = read(content, weight=4)
    assert edge_weights(graph) == both_ways({("a", "b"): 5, ("b", "c"): 6})
    assert "column(s) 5, 6 left out" in graph.summary
    with pytest.raises(ValueError, match="nothing in column 3"):
        read(content, weight=3)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("source,target\n", "no nodes"),
        (CLEAN + "a,b,heavy\n", "line 5.*'heavy'"),
        (CLEAN + "a,b,nan\n", "line 5.*finite"),
        (CLEAN + "a,,1\n", "line 5.*two nodes"),
        (CLEAN + "a,b,1,5\n", "line 5.*more cells"),
        (CLEAN + "a,b,1e300\n", "float64"),
        (gzip.compress(CLEAN.encode())[:-12], "cut short"),
        ('<?xml version="1.0"?><!DOCTYPE g [<!ENTITY e "x">]><graphml>&e;</graphml>', "entities"),
        ("*Vertices 99999999999\n", "GB"),
    ],
)
def test_broken_files_name_the_cause(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_the_size_limit_applies_after_decompression(monkeypatch):
    np.savez_compressed("zeros.npz", adjacency=np.zeros((1500, 1500)))
    monkeypatch.setenv("QGNN_MEMORY_LIMIT_GB", "0.01")
    with pytest.raises(MemoryLimitError):
        read(gzip.compress(b"1 2\n" * 10**6))
    with pytest.raises(MemoryLimitError):
        read_graph("zeros.npz")


def test_pickled_arrays_are_refused():
    np.savez("objects.npz", adjacency=np.array([[{}]]))
    with pytest.raises(ValueError, match="pickle"):
        read_graph("objects.npz")


def test_a_node_table_is_joined_by_id():
    Path("nodes.csv").write_text(
        "Age;ID;Class;split\n4,5;7;b;test\n1;Ann;a;train\n3;007;;\n9;lone;a;val\n2;Bé;b;train\n",
        "utf-16",
    )
    graph = read(CLEAN, nodes="nodes.csv")
    assert graph.node_names == ["Ann", "Bé", "007", "7", "lone"]
    assert graph.x[:, 0].tolist() == [1, 2, 3, 4.5, 9] and graph.y.tolist() == [0, 1, -1, 1, 0]
    assert graph.train_mask.tolist() == [True, True, False, False, False]


def test_a_node_table_takes_the_split_words_of_a_collection():
    rows = "id,class,split\nAnn,a,Training\nBé,b,dev\n007,a,testing\n7,b,\n"
    Path("nodes.csv").write_text(rows, "utf-8")
    graph = read(CLEAN, nodes="nodes.csv")
    masks = graph.train_mask, graph.val_mask, graph.test_mask
    assert [mask.nonzero().flatten().tolist() for mask in masks] == [[0], [1], [2]]


@pytest.mark.parametrize(
    ("rows", "message"),
    [("Ann,1\nBé,2\n7,3\n", "no row.*'007'"), ("Ann,1\nAnn,2\n", "line 3.*already")],
)
def test_a_node_table_that_does_not_fit(rows, message):
    Path("nodes.csv").write_text("id,age\n" + rows, "utf-8")
    with pytest.raises(ValueError, match=message):
        read(CLEAN, nodes="nodes.csv")


def test_accents_are_one_name_however_they_are_stored():
    assert edge_weights(read(CLEAN.replace("Bé", "Be\u0301", 1))) == both_ways(EXPECTED)


def test_names_that_look_alike_stay_apart_and_are_pointed_out():
    graph = read("source,target\nAnn,Bo\nANN,Cy\n")
    assert graph.num_nodes == 4 and "'Ann' and 'ANN' look alike" in graph.summary


def test_a_matrix_with_mismatched_labels_names_them():
    frame = pd.DataFrame(1 - np.eye(4), index=list("abcd"), columns=list("abcD"))
    with pytest.raises(ValueError, match=r"line 1: the labels \['D', 'd'\]"):
        read(frame.to_csv())
