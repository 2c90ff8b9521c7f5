"""Pajek files. NetworkX's reader loses *Arcs after *Edges, and rejects lists and empty sections."""

import re

import numpy as np

from qgnn.data._read.listing import (
    Edge,
    Listing,
    check_size,
    from_attributed,
    named_by_labels,
    numbered_names,
)
from qgnn.data._read.source import Source
from qgnn.data._read.text import left_out, shown

_OF_NODES = ("partition", "vector", "permutation")


def recognises(source: Source) -> bool:
    return source.ends_in(".paj") or source.has(r"^[ \t]*\*(vertices|network)\b")


def read(source: Source) -> Listing:
    labels: dict[str, dict[str, str]] = {}
    edges: list[Edge] = []
    section, row, first_mode, is_directed, rest = "", 0, 0, False, []
    lines = source.text.split("\n")
    for number, line in enumerate(lines, 1):
        cells = [
            token[1:-1] if token[0] == '"' else token for token in re.findall(r'"[^"]*"|\S+', line)
        ]
        if not cells or cells[0].startswith(("%", "#")):
            continue
        if cells[0].startswith("*"):
            heading = cells[0][1:].lower()
            if heading in _OF_NODES or (labels and heading in ("network", "vertices")):
                rest = [later.strip() for later in lines[number - 1 :] if later.lstrip()[:1] == "*"]
                break
            section, row = heading, 0
            is_directed |= section.startswith("arcs")
            if section == "vertices" and cells[1:] and cells[1].isdecimal():
                check_size(int(cells[1]), source.name, node_bytes=600)
                labels = {node: {} for node in numbered_names(int(cells[1]), source.name, 1)}
                first_mode = int(cells[2]) if cells[2:] and cells[2].isdecimal() else 0
        elif section == "vertices":
            labels[cells[0].lstrip("0")] = {"label": cells[1]} if cells[1:] else {}
        elif section == "matrix" and len(cells) == len(labels) - first_mode:
            # A two-mode matrix has the first kind of node down, and the second across.
            row += 1
            filled = [(c, cell) for c, cell in enumerate(cells, first_mode + 1) if cell.strip("0.")]
            edges += [
                (str(row), str(c), {"weight": weight}, not first_mode) for c, weight in filled
            ]
        elif section.startswith(("arcs", "edges")) and (cells[1:] or section.endswith("list")):
            edges += _edges(cells, section, labels, source, number)
        elif section not in ("", "network"):
            problem = f"{shown(line.strip())!r} does not fit *{shown(section)}. Fix or remove it."
            raise source.error_at(number, problem)
    if section == "matrix" and row != (first_mode or len(labels)):
        raise ValueError(f"{source.name}: *Matrix has {row} rows. Give it one row per vertex.")
    listing = named_by_labels(from_attributed(source, list(labels.items()), edges, is_directed))
    if first_mode:
        listing.set_sides(np.arange(len(listing.names)) >= first_mode)
    if section == "matrix":
        listing.directed = not (first_mode or listing.is_symmetric)
        if first_mode and np.all(listing.weights == 1):
            listing.weights = None
    listing.notes += left_out("section", rest)
    return listing


def _edges(
    cells: list[str], section: str, labels: dict[str, dict[str, str]], source: Source, line: int
) -> list[Edge]:
    is_list = section.endswith("list")
    ends = [cell.lstrip("0") for cell in (cells if is_list else cells[:2])]
    if unknown := [end for end in ends if labels and end not in labels]:
        problem = f"there is no vertex {shown(unknown[0])!r}. List it under *Vertices."
        raise source.error_at(line, problem)
    is_weighted = cells[2:] and not is_list and not cells[2][:1].isalpha()
    weight = {"weight": cells[2]} if is_weighted else {}
    return [(ends[0], end, weight, section.startswith("arcs")) for end in ends[1:]]
