"""The ``.tab`` files of LINQS, such as PubMed's. Its other files are plain tables."""

from dataclasses import replace

from qgnn._support.memory import require_memory
from qgnn.data._read.source import Source
from qgnn.data._read.table import Table


def recognises(source: Source) -> bool:
    return source.has(r"\A(NODE\t\w+\n\w+[=:]|(UN)?DIRECTED\t\w+\nNO_FEATURES)")


def read(source: Source) -> Table:
    kind, declared, *lines = (line.split("\t") for line in source.text.split("\n"))
    numbered = {number: cells for number, cells in enumerate(lines, 3) if any(cells)}
    if kind[0].upper() == "NODE":
        defaults = {parts[1]: "".join(parts[2:]) for d in declared if (parts := d.split(":"))[1:]}
        require_memory(16 * len(defaults) * len(lines), f"Reading {source.name}", "Save it as NPZ")
        rows = [["id", *defaults], *(_node(cells, defaults) for cells in numbered.values())]
    else:
        ends = ([cell.partition(":")[2] for cell in cells[1::2]] for cells in numbered.values())
        rows = [["source", "target"], *ends]
    table = Table.of_rows(source.name, rows, [2, *numbered])
    return replace(table, has_header=True, comments=(kind[0],))


def _node(cells: list[str], defaults: dict[str, str]) -> list[str]:
    given = dict(cell.partition("=")[::2] for cell in cells[1:])
    return [cells[0], *(given.get(key, default) for key, default in defaults.items())]
