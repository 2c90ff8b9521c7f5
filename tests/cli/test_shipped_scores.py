"""What the shipped configs for links and molecules score, and that no score rests on a leak."""

import networkx as nx
import numpy as np
import pytest

from qgnn.backends import Simulator
from qgnn.cli._configs import read_config
from qgnn.cli._experiment import Experiment
from qgnn.data._link_rows import PairRows
from qgnn.training._evaluation import fit_and_test
from tests.sampling import SEED, normal_bound

pytestmark = pytest.mark.long
QUIET = [f"--trainer.{key}=false" for key in ("logger", "enable_checkpointing")]


def fitted(config, *flags):
    run = Experiment([read_config(config)], [*QUIET, *flags])
    return run, fit_and_test(run.trainer, run.model, run.datamodule)


def link_auc(config, dataset, split=0):
    flags = f"--data.dataset={dataset}", f"--data.split_seed={split}", f"--seed_everything={split}"
    return fitted(config, *flags)[1]["test_auc"]


def test_the_quantum_model_of_links_reaches_its_target_on_cora(real_data):
    real_data("Cora")
    assert np.mean([link_auc("links_qgcn", "cora", split) for split in range(3)]) > 0.92


@pytest.mark.parametrize("leaks", [False, True])
@pytest.mark.parametrize("config", ["links_qgcn", "links_gcn"])
def test_no_model_finds_the_links_of_a_random_regular_graph_unless_they_leak(
    config, leaks, monkeypatch
):
    def in_one_direction(rows, edges, size):
        return are_held_out(rows, edges, size) & (edges[0] < edges[1])

    are_held_out = PairRows.are_held_out
    if leaks:
        monkeypatch.setattr(PairRows, "are_held_out", in_one_direction)
    nx.write_edgelist(nx.random_regular_graph(10, 1000, SEED), "regular.txt", data=False)
    # The standard error of a guess's AUC, for 500 edges and as many negative samples.
    bound = normal_bound((1001 / 12) ** 0.5 / 500)
    assert (abs(link_auc(config, "regular.txt") - 0.5) > bound) == leaks


def test_exact_light_cones_confirm_the_score_of_belief_propagation_on_esol(real_data):
    run, scores = fitted(
        "molecules_quantum",
        f"--data.dataset={real_data('molecules/ESOL_delaney-processed.csv')}",
        "--data.target=measured log solubility in mols per litre",
        "--trainer.max_epochs=1",
    )
    assert "belief propagation" in run.model.network.backend.summary().lower()
    run.model.network.backend = Simulator()
    (exact,) = run.trainer.test(run.model, datamodule=run.datamodule, verbose=False)
    assert exact["test_rmse"] == pytest.approx(scores["test_rmse"], abs=0.05)
