"""Draw the manual's figures again: ``python docs/figures/draw.py``.

demo.png is from make demo. The pictures that are not drawn here are from the scripts in train/ that
their pages name.
"""

import re
import tempfile
from pathlib import Path

import networkx as nx
import numpy as np
import torch
from matplotlib.figure import Figure
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector
from torch_geometric.data import Batch

from qgnn import baselines
from qgnn.cli import main
from qgnn.data import NodeDataModule, cycle_graphs, load_dataset, make_points
from qgnn.nn import (
    QGCN,
    QSC,
    VQLLE,
    CircuitLayer,
    EquivariantCircuit,
    GraphVQE,
    QuantumWalk,
    VariationalEigenmap,
)
from qgnn.operators import block_encode, normalized_adjacency
from qgnn.operators._graphs import adjacency_matrix
from qgnn.plots import _plot_spectra, plot_embeddings

HERE = Path(__file__).parent
CLUB = load_dataset("karate")


def save(figure: Figure, name: str) -> None:
    figure.savefig(HERE / f"{name}.png", dpi=80, bbox_inches="tight")


def save_gates(circuit: QuantumCircuit, name: str) -> None:
    circuit.global_phase = 0
    save(circuit.draw("mpl", fold=-1, style="iqp"), f"{name}_circuit")


def train(model: torch.nn.Module, loss_of, steps: int, lr: float) -> None:
    optimizer = torch.optim.Adam(model.parameters(), lr)
    for _ in range(steps):
        optimizer.zero_grad()
        loss_of().backward()
        optimizer.step()


def tutorial() -> None:
    page = (HERE.parent / "tutorial.md").read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder:
        for name, body in re.findall(r"^```csv (\S+)\n(.*?)^```", page, re.M | re.S):
            Path(folder, name).write_text(body, "utf-8")
        files = f"{folder}/friends.csv", f"--nodes={folder}/people.csv", f"-o={folder}/out.csv"
        main(["embed", *files, f"--plot={HERE / 'tutorial.png'}"])


def your_circuit() -> None:
    page, names = (HERE.parent / "your-circuit.md").read_text("utf-8"), {}
    exec(re.findall(r"^```python my_circuit.py\n(.*?)^```", page, re.M | re.S)[0], names)
    layer = CircuitLayer(names["circuit"], 4)
    save(layer.draw(torch.rand(1, 4), torch.randn(2, 4)), "your_circuit")


def convolution() -> None:
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    eigenvalues = torch.linspace(-1, 1, 101)
    for axes, name in zip(figure.subplots(1, 2, sharey=True), ("Cora", "Minesweeper"), strict=True):
        data = NodeDataModule(name, adapt_features=True)
        layers = "linear", {"powers": [1, 0, 0, 0], "train_powers": True}
        model, g = (
            QGCN(data.num_features, 15, data.num_classes, layers, 0.5 * (name == "Cora")),
            data.data,
        )

        def loss(model=model, g=g) -> torch.Tensor:
            logits = model(g.x, g.edge_index)
            return torch.nn.functional.cross_entropy(logits[g.train_mask], g.y[g.train_mask])

        axes.axhline(1, color="0.6", ls="--", label="at the start")
        train(model, loss, 100, 0.03)
        axes.plot(
            eigenvalues, model.convs[1].filter_response(eigenvalues)[0].detach(), label="trained"
        )
        axes.set(
            title=name,
            xlabel="eigenvalue of Â (1: smooth, −1: alternating)",
            ylabel="filter response",
        )
        axes.legend()
    save(figure, "convolution")
    layer = QGCN(34, 15, 4, powers=[0.5, 0.5])
    save(layer.draw(CLUB.edge_index), "convolution_circuit")


def eigenmap() -> None:
    found = VariationalEigenmap(CLUB, 2, seed=0).fit()().detach()
    panels = {"the circuit": found, "SciPy": baselines.laplacian_eigenmap(CLUB)}
    save(plot_embeddings(panels, CLUB.y, adjacency=adjacency_matrix(CLUB)), "eigenmap")
    save_gates(VariationalEigenmap(nx.path_graph(4), 2, seed=0).fit().to_qiskit(), "eigenmap")


