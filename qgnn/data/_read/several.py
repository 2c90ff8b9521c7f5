"""Refuse files that hold many graphs, which ``read_graph`` would otherwise merge into one."""

import re
from pathlib import Path

import numpy as np

from qgnn._support.files import PathLike
from qgnn._support.messages import Message
from qgnn.data._read.ends import LooksLikePointsError, usual_ends
from qgnn.data._read.source import Source
from qgnn.data._read.table import MOST_TITLE_ROWS, Table, find_column
from qgnn.data._read.targets import FRACTION
from qgnn.data._read.text import read_bytes
from qgnn.data._read.titles import key_of

_SMILES = re.compile(r"(?=.*[A-Za-z])(?:\[[^\]]+\]|Cl|Br|[BCNOPSFIbcnops\d()=#$%:/\\.*-])+")
_ONLY_IN_SMILES = re.compile(r"[Cc]\(=|c1c|C=[CNO]")


def refuse_folder(path: PathLike) -> None:
    if Path(path).expanduser().is_dir():
        raise ValueError(
            f"{path} is a folder. Pass one graph's file, or read a collection with read_graphs."
        )


def refuse_collection(source: Source) -> None:
    """TU and OGB list all edges in one file, and say in another where each graph begins."""
    file, content = Path(source.name).expanduser(), source.content
    name = re.sub(r"\.(gz|bz2|xz)$", "", file.name)
    is_archive = content.startswith(b"PK\x03\x04") or content[257:262] == b"ustar"
    if is_archive and re.search(rb"_graph_indicator\.txt|num-node-list\.csv", content):
        raise ValueError(f"{source.name} is a TU or OGB archive. Read it with read_graphs.")
    if name.lower().endswith((".smi", ".smiles")):
        raise ValueError(f"{source.name} lists molecules. Read it with read_graphs.")
    count, other_way = 0, ""
    if name == "edge.csv":
        count = len(_entries(file.with_name("num-node-list.csv")))
    elif name.endswith("_A.txt") and source.options.format is None:
        indicator = file.with_name(name.removesuffix("A.txt") + "graph_indicator.txt")
        count = len(set(_entries(indicator)))
        other_way = Message(", or pass `format='edges'` for their union")
    if count > 1:
        raise ValueError(
            f"{source.name} holds the edges of {count:,} graphs. Read its folder with "
            "read_graphs" + other_way + "."
        )


def refuse_molecules(table: Table) -> None:
    """Refuse a table of SMILES, unless source and target in its header make it a network."""
    top = table.cells[:MOST_TITLE_ROWS, :200].tolist()
    for row, cells in enumerate([] if any(map(usual_ends, top)) else top):
        for column, title in enumerate(cells):
            if holds_smiles(table.cells[row + 1 :, column], title):
                # A table with measurements of each molecule can still be read as points.
                measured = sum(any(map(FRACTION.fullmatch, c)) for c in table.cells[:50].T)
                raise (LooksLikePointsError if measured > 1 else ValueError)(
                    f"{table.name} lists molecules, as SMILES in column {table.places[column]}. "
                    + Message(
                        "Read it with read_graphs, or pass `source` and `reader.target` if its "
                        "rows are edges."
                    )
                )


def refuse_graph_ids(body: Table, header: list[str] | None, ends: list[int]) -> None:
    column = find_column(header, ("graphid", "graph", "graphindex", "moleculeid", "molid"))
    if column is not None and column not in ends and (count := len({*body.cells[:, column]})) > 1:
        raise ValueError(
            f"{body.name} holds {count:,} graphs, by its column {body.title(column, header)}. "
            + Message(
                "Save them as JSON or GraphML for read_graphs, or pass `source` and "
                "`reader.target` to merge them."
            )
        )


def is_spelled_like_smiles(cell: str) -> bool:
    return bool(_SMILES.fullmatch(cell))


def holds_smiles(cells: np.ndarray, title: str) -> bool:
    sample = [cell for cell in cells[:50] if cell]
    is_likely = "smiles" in key_of(title) or _ONLY_IN_SMILES.search(" ".join(sample))
    return bool(is_likely) and 2 * sum(map(is_spelled_like_smiles, sample)) > len(sample)


def _entries(file: Path) -> list[bytes]:
    forms = (file.with_name(file.name + suffix) for suffix in ("", ".gz", ".bz2", ".xz"))
    return next((read_bytes(form).split() for form in forms if form.is_file()), [])
