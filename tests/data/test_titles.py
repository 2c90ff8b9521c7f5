"""Every reader finds a named column by the same rule, and never takes one with another unit."""

from pathlib import Path

import pytest

from qgnn.data import NodeDataModule, read_graph, read_graphs
from tests.data.test_read_labels import with_attributes, with_nodes

COLUMNS = {"mp (C)": 1.5, "mp (K)": 2.5, "logP (pH 7,4)": 3.5, "bp [C]": 4.5, "mass": 5.5}
COLUMNS |= {"price ($)": 6.5, "yield %": 7.5, "speed (m/s)": 8.5}


def table(first, rows):
    cells = ";".join(map(str, COLUMNS.values()))
    return "\n".join([";".join([first, *COLUMNS]), *(f"{row};{cells}" for row in rows)])


def of_molecules(name):
    Path("molecules.csv").write_text(table("smiles", ["C", "CC", "CCO"]))
    return read_graphs("molecules.csv", target=name)[0].y


def of_edge_list(name):
    Path("edges.csv").write_text(table("source;target", ["a;b", "b;c"]))
    return read_graph("edges.csv", weight=name).edge_weight


def of_edge_attributes(name):
    link = str({"source": 0, "target": 1} | COLUMNS).replace("'", '"')
    Path("graph.json").write_text(f'{{"nodes": [{{"id": 0}}, {{"id": 1}}], "links": [{link}]}}')
    return read_graph("graph.json", weight=name).edge_weight


def of_node_table(name):
    return with_nodes(table("id", range(4)), label=name).y


def of_node_attributes(name):
    return with_attributes({"label": name}, **{key: [v] * 4 for key, v in COLUMNS.items()}).y


READERS = of_molecules, of_edge_list, of_edge_attributes, of_node_table, of_node_attributes


@pytest.mark.parametrize("read", READERS)
def test_a_name_finds_its_column_in_any_spelling(read):
    names = {"mp (C)": 1.5, "mp (K)": 2.5, "MP[k]": 2.5, "logp": 3.5, "bp": 4.5, "mass (g)": 5.5}
    names |= {"bp (°C)": 4.5, "Price $": 6.5, "yield": 7.5, "yield (%)": 7.5, "speed[m / s]": 8.5}
    assert {name: read(name).flatten()[0].item() for name in names} == names


@pytest.mark.parametrize("read", READERS)
@pytest.mark.parametrize(
    "name", ["mp", "bp (K)", "bp [C],nonsense (x)", "price (€)", "price £", "yield ‰", "speed (ms)"]
)
def test_an_ambiguous_name_or_another_unit_is_refused(read, name):
    with pytest.raises(ValueError, match=r"could mean|several columns|has no"):
        read(name)


def test_commas_separate_targets_that_have_units():
    names = "mp (K),logP (pH 7,4), bp [C]"
    assert of_molecules(names).tolist() == [[2.5, 3.5, 4.5]]
    with_nodes(table("id", range(10)), size=10)
    Path("ring.csv").write_text("".join(f"{node},{(node + 1) % 10}\n" for node in range(10)))
    data = NodeDataModule("ring.csv", nodes="nodes.csv", target=names)
    assert data.data.y[0].tolist() == [2.5, 3.5, 4.5]


def test_the_suggested_target_is_not_a_remark():
    Path("assay.csv").write_text("smiles,a,b,remark\nC,1.5,2.5,ok\nCC,2,3,ok\nCO,3,4,cloudy\n")
    with pytest.warns(UserWarning, match="target='b'"):
        read_graphs("assay.csv")
