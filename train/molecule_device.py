"""Train molecules_quantum on ESOL in simulation, and score its small test molecules on a device."""

import argparse
import os
from pathlib import Path

import lightning
import torch
from torch_geometric.data import Data

from qgnn.backends import QiskitBackend, Simulator
from qgnn.cli._configs import read_config
from qgnn.data import GraphDataModule, read_graphs
from qgnn.nn import GraphCircuitNet
from qgnn.training import GraphPredictor, Trainer
from qgnn.training._evaluation import fit_and_test

FILE = Path(os.environ.get("QGNN_DATA", "datasets"), "molecules", "ESOL_delaney-processed.csv")
TARGET = "measured log solubility in mols per litre"
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


def fitted(
    graphs: list[Data], epochs: int
) -> tuple[GraphPredictor, GraphDataModule, dict[str, float]]:
    """Return the model of the best epoch on validation, its data and its scores."""
    config = read_config("molecules_quantum")
    lightning.seed_everything(0, verbose=False)
    data = GraphDataModule(**config["data"]["init_args"] | {"dataset": graphs})
    settings = dict(config["model"]["init_args"])
    widths = data.num_features, data.num_outputs, data.num_edge_features
    network = GraphCircuitNet(*widths, **settings.pop("network")["init_args"])
    network.backend = Simulator(config["backend"]["name"])
    model = GraphPredictor(network, **settings)
    return model, data, fit_and_test(Trainer(max_epochs=epochs, **QUIET), model, data)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="fake_torino")
    parser.add_argument("--most-atoms", type=int, default=8, help="larger ones are slow to run")
    parser.add_argument("--shots", type=int, default=1000)
    parser.add_argument("--epochs", type=int, default=60)
    args = parser.parse_args()
    graphs = read_graphs(FILE, TARGET)
    model, data, scores = fitted(graphs, args.epochs)
    tested = torch.cat([batch.row for batch in data.test_dataloader()])
    small = [graphs[row] for row in tested if graphs[row].num_nodes <= args.most_atoms]
    print(
        f"All {len(tested)} test molecules, by belief propagation: RMSE {scores['test_rmse']:.3f}"
    )
    print(f"The {len(small)} with at most {args.most_atoms} atoms:", flush=True)
    for backend in (
        Simulator(),
        Simulator(shots=args.shots, seed=0),
        QiskitBackend(args.device, args.shots, 0, mitigate_readout=True),
    ):
        model.network.backend = backend
        (found,) = Trainer(**QUIET).test(model, GraphDataModule(small, split="test"), verbose=False)
        print(f"RMSE {found['test_rmse']:.3f}. {backend.summary()}", flush=True)


if __name__ == "__main__":
    main()
