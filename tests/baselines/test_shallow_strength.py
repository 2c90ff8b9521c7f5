"""With their default settings, the shallow baselines match published baselines on real data."""

import numpy as np
import pytest

from qgnn.baselines._shallow import SHALLOW
from qgnn.data import GraphDataModule, LinkDataModule, NodeDataModule

pytestmark = pytest.mark.long


def mean_score(name, splits):
    scores = []
    for data in splits:
        model = SHALLOW[name](data, 0)
        model.fit()
        scores.append(model.scores("test")[f"test_{data.metric}"])
    return np.mean(scores)


@pytest.mark.parametrize("name", ["wl-kernel", "counts"])
def test_mutag_is_classified_as_by_the_published_subtree_kernel(name, real_data):
    """Shervashidze et al. (2011) report 82.05%."""
    real_data("MUTAG")
    assert mean_score(name, (GraphDataModule("MUTAG", fold=fold) for fold in range(10))) > 0.8205


def test_solubility_is_predicted_as_by_moleculenets_best_conventional_model(real_data):
    """Wu et al. (2018) report an RMSE of 0.99 for XGBoost."""
    path = real_data("molecules/ESOL_delaney-processed.csv")
    data = GraphDataModule(path, target="measured log solubility in mols per litre")
    assert mean_score("fingerprints", [data]) < 0.99


@pytest.mark.parametrize(
    ("name", "published"), [("label-propagation", 0.68), ("propagated-features", 0.757)]
)
def test_the_nodes_of_cora_are_classified_as_by_published_baselines(name, published, real_data):
    """The figures are those of label propagation and of Planetoid, in Yang et al. (2016)."""
    real_data("Cora")
    assert mean_score(name, [NodeDataModule("Cora")]) > published


def test_the_links_of_cora_are_ranked_as_by_a_graph_autoencoder(real_data):
    """Kipf and Welling (2016) report an AUC of 0.914 for the same fractions of held-out edges."""
    real_data("Cora")
    assert mean_score("neighbourhoods", [LinkDataModule("Cora")]) > 0.914
