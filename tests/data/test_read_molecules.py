"""Every molecule of a file is read, whatever its format and its spelling, or is reported."""

import re
import shutil
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from rdkit import Chem
from rdkit.Chem import AllChem
from torch.testing import assert_close
from torch_geometric.data import Batch

from qgnn.data import GraphDataModule, read_graph, read_graphs
from qgnn.data._collections.molecules import scaffold_of
from tests.graph_files import SMILES, write_molecules

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
WATER = "3\n{}\nO 0 0 0.1\nH 0.96 0 0\nH -0.24 0.93 0\n"


def read(name, text, *args, **options):
    Path(name).write_text(text, "utf-8")
    return read_graphs(name, *args, **options)


def are_one_graph(first, second):
    def labelled(graph):
        found = nx.Graph()
        found.add_nodes_from((n, {"is": row}) for n, row in enumerate(graph.x.tolist()))
        bonds = zip(graph.edge_index.T.tolist(), graph.edge_attr.tolist(), strict=True)
        found.add_edges_from((*ends, {"is": row}) for ends, row in bonds)
        return found

    return nx.is_isomorphic(labelled(first), labelled(second), dict.__eq__, dict.__eq__)


def embedded(smiles):
    molecule = Chem.AddHs(Chem.MolFromSmiles(smiles))
    assert AllChem.EmbedMolecule(molecule, randomSeed=1) == 0
    return molecule


SPELLED = (
    *("CC/C(C)=N/[H]", "[H]/N=C1/CCCN1C", "C[C@H](N)c1c[nH]cn1", "Cn1cccc1/C=C/C1CC1"),
    *("C[N+]1(C)CCC(=O)C1", "Cl[Pt@SP1]1(Cl)NCCN1", "C[S@](=O)c1ccncc1", "[2H]C1CC1[13CH3]"),
)


@settings(max_examples=100)
@given(st.sampled_from(SPELLED), st.randoms(), *[st.booleans()] * 5)
def test_every_spelling_gives_one_graph_and_one_scaffold(
    smiles, random, has_stereo, has_hydrogens, is_mapped, is_kekule, in_brackets
):
    molecule = Chem.MolFromSmiles(smiles)
    if not has_stereo:
        Chem.RemoveStereochemistry(molecule)
    molecule = Chem.AddHs(molecule) if has_hydrogens else molecule
    count = molecule.GetNumAtoms()
    molecule = Chem.RenumberAtoms(molecule, random.sample(range(count), count))
    for atom in molecule.GetAtoms() if is_mapped else ():
        atom.SetAtomMapNum(random.randint(0, 9))
    other = Chem.MolToSmiles(
        molecule, canonical=False, kekuleSmiles=is_kekule, allHsExplicit=in_brackets
    )
    assert are_one_graph(*read_graphs([smiles, other]))
    assert scaffold_of(other) == scaffold_of(smiles) and ":" not in scaffold_of(other)


@given(
    st.lists(st.sampled_from(["\n", "", "\n\n"]), min_size=12, max_size=12),
    st.sampled_from(["fine", "cloudy\n\nmeasured twice", "", "> 10 days old"]),
    st.sampled_from(["", "title"]),
    st.sampled_from(["$$$$\n", "$$$$ \n", "$$$$\n\n"]),
    st.booleans(),
)
def test_an_sd_file_keeps_every_record_and_value(blanks, remark, title, end, is_closed):
    records = [
        f"{title}{Chem.MolToMolBlock(Chem.MolFromSmiles(smiles))}{blanks[3 * n]}"
        f"> <remark>\n{remark}\n{blanks[3 * n + 1]}>  <density>  ({n})\n{n}.25\n{blanks[3 * n + 2]}"
        for n, smiles in enumerate(SMILES[5:9])
    ]
    graphs = read("set.sdf", end.join(records) + end * is_closed, "density")
    assert [graph.y.item() for graph in graphs] == [0.25, 1.25, 2.25, 3.25]
    assert all(map(are_one_graph, graphs, read_graphs(SMILES[5:9])))


def test_what_an_sd_file_leaves_in_doubt_is_reported():
    block = Chem.MolToMolBlock(Chem.MolFromSmiles("CCO"))
    record, lines = f"{block}> <y>\n1.5\n\n", block.count("\n")
    with pytest.raises(ValueError, match=f"line {lines + 7}: a second molecule"):
        read("set.sdf", record * 2)
    with pytest.raises(ValueError, match=f"line {lines + 1}: the text belongs to no field"):
        read("set.sdf", f"{block}1.5\n")
    with pytest.raises(ValueError, match=r"line 1: '1\.5\\n2\.5'"):
        read("set.sdf", f"{record}> <y>\n2.5\n\n$$$$\n{record}$$$$\n{record}")
    with pytest.warns(UserWarning, match=f"no valid molecule in line.s. {lines + 5}"):
        assert len(read("set.sdf", f"{record}$$$$\n{block[:150]}")) == 1
    with pytest.warns(UserWarning, match="last value may be cut short"):
        read("set.sdf", f"{record}$$$$\n{record[:-3]}")
    with pytest.warns(UserWarning, match="1 row.s. lack y, but have Y"):
        read("set.sdf", f"{record}$$$$\n{record.replace('<y>', '<Y>')}", "y")


