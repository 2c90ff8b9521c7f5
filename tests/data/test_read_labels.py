import json
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

from qgnn.data import read_graph, read_labelled_points
from qgnn.data._read.targets import MissingLabelError
from tests.data.test_read_graph import read

NAN = float("nan")


def with_nodes(table, name="nodes.csv", size=4, **options):
    Path(name).write_text(table, "utf-8")
    ring = "".join(f"{node},{(node + 1) % size}\n" for node in range(size))
    return read("source,target\n" + ring, nodes=name, **options)


def with_attributes(options=None, **columns):
    nodes = [{"id": n, **{key: cells[n] for key, cells in columns.items()}} for n in range(4)]
    content = json.dumps({"nodes": nodes, "links": [{"source": 0, "target": 1}]})
    return read(content, "graph.json", **(options or {}))


@pytest.mark.parametrize(
    "graph",
    [
        lambda: with_nodes("id,size,target\n3,1,4\n0,1,0.5\n1,2,NA\n2,3,-2\n"),
        lambda: with_nodes("id;target\n0;0,5\n2;-2\n3;4\n"),
        lambda: with_attributes(target=[0.5, None, -2, 4]),
    ],
)
def test_numbers_that_are_not_whole_are_targets(graph):
    graph = graph()
    torch.testing.assert_close(graph.y, torch.tensor([0.5, NAN, -2, 4]), equal_nan=True)
    assert graph.target_names == ["target"] and "class_names" not in graph
    assert ", 1 target" in graph.summary


def test_whole_numbers_stay_classes():
    graph = with_nodes("id,Grade\n0,2.0\n1,10.0\n2,\n3,2.0\n", label="grade")
    assert graph.y.tolist() == [0, 1, -1, 0] and graph.target_names == ["Grade"]


def test_a_list_of_labels_gives_a_column_for_each():
    options = {"label": ["keen", "age"], "dtype": torch.float64}
    expected = torch.tensor([[1, 30], [0, NAN], [NAN, 7], [1, 8]], dtype=torch.float64)
    for graph in (
        with_nodes("id,age,keen\n0,30,yes\n1,,No\n2,7,?\n3,8,TRUE\n", **options),
        with_attributes(options, age=[30, None, 7, 8], keen=[True, False, None, True]),
    ):
        torch.testing.assert_close(graph.y, expected, equal_nan=True)
        assert graph.target_names == ["keen", "age"] and "x" not in graph


@pytest.mark.parametrize(("cell", "message"), [("1.5x", "line 4"), ("1e300", "float64")])
def test_a_typing_mistake_among_targets_is_refused(cell, message):
    with pytest.raises(ValueError, match=message):
        with_nodes(f"id,target\n0,0.5\n1,2.5\n2,{cell}\n3,1\n")


@pytest.mark.parametrize("key", ["y", "target"])
def test_arrays_give_targets(key):
    y = np.array([0.1, NAN, 2.0])
    np.savez("saved", adjacency=1 - np.eye(3), **{key: y})
    scipy.io.savemat("saved.mat", {"adjacency": 1 - np.eye(3), key: y})
    for graph in map(read_graph, ("saved.npz", "saved.mat")):
        np.testing.assert_array_equal(graph.y, y)
        assert graph.target_names == [key]


def test_points_can_have_targets_and_smiles_are_not_classes():
    Path("points.csv").write_text("a,b,label\n1,2,0.5\n3,1,1.5\n2,2,2\n4,3,3\n")
    points = read_labelled_points("points.csv")
    assert points.y.tolist() == [0.5, 1.5, 2, 3] and "2 coordinates, 1 target" in points.summary
    Path("points.csv").write_text("name,a,b,SMILES\np,1,2,CO\nq,3,1,CCO\nr,2,2,CO\n")
    assert "y" not in read_labelled_points("points.csv")


def test_an_absent_label_has_an_error_of_its_own():
    with pytest.raises(MissingLabelError, match=r"no column 'keen'.*label=False"):
        with_nodes("id,size\n0,1\n1,2\n2,3\n3,4\n", label=["size", "keen"])
    with pytest.raises(MissingLabelError, match=r"no node attribute 'keen'.*label=False"):
        with_attributes({"label": "keen"}, size=[1, 2, 3, 4])


def test_features_that_look_like_classes_are_offered():
    rows = "".join(f"{n},text {n},{n % 2 == 0},{n / 3},{n % 3}\n" for n in range(8))
    graph = with_nodes("id,remark,keen,size,rank\n" + rows, size=8)
    assert graph.unused_columns == ["keen", "rank", "remark"] and graph.num_node_features == 3


def test_a_class_in_the_last_of_many_columns():
    rows = "".join(f"{n * 5 % 12} {n % 2} {n // 6} {n % 3}\n" for n in range(12))
    assert "2 features, 3 classes" in with_nodes(rows, "papers.content", 12).summary
    with pytest.warns(UserWarning, match="label=4"):
        assert with_nodes(rows, size=12).unused_columns[0] == "4"


def test_a_node_table_with_the_row_names_of_r():
    rows = "".join(f'"{n + 1}" {n / 2} {3 - n}\n' for n in range(4))
    assert with_nodes('"size" "id"\n' + rows).x[:, 0].tolist() == [1.5, 1, 0.5, 0]


@pytest.mark.parametrize(
    ("table", "name", "message"),
    [
        ("id,key,value\n0,1,1\n0,2,1\n1,0,1\n1,2,1\n", "nodes.csv", "long layout"),
        ("0 1 4\n1 2\n2 3 4 5\n3 1\n", "nodes.txt", "several labels"),
        ('{"0": [1, 7], "1": [2]}', "nodes.json", "is JSON, and a row for each node"),
    ],
)
def test_other_layouts_of_node_tables_are_named(table, name, message):
    with pytest.raises(ValueError, match=message):
        with_nodes(table, name, drop_missing=True)


@pytest.mark.parametrize("other", ["Red", "red.", "\N{FULLWIDTH LATIN SMALL LETTER R}ed"])
def test_a_class_in_two_spellings_warns_and_stays_two_classes(other):
    Path("edges.csv").write_text("source,target\na,b\nb,c\n")
    Path("nodes.csv").write_text(f"id,size,class\na,1,red\nb,2,{other}\nc,3,blue\n", "utf-8")
    for reader in (
        partial(read_graph, "edges.csv", nodes="nodes.csv"),
        partial(read_labelled_points, "nodes.csv"),
    ):
        with pytest.warns(UserWarning, match="also written"):
            assert reader().class_names == sorted(["blue", "red", other])
