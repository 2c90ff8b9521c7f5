"""Small made-up collections of graphs, written as their formats have them."""

from pathlib import Path

import torch
from torch_geometric.data import Data

from qgnn.training import Trainer

PATH = torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]])
RINGS = ["", "c1ccccc1", "C1CC1", "C1CCC1", "C1CCCC1", "c1ccncc1", "C1CCOC1", "c1ccsc1"]
SMILES = [tail + ring for ring in RINGS for tail in ("C", "OC", "NCC", "ClCCC", "CC(=O)")]


def quiet(epochs=1, **options):
    silent = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return Trainer(max_epochs=epochs, **silent | options)


def paths(targets, **fields):
    """Each graph's first feature is its number."""
    return [
        Data(torch.tensor([[number, 1.0]]).repeat(3, 1), PATH, y=torch.as_tensor(y), **fields)
        for number, y in enumerate(targets)
    ]


def write_molecules(path="molecules.csv", **columns):
    """``columns`` are functions of a molecule's SMILES."""
    rows = [["name", "smiles", *columns]]
    rows += [[f"m{n}", s, *(str(f(s)) for f in columns.values())] for n, s in enumerate(SMILES)]
    Path(path).write_text("".join(",".join(row) + "\n" for row in rows))
    return path


def write_tu(name, kinds, labels=None, root="tu", **parts):
    """Each graph is one edge between two nodes of a kind, and the edge has that kind too."""
    count, folder = len(kinds), Path(root, name, "raw")
    twice = [kind for kind in kinds for _ in range(2)]
    files = {
        "A": [f"{2 * n + a}, {2 * n + b}" for n in range(count) for a, b in ((1, 2), (2, 1))],
        "graph_indicator": [n + 1 for n in range(count) for _ in range(2)],
        "node_labels": twice,
        "edge_labels": twice,
        "graph_labels": labels,
    }
    folder.mkdir(parents=True)
    for part, rows in (files | parts).items():
        if rows is not None:
            (folder / f"{name}_{part}.txt").write_text("".join(f"{row}\n" for row in rows))
    return folder
