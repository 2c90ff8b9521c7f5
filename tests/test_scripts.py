import re
import runpy
import sys
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import torch

from tests.sampling import SEED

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
        ("hard_graphs --quick", "graphs/sr25.g6", r"(?s)2 particle.s. +3 of 3.*a guess.*On aer"),
        ("cora_components --seeds 1 --vectors 4", "Cora", r"(?s)(1 of 1 converged.*){2}SciPy"),
        ("thabet_pauli --seeds 2", None, r"paper: mean 0\.0[0-4]"),
        ("thabet_embeddings --steps 5", None, r"(?s)(default: overlap 1\.000.*){3}"),
        (
            "thabet_accuracy --seeds 1 --p-out 0.05 --paper --steps 5 --penalties 100 --thresholds",
            None,
            r"default eigenmap, quantum classifier +100\.0",
        ),
        ("payne_sweeps --seeds 1 --steps 2", None, r"default +size 64 +\d\.\de-1\d"),
        ("li_clustering --seeds 1", None, r"moons, QSC +1\.000"),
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
        (
            "propagation_depth --layers 2",
            "MUTAG",
            r"molecules, mean: \S+e-1\d\n.*\n12 nodes.*e-0[23]",
        ),
        (
            "ring_counts --most-atoms 14 --epochs 8",
            "molecules",
            r"(?s)20\.4% in a ring of five, 51\.4%.*absolute error 0\.[0-2]",
        ),
        (
            "qaoa_angles --seeds 1 --steps 10 --test-graphs 1",
            None,
            r"(?s)(angles, [a-z ]+ [78]\d\.\d.*){4}local search +[89]",
        ),
        (
            "recursive_maxcut --families novel --validation-graphs 1 --seeds 1",
            None,
            r"(?s)proven for 1 of 1.*expected +8\d.*recursive QAOA +(99|100)\..*the same time +\d",
        ),
        (
            "molecule_device --epochs 1 --most-atoms 3 --device aer --shots 100",
            "molecules",
            r"(?s)exact values.*RMSE \d.*on aer",
        ),
        (
            "kernel_alignment --folds 2 --steps 2",
            "MUTAG",
            r"(?s)(training: test accuracy [789]\d.*){2}",
        ),
        ("he_embeddings", None, r"(?s)(overlap 1\.0000.*){8}"),
    ],
)
def test_reproductions_run_in_small(command, data, expected, output_of, real_data):
    if data:
        real_data(data)
    assert re.search(expected, output_of(command))


def test_alignment_rises_and_sees_only_the_training_graphs(monkeypatch, real_data):
    real_data("MUTAG")
    monkeypatch.syspath_prepend(TRAIN)
    monkeypatch.setattr(sys, "argv", ["kernel_alignment", "--folds=2", "--steps=0"])
    script, train = runpy.run_path(str(TRAIN / "kernel_alignment.py")), np.arange(100)
    angles, signs = script["first_angles"], script["signs"]

    def gram(steps):
        return script["aligned_gram"](angles, steps, train)[:100, :100]

    before, after = gram(0), gram(10)
    assert script["alignment"](after, signs[:100]) > script["alignment"](before, signs[:100])
    signs[100:] *= -1
    script["counts"][100:] += 5
    torch.testing.assert_close(gram(10), after)


def test_the_recursion_has_true_optima_and_the_best_angles(monkeypatch):
    monkeypatch.syspath_prepend(TRAIN)
    flags = "--families=complete24", "--validation-graphs=1", "--test-graphs=1", "--seeds=1"
    monkeypatch.setattr(sys, "argv", ["recursive_maxcut", *flags])
    script = runpy.run_path(str(TRAIN / "recursive_maxcut.py"))
    random, sides = np.random.default_rng(SEED), np.arange(2**10)[:, None] >> np.arange(10) & 1
    for family in ("sparse", "complete"):
        weights = script[family](10, random)
        assert script["optimum"](weights) == pytest.approx(
            (sides @ weights * (1 - sides)).sum(1).max()
        )
    # Farhi, Goldstone and Gutmann's value for 3-regular graphs without triangles.
    weights = nx.to_numpy_array(nx.petersen_graph())
    expected = script["cut"](weights, script["quantum"](weights, reach=2))
    assert expected / 15 == pytest.approx(0.69245, abs=1e-4)


@pytest.mark.parametrize(("steps", "has_learned"), [(300, True), (0, False)])
def test_the_recurrent_network_learns_the_couplings(steps, has_learned, output_of):
    output = output_of(f"ising_recurrent --qubits 4 --seeds 2 --steps {steps}")
    errors = [*map(float, re.findall(r"error .* at most (\S+)", output))]
    assert len(errors) == 2 and (max(errors) < 0.01) == has_learned
    assert ("right for 2 of 2" in output) == has_learned


def test_the_tracking_network_finds_tracks(output_of):
    (auc,) = re.findall(r"circuit: test AUC ([\d.]+)", output_of("tracking --steps 100 --seeds 1"))
    assert float(auc) > 90


def test_gradient_variances_are_the_known_ones(output_of):
    """One layer gives the gradient -sin θ, times cos θ for each further qubit that is measured."""
    output = output_of("gradient_variance --qubits 2 4 --depths 1 --samples 200000")
    local, whole = ([*map(float, row.split())] for row in re.findall(r"depth 1: (.*)", output))
    # They are printed to two digits.
    assert [*local, *whole] == pytest.approx([1 / 2, 1 / 2, 1 / 4, 1 / 16], rel=0.05)