@pytest.mark.parametrize("suffix", ["sdf", "xyz"])
def test_coordinates_are_kept_and_the_graph_is_that_of_the_smiles(suffix):
    names = [
        "CC(=O)Nc1ccccc1",
        "OCC#N",
        "C[N+](=O)[O-]",
        "O",
        "CS(C)=O",
        "CP(=O)(O)O",
        "CS(N)(=O)=O",
    ]
    molecules = [embedded(name) for name in names]
    if suffix == "sdf":
        text = "$$$$\n".join(map(Chem.MolToMolBlock, molecules))
    else:
        text = "".join(map(Chem.MolToXYZBlock, molecules))
    graphs = read(f"set.{suffix}", text)
    assert all(map(are_one_graph, graphs, read_graphs(names)))
    for graph, molecule in zip(graphs, molecules, strict=True):
        expected = Chem.RemoveHs(molecule).GetConformer().GetPositions()
        assert_close(graph.pos, torch.tensor(expected).float(), atol=1e-4, rtol=0)
    assert Batch.from_data_list(graphs).pos.shape == (33, 3) and graphs[1].smiles == "N#CCO"
    with pytest.raises(ValueError, match="read_graphs"):
        read_graph(f"set.{suffix}")


def test_an_sd_file_without_coordinates_has_no_pos():
    block = Chem.MolToMolBlock(Chem.MolFromSmiles("CCO"))
    assert "pos" not in read("flat.mol", re.sub(r"[ -]\d\.\d{4}", " 0.0000", block))[0]


@pytest.mark.parametrize(
    ("comment", "target"),
    [
        ("{}", None),
        ("energy={}", None),
        (" energy: {} gnorm: 0.000412 xtb: 6.6.1 (8d0f1dd)", "energy"),
        ("Coordinates from ORCA-job water E {}", "E"),
        ("water, E = {}, charge=0", "E"),
        ('Properties=species:S:1:pos:R:3 name="a b" energy={} pbc="F F F"', None),
        ("gdb 3\t799.5\t{}\t", "comment 3"),
    ],
)
def test_the_comment_of_an_xyz_file_holds_its_targets(comment, target):
    frames = [WATER.format(comment.format(value)) for value in (-1.5, -2.5)]
    assert [graph.y.item() for graph in read("set.xyz", "\n".join(frames), target)] == [-1.5, -2.5]
    Path("folder").mkdir()
    for name, frame in zip("ab", frames, strict=True):
        Path("folder", f"{name}.xyz").write_text(frame)
    for source in ("folder", shutil.make_archive("archive", "zip", "folder")):
        assert [graph.y.item() for graph in read_graphs(source, target)] == [-1.5, -2.5]


def test_what_an_xyz_file_leaves_in_doubt_is_reported():
    water, hydroxide = WATER.format(""), "2\n{}\n8 0 0 0\n1 9.7*^-1 0 0\n"
    with pytest.warns(UserWarning, match=r"charge=N in its comment\) in line\(s\) 6"):
        assert len(read("set.xyz", water + hydroxide.format(""))) == 1
    assert read("set.xyz", hydroxide.format("charge=-1"))[0].smiles == "[OH-]"
    assert read("set.xyz", "1\n\nC1 0 0 0\n")[0].smiles == "[C]"
    with pytest.warns(UserWarning, match="2 line.s. after the atoms are left out: set.xyz:6"):
        assert len(read("set.xyz", f"{water}1671.4 3803.6 3907.7\nO O\n{water}")) == 2
    for text, message in {
        "4" + water[1:] + water: "line 6: XYZ needs an element",
        "2" + water[1:]: "line 5: there are more atoms",
        water.replace("0.96", "nan"): "line 4",
        WATER.format('Lattice="3 0 0 0 3 0 0 0 3"'): "periodic",
        WATER.format("Properties=species:S:1:forces:R:3:pos:R:3"): "species and pos first",
    }.items():
        with pytest.raises(ValueError, match=message):
            read("set.xyz", text)


