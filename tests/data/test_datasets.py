import io
import os
import pickle
import shutil
import zipfile

import pytest
import torch
from torch_geometric.data import Data

from qgnn.data import GraphDataModule, NodeDataModule, load_dataset, load_graphs


def test_cora_has_the_public_split(real_data):
    folder = real_data("Cora")
    before = sorted(folder.rglob("*"))
    cora = load_dataset("Cora")
    assert (cora.num_nodes, cora.num_edges, cora.num_features) == (2708, 2 * 5278, 1433)
    assert [int(cora[f"{s}_mask"].sum()) for s in ("train", "val", "test")] == [140, 500, 1000]
    assert sorted(folder.rglob("*")) == before


@pytest.mark.parametrize(("name", "nodes", "classes"), [("digits", 1797, 10), ("karate", 34, 4)])
def test_built_in_graphs_split_every_node_once(name, nodes, classes):
    data = load_dataset(name)
    assert data.num_nodes == nodes and data.is_undirected()
    assert len(data.y[data.train_mask].unique()) == classes
    assert (data.train_mask.int() + data.val_mask + data.test_mask == 1).all()


def test_offline_error_says_which_files_go_where(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"ind\.pubmed\.allx") as error:
        load_dataset("pubmed", tmp_path)
    assert str(tmp_path / "PubMed" / "raw") in str(error.value)
    assert not any(path.is_file() for path in tmp_path.rglob("*"))


@pytest.mark.parametrize("read_only", [False, True])
def test_download_goes_to_the_root_or_else_the_cache(real_data, tmp_path, monkeypatch, read_only):
    source, root = real_data("Cora/raw"), tmp_path / "root"
    root.mkdir(mode=0o555 if read_only else 0o755)
    monkeypatch.setattr(
        "urllib.request.urlopen",
        lambda url, timeout: io.BytesIO((source / url.rpartition("/")[2]).read_bytes()),
    )
    assert load_dataset("cora", root).num_nodes == 2708
    assert len(list(((tmp_path / "cache" if read_only else root) / "Cora/raw").iterdir())) == 8
    assert any(root.iterdir()) != read_only


def test_a_changed_pickle_is_never_run(real_data, tmp_path):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    shutil.copytree(real_data("Cora"), tmp_path / "Cora", copy_function=shutil.copyfile)
    (tmp_path / "Cora/raw/ind.cora.y").write_bytes(pickle.dumps(Payload()))
    with pytest.raises(ValueError, match=r"ind\.cora\.y"):
        load_dataset("cora", tmp_path)
    assert not (tmp_path / "ran").exists()


def test_unknown_name_lists_the_choices():
    with pytest.raises(ValueError, match="digits"):
        load_dataset("coraa")


def test_data_module_leaves_the_graph_alone_and_names_what_is_missing():
    graph = Data(torch.full((3, 2), 2.0), torch.tensor([[0], [1]]), y=torch.arange(3))
    graph.train_mask = torch.ones(3, dtype=torch.bool)
    module = NodeDataModule(graph, normalize_features=True, sparse_features=True)
    (batch,) = module.train_dataloader()
    assert (batch.x.to_dense() == 0.5).all() and (graph.x == 2).all()
    with pytest.raises(ValueError, match="val_mask"):
        module.val_dataloader()


def test_a_tu_archive_is_unpacked_into_its_own_folder(tmp_path, monkeypatch):
    files = {
        "A": "1, 2\n2, 1\n3, 4\n4, 3\n",
        "graph_indicator": "1\n1\n2\n2\n",
        "graph_labels": "-1\n1\n",
    }
    zip_file = io.BytesIO()
    with zipfile.ZipFile(zip_file, "w") as archive:
        for part, text in files.items():
            archive.writestr(f"../TOY/TOY_{part}.txt", text)
    monkeypatch.setattr(
        "urllib.request.urlopen", lambda url, timeout: io.BytesIO(zip_file.getvalue())
    )
    assert [
        (int(graph.y), graph.num_nodes) for graph in load_graphs("TOY", tmp_path, download=True)
    ] == [
        (0, 2),
        (1, 2),
    ]
    assert {path.parent for path in tmp_path.rglob("*.txt")} == {tmp_path / "TOY" / "raw"}


def test_the_folds_test_every_graph_once(real_data):
    real_data("MUTAG")
    graphs = load_graphs("MUTAG")
    for index, graph in enumerate(graphs):
        graph.number = torch.tensor([index])

    def numbers(loader):
        return [number for batch in loader for number in batch.number.tolist()]

    folds = [GraphDataModule(graphs, fold=fold) for fold in range(10)]
    assert sorted(n for fold in folds for n in numbers(fold.test_dataloader())) == list(range(188))
    loaders = folds[0].train_dataloader(), folds[0].val_dataloader(), folds[0].test_dataloader()
    assert sorted(n for loader in loaders for n in numbers(loader)) == list(range(188))
