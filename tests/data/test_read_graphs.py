import gzip
import json
import math
import shutil
from pathlib import Path

import networkx as nx
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from rdkit import Chem
from torch.testing import assert_close
from torch_geometric.data import Batch, InMemoryDataset
from torch_geometric.io import read_tu_data
from torch_geometric.utils import from_smiles, sort_edge_index

from qgnn.data import GraphDataModule, load_graphs, read_graphs
from qgnn.data._collections.molecules import scaffold_of
from tests.graph_files import SMILES, write_molecules, write_tu


def read(text, *args, name="file.csv", **options):
    Path(name).write_text(text, "utf-8")
    return read_graphs(name, *args, **options)


def named(names, row):
    return {name for name, value in zip(names, row, strict=True) if value}


def test_atoms_and_bonds_get_their_features():
    (acetate,) = read("smiles\nCC(=O)[O-]\n")
    assert named(acetate.feature_names, acetate.x[3]) == {
        *("element=O", "neighbours=1", "hydrogens=0", "charge=-1", "hybridisation=SP2")
    }
    bonds = zip(acetate.edge_index.T.tolist(), acetate.edge_attr, strict=True)
    found = {tuple(ends): named(acetate.edge_feature_names, row) for ends, row in bonds}
    assert found[0, 1] == found[1, 0] == {"bond=SINGLE"} and len(found) == 6
    assert found[2, 1] == {"bond=DOUBLE", "conjugated"} and "y" not in acetate


def test_molecules_have_the_atoms_and_bonds_that_pyg_gives_them():
    for graph, smiles in zip(read_graphs(write_molecules()), SMILES, strict=True):
        theirs = from_smiles(smiles)
        assert graph.z.equal(theirs.x[:, 0]) and graph.edge_index.equal(theirs.edge_index)
        assert graph.x[:, -2:].long().equal(theirs.x[:, -2:]) and graph.smiles == smiles


@given(st.lists(st.sampled_from([*SMILES, "[Se]", "[Na+].[Cl-]"]), min_size=1, max_size=4))
def test_a_molecule_is_the_same_beside_any_others(others):
    alone, beside = (read("\n".join(["smiles", *rest, "CC=O"]))[-1] for rest in ([], others))
    assert all(alone[key].equal(beside[key]) for key in ("x", "edge_index", "edge_attr"))


def test_invalid_molecules_are_reported_by_line():
    text = "smiles,y\nCC,1.5\nC1CC,2\n,3\nCC O,4\nC(C)(C)(C)(C)C,5\nCé,6\nc1cccc1,7\nO,8\n"
    with pytest.warns(UserWarning) as caught:
        graphs = read(text)
    assert [(graph.row, float(graph.y)) for graph in graphs] == [(0, 1.5), (7, 8)]
    for part in ("SMILES in line(s) 3, 5, 7", "cell in line(s) 4", "valence in line(s) 6", "(s) 8"):
        assert part in str(caught[0].message)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.csv", "\ufeffName;Canonical SMILES;logS\r\nx;CCO;-0,5\r\ny;C#N;1,25\r\n"),
        (
            "a.csv",
            "Table S1. SMILES and solubility\n\nname\tsmiles\tlogS\nx\tCCO\t-.5\ny\tC#N\t1.25",
        ),
        ("a.csv", "mol,logS\nCCO,-0.5\nC#N,1.25\n"),
        ("a.csv", ",smiles,logS\n0,CCO,-0.5\n1,C#N,1.25\n"),
        ("a.txt", '"smiles" "logS"\n"1" "CCO" -0.5\n"2" "C#N" 1.25\n'),
        ("a.smi", "CCO -0.5\nC#N 1.25\n"),
    ],
)
def test_tables_in_other_layouts_give_the_same(name, text):
    graphs = read(text, name=name)
    assert [(graph.smiles, float(graph.y)) for graph in graphs] == [("CCO", -0.5), ("C#N", 1.25)]


