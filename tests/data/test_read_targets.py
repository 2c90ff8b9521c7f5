"""Every target is used as written or is reported, in node tables and in tables of molecules."""

import math
import warnings
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from qgnn.baselines import GCN
from qgnn.data import GraphDataModule, NodeDataModule, read_graph, read_graphs
from qgnn.data import read_labelled_points as read_points
from qgnn.training import GraphClassifier, GraphRegressor, NodeRegressor
from tests.graph_files import paths, quiet

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NAN = math.nan


def write(first, keys, columns):
    rows = zip([first, *keys], *([title, *cells] for title, cells in columns.items()), strict=True)
    Path("table.tsv").write_text("".join("\t".join(map(str, row)) + "\n" for row in rows), "utf-8")
    return "table.tsv"


def of_molecules(columns, target="value", **options):
    graphs = read_graphs(
        write("smiles", ["CCO"] * len(columns[target]), columns), target, **options
    )
    return graphs[0].clone().update({"y": torch.cat([graph.y for graph in graphs])})


def of_nodes(columns, target="value", **options):
    names = [f"n{n}" for n in range(len(columns[target]))]
    nx.write_edgelist(nx.path_graph(names), "edges.txt", data=False)
    table = write("id", names, columns)
    return read_graph("edges.txt", nodes=table, label=target, features=[], **options)


def of_points(columns, target="value", **options):
    table = write("x", np.arange(len(columns[target])) ** 0.5, columns)
    return read_points(table, label=target, features=["x"], **options)


@pytest.fixture(params=[of_molecules, of_nodes, of_points])
def read(request):
    return request.param


def assert_values(found, expected):
    assert "class_names" not in found
    assert_close(found.y.flatten().double(), torch.tensor(expected).double(), equal_nan=True)


SPELLINGS = "{}", "{} nM", "{}nM", ">{}", "{} ± 0.1", "~{}", "{}%", "ND", "inactive", ""


@given(
    st.lists(st.integers(1, 9999).map(lambda n: n + 0.25), min_size=4, max_size=20, unique=True),
    st.sampled_from(SPELLINGS[:7]),
    st.sampled_from(SPELLINGS[7:]),
    st.integers(0, 60),
    st.sampled_from([None, "regression"]),
)
def test_measurements_are_read_as_written_or_refused_by_line(read, values, form, gap, gaps, task):
    cells = [gap] * gaps + [form.format(value) for value in values] * 2
    if form == "{}" and not (gap and gaps):
        assert_values(read({"value": cells}, task=task), [NAN] * gaps + values * 2)
        return
    with pytest.raises(ValueError, match=f"line {2 if gap else gaps + 2}: "):
        read({"value": cells}, task=task)
    if form == "{}":
        assert_values(read({"value": cells}, task=task, missing=gap), [NAN] * gaps + values * 2)


def test_measurements_are_found_below_any_number_of_empty_cells(read):
    assert_values(read({"value": [""] * 2500 + [1.5, 2.5]}), [NAN] * 2500 + [1.5, 2.5])


@pytest.mark.parametrize(
    "classes",
    [
        ["1A", "1B", "2A", "2B", "3A", "Teachers"],
        ["10 mg", "20 mg", "placebo"],
        ["2.4 GHz", "5 GHz"],
        ["<=50K", ">50K"],
        ["18-25", "26-40", "41-65"],
        ["5-HT2A", "5-HT2C", "D2"],
        ["1.1.1.1", "2.7.11.1", "3.4.21.4"],
        ["3.1 Algebra", "3.2 Geometry", "4.1 Logic", "4.2 Sets"],
        ["Portland, OR", "Salem, OR", "Reno, NV"],
        ["sea lion", "lion", "sea otter"],
        ["(0.5, 1.0]", "(1.0, 1.5]", "(1.5, 2.0]"],
    ],
)
def test_classes_with_digits_or_commas_stay_classes(read, classes):
    found = read({"value": classes * 4})
    assert [found.class_names[n] for n in found.y] == classes * 4


