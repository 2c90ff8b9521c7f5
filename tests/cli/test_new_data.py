"""A trained model on other files: what is scored, and which nodes it knows."""

import re
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from qgnn.baselines import GCN
from qgnn.cli import main
from qgnn.data import GraphDataModule, NodeDataModule
from qgnn.training import GraphRegressor, NodeClassifier
from tests.graph_files import paths, quiet, write_molecules

QUICK = "--trainer.max_epochs 1 --trainer.logger false"
TEST = "test --ckpt_path runs/checkpoints/best.ckpt"


@pytest.fixture
def output_of(capsys):
    def run(command):
        assert main(command.split()) == 0
        return "".join(capsys.readouterr())

    return run


def write_ring(prefix="n", order=range(20), with_features=False):
    edges = [f"{prefix}{n},{prefix}{(n + 1) % 20}\n" for n in order]
    Path(f"{prefix}.csv").write_text("source,target\n" + "".join(edges))
    nodes = pd.DataFrame({"id": [f"{prefix}{n}" for n in range(20)], "class": [*"aabb"] * 5})
    nodes = nodes.assign(size=nodes.index**0.5) if with_features else nodes
    nodes.to_csv(f"{prefix}_nodes.csv", index=False)
    return f"--data.dataset {prefix}.csv --data.nodes {prefix}_nodes.csv"


def test_all_of_a_new_file_of_molecules_is_scored(output_of):
    frame = pd.read_csv(write_molecules(size=lambda smiles: len(smiles) + 0.5))
    frame[:30].to_csv("old.csv", index=False), frame[30:].to_csv("new.csv", index=False)
    output_of(f"fit -c molecules_gine --data.dataset old.csv --data.folds 3 {QUICK}")
    found = output_of(f"{TEST} --data.dataset new.csv")
    output_of(f"{TEST.replace('test', 'predict')} --data.dataset new.csv -o out.csv")
    errors = pd.read_csv("out.csv")["size"].to_numpy() - frame["size"][30:]
    rmse = float(re.search(r"test_rmse ([\d.]+)", found)[1])
    assert "Scored all 10 " in found and rmse == pytest.approx((errors**2).mean() ** 0.5, abs=1e-3)

    moved = output_of(f"{TEST} --data.dataset {shutil.copy('old.csv', 'moved.csv')}")
    assert "Scored 10 of 30 " in moved and "other data" not in moved
    assert "Scored 3 of 10 " in output_of(f"{TEST} --data.dataset new.csv --data.fold 1")
    frame[:33].to_csv("old.csv", index=False)
    assert re.search("only 11 of 33 .* --data.split test", output_of(TEST))


def test_all_of_a_new_graph_is_scored(output_of):
    output_of(f"fit -c custom_gcn {write_ring(with_features=True)} {QUICK}")
    assert "Scored 4 of 20 " in output_of(TEST)
    assert "Scored all 20 " in output_of(f"{TEST} --data.split test")
    found = output_of(f"{TEST} {write_ring('m', with_features=True)}")
    assert "Scored all 20 " in found and "training's node table" not in found
    assert "training's node table" in output_of(f"{TEST} --data.dataset n.csv")


def test_a_program_is_told_that_it_scores_a_part_of_new_data():
    model, values = GraphRegressor(GCN(2, 2, 1)), torch.arange(12)[:, None] + 0.5
    quiet().fit(model, GraphDataModule(paths(values[:9]), folds=3))
    with pytest.warns(UserWarning, match="only 4 of 12 labelled graphs .* split='test'"):
        quiet().test(model, GraphDataModule(paths(values), folds=3), verbose=False)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("with_features", [False, True])
@settings(max_examples=8)
@given(st.permutations(range(20)), st.permutations(range(20)))
def test_the_order_of_the_edges_changes_neither_predictions_nor_the_split(
    with_features, trained, given
):
    def by_name(order):
        write_ring("n", order, with_features)
        data = NodeDataModule("n.csv", nodes="n_nodes.csv")
        if not model._record:
            quiet().fit(model, data)
        (values,), graph = quiet().predict(model, data), data.data
        rows = torch.column_stack([values, graph.train_mask, graph.test_mask])
        return dict(zip(graph.node_names, rows, strict=True))

    model = NodeClassifier(GCN(1 if with_features else 20, 4, 2))
    assert_close(by_name(trained), by_name(given))


def test_a_checkpoint_knows_its_nodes_in_another_order(output_of):
    output_of(f"fit -c adaptive_gcn {write_ring()} {QUICK}")
    expected = output_of(TEST)
    write_ring(order=range(19, -1, -1))
    assert output_of(TEST) == expected
