"""Read long edge lists, beside pandas, which only parses them, and a long table of SMILES."""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from measure import DATA, Peak, alone, table, timed
from rdkit import Chem

import qgnn.data
from qgnn.data import read_graph


def measure(path: Path, rows: int) -> tuple[Any, ...]:
    peak = Peak()
    _, ours = timed(lambda: read_graph(path))
    memory, (_, theirs) = peak.added, timed(lambda: pd.read_csv(path, dtype=object))
    return rows, ours, 1e6 * ours / rows, ours / theirs, memory


def written(folder: str, rows: int) -> Path:
    random, path = np.random.default_rng(0), Path(folder, "edges.csv")
    source, target = random.integers(rows // 10, size=(2, rows))
    columns = {"source": source, "target": target, "weight": random.random(rows).round(3)}
    pd.DataFrame(columns).to_csv(path, index=False)
    return path


def measure_molecules(reader: str, path: Path) -> tuple[Any, ...]:
    read = getattr(qgnn.data, reader)  # Only a DataModule's process imports Lightning.
    peak = Peak()
    _, ours = timed(lambda: read(path))
    memory = peak.added, peak.total
    _, theirs = timed(lambda: all(map(Chem.MolFromSmiles, pd.read_csv(path).smiles)))
    return reader, ours, ours / theirs, *memory


def written_molecules(folder: str, rows: int) -> Path:
    """Draw from Lipophilicity, whose drug-like molecules have 27 atoms on average."""
    drugs = pd.read_csv(DATA / "molecules/Lipophilicity.csv", usecols=["smiles", "exp"])
    path = Path(folder, "molecules.csv")
    drugs.sample(rows, replace=True, random_state=0).to_csv(path, index=False)
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--edges", type=int, nargs="*", default=[10**5, 10**6, 10**7])
    parser.add_argument("--molecules", type=int, default=10**5)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        results = (alone(measure, written(folder, n), n) for n in args.edges)
        table("read_graph", ("rows", "s", "µs per row", "× pandas", "added GB"), results)
        path = written_molecules(folder, args.molecules)
        readers = "read_graphs", "GraphDataModule"
        results = (alone(measure_molecules, reader, path) for reader in readers)
        header = "reader", "s", "× RDKit's parsing", "added GB", "whole process, GB"
        table(f"{args.molecules:,} SMILES", header, results)


if __name__ == "__main__":
    main()
