"""No word of the user's goes into a download address, unless the user asks for that."""

import re
from pathlib import Path

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import qgnn
from qgnn.cli import main
from qgnn.data import (
    GraphDataModule,
    NodeDataModule,
    UnlabelledDataModule,
    load_dataset,
    load_graphs,
    read_graph,
    read_graphs,
)
from tests.graph_files import write_tu

LOADERS = load_dataset, load_graphs, read_graph, read_graphs
MODULES = GraphDataModule, NodeDataModule, UnlabelledDataModule


@pytest.fixture(autouse=True)
def addresses(monkeypatch, tmp_path):
    asked = []

    def refuse(url, **_):
        asked.append(url)
        raise OSError("tests have no network")

    monkeypatch.setenv("QGNN_DATA", str(tmp_path / "data"))
    monkeypatch.setattr("urllib.request.urlopen", refuse)
    return asked


@given(st.text("CNOcl1=()_-./", min_size=1, max_size=12).map("C{}".format))
@example("my_compounds")
@example("MUTAG_secret")
def test_an_unknown_word_stays_here(addresses, word):
    for load in (*LOADERS, *MODULES):
        with pytest.raises((FileNotFoundError, ValueError)):
            load(word)
    assert not addresses


def test_a_command_names_the_flag_that_downloads(addresses, capsys):
    command = ["fit", "-c", "molecules_gine", "--data.dataset", "ENZYME"]
    assert main(command) == 1 and not addresses
    assert re.search("such as ENZYMES.*--data.download true", capsys.readouterr().err)
    assert main([*command, "--data.download", "true"]) == 1
    assert [Path(url).name for url in addresses] == ["ENZYME.zip"]


@pytest.mark.parametrize("name", ["ENZYMES", "IMDB-BINARY", "MCF-7H", "Tox21_AR-LBD_testing"])
def test_a_published_name_is_downloaded_in_its_own_spelling(name, addresses):
    with pytest.raises(FileNotFoundError, match="download=True"):
        load_graphs(name, download=False)
    with pytest.raises(FileNotFoundError, match="downloading it failed"):
        load_graphs(name.lower())
    assert [Path(url).name for url in addresses] == [f"{name}.zip"]


def test_any_name_is_found_on_disk(addresses):
    write_tu("mine", [0, 1], [0, 1], root="data")
    assert len(load_graphs("mine")) == 2 and not addresses


def test_one_file_can_reach_the_network():
    clients = re.compile(r"^\s*(import|from) (urllib|requests|http|httpx|aiohttp|fsspec)\b", re.M)
    files = Path(qgnn.__file__).parent.rglob("*.py")
    assert [f.name for f in files if clients.search(f.read_text("utf-8"))] == ["_sources.py"]
