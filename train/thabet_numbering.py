"""Why Thabet and Hullo's circuit classifies well only if the nodes are numbered by community.

The script runs the paper's experiment (section 4) on the same graphs under different numberings.
The circuit, the cost and the classifier are written here from the paper's text, in plain PyTorch.
They share no code with qgnn's, so they also check it, and they train on all graphs as one batch.
With --qgnn, the script runs qgnn's own circuit and classifier on the same graphs instead.

All values are exact. The row "λ chosen on test nodes" repeats the paper's choice of λ, to measure
its effect. No other row sees the test labels before it is scored.
"""

import argparse
import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial, reduce
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
import torch
from report import band, panels, save, spread
from torch import Tensor

from qgnn.baselines import logistic_regression
from qgnn.data import planted_communities
from qgnn.nn import QuantumClassifier, VariationalEigenmap
from qgnn.operators import laplacian, pauli_decompose

# Wires 0 and 1 select one of four vectors. Wires 2 to 6 hold a node's number, top bit first.
WIRES, VECTORS, NODES, RESTARTS = 7, 4, 32, 5
CHAIN = list(pairwise(range(WIRES)))
# The paper's text says only "a succession of CNOT gates". Each pair is a control and a target.
WIRINGS = {
    "chain": CHAIN,
    "reversed chain": [(target, control) for control, target in reversed(CHAIN)],
    "ring": [*CHAIN, (WIRES - 1, 0)],
    "all pairs": list(combinations(range(WIRES), 2)),
}
PLOTTED = ("classical eigenmap", "1 layer, untrained", "1 layer, trained", "1 layer, equal weights")
# A row of the table: its name, each graph's state, and each graph's test accuracy.
Row = tuple[str, Tensor, np.ndarray]


class Graphs(NamedTuple):
    """A batch of graphs: Laplacians ``[graph, node, node]``, and two of ``[graph, node]``."""

    laplacians: Tensor
    labels: Tensor
    is_test: Tensor


def make_graphs(p_in: float, p_outs: list[float], seeds: range, ordered: bool) -> Graphs:
    rows = []
    for p_out in p_outs:
        for seed in seeds:
            graph = planted_communities(NODES, p_in, p_out, seed=seed)
            graph = graph.subgraph(graph.y.argsort(stable=True)) if ordered else graph
            rows.append((laplacian(graph).toarray(), graph.y, graph.test_mask))
    return Graphs(*(torch.from_numpy(np.stack(column)) for column in zip(*rows, strict=True)))


def thresholded(graphs: Graphs, threshold: float = 0.1) -> Tensor:
    """Return the Laplacians without the Pauli terms whose coefficient is below ``threshold``."""
    terms = [pauli_decompose(matrix).threshold(threshold) for matrix in graphs.laplacians.numpy()]
    return torch.from_numpy(np.stack([each.to_dense().real for each in terms]))


def kron(first: Tensor, second: Tensor) -> Tensor:
    product = first[..., :, None, :, None] * second[..., None, :, None, :]
    return product.flatten(-4, -3).flatten(-2)


def embed(angles: Tensor, wiring: str = "chain") -> Tensor:
    """Return the state ``[..., vector, node]`` for RY ``angles`` ``[..., layers + 1, wire]``."""
    # Each basis state takes its amplitude from the one that undoing the CNOTs leads to.
    source = torch.arange(2**WIRES)
    for control, target in reversed(WIRINGS[wiring]):
        source = source ^ (source >> (WIRES - 1 - control) & 1) << (WIRES - 1 - target)
    cos, sin = (angles / 2).cos(), (angles / 2).sin()
    first, *later = torch.stack([cos, -sin, sin, cos], -1).unflatten(-1, (2, 2)).unbind(-4)
    state = reduce(kron, first[..., :1].unbind(-3)).flatten(-2)
    for layer in later:
        # Two small matrices rotate all wires much faster than one large matrix would.
        top, bottom = (reduce(kron, part.unbind(-3)) for part in layer.split([3, 4], -3))
        state = (top @ state[..., source].unflatten(-1, (8, 16)) @ bottom.mT).flatten(-2)
    return state.unflatten(-1, (VECTORS, NODES))