def test_the_task_settles_a_doubt(read):
    doses = [f"{n}.5 mg" for n in range(5)] * 3
    with pytest.raises(ValueError, match="task='classification'"):
        read({"value": doses})
    assert read({"value": doses}, task="classification").class_names == doses[:5]
    assert read({"value": ["1.1", "1.10"] * 3}, task="classification").y.tolist() == [0, 1] * 3
    assert_values(read({"value": [1, 2, "yes"] * 4}, task="regression"), [1, 2, 1] * 4)
    with pytest.raises(ValueError, match="line 2: 'low'"):
        read({"value": ["low", "high"] * 4}, task="regression")


def test_declared_gaps_are_missing_in_any_case_and_spelling(read):
    found = read({"value": ["N.D.", 1.5, "-999.0", "NA", 2.5]}, missing=["n.d.", -999])
    assert_values(found, [NAN, 1.5, NAN, NAN, 2.5])
    assert read({"value": ["a", "n.d.", "b"]}, missing="n.d.").y.tolist() == [0, -1, 1]


def test_a_declared_gap_spares_names_and_serves_features_and_weights():
    Path("edges.csv").write_text("source,target,weight\nND,SD,1\nSD,MN,2\nMN,ND,ND\nMN,IA,1\n")
    Path("nodes.csv").write_text("id,size\nND,1.5\nSD,2.5\nMN,3.5\nIA,ND\n")
    graph = read_graph("edges.csv", nodes="nodes.csv", missing="ND", drop_missing=True)
    assert graph.node_names == ["ND", "SD", "MN"] and graph.edge_weight.tolist() == [1, 1, 2, 2]


def test_doubtful_classes_are_reported(read):
    with pytest.warns(UserWarning, match="missing=False"):
        assert read({"value": ["EU", "NA", "AS"]}).y.tolist() == [1, -1, 0]
    assert read({"value": ["EU", "NA", "AS"]}, missing=False).class_names == ["AS", "EU", "NA"]
    with pytest.warns(UserWarning, match=r"missing='n\.d\.'"):
        read({"value": [0, 1, "n.d."] * 4}, task="classification")
    with pytest.warns(UserWarning, match="20 classes for 20 rows"):
        read({"value": [f"{n}-{n + 1}" for n in range(20)]})


RELATIONS, AMOUNTS = ["'='", "'>'", "", "<=", "~"], [1.5, 30000, 2.5, 0.5, 3.5]


@pytest.mark.parametrize(
    "columns",
    [
        {"Standard Relation": RELATIONS, "value": AMOUNTS},
        {"value": AMOUNTS, "mass": [9.5] * 5, "value qualifier": RELATIONS},
        {"Ki op": ["<"] * 5, "Ki": [7.5] * 5, "sign": RELATIONS, "value": AMOUNTS},
        {"value": [1.5, ">30000", 2.5, "≤ 0.5", 3.5]},
    ],
)
def test_a_bound_is_no_exact_value(read, columns):
    with pytest.raises(ValueError, match=r"line 3: .*bounds='drop'"):
        read(columns)
    assert_values(read(columns, bounds="drop"), [1.5, NAN, 2.5, NAN, 3.5])
    assert_values(read(columns, bounds="keep"), AMOUNTS)


def test_other_columns_of_a_table_with_bounds(read):
    columns = {"Relation": RELATIONS, "Ki": AMOUNTS, "value": [8.5, "", 7.5, "", 6.5]}
    assert_values(read(columns), [8.5, NAN, 7.5, NAN, 6.5])
    with pytest.warns(UserWarning, match="Relation marks 2 row.s. as bounds, which may hold for"):
        assert_values(read(columns | {"value": AMOUNTS}), AMOUNTS)


def test_mixed_units_are_reported(read):
    columns = {"mass": [9.5, 8.5, 7.5], "value": [1.5, 2.5, ""], "Units": ["nM", "nM", "%"]}
    read(columns)
    with pytest.warns(UserWarning, match="Units has %, nM"):
        read(columns | {"value": [1.5, 2.5, 3.5]})
    read(columns, "mass")