def spectrum() -> None:
    graph = nx.gnp_random_graph(12, 0.3, seed=3, directed=True)
    found = GraphVQE(graph, None, seed=0).fit().eigenvalues.numpy()
    save(
        _plot_spectra({"the circuit": found, "SciPy": baselines.spectrum(graph, 12)[0]}), "spectrum"
    )
    save_gates(GraphVQE(nx.path_graph(8), 1, "largest", seed=0).fit().to_qiskit(), "spectrum")


def clustering() -> None:
    points = make_points("moons", 400).x
    labels = {"QSC": QSC(2)(points), "k-means": baselines.kmeans(points, 2)}
    save(plot_embeddings(dict.fromkeys(labels, points), labels, axis_labels="xy"), "clustering")
    save(QSC(2).run(nx.barbell_graph(4, 0))._program("amplification").draw(), "clustering_circuit")


def lle() -> None:
    roll = make_points("swiss_roll", 2000).x
    module, along = VQLLE(roll, seed=0).fit(), roll[:, [0, 2]].norm(dim=1).numpy()
    panels = {"a rolled sheet, from its side": roll[:, [0, 2]], "VQLLE": module().detach()}
    save(plot_embeddings(panels, along), "lle")
    save_gates(VQLLE(roll[:30], 2, 8, seed=0).to_qiskit(point=0), "lle")


def encoding() -> None:
    save(block_encode(normalized_adjacency(CLUB), "walk").draw(), "encoding_circuit")
    small = normalized_adjacency(nx.barbell_graph(4, 0))
    save(block_encode(small, "search", generations=10).front.plot(), "encoding")


def walk() -> None:
    rook = nx.cartesian_product(nx.complete_graph(4), nx.complete_graph(4))
    steps = (0, 1), (1, 0), (1, 1)
    shrikhande = nx.Graph(((a, b), ((a + x) % 4, (b + y) % 4)) for a, b in rook for x, y in steps)
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    for axes, count in zip(figure.subplots(1, 2), (1, 2), strict=True):
        for (name, graph), style in zip(
            {"rook's": rook, "Shrikhande's": shrikhande}.items(), ("-", "--"), strict=True
        ):
            pairs = QuantumWalk(count)(graph)[..., 0][np.triu_indices(16, 1)]
            axes.plot(1000 * pairs.sort().values, style, label=f"{name} graph")
        axes.set(
            title=f"{count} particle(s)",
            xlabel="pairs of nodes, sorted",
            ylabel="covariance × 1,000",
        )
        axes.legend()
    save(figure, "walk")
    save_gates(QuantumWalk(2, trotter_steps=1).to_qiskit(nx.path_graph(4)), "walk")


def equivariant() -> None:
    graphs = Batch.from_data_list(cycle_graphs([6, 7, 9, 10]))
    model = EquivariantCircuit(1, 2, 4, circuits=1, readout="graph")
    inputs = graphs.x, graphs.edge_index, None, graphs.batch
    train(model, lambda: torch.nn.functional.cross_entropy(model(*inputs), graphs.y), 200, 0.05)
    figure = Figure(figsize=(7, 3.4), layout="constrained")
    axes, unseen = figure.subplots(), cycle_graphs([8])
    for offset, name, index in ((-1, "one cycle", 0), (0, "3 and 5", 1), (1, "4 and 4", 3)):
        state = Statevector(model.to_qiskit(unseen[index].x, unseen[index].edge_index))
        probabilities = np.bincount(np.bitwise_count(np.arange(256)), state.probabilities())
        axes.bar(np.arange(9) + 0.27 * offset, probabilities, 0.27, label=name)
    axes.set(xlabel="number of ones", ylabel="probability")
    axes.legend()
    save(figure, "equivariant")
    ring = torch.tensor([[0, 1, 2, 3, 1, 2, 3, 0], [1, 2, 3, 0, 0, 1, 2, 3]])
    save_gates(EquivariantCircuit(0, 1, 1).to_qiskit(None, ring), "equivariant")


for draw in (
    tutorial,
    your_circuit,
    convolution,
    eigenmap,
    spectrum,
    clustering,
    lle,
    encoding,
    walk,
    equivariant,
):
    torch.manual_seed(0)
    draw()
