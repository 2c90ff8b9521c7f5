import gzip
import json
import shutil
from pathlib import Path

import networkx as nx
import pytest

from qgnn.data import read_graph
from qgnn.data._read.ends import LooksLikePointsError
from qgnn.data._read.recognise import read_listings, read_rows
from qgnn.data._read.source import Options, Source
from tests.data.test_read_graph import read


def path_graph(size):
    graph = nx.path_graph(size)
    graph.graph.update(name=f"p{size}", energy=size / 4)
    nx.set_edge_attributes(graph, {edge: f"b{edge[0]}" for edge in graph.edges}, "bond")
    return graph


def graphml(graph):
    edges = "".join(
        f'<edge source="{a}" target="{b}"><data key="bond">{bond}</data></edge>'
        for a, b, bond in graph.edges(data="bond")
    )
    return f'<graph id="{graph.name}"><data key="d0">{graph.graph["energy"]}</data>{edges}</graph>'


GRAPHS = [path_graph(2), path_graph(3)]
LINKED = [nx.node_link_data(graph, edges="links") for graph in GRAPHS]
FILES = {
    "graph6": "".join(nx.to_graph6_bytes(graph).decode() for graph in GRAPHS),
    "sparse6": "".join(nx.to_sparse6_bytes(graph).decode() for graph in GRAPHS),
    "gml": 'Creator "graph ["\n' + "\n".join("\n".join(nx.generate_gml(g)) for g in GRAPHS),
    "graphml": '<graphml><key id="d0" for="graph" attr.name="energy"/>'
    + "".join(map(graphml, GRAPHS))
    + "</graphml>",
    "list": json.dumps(LINKED),
    "lines": "".join(json.dumps(graph) + "\n" for graph in LINKED),
    "wrapped": json.dumps({"graphs": LINKED}),
    "named": json.dumps(dict(zip("ab", LINKED, strict=True))),
}


@pytest.mark.parametrize("kind", FILES)
def test_a_file_of_several_graphs(kind):
    with pytest.raises(ValueError, match=r"2 graphs.*select=1.*read_graphs"):
        read(FILES[kind], "saved")
    assert read_graph("saved", select=2).summary.startswith("3 nodes, 2 edges")
    first, second = read_listings(Source("saved", Options()))
    assert first.names == ["0", "1"] and second.edges.tolist() == [[0, 1], [1, 2]]
    if not kind.endswith("6"):
        assert second.about["energy"] == "0.75"
        assert second.edge_attributes["bond"] == {0: "b0", 1: "b1"}
        assert read_graph("saved", select="p2").num_nodes == 2


def test_other_formats_give_no_listings_and_can_still_be_read():
    Path("saved").write_text("a,b\n1,2\n")
    source = Source("saved", Options())
    assert read_listings(source) == [] and len(read_rows(source)[1]) == 2
    Path("saved").write_bytes(b"\x89HDF\xff\0")
    assert read_listings(Source("saved", Options())) == []


@pytest.mark.parametrize(
    "content",
    [
        "name,Canonical SMILES\nwater,O\nmethanol,CO\n",
        "Assay 7\nnumber;smiles;active\n1;CCl;0\n2;C#N;1\n",
        "mol,active\nCC(=O)O,1\nc1ccccc1,0\n",
        "water\n\n\n  1  0  0  0  0  0  0  0  0  0999 V2000\n 0.0 0.0 0.0 O\nM  END\n$$$$\n",
    ],
)
def test_molecules_are_not_read_as_edges(content):
    with pytest.raises(ValueError, match="read_graphs"):
        read(content)


def test_measured_molecules_can_be_clustered_as_points():
    with pytest.raises(LooksLikePointsError, match="read_graphs"):
        read("smiles,mass,charge\nCO,32.5,0.1\nCCO,46.5,0.2\n")


def test_networks_that_only_mention_smiles():
    assert read("drug,other,smiles\na,b,CO\nb,c,CCO\n", source=1, target=2).num_nodes == 3
    assert read("source,target,smiles\na,b,CO\nb,c,CCO\n").num_nodes == 3
    assert read("she smiles\nsmiles back\nshe waves\n").num_nodes == 4


@pytest.mark.parametrize(
    ("edges", "other", "one", "two"),
    [
        ("edge.csv", "num-node-list.csv", b"4\n", b"2\n2\n"),
        ("edge.csv.gz", "num-node-list.csv.gz", b"4\n", b"2\n2\n"),
        ("SET_A.txt", "SET_graph_indicator.txt", b"1\n1\n1\n1\n", b"1\n1\n2\n2\n"),
    ],
)
def test_the_files_of_a_collection(edges, other, one, two):
    pack = gzip.compress if edges.endswith("gz") else bytes
    Path("raw").mkdir()
    Path("raw", other).write_bytes(pack(one))
    assert read(pack(b"1,2\n3,4\n"), f"raw/{edges}").num_nodes == 4
    Path("raw", other).write_bytes(pack(two))
    archives = [shutil.make_archive("set", kind, "raw") for kind in ("zip", "gztar")]
    for path in (f"raw/{edges}", "raw", *archives):
        with pytest.raises(ValueError, match="read_graphs"):
            read_graph(path)
