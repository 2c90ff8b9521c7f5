"""Plot the variance of a gradient against qubits and depth, which shows a barren plateau.

Each row holds one random set of angles, so one backward pass gives all their gradients. As in
Cerezo et al., a local observable keeps its gradient in a shallow circuit, unlike a global one.
"""

import argparse
import math

import torch
import torchquantum as tq
from report import panels, save
from torch import Tensor

from qgnn.nn import CircuitLayer


def circuit(qdev: tq.QuantumDevice, angles: Tensor) -> None:
    """``angles`` is [rows, depth, wires, 2]."""
    for layer in range(angles.shape[1]):
        for wire in range(qdev.n_wires):
            qdev.ry(wire, params=angles[:, layer, wire, 0])
            qdev.rz(wire, params=angles[:, layer, wire, 1])
        for wire in range(qdev.n_wires - 1):
            qdev.cz([wire, wire + 1])


def variance(n_wires: int, depth: int, observable: str, samples: int) -> float:
    """Return the variance of the derivative with respect to the first angle."""
    angles = (2 * math.pi * torch.rand(samples, depth, n_wires, 2)).requires_grad_()
    CircuitLayer(circuit, n_wires, [observable])(angles).sum().backward()
    return angles.grad[:, 0, 0, 0].var().item()


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--qubits", type=int, nargs="+", default=[2, 4, 6, 8, 10, 12])
parser.add_argument("--depths", type=int, nargs="+", default=[1, 4, 16, 64])
parser.add_argument("--samples", type=int, default=2000)
args = parser.parse_args()
torch.manual_seed(0)
figure, pair = panels(1, 2)
observables = {"Z on the first qubit": lambda n: "Z0", "Z on all qubits": lambda n: "Z" * n}
for axes, (title, observable) in zip(pair, observables.items(), strict=True):
    for depth in args.depths:
        found = [variance(n, depth, observable(n), args.samples) for n in args.qubits]
        print(f"{title}, depth {depth}:", *(f"{value:.1e}" for value in found))
        axes.semilogy(args.qubits, found, ".-", label=f"depth {depth}")
    axes.set(title=title, xlabel="qubits", ylabel="variance of the gradient, from exact values")
pair[1].sharey(pair[0])
pair[0].legend()
save(figure, "gradient_variance")
