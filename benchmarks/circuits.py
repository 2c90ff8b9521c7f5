"""Forward plus backward of a ``CircuitLayer``, beside other libraries and against depth and rows.

It needs the ``bench`` extra, and takes about half an hour. ``--peers TorchQuantum`` needs neither.
``--peers`` alone compares no library, and times only qgnn's own measures and light cones.
``--small`` times only 32 rows of 4 qubits and a circuit for each of many graphs, in four minutes.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product, starmap
from typing import Any

import numpy as np
import torch
from circuit_peers import PEERS, floor, qgnn, tensorcircuit
from families import FAMILIES
from measure import Peak, alone, chosen_device, medians, parse_with_device, table, timed

# Cora's nodes, or as many rows as TorchQuantum holds in a few GB; and a small batch.
SIZES = (4, 32), (4, 2708), (8, 2708), (12, 256), (16, 32)
_PATIENCE = 45
Sizes = list[tuple[int, int]]


def given(family: str, n_wires: int, rows: int, depth: int | None = None) -> list[torch.Tensor]:
    torch.manual_seed(0)
    shape = FAMILIES[family].shape(n_wires)
    sizes = (rows, n_wires), (depth or shape[0], *shape[1:])
    return [torch.randn(size, requires_grad=True) for size in sizes]


def beside(peer: str, family: str, n_wires: int, rows: int) -> tuple[float, float]:
    """Return qgnn's seconds, and the peer's as a multiple. They alternate, after a warm-up call."""
    warnings.simplefilter("ignore")
    (make, most_rows), (x, weights) = PEERS[peer], given(family, n_wires, rows)
    fewer = x[:most_rows].detach().requires_grad_()
    ours, theirs = qgnn(FAMILIES[family], x, weights), make(FAMILIES[family], fewer, weights)
    found, first_call = timed(theirs)
    for expected, values in zip(ours(), found, strict=True):
        np.testing.assert_allclose(values, expected[: len(fewer)], atol=2e-3)
    # A peer that goes row by row compiles nothing, so a slow first call need not be repeated.
    if most_rows and first_call > 3:
        times = medians({"ours": ours}, 1) | {"theirs": first_call}
    else:
        times = medians({"ours": ours, "theirs": theirs}, 4)
    return times["ours"], times["theirs"] * rows / len(fewer) / times["ours"]


def column(peer: str, sizes: Sizes) -> list[tuple[float, float]]:
    return [beside(peer, family, *size) for family in FAMILIES for size in sizes]


def slow_column(peer: str, sizes: Sizes) -> list[tuple[float, float] | None]:
    """Give each cell a process that can be stopped, and skip the widths after one that was."""
    cells: list[Any] = []
    for family in FAMILIES:
        for index, size in enumerate(sizes):
            is_hopeless = index and cells[-1] is None
            cells.append(
                None if is_hopeless else alone(beside, peer, family, *size, seconds=_PATIENCE)
            )
    return cells


def comparison(peers: list[str], sizes: Sizes) -> Iterator[list[Any]]:
    columns = [
        slow_column(p, sizes) if PEERS[p][1] == 1 else alone(column, p, sizes) for p in peers
    ]
    for (family, size), cells in zip(
        product(FAMILIES, sizes), zip(*columns, strict=True), strict=True
    ):
        milliseconds = 1e3 * float(np.median([cell[0] for cell in cells if cell]))
        yield [family, *size, milliseconds, *(cell[1] if cell else "stopped" for cell in cells)]


def above_the_floor(family: str) -> list[Any]:
    """Return the microseconds of qgnn, of its floor and of TensorCircuit-NG, on a small batch."""
    warnings.simplefilter("ignore")
    inputs = FAMILIES[family], *given(family, *SIZES[0])
    steps = {make.__name__: make(*inputs) for make in (qgnn, floor, tensorcircuit)}
    for step in steps.values():
        step()
    return [family, *(1e6 * seconds for seconds in medians(steps, 6).values())]


def on_many_graphs(n_graphs: int = 1000, n_wires: int = 8, n_edges: int = 10) -> list[Any]:
    """Return the milliseconds of a call in the first epoch and the second, with a row each."""
    from qgnn.nn import CircuitLayer

    def circuit(qdev: Any, x: torch.Tensor, weights: torch.Tensor, edges: list[list[int]]) -> None:
        for wire in range(n_wires):
            qdev.ry(wire, params=x[:, wire])
        for layer in weights:
            for edge in edges:
                qdev.rzz(edge, params=layer[0])
            for wire in range(n_wires):
                qdev.rx(wire, params=layer[1])

    def epoch(graphs: list[Any]) -> None:
        for edges in graphs:
            layer(x, weights, edges).sum().backward()

    layer, x = CircuitLayer(circuit, n_wires), torch.rand(1, n_wires)
    weights = torch.rand(2, 2, requires_grad=True)
    first, *graphs = torch.rand(1 + n_graphs, n_edges, n_wires).argsort()[..., :2].tolist()
    epoch([first])
    return [n_graphs, *(1e3 * timed(partial(epoch, graphs))[1] / n_graphs for _ in range(2))]


def growth(n_wires: int, rows: int, depth: int) -> list[Any]:
    family = FAMILIES["re-uploading"]
    qgnn(family, *given("re-uploading", n_wires, 1, depth))()
    step, peak = qgnn(family, *given("re-uploading", n_wires, rows, depth)), Peak()
    seconds = medians({"step": step}, 3)["step"]
    return [n_wires, rows, depth, 1e3 * seconds, 1e9 * seconds / rows / depth, 1e3 * peak.added]


def step_of(layer: torch.nn.Module, inputs: list[torch.Tensor]) -> Callable[[], Any]:
    """Return forward plus backward, for a loss that weighs every output differently."""
    inputs = [each.detach().to(chosen_device()).requires_grad_() for each in inputs]
    cotangent = torch.randn_like(layer(*inputs))
    return lambda: torch.autograd.grad(layer(*inputs), inputs, cotangent)[0].cpu()


def state_and_probabilities(family: str, n_wires: int, rows: int) -> list[Any]:
    from qgnn.nn import CircuitLayer

    make, inputs = partial(CircuitLayer, FAMILIES[family].circuit), given(family, n_wires, rows)
    steps = {name: step_of(make(n_wires, name), inputs) for name in ("state", "probabilities")}
    times = medians(steps, 7)
    return [family, n_wires, rows, 1e3 * times["state"], times["state"] / times["probabilities"]]


def brickwork(qdev: Any, x: torch.Tensor, weights: torch.Tensor) -> None:
    for wire in range(qdev.n_wires):
        qdev.ry(wire, params=x[:, wire])
    for number, layer in enumerate(weights):
        for wire in range(number % 2, qdev.n_wires - 1, 2):
            qdev.cnot([wire, wire + 1])
        for wire in range(qdev.n_wires):
            qdev.rx(wire, params=layer[wire])


def on_light_cones(n_wires: int, depth: int, rows: int = 256) -> list[Any]:
    from qgnn.nn import CircuitLayer

    inputs = [torch.randn(count, n_wires) for count in (rows, depth)]
    step = step_of(CircuitLayer(brickwork, n_wires, "Z"), inputs)
    return [n_wires, depth, rows, 1e3 * medians({"step": step}, 5)["step"]]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument("--qubits", nargs="+", type=int, default=[4, 8, 12, 16])
    parser.add_argument("--small", action="store_true", help="time only the small calls")
    args = parse_with_device(parser)
    peers, sizes = args.peers, [size for size in SIZES if size[0] in args.qubits]
    sizes = [SIZES[0]] if args.small else sizes
    header = "circuit", "qubits", "rows", "qgnn, ms", *peers
    if peers:
        table("Other libraries' time ÷ qgnn's", header, comparison(peers, sizes))
    if "TensorCircuit-NG" in peers and SIZES[0] in sizes:
        header = "circuit", "qgnn, µs", "floor, µs", "TensorCircuit-NG, µs"
        table("32 rows of 4 qubits", header, (alone(above_the_floor, f) for f in FAMILIES))
    header = "graphs", "first epoch, ms", "second epoch, ms"
    table("A circuit for each graph", header, [alone(on_many_graphs)])
    if args.small:
        raise SystemExit
    header = "circuit", "qubits", "rows", "ms", "÷ the time for probabilities"
    table("States", header, (state_and_probabilities(f, *s) for f, s in product(FAMILIES, sizes)))
    widths_and_depths = product((40, 200), (2, 4))
    header = "qubits", "layers", "rows", "ms"
    table("Z on each wire of a brickwork", header, starmap(on_light_cones, widths_and_depths))
    cases = [(8, rows, 3) for rows in (10**3, 10**4, 10**5, 10**6)]
    cases += [(12, 256, depth) for depth in (3, 30, 300)]
    header = "qubits", "rows", "layers", "ms", "ns for each row and layer", "MB added"
    table(
        "Re-uploading", header, (alone(growth, *case) for case in cases if case[0] in args.qubits)
    )