def cost(
    state: Tensor, matrices: Tensor, penalty: float | Tensor = 100, equal: bool = False
) -> Tensor:
    """Return the paper's cost Σ wᵢ²⟨ψᵢ|L|ψᵢ⟩ + λ Σ (wᵢwⱼ⟨ψᵢ|ψⱼ⟩)², whose second sum is over i ≠ j.

    ``state`` is ``[graph, restart, vector, node]``, and its vector i is wᵢψᵢ. With ``equal``, the
    penalty also includes λ Σ (wᵢ² - 1/4)², which is not in the paper.
    """
    rows, identity = state.flatten(1, 2), torch.eye(VECTORS)
    energy = (rows @ matrices * rows).view_as(state).sum((-2, -1))
    products = state @ state.mT
    errors = products - identity / VECTORS if equal else products * (1 - identity)
    return energy + penalty * errors.square().sum((-2, -1))


def printed_cost(state: Tensor, matrices: Tensor) -> Tensor:
    """Return the cost if two of its six overlaps are measured as appendix B.2 prints it.

    The appendix takes them from ⟨X⟩ ± ⟨Z⟩ of one ancilla, where ⟨X⟩ ± ⟨ZX⟩ of both is meant.
    """
    products = state @ state.mT
    z = products.diagonal(0, -2, -1) @ state.new_tensor([1, -1, 1, -1])
    zx = 2 * (products[..., 0, 1] - products[..., 2, 3])
    return cost(state, matrices) + 100 * (z**2 - zx**2) / 4