def test_a_list_and_a_data_frame_give_the_graphs_of_the_file():
    expected = read_graphs(write_molecules(size=lambda s: len(s) + 0.125 if "N" in s else ""))
    frame = pd.read_csv("molecules.csv")
    frames = frame, frame.set_index("smiles"), frame.astype({"size": "Float32"}), frame[::-1][::-1]
    for source in (SMILES, iter(SMILES), np.array(SMILES), frame.smiles, *frames):
        for graph, other in zip(read_graphs(source), expected, strict=True):
            assert graph.x.equal(other.x) and graph.edge_index.equal(other.edge_index)
            if isinstance(source, pd.DataFrame):
                assert_close(graph.y, other.y, equal_nan=True)
    assert read_graphs(frame, decimal=",")[2].y == expected[2].y
    assert GraphDataModule(frame, target="size", folds=3).num_targets == 1
    assert len(GraphDataModule(SMILES).predict_dataloader().dataset) == len(SMILES)


def test_what_is_wrong_with_a_list_is_reported():
    with pytest.warns(UserWarning, match=r"empty cell in line\(s\) 2; text .* in line\(s\) 3"):
        assert [graph.row for graph in read_graphs(["C", None, "water", "O"])] == [0, 3]
    with pytest.raises(TypeError, match="not from int"):
        read_graphs([1, 2])
    with pytest.raises(ValueError, match="list is empty"):
        read_graphs([])
    with pytest.raises(FileNotFoundError, match="in a list"):
        read_graphs("CCO")


def test_registry_numbers_in_a_smi_file_are_names():
    text = "CCCO 48120377\nCC#N 90233415\nCSC 1730029\n"
    with pytest.warns(UserWarning, match="pass target=2"):
        assert "y" not in read("library.smi", text)[0]
    assert read_graphs("library.smi", 2)[2].y == 1730029
    assert read("radical.smi", "C[CH2] |^1:1| 1.5\nCC 2.5\n")[0].y == 1.5
    assert read("values.smi", "CCCO 1.5\nCC#N 2.5\n")[1].y == 2.5


def test_rows_that_a_table_would_lose_are_reported():
    with pytest.raises(ValueError, match="line 2: a quote opens"):
        read("t.csv", 'name,smiles,y\n"a,CC,1.5\nb,CO,2.5\nc",CN,3.5\nd,CF,4.5\n')
    with pytest.raises(ValueError, match="line 5: 'x'"):
        read("t.csv", 'name,smiles,y\n"two\nlines",CC,1.5\nb,CO,2.5\nc,CN,x\n', "y")
    with pytest.warns(UserWarning, match="line.s. 1 are left out as a title, but hold molecules"):
        read("t.csv", "CCO,\nCC,1.5\nCO,2.5\nCN,3.5\n")
    with pytest.warns(UserWarning, match="impossible ring in line.s. 1"):
        assert [graph.row for graph in read("t.smi", "c1cccc1 a\nCCN b\nCCO c\n", False)] == [1, 2]
    pd.DataFrame({"smiles": ["C", "O"], "y": [1.5, "=B2*2"]}).to_excel("t.xlsx", index=False)
    with pytest.warns(UserWarning, match="formulas in B3 have no stored results"):
        read_graphs("t.xlsx")
    graphs = read("t.tsv", "smiles\tname\ty\nCC\tcompound # 1\t1.5\nCO\tb\t2.5\n")
    assert [graph.y.item() for graph in graphs] == [1.5, 2.5]


@pytest.mark.parametrize("title", ["ID", "CID", "PUBCHEM_SID", "molregno", "compound id"])
def test_numbered_ids_are_no_targets_though_some_repeat(title):
    Path("t.csv").write_text(f"{title},smiles,logS\n101,CO,1.5\n57,CN,2.5\n101,OC,1.25\n")
    source = GraphDataModule("t.csv")._source
    assert source.identifiers(["logS"])[title] == ["101", "57", "101"]
    assert read_graphs("t.csv")[0].target_names == ["logS"]


def test_an_old_workbook_is_refused_by_its_format():
    Path("t.xls").write_bytes(b"\xd0\xcf\x11\xe0" + b"\x00\xd8" * 200)
    with pytest.raises(ValueError, match="old Excel workbook"):
        read_graphs("t.xls")


def test_graphs_do_not_depend_on_how_many_are_made_at_once(monkeypatch, capsys):
    expected = read_graphs(SMILES)
    assert not capsys.readouterr().err
    monkeypatch.setattr("qgnn.data._collections.collection._GRAPHS_AT_ONCE", 7)
    monkeypatch.setattr("qgnn.data._collections.collection._SECONDS_WITHOUT_PROGRESS", 0)
    for graph, other in zip(read_graphs(SMILES), expected, strict=True):
        assert all(graph[key].equal(other[key]) for key in ("x", "edge_index", "edge_attr", "z"))
        assert graph.x.untyped_storage().nbytes() == graph.x.nbytes
    assert re.search(r"Reading molecules: 100%.* 40/40", capsys.readouterr().err)
