"""Train molecules_quantum on ESOL in simulation, and score its small test molecules on a device."""

import argparse

import torch
from moleculenet import FOLDER, QUIET, SETS, fitted

from qgnn.backends import QiskitBackend, Simulator
from qgnn.data import GraphDataModule, read_graphs
from qgnn.training import Trainer


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="fake_torino")
    parser.add_argument("--most-atoms", type=int, default=8, help="larger ones are slow to run")
    parser.add_argument("--shots", type=int, default=1000)
    parser.add_argument("--epochs", type=int, default=SETS["ESOL"].epochs)
    args = parser.parse_args()
    file, target, split, _ = SETS["ESOL"]
    graphs = read_graphs(FOLDER / file, target)
    model, data, scores = fitted("quantum", graphs, split, 0, args.epochs)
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
