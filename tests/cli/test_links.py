"""From an edge file to suggested links and to edges' classes, on the command line."""

import re
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from qgnn.cli import main
from qgnn.data import LinkDataModule
from qgnn.training import LinkPredictor

EDGES = [(f"0{a}", f"0{b}") for a, b in nx.karate_club_graph().edges]
SMALL = "--model.network.hidden_channels 3 --model.network.out_channels 2 --trainer.max_epochs 2"
SAGE = "--model.network torch_geometric.nn.GraphSAGE --model.network.num_layers 2"


@pytest.fixture
def output_of(capsys):
    def run(command, status=0):
        found, output = main(command.split()), "".join(capsys.readouterr())
        assert found == status, output
        return output

    pd.DataFrame(EDGES, columns=["source", "target"]).to_csv("e.csv", index=False)
    return run


def table(name="out.csv"):
    return pd.read_csv(name, dtype={"source": str, "target": str})


@pytest.mark.parametrize("config", ["links_qgcn", "links_gcn"])
def test_links_are_suggested_and_pairs_scored_under_the_files_names(config, output_of):
    assert "Best val_auc" in output_of(f"fit -c {config} --data.dataset e.csv {SMALL}")
    assert re.search(
        "test_ap .*test_auc .*test_hits@1 .*\nScored 8 ", output_of(f"test -c {config}")
    )
    output_of(f"predict -c {config} --top 3 -o out.csv")
    found, graph = table(), nx.Graph(EDGES)
    assert found.source.value_counts().to_dict() == dict.fromkeys(graph, 3)
    assert set(found.target) <= set(graph) and not (found.source == found.target).any()
    assert not any(map(graph.has_edge, found.source, found.target))

    found[::-1][["source", "target"]].to_csv("pairs.csv", index=False)
    output_of(f"predict -c {config} --pairs pairs.csv -o again.csv")
    pd.testing.assert_frame_equal(table("again.csv"), found[::-1].reset_index(drop=True), atol=1e-5)


@pytest.mark.parametrize("flags", ["", f"{SAGE} --model.decoder mlp"])
def test_a_checkpoint_suggests_the_same_links_in_python(flags, output_of):
    output_of(f"fit -c links_qgcn --data.dataset e.csv {flags} {SMALL}")
    output_of("predict -c links_qgcn -o out.csv")
    model = LinkPredictor.load_from_checkpoint("runs/links_qgcn/version_0/checkpoints/best.ckpt")
    pd.testing.assert_frame_equal(model.predict_links(LinkDataModule("e.csv")), table(), atol=1e-6)


def test_mistakes_with_pairs_get_one_line_and_cost_no_file(output_of):
    output_of(f"fit -c links_gcn --data.dataset e.csv {SMALL}")
    Path("p.csv").write_text(text := "source,target\n00,01\n00,1\n")
    for flags, message in {
        "--pairs p.csv": "p.csv, line 3: the graph has no node '1'",
        "--pairs p.csv -o p.csv": "already an input",
        "--data.pairs p.csv -o p.csv": "already an input",
        "--pairs p.csv --top 2": "--top counts the new links",
        "--pairs absent.csv": "absent.csv",
    }.items():
        assert message in output_of(f"predict -c links_gcn {flags}", 1)
    assert Path("p.csv").read_text() == text
    output_of("fit -c custom_gcn --trainer.max_epochs 1")
    assert "predicts links or edges" in output_of("predict -c custom_gcn --top 2", 1)


def write_event(name, seed, with_truth=True):
    graph, random = nx.gnm_random_graph(30, 100, seed), np.random.default_rng(seed)
    edges = pd.DataFrame(graph.edges, columns=["source", "target"])
    pd.DataFrame({"id": range(30), "r": random.random(30)}).to_csv(f"{name}_hits.csv", index=False)
    edges = edges.assign(value=random.choice(["fake", "real"], 100)) if with_truth else edges
    edges.to_csv(f"{name}.csv", index=False)
    return f"--data.dataset {name}.csv --data.nodes {name}_hits.csv"


def test_a_model_of_edge_classes_tests_and_predicts_on_other_files(output_of):
    output_of(f"fit -c links_qgcn {write_event('a', 0)} --data.target value {SMALL}")
    assert "Scored 10 of 100 labelled edges" in output_of("test -c links_qgcn")
    assert "Scored all 100 labelled" in output_of(f"test -c links_qgcn {write_event('b', 1)}")
    output_of(f"predict -c links_qgcn {write_event('b', 1)} -o labelled.csv")
    output_of(f"predict -c links_qgcn {write_event('b', 1, with_truth=False)} -o out.csv")
    assert list(table()) == ["source", "target", "class", "p_fake", "p_real"]
    assert table().equals(table("labelled.csv"))
    assert table()[["source", "target"]].equals(table("b.csv"))
    assert "edges lack value" in output_of("test -c links_qgcn --data.dataset b.csv", 1)


@pytest.mark.long
@pytest.mark.sampling
def test_the_other_commands_take_a_model_of_links(output_of):
    assert "1,000 shots" in output_of(f"fit -c links_qgcn {SMALL} --shots 1000")
    output_of("fit -c links_qgcn --resume --trainer.max_epochs 3")
    assert "test_auc" in output_of("test -c links_qgcn --backend aer --per-node --shots 100")
    quote = output_of("predict -c links_qgcn --backend fake_manila --per-node --dry-run -o q.csv")
    assert "34 circuit(s)" in quote and not Path("q.csv").exists()
    assert "ADJACENCY" in output_of("cost runs/links_qgcn/version_0/checkpoints/best.ckpt")
    both = f"links_qgcn links_gcn {SMALL} --splits"
    output_of(f"tune {both} --trials 2 --seeds 1")
    tuned = "runs/tune/links_qgcn.yaml runs/tune/links_gcn.yaml"
    assert re.search(
        "(?s)own split_seed.*test ROC AUC", output_of(f"evaluate {tuned} --seeds 2 --splits")
    )


@pytest.mark.long
def test_a_transform_in_a_config_is_applied_again_for_a_checkpoint(output_of):
    transform = "--data.transform qgnn.transforms.AddQuantumEigenmapPE --data.transform.k 3"
    fit = output_of(f"fit -c links_gcn --data.dataset e.csv {transform} {SMALL}")
    again = output_of("validate -c links_gcn")
    assert re.search(r"val_auc [\d.]{6}", fit)[0] in again and "features differ" not in again
