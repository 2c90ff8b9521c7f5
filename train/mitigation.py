"""Measure two eight-node eigenvalues on a fake IBM device, with and without error mitigation.

Each eigenvector is fitted once on the device. Its eigenvalue is then measured again and again, each
time with a new readout calibration.
"""

import argparse
import warnings

import networkx as nx
import numpy as np

from qgnn import baselines
from qgnn.backends import QiskitBackend
from qgnn.nn import GraphVQE, VariationalEigenmap

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="fake_torino")
parser.add_argument("--shots", type=int, default=1024, help="the shots of each circuit")
parser.add_argument("--repeats", type=int, default=100)
parser.add_argument("--steps", type=int, help="the most steps of each fit")
args = parser.parse_args()
warnings.simplefilter("ignore")

barbell, path = nx.barbell_graph(4, 0), nx.path_graph(8)
problems = {
    "barbell, normalised Laplacian": (
        VariationalEigenmap(barbell, 1, "sym", seed=0),
        nx.normalized_laplacian_spectrum(barbell)[1],
    ),
    "path, adjacency": (
        GraphVQE(path, 1, "largest", seed=0),
        baselines.spectrum(nx.to_numpy_array(path), 1, "largest")[0][0],
    ),
}
ways = {"none": {}, "readout": {"mitigate_readout": True}, "readout and ZNE": {"zne": True}}

print(
    "| Eigenvalue | Mitigation | Mean | RMS error | Error bar | Within two bars |\n"
    + "|---" * 6
    + "|"
)
for name, (module, truth) in problems.items():
    module.backend = QiskitBackend(args.device, 1024, 0, mitigate_readout=True)
    module.fit(args.steps)
    for way, options in ways.items():
        module.backend, found = QiskitBackend(args.device, args.shots, 1, **options), []
        for _ in range(args.repeats):
            module.backend.recalibrate()
            found.append((module.eigenvalues.item(), module.eigenvalue_errors.item()))
        values, bars = np.array(found).T
        rms, covered = (
            np.mean((values - truth) ** 2) ** 0.5,
            np.mean(abs(values - truth) <= 2 * bars),
        )
        figures = f"{values.mean():.4f} | {rms:.4f} | {bars.mean():.4f} | {covered:.0%}"
        print(f"| {name}: {truth:.4f} | {way} | {figures} |", flush=True)
