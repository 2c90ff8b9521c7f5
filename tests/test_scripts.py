import re
import runpy
import sys
from pathlib import Path

import pytest

TRAIN = Path(__file__).parents[1] / "train"
pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::UserWarning")]


@pytest.fixture
def output_of(monkeypatch, capsys):
    def run(command):
        name, *flags = command.split()
        monkeypatch.syspath_prepend(TRAIN)
        monkeypatch.setattr(sys, "argv", [name, *flags])
        runpy.run_path(str(TRAIN / f"{name}.py"), run_name="__main__")
        return capsys.readouterr().out

    return run


@pytest.mark.parametrize(
    ("name", "data", "least"),
    [
        ("cora", "Cora", 79),
        ("hybrid_sequential", "MUTAG", 70),
        ("hybrid_pooling", "MUTAG", 70),
        ("hybrid_eigenmap", None, 90),
        ("hybrid_own_ansatz", None, 80),
        ("reuploading", None, 80),
    ],
)
def test_examples_learn(name, data, least, output_of, real_data):
    if data:
        real_data(data)
    (accuracy,) = re.findall(r"Test accuracy ([\d.]+)%", output_of(name))
    assert float(accuracy) > least


@pytest.mark.parametrize(
    ("command", "data", "expected"),
    [
        ("chen_table1 --seeds 1 --steps 1", "qgcn-paper", r"no adjacency +0\.\d+"),
        ("molecules --datasets MUTAG --folds 3 --epochs 1", "MUTAG", r"(?s)(\d%.*){6}"),
        ("hard_graphs --quick", "graphs/sr25.g6", r"(?s)2 particle.s. +3 of 3.*a guess.*On aer"),
        (
            "six_graphs --datasets texas --trials 1 --seeds 1 --epochs 1",
            "heterophilous",
            "no_filter",
        ),
        ("thabet_pauli --seeds 2", None, r"paper: mean 0\.0[0-4]"),
        ("thabet_embeddings --steps 5", None, r"(?s)(default: overlap 1\.000.*){3}"),
        (
            "thabet_accuracy --seeds 1 --p-out 0.05 --paper --steps 5 --penalties 100 --thresholds",
            None,
            r"default eigenmap, quantum classifier +100\.0",
        ),
        ("payne_sweeps --seeds 1 --steps 2", None, r"default +size 64 +\d\.\de-1\d"),
        ("li_clustering --seeds 1", None, r"moons, QSC +1\.000"),
        ("cora_shots --seeds 1 --epochs 1 --configs cora_qgcn_shots", "Cora", r"1e\+05 shots +\d"),
        ("cora_device --epochs 1 --nodes 3 --device aer", "Cora", r"On aer: .*\n.*3,000 shots"),
        (
            "mitigation --device aer --repeats 1 --steps 1 --shots 8",
            None,
            r"1\.8794 \| readout and ZNE \| ",
        ),
        (
            "spsa_device --device aer --seconds 1 --shots 10 --rates 0.1 --seeds 1",
            "Cora",
            r"(?s) of 700 circuit.* of 38,220 circuit.*test accuracy",
        ),
        ("solver_curves --seeds 1 --quick", None, r"(?s)GraphVQE.*VQLLE.*layers"),
        ("pyg_setups --seeds 0 --epochs 4", "MUTAG", r"(?s)(auto +\d.*){5}"),
        (
            "reuploading_graphs --datasets actor --trials 1 --seeds 1 --epochs 1",
            "heterophilous",
            r"\| frozen \| \d",
        ),
        (
            "propagation_depth --layers 2",
            "MUTAG",
            r"molecules, mean: \S+e-1\d\n.*\n12 nodes.*e-0[23]",
        ),
        (
            "evolution_kernel --datasets MUTAG --most-nodes 14 --candidates 2 --folds 2 --seeds 1",
            "MUTAG",
            r"evolution kernel +\d.*\n +counts +\d",
        ),
        (
            "qaoa_angles --seeds 1 --steps 10 --test-graphs 1",
            None,
            r"(?s)(angles, [a-z ]+ [78]\d\.\d.*){4}local search +[89]",
        ),
        (
            "moleculenet --datasets ESOL --models quantum counts --splits 1 --epochs 1",
            "molecules",
            r"\| quantum \| 12,321 \| (\d\.\d)\d+ ± 0.000 \(\1",
        ),
        (
            "molecule_device --epochs 1 --most-atoms 3 --device aer --shots 100",
            "molecules",
            r"(?s)exact values.*RMSE \d.*on aer",
        ),
        ("he_embeddings", None, r"(?s)(overlap 1\.0000.*){8}"),
    ],
)
def test_reproductions_run_in_small(command, data, expected, output_of, real_data):
    if data:
        real_data(data)
    assert re.search(expected, output_of(command))


def test_the_tracking_network_finds_tracks(output_of):
    (auc,) = re.findall(r"circuit: test AUC ([\d.]+)", output_of("tracking --steps 100 --seeds 1"))
    assert float(auc) > 90


def test_gradient_variances_are_the_known_ones(output_of):
    """One layer gives the gradient -sin θ, times cos θ for each further qubit that is measured."""
    output = output_of("gradient_variance --qubits 2 4 --depths 1 --samples 200000")
    local, whole = ([*map(float, row.split())] for row in re.findall(r"depth 1: (.*)", output))
    # They are printed to two digits.
    assert [*local, *whole] == pytest.approx([1 / 2, 1 / 2, 1 / 4, 1 / 16], rel=0.05)
