"""Weka's ARFF tables. SciPy's reader takes no strings or sparse rows, and gives no lines."""

import re
from dataclasses import replace

from qgnn._support.memory import require_memory
from qgnn.data._read.source import Source
from qgnn.data._read.table import Table

_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(\S.*)", re.I)
_CELL = re.compile(rf"(?:^|[,\t])[ \t]*({_QUOTED}|[^,\t]*)")


def recognises(source: Source) -> bool:
    return source.ends_in(".arff") or source.has(r"^\s*@relation\b[\s\S]*^\s*@attribute\s")


def read(source: Source) -> Table:
    """The first row names the columns. Nominal ones are not coordinates, even if numeric."""
    header, kinds, rows, lines = list[str](), list[str](), list[list[str]](), list[int]()
    for number, line in enumerate(map(str.strip, source.text.split("\n")), 1):
        if not line or line.startswith("%"):
            continue
        if lines:
            rows.append(_cells(line, kinds))
            lines.append(number)
            if len(rows[-1]) != len(header):
                problem = f"the row does not fit the {len(header)} attributes. Fix or remove it."
                raise source.error_at(number, problem)
        elif declared := _ATTRIBUTE.match(line):
            header.append(_plain(declared[1]))
            kinds.append(declared[2])
        elif line.lower().startswith("@data"):
            lines.append(number)
            # A short sparse row stands for a cell of every attribute.
            size = 24 * len(header) * (source.text.count("\n") - number)
            require_memory(size, f"Reading {source.name}", "Save it as NPZ")
    if not (header and rows):
        raise ValueError(
            f"{source.name} lacks ARFF's @attribute lines or rows after @data. Add them."
        )
    words = [
        p for p, kind in enumerate(kinds, 1) if not re.match(r"(?i)numeric|real|integer", kind)
    ]
    table = Table.of_rows(source.name, [header, *rows], lines)
    return replace(table, has_header=True, words=tuple(words))


def _cells(line: str, kinds: list[str]) -> list[str]:
    if not line.startswith("{"):
        cells = _CELL.findall(line)
        return list(map(_plain, cells if cells[1:] else re.findall(rf"{_QUOTED}|\S+", line)))
    # A sparse row leaves out zeros, and a nominal attribute's first value.
    cells = [
        _plain(_CELL.findall(kind.strip("{} "))[0]) if kind[0] == "{" else "0" for kind in kinds
    ]
    for place, cell in re.findall(rf"(\d+)\s+({_QUOTED}|[^,}}]*)", line):
        if int(place) >= len(cells):
            return []
        cells[int(place)] = _plain(cell)
    return cells


def _plain(cell: str) -> str:
    cell = cell.strip()
    return re.sub(r"\\(.)", r"\1", cell[1:-1]) if re.fullmatch(_QUOTED, cell) else cell
