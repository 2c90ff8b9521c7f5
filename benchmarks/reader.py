"""Read long edge lists, beside pandas, which only parses them."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from measure import Peak, alone, table, timed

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


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        results = (alone(measure, written(folder, n), n) for n in (10**5, 10**6, 10**7))
        table("read_graph", ("rows", "s", "µs per row", "× pandas", "added GB"), results)