@given(
    st.lists(st.sets(st.sampled_from(["art", "food", "sport"]), min_size=1), max_size=9),
    st.sampled_from([";", "|", ", ", "list"]),
)
def test_lists_of_labels_become_a_target_for_each_label(read, sets, separator):
    lists = [["art"], ["art", "food", "sport"], *map(sorted, sets)]
    cells = [str(each) if separator == "list" else separator.join(each) for each in lists]
    separator = separator.replace("list", ",").strip()
    with pytest.raises(ValueError, match=f"label_separator='[{separator}]'"):
        read({"value": cells})
    found = read({"value": [*cells, ""]}, label_separator=separator)
    assert found.target_names == ["art", "food", "sport"] and found.y[-1].isnan().all()
    assert found.y[:-1].tolist() == [[n in each for n in found.target_names] for each in lists]


@pytest.mark.parametrize(
    ("cells", "separator", "labels"),
    [
        (["sweet;fruity", "woody;green"], ";", ["fruity", "green", "sweet", "woody"]),
        (["a,b", "b,c", "a,c"], ",", ["a", "b", "c"]),
        (["['a', 'b']", "['c', 'd']"], ",", ["a", "b", "c", "d"]),
        (["('a', 'b')", "('a',)"], ",", ["a", "b"]),
        (["1;2", "2", "3", "1"], ";", ["1", "2", "3"]),
        (["1,2,3", "1", "2"], ",", ["1", "2", "3"]),
        (["[1, 2, 3]", "[1]"], ",", ["1", "2", "3"]),
        (["1", "2", "1,2"], ",", ["1", "2"]),
        (["1", "2", "1 2"], " ", ["1", "2"]),
        (["art", "food", "art/food"], "/", ["art", "food"]),
    ],
)
def test_lists_in_any_spelling_are_reported(read, cells, separator, labels):
    with pytest.raises((ValueError, UserWarning), match="label_separator"):
        read({"value": cells * 2})
    assert read({"value": cells * 2}, label_separator=separator).target_names == labels


def test_lists_are_not_taken_for_the_delimiter_and_new_labels_are_not_scored():
    Path("old.csv").write_text("smiles,odour\n" + "CC,a;b\nCO,b;c\nCN,a;c\n" * 3)
    Path("new.csv").write_text("smiles,odour\nCC,a\nCO,b;d\nCN,a;c\n")
    model, reader = GraphClassifier(GCN(33, 2, 3)), {"label_separator": ";"}
    quiet(limit_val_batches=0).fit(model, GraphDataModule("old.csv", reader=reader, folds=9))
    data = GraphDataModule("new.csv", reader=reader, split="test")
    with pytest.warns(UserWarning, match=r"does not know the label\(s\) d,"):
        quiet().test(model, data, verbose=False)
    assert [graph.y[0].tolist() for graph in data.graphs] == [[1, 0, 0], [0, 1, 0], [1, 0, 1]]


def test_a_few_values_among_many_words_are_still_measurements():
    for values in (["3", ">10"], ["1e-9", "2e-9"]):
        with pytest.raises(ValueError, match="line 2: 'inactive'"):
            of_molecules({"value": ["inactive"] * 20 + values * 3})


def test_numbers_with_a_blank_between_them_are_not_one_number(read):
    assert_values(read({"value": ["1 234.5", "12"]}), [1234.5, 12])
    with pytest.raises(ValueError, match="'1 2'"):
        read({"value": ["1", "1 2", "2"]}, task="regression")


def test_a_matrix_of_labels_gives_a_target_for_each_column():
    labels = np.array([[n % 2, n % 3 == 0, n < 3] for n in range(6)], float)
    arrays = {"network": nx.to_numpy_array(nx.cycle_graph(6)), "topics": sp.csc_array(labels)}
    scipy.io.savemat("graph.mat", arrays | {"group": np.array([0, 1, 0, 1, 0, -999])})
    assert read_graph("graph.mat", label="topics").y.tolist() == labels.tolist()
    assert read_graph("graph.mat", missing=-999).y.tolist() == [0, 1, 0, 1, 0, -1]
    assert NodeDataModule("graph.mat", target="topics").num_classes == 3