def test_workbooks_sd_files_and_lists_of_names_give_the_same():
    frame = pd.DataFrame({"smiles": ["CCO", "c1ccccc1"], "logS": [-0.5, 1.25]})
    frame.to_excel("a.xlsx", index=False)
    frame.to_csv("a.csv.gz", index=False)
    with Chem.SDWriter("a.sdf") as writer:
        for smiles, value in frame.to_numpy():
            molecule = Chem.AddHs(Chem.MolFromSmiles(smiles))
            molecule.SetProp("logS", str(value))
            writer.write(molecule)
    expected = Batch.from_data_list(read_graphs("a.csv.gz"))
    for found in map(Batch.from_data_list, map(read_graphs, ("a.xlsx", "a.sdf"))):
        assert all(found[key].equal(expected[key]) for key in ("x", "edge_attr", "y"))
    assert len(read("CCO ethyl alcohol, dry\nC1CC1 cyclopropane\n", name="a.smi")) == 2


def test_targets_are_classes_labels_or_numbers():
    rows = [
        f"{n},C,{['low', 'high', ''][n % 3]},{10 * (n % 2)},{n * n},yes,{'NA' * (n < 1) or 0}"
        for n in range(9)
    ]
    text = "\n".join(["id,smiles,level,dose,melts (K),a,b", *rows])
    level, dose, melts = (read(text, target)[2] for target in ("Level", "dose", "melts"))
    assert (level.y.tolist(), level.class_names) == ([-1], ["high", "low"])
    assert (dose.y.tolist(), dose.class_names) == ([0], ["0", "10"])
    assert (melts.y.tolist(), melts.target_names) == ([[4.0]], ["melts (K)"])
    assert read(text, "dose", task="regression")[1].y.tolist() == [[10.0]]
    assert read(text, 5, task="classification")[3].y.tolist() == [3]
    for several in (["a", "b"], "a,b"):
        assert_close(read(text, several)[0].y, torch.tensor([[1, math.nan]]), equal_nan=True)
    # There is a choice, so no column is taken, and none becomes a feature.
    with pytest.warns(UserWarning, match="any of level, dose, melts"):
        unasked = read(text)[0]
    assert "y" not in unasked and unasked.x.equal(read("smiles\nC")[0].x)
    assert read("smiles,mass,note\nC,1.5,seen\nO,2,seen")[0].target_names == ["mass"]


def test_codes_are_whole_numbers_that_no_scaling_touches():
    data = GraphDataModule(write_molecules(), reader={"one_hot": False}, standardize_features=True)
    methanol = data.graphs[1]
    assert methanol.x.dtype == methanol.edge_attr.dtype == torch.long
    assert methanol.x[:, :3].tolist() == [[2, 1, 1], [0, 1, 3]]
    folder = write_tu("TOY", [4, 7], node_attributes=[0.5, 1, 2, 3])
    mixed = GraphDataModule(folder, reader={"one_hot": False}, standardize_features=True)
    assert mixed.graphs[1].x[:, 1].tolist() == [7, 7] and mixed.graphs[0].x[0, 0] < 0


def test_an_empty_line_in_a_single_column_keeps_its_place():
    with pytest.warns(UserWarning, match=r"empty cell in line\(s\) 3"):
        assert [graph.row for graph in read("smiles\nC\n\nO\n\n")] == [0, 2]


