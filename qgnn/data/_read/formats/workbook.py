"""Excel workbooks."""

import io
import warnings
import zipfile
from dataclasses import replace

from qgnn._support.memory import MemoryLimitError, require_memory
from qgnn.data._read.source import Source
from qgnn.data._read.table import Table, key_of
from qgnn.data._read.text import left_out, shown

_OF_NODES = ("nodes", "node", "nodelist", "vertices", "points")
_OF_EDGES = ("edges", "edge", "edgelist", "links", "ties")


def recognises(source: Source) -> bool:
    return source.content.startswith(b"PK\x03\x04") and b"xl/workbook" in source.content


def read(source: Source) -> Table:
    """Take the sheet that is selected, or named for its use, or else the largest."""
    sheets = _sheets(source)
    if not sheets:
        raise ValueError(f"{source.name} has only empty sheets. Pass a file that holds data.")
    named = (
        name for name in sheets if key_of(name) in (_OF_NODES if source.of_nodes else _OF_EDGES)
    )
    largest = max(sheets, key=lambda name: sum(bool(cell) for row in sheets[name] for cell in row))
    title = source.selected(list(sheets), "sheet") or next(named, largest)
    others = left_out("sheet", [name for name in sheets if name != title])
    table = Table.of_rows(source.name, sheets[title])
    return replace(table, notes=(f"sheet {shown(title)} taken", *others) if others else ())


def _sheets(source: Source) -> dict[str, list[list[str]]]:
    from openpyxl import load_workbook

    try:
        unpacked = sum(
            member.file_size for member in zipfile.ZipFile(io.BytesIO(source.content)).filelist
        )
        require_memory(4 * unpacked, f"Reading {source.name}", "Save it as CSV")
        # openpyxl warns of styles and extensions, which are not read.
        with warnings.catch_warnings(action="ignore"):
            book = load_workbook(io.BytesIO(source.content), read_only=True, data_only=True)
            sheets = {}
            for sheet in book.worksheets:
                # Some programs state a wrong size.
                sheet.reset_dimensions()
                sheets[sheet.title] = [[_text(cell) for cell in row] for row in sheet.values]
    except MemoryLimitError:
        raise
    except Exception as error:
        raise ValueError(f"{source.name} is a damaged workbook. Save it again.") from error
    return {title: rows for title, rows in sheets.items() if any(map(any, rows))}


def _text(cell: object) -> str:
    is_whole = isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e16
    return "" if cell is None else f"{cell:.0f}" if is_whole else str(cell).strip()