def test_the_conventions_of_arrays_are_followed_or_reported():
    edges = np.array([[0, 1], [1, 2], [2, 3]])
    np.savez("graph.npz", edges=edges, y=np.array([-1, 1, 1, -1]))
    graph = read_graph("graph.npz")
    assert graph.class_names == ["-1", "1"] and graph.y.tolist() == [0, 1, 1, 0]
    np.savez("graph.npz", edges=edges, y=np.array([-1.0, 1, 1, -1]))
    assert NodeDataModule("graph.npz").data.y.tolist() == [0, 1, 1, 0]
    scipy.io.savemat("graph.mat", {"edges": edges * 1.0, "train_idx": [0, 1], "test_idx": [2, 3]})
    assert read_graph("graph.mat").edge_index.equal(graph.edge_index)
    for arrays in ({"edges": edges + 1.0}, {"edges": edges, "train_idx": [1, 2], "test_idx": [3]}):
        scipy.io.savemat("graph.mat", arrays)
        with pytest.warns(UserWarning, match="subtract 1"):
            read_graph("graph.mat")


@given(st.lists(st.sampled_from(["FLOAT", "other", "7.5", ">1", "3"]), min_size=1, max_size=3))
def test_rows_that_are_left_out_shape_nothing(strays):
    for cells in (["a", "b"] * 3, [0, 1] * 3, [1.5, 2.5] * 3):
        columns = {"value": [*strays, *cells], "split": [*strays, *["train", "test"] * 3]}
        with pytest.warns(UserWarning, match="invalid row"):
            found = read_graphs(write("smiles", ["?"] * len(strays) + ["CC"] * 6, columns))
        clean = of_molecules({"value": cells})
        assert found[0].get("class_names") == clean.get("class_names") and found[1].split == "test"
        assert torch.cat([graph.y for graph in found]).equal(clean.y)


def test_rounding_that_hides_the_differences_is_reported():
    for read in (of_molecules, of_nodes):
        read({"value": [1e9 + 1e6 * n + 0.5 for n in range(9)]})
        with pytest.warns(UserWarning, match="target 1 lie around 1e.09"):
            read({"value": [1e9 + n + 0.5 for n in range(9)]})
    table = write("id", [f"n{n}" for n in range(9)], {"time": [1e9 + n * n for n in range(9)]})
    with pytest.warns(UserWarning, match="feature 1 lie around"):
        read_graph("edges.txt", nodes=table)
    data = GraphDataModule(paths(1e9 + torch.arange(9).double()[:, None] / 4), folds=3)
    with pytest.warns(UserWarning, match="target 1 lie around"):
        quiet().fit(GraphRegressor(GCN(2, 2, 1)), data)


def test_a_target_or_class_without_a_training_value_is_named():
    with pytest.warns(UserWarning, match="the target value has no value"):
        of_molecules({"value": ["", "NA"]})
    stages = ["train", "train", "val", "test"]
    columns = {"a": [1.5, 2.5, 1, 2], "b": ["", "", 1.5, 2.5], "c": [*"xyxz"], "split": stages}
    table = write("smiles", ["CC"] * 4, columns)
    with pytest.warns(UserWarning, match=r"no value of the target\(s\) b,"):
        quiet().fit(GraphRegressor(GCN(33, 2, 2)), GraphDataModule(table, target=["a", "b"]))
    with pytest.warns(UserWarning, match=r"no sample of the class\(es\) z,"):
        quiet().fit(GraphClassifier(GCN(33, 2, 3)), GraphDataModule(table, target="c"))


def test_a_trained_model_predicts_whatever_the_labels_but_does_not_score_on_them():
    values = [n + 0.5 for n in range(10)]
    of_nodes({"value": values})
    model = NodeRegressor(GCN(10, 2, 1))
    quiet().fit(model, NodeDataModule("edges.txt", nodes="table.tsv", target="value"))
    write("id", [f"n{n}" for n in range(10)], {"value": [">3", *values[1:]]})
    data = NodeDataModule("edges.txt", nodes="table.tsv", trained_on=model._record)
    with warnings.catch_warnings(action="ignore"):
        assert quiet().predict(model, data)[0].shape == (10, 1)
    with pytest.raises(ValueError, match="line 2: '>3'"):
        quiet().test(model, data)