def test_a_row_that_is_taken_for_a_comment_is_reported():
    with pytest.warns(UserWarning, match="If it is a row"):
        assert len(read("name,smiles,y\na,C,1.5\n# 2,CC,\n")) == 1


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("a,b\n1,2\n2,3\n", {}, "no column of SMILES"),
        ("smiles_1,smiles_2\nC,O\n", {}, "Pass smiles='smiles_1'"),
        ("smiles,y\nC,1\n", {"target": "z"}, "no column 'z'. Set target to one of y"),
        ("smiles,y\nC,1.5\nO,>10\nN,2\n", {}, "line 3: '>10' stands in column 2"),
        ("smiles,y\nC,1.5\nO,inf\n", {}, "line 3: 'inf'"),
        ("smiles,y\nC,1.5\nO,1e60\n", {}, "Rescale"),
        ("smiles,y\nC,Active\nO,active.\nN,inert\n", {}, "Write it one way"),
        ("smiles,y\nC,1\nO,1,5\n", {}, "line 3: the row has more cells"),
        ("smiles,y,Y\nC,1,2\n", {"target": ["y", "y"]}, "twice"),
        ("smiles,split\nC,train\nO,tset\n", {}, "line 3: the split is 'tset'"),
        ("smiles,y\nC,1\n", {"delimiter": ";"}, "not separated by ';'"),
        ("smiles\nxyz\n", {}, "nothing valid"),
        ("smiles,y\n", {}, "no rows below"),
    ],
)
def test_bad_tables_are_refused(text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


@pytest.mark.parametrize("name", ["MUTAG", "PROTEINS"])
def test_tu_files_are_read_as_pyg_reads_them(name, real_data):
    theirs = InMemoryDataset()
    theirs._data, theirs.slices, _ = read_tu_data(str(real_data(name) / "raw"), name)
    expected, found = Batch.from_data_list(list(theirs)), Batch.from_data_list(load_graphs(name))
    assert all(found[key].equal(expected[key]) for key in expected.keys())  # noqa: SIM118
    assert ("edge_attr" in found) == (name == "MUTAG")


def test_a_tu_data_set_is_found_from_any_of_its_paths():
    raw = write_tu("TOY", [3, 5], [20, 10], graph_attributes=["0.5, 1", "1.5, 2"])
    archives = [shutil.make_archive("toy", kind, "tu") for kind in ("zip", "gztar")]
    for path in (raw, raw.parent, "tu", raw / "TOY_A.txt", *archives):
        first, second = read_graphs(path)
        assert (first.y.tolist(), first.class_names) == ([1], ["10", "20"])
        assert second.x.tolist() == second.edge_attr.tolist() == [[0, 0, 1]] * 2
    assert read_graphs(raw, one_hot=False)[1].x.tolist() == [[5]] * 2
    assert read_graphs(raw, ["attribute 1", "attribute 2"])[1].y.tolist() == [[1.5, 2]]
    write_tu("VALUES", [0, 0], [0.25, -3])
    with pytest.raises(ValueError, match="holds the data sets TOY, VALUES"):
        read_graphs("tu")
    assert read_graphs("tu", select="VALUES")[0].y.tolist() == [[0.25]]


@pytest.mark.parametrize(
    ("part", "message"),
    [
        ({"A": ["1, 3"]}, "joins two graphs"),
        ({"A": ["0, 1"]}, "from 1 to 4"),
        ({"A": ["1, x"]}, "line 1: 'x'"),
        ({"A": ["#REF!, 2", "2, 1"]}, "line 1: '#REF!'"),
        ({"A": []}, "has no edges"),
        ({"A": None}, "is missing"),
        ({"graph_indicator": [1, 2, 1, 2]}, "in order"),
        ({"graph_indicator": [1, 1, 2, 2 * 10**9]}, "past the limit"),
        ({"node_labels": [0, 0, 0]}, "3 rows, and there are 4 nodes"),
        ({"node_labels": [0, 0, 0, 0.5]}, "not a whole number"),
        ({"node_labels": [0, 0, 0, 10**12]}, "one_hot=False"),
        ({"graph_labels": [1]}, "1 rows, and there are 2 graphs"),
    ],
)
def test_damaged_tu_files_are_refused(part, message):
    with pytest.raises(ValueError, match=message):
        read_graphs(write_tu("TOY", [0, 0], [0, 1], **{"edge_labels": None} | part))


def test_ogb_files_give_both_directions_missing_labels_and_the_published_split():
    files = {
        "raw/num-node-list": "2\n3\n1\n",
        "raw/num-edge-list": "1\n2\n0\n",
        "raw/edge": "0,1\n2,1\n0,1\n",
        "raw/edge-feat": "0\n1\n2\n",
        "raw/node-feat": "0.5\n1\n2\n3\n4\n5\n",
        "raw/graph-label": "1,,0\n,,\n0,,1\n",
        "split/scaffold/train": "2\n",
        "split/scaffold/valid": "1\n",
        "split/scaffold/test": "0\n",
    }
    for name, text in files.items():
        Path("set", name).parent.mkdir(parents=True, exist_ok=True)
        Path("set", f"{name}.csv.gz").write_bytes(gzip.compress(text.encode()))
    for path in ("set", "set/raw", "set/raw/edge.csv.gz"):
        first, second, third = read_graphs(path)
        assert second.edge_index.tolist() == [[0, 1, 1, 2], [1, 0, 2, 1]]
        assert second.edge_attr.argmax(1).tolist() == [2, 2, 1, 1] and third.x.tolist() == [[5]]
        assert_close(first.y, torch.tensor([[1, math.nan, 0]]), equal_nan=True)
        assert second.y.isnan().all() and (first.split, third.split) == ("test", "train")
    Path("set/raw/edge.csv").write_text("0,2\n2,1\n0,1\n")
    with pytest.raises(ValueError, match="row 1 that its graph does not have"):
        read_graphs("set")


def test_files_of_several_graphs_keep_them_apart():
    graphs = [nx.path_graph(3), nx.cycle_graph(4)]
    for graph, value in zip(graphs, (0.5, 2.5), strict=True):
        graph.graph["energy"] = value
        nx.set_node_attributes(graph, {n: "CO"[n % 2] for n in graph}, "element")
        nx.set_edge_attributes(graph, {edge: 1.5 + sum(edge) for edge in graph.edges}, "length")
    Path("a.g6").write_bytes(b"".join(nx.to_graph6_bytes(g, header=False) for g in graphs))
    Path("a.json").write_text(json.dumps([nx.node_link_data(g, edges="links") for g in graphs]))
    Path("a.gml").write_text("\n".join(line for g in graphs for line in nx.generate_gml(g)))
    for path in ("a.g6", "a.json", "a.gml"):
        for found, graph in zip(read_graphs(path), graphs, strict=True):
            both_ways = sort_edge_index(torch.tensor([*graph.to_directed().edges]).T)
            assert found.edge_index.equal(both_ways)
            if path != "a.g6":
                assert found.edge_attr[:, 0].equal(1.5 + both_ways.sum(0))
                assert found.x.tolist()[:2] == [[1, 0], [0, 1]]
                assert float(found.y) == graph.graph["energy"]


@pytest.mark.parametrize("fold", [0, 3])
def test_a_scaffold_is_in_one_stage_only(fold):
    rows = [f"{tail}C1C{'C' * size}C1,{size}.5" for size in range(20) for tail in ("C", "O")]
    Path("rings.csv").write_text("\n".join(["smiles,y", *rows, *["CCO,0.1"] * 20]))
    data = GraphDataModule("rings.csv", split="scaffold", fold=fold)
    loaders = data.train_dataloader(), data.val_dataloader(), data.test_dataloader()
    stages = [[scaffold_of(s) for batch in loader for s in batch.smiles] for loader in loaders]
    assert [*map(len, stages)] == [48, 6, 6] and sum(len({*stage}) for stage in stages) == 21
    assert scaffold_of("OC[C@H]1CCN1") == scaffold_of("N1CCC1") != scaffold_of("C1CCC1")


def test_a_files_own_split_is_taken_and_rows_without_labels_are_left_out():
    Path("a.csv").write_text("smiles,y,split\nC,1.5,train\nO,,train\nN,2,valid\nF,3,test\nS,4,")
    data = GraphDataModule("a.csv")
    loaders = data.train_dataloader(), data.val_dataloader(), data.test_dataloader()
    assert [batch.smiles for loader in loaders for batch in loader] == [["C"], ["N"], ["F"]]
    (batch,) = GraphDataModule("a.csv", split="test").test_dataloader()
    assert batch.smiles == ["C", "N", "F", "S"]
    with pytest.raises(ValueError, match="4 labelled graphs, too few for 10 folds"):
        GraphDataModule("a.csv", split="random").train_dataloader()


@pytest.mark.filterwarnings("ignore:.*invalid row")
def test_a_real_table_needs_no_options(real_data):
    graphs = read_graphs(real_data("molecules/BBBP.csv"))
    frame = pd.read_csv(real_data("molecules/BBBP.csv"))
    assert 2039 <= len(graphs) <= len(frame) == 2050
    assert [int(graph.y) for graph in graphs] == frame.p_np[[g.row for g in graphs]].tolist()