def minimise(loss: Callable[[Tensor], Tensor], starts: Tensor, steps: int) -> Tensor:
    """Train ``starts`` ``[graph, restart, ...]`` by Adam, and return each graph's best restart."""
    values = starts.clone().requires_grad_()
    optimizer = torch.optim.Adam([values], lr=0.2, betas=(0.9, 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        loss(values).sum().backward()
        optimizer.step()
        schedule.step()
    values = values.detach()
    return values[range(len(values)), loss(values).argmin(1)]


def accuracies(predictions: np.ndarray, graphs: Graphs) -> np.ndarray:
    return np.mean(predictions == graphs.labels.numpy(), 1, where=graphs.is_test.numpy())


def classify(state: Tensor, graphs: Graphs) -> np.ndarray:
    """Train the paper's classifier on the training nodes, and return each graph's test accuracy.

    Its eight CNOT layers reach every two-qubit unitary, so it measures any projector of rank two
    on a node's unit coordinates. That projector is trained directly, as two complex vectors.
    """
    coordinates = torch.nn.functional.normalize(state.mT, dim=-1, eps=1e-150)
    labels, is_test = graphs.labels.double(), graphs.is_test

    def probabilities(values: Tensor) -> Tensor:
        first, second = torch.view_as_complex(values).unbind(-2)
        first = first / first.norm(dim=-1, keepdim=True)
        second = second - first * (first.conj() * second).sum(-1, keepdim=True)
        basis = torch.stack([first, second / second.norm(dim=-1, keepdim=True)], -1)
        rows = torch.view_as_real(basis).flatten(-2)
        return torch.einsum("gnv,g...vk->g...nk", coordinates, rows).square().sum(-1)

    def cross_entropy(values: Tensor) -> Tensor:
        correct = (1 - labels[:, None] - probabilities(values)).abs()
        return -(correct.clamp(min=1e-12).log() * ~is_test[:, None]).sum(-1)

    starts = torch.randn(len(state), RESTARTS, 2, VECTORS, 2).double()
    return accuracies(probabilities(minimise(cross_entropy, starts, 150)).numpy() > 0.5, graphs)


def weight_on(state: Tensor, vectors: Tensor) -> Tensor:
    """Return the probability of finding the node register in ``vectors`` ``[graph, node]``."""
    return torch.einsum("g...vn,gn->g...v", state, vectors).square().sum(-1)


def independent_rows(graphs: Graphs, steps: int) -> Iterator[Row]:
    """Run the paper's experiment, and then change one thing at a time."""
    matrices = thresholded(graphs)

    def trained(
        loss: Callable[[Tensor], Tensor],
        layers: int = 1,
        wiring: str = "chain",
        steps: int = steps,
        seed: int = 0,
    ) -> tuple[Tensor, np.ndarray]:
        torch.manual_seed(seed)
        starts = 2 * math.pi * torch.rand(len(matrices), RESTARTS, layers + 1, WIRES).double()
        best = minimise(lambda a: loss(embed(a, wiring)), starts, steps) if steps else starts[:, 0]
        state = embed(best, wiring)
        return state, classify(state, graphs)

    eigenvalues, eigenvectors = torch.linalg.eigh(matrices)
    lowest = eigenvectors[..., :VECTORS]
    predictions = map(logistic_regression, lowest.numpy(), graphs.labels, ~graphs.is_test)
    yield "classical eigenmap", lowest.mT / 2, accuracies(np.stack([*predictions]), graphs)

    paper_cost = partial(cost, matrices=matrices)
    state, scores = trained(paper_cost)
    yield "1 layer, untrained", *trained(paper_cost, steps=0)
    yield "1 layer, trained", state, scores
    yield "1 layer, trained 3 times as long", *trained(paper_cost, steps=3 * steps)

    # Section 4.1: below an accuracy of 0.8, try λ = 200 if the cost is too low, and otherwise 10.
    too_low = paper_cost(state[:, None])[:, 0] < eigenvalues[:, :VECTORS].sum(1)
    penalties = torch.where(too_low, 200, 10)[:, None]
    second, second_scores = trained(partial(paper_cost, penalty=penalties), seed=1)
    wins = (scores < 0.8) & (second_scores > scores)
    chosen = torch.where(torch.from_numpy(wins)[:, None, None], second, state)
    yield "1 layer, λ chosen on test nodes", chosen, np.where(wins, second_scores, scores)

    for threshold in (0.2, 0.7):
        loss = partial(cost, matrices=thresholded(graphs, threshold))
        yield f"1 layer, threshold {threshold}", *trained(loss)
    yield "2 layers, untrained", *trained(paper_cost, 2, steps=0)
    yield "2 layers, trained", *trained(paper_cost, 2)

    yield "1 layer, penalty as printed", *trained(partial(printed_cost, matrices=matrices))
    yield "2 layers, penalty as printed", *trained(partial(printed_cost, matrices=matrices), 2)

    fiedler = torch.linalg.eigh(graphs.laplacians)[1][..., 1]
    for layers, name in ((1, "1 layer"), (2, "2 layers")):
        yield f"{name}, equal weights", *trained(partial(paper_cost, equal=True), layers)
        # No device could train on this loss. It shows how near the circuit can come at all.
        yield (
            f"{name}, fitted to the Fiedler vector",
            *trained(lambda state: -weight_on(state, fiedler), layers),
        )
    for wiring in list(WIRINGS)[1:]:
        yield f"{wiring}, untrained", *trained(paper_cost, 1, wiring, 0)
        yield f"{wiring}, trained", *trained(paper_cost, 1, wiring)


def qgnn_rows(graphs: Graphs, optimizer: str, steps: int) -> Iterator[Row]:
    """Run qgnn's form of the paper's circuit with one layer, before and after training."""
    form = {"ansatz": "thabet-hullo", "layers": 1, "threshold": 0.1, "drop_first": False}
    for name in ("untrained", optimizer):
        torch.manual_seed(0)
        states, predictions = [], []
        for matrix, labels, is_test in zip(*graphs, strict=True):
            eigenmap = VariationalEigenmap(matrix.diag().diag() - matrix, VECTORS, None, **form)
            if name == optimizer:
                eigenmap.fit(steps, optimizer=optimizer, progress=False)
            states.append(eigenmap.state().detach())
            predictions.append(QuantumClassifier(eigenmap).fit(labels, ~is_test).predict())
        yield (
            f"qgnn, 1 layer, {name}",
            torch.stack(states),
            accuracies(np.stack(predictions), graphs),
        )


def describe(state: Tensor, graphs: Graphs) -> str:
    """Say what the states hold, as means over the graphs."""
    eigenvectors = torch.linalg.eigh(graphs.laplacians)[1]
    _, lengths, directions = torch.linalg.svd(state, full_matrices=False)
    # A direction of zero length is no part of the embedding, so it adds nothing to the overlap.
    spanned = directions * (lengths > 1e-6)[..., None]
    columns = (
        cost(state[:, None], thresholded(graphs)),
        lengths[:, 0] ** 2,
        weight_on(state, torch.ones_like(eigenvectors[..., 0]) / NODES**0.5),
        weight_on(state, eigenvectors[..., 1]),
        (spanned @ eigenvectors[..., :VECTORS]).square().sum((1, 2)) / VECTORS,
    )
    return "".join(f"{column.mean():10.3f}" for column in columns)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=9, help="graphs for each value of p_out")
    parser.add_argument("--p-in", type=float, default=0.7)
    parser.add_argument("--p-out", type=float, nargs="+", default=[0.02, 0.05, 0.1, 0.2])
    parser.add_argument("--steps", type=int, default=300, help="steps of the embedding's optimiser")
    parser.add_argument("--qgnn", metavar="OPTIMIZER", help="for example cobyla or lbfgs")
    args = parser.parse_args()
    # The paper's circuit cannot converge to the eigenvectors, and a few graphs are disconnected.
    warnings.simplefilter("ignore", UserWarning)

    print(
        f"Means over p_out {args.p_out} and seeds 0 to {args.seeds - 1}. The columns are:\n"
        "  accuracy: the test accuracy with its standard deviation, and at the end for each p_out\n"
        "  cost: the paper's cost, with λ = 100 and the threshold 0.1\n"
        "  largest: the state's weight on its one main vector, which is 0.25 for an eigenmap\n"
        "  constant, Fiedler: its weight on the Laplacian's first and second eigenvectors\n"
        "  overlap: the subspace overlap of its vectors with the four lowest eigenvectors"
    )
    figure, axes = panels(1, 2)
    for panel, title in zip(axes, ("Numbered by community", "Numbered at random"), strict=True):
        graphs = make_graphs(args.p_in, args.p_out, range(args.seeds), panel is axes[0])
        headings = map("{:>10}".format, ("cost", "largest", "constant", "Fiedler", "overlap"))
        print(f"{title:40}{'accuracy':>14}{''.join(headings)}")
        if args.qgnn:
            rows = qgnn_rows(graphs, args.qgnn, args.steps)
        else:
            rows = independent_rows(graphs, args.steps)
        for name, state, scores in rows:
            by_p_out = scores.reshape(len(args.p_out), -1)
            means = "".join(f"{mean:5.0%}" for mean in by_p_out.mean(1))
            print(f"  {name:38}{spread(scores):>14}{describe(state, graphs)}  {means}", flush=True)
            if args.qgnn or name in PLOTTED:
                band(panel, args.p_out, by_p_out, name)
        panel.set(title=title, xlabel="p_out", ylabel="test accuracy", ylim=(0, 1.03))
    axes[0].legend(loc="lower left", fontsize=8)
    save(figure, f"thabet_numbering_{args.qgnn}" if args.qgnn else "thabet_numbering")


if __name__ == "__main__":
    main()
