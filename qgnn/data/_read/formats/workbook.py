"""Excel workbooks."""

import io
import re
import warnings
import zipfile
from typing import Any, NamedTuple

import numpy as np

from qgnn._support.memory import require_memory
from qgnn._support.warnings import warn
from qgnn.data._read.source import Source
from qgnn.data._read.table import Table
from qgnn.data._read.text import composed, left_out, listed, shown
from qgnn.data._read.titles import key_of

_MOST_ROWS = 2**20
_OF_NODES = ("nodes", "node", "nodelist", "vertices", "points")
_OF_EDGES = ("edges", "edge", "edgelist", "links", "ties")
# A formula that a script wrote, and no spreadsheet has computed. An empty result has the type str.
_UNCOMPUTED = re.compile(rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')


def recognises(source: Source) -> bool:
    return source.content.startswith(b"PK\x03\x04") and b"xl/workbook" in source.content


class _Cells(NamedTuple):
    """The filled cells of a sheet, with their rows and columns from 1, and its bare formulas."""

    rows: list[int]
    columns: list[int]
    texts: list[str]
    uncomputed: list[str]


def read(source: Source) -> Table:
    """Take the sheet that is selected, or named for its use, or else the largest."""
    sheets = _sheets(source)
    if not sheets:
        raise ValueError(f"{source.name} has only empty sheets. Pass a file that holds data.")
    named = (
        name for name in sheets if key_of(name) in (_OF_NODES if source.of_nodes else _OF_EDGES)
    )
    largest = max(sheets, key=lambda name: len(sheets[name].texts))
    title = source.selected(list(sheets), "sheet") or next(named, largest)
    others = left_out("sheet", [name for name in sheets if name != title])
    filled = sheets[title]
    if filled.uncomputed:
        warn(
            f"{source.name}: the formulas in {listed(filled.uncomputed)} have no stored results, "
            "and count as empty. Open the workbook in a spreadsheet program, and save it."
        )
    if (last := max(filled.rows)) > _MOST_ROWS:
        raise ValueError(
            f"{source.name}: sheet {shown(title)} states row {last:,}, and a sheet ends at row "
            f"{_MOST_ROWS:,}. Remove that row, or save the sheet as CSV."
        )
    lines, rows = np.unique(filled.rows, return_inverse=True)
    places, columns = np.unique(filled.columns, return_inverse=True)
    what = f"{source.name}, with {len(lines):,} rows and {len(places):,} columns,"
    require_memory(16 * len(lines) * len(places), what, "Remove stray cells")
    cells = np.full((len(lines), len(places)), "", object)
    cells[rows, columns] = np.array(filled.texts, object)
    notes = (f"sheet {shown(title)} taken", *others) if others else ()
    return Table(source.name, cells, lines, places, ",", notes=notes)


def _sheets(source: Source) -> dict[str, _Cells]:
    from openpyxl import load_workbook

    try:
        decompressed = sum(
            member.file_size for member in zipfile.ZipFile(io.BytesIO(source.content)).filelist
        )
        require_memory(4 * decompressed, f"Reading {source.name}", "Save it as CSV")
        # openpyxl warns of styles and extensions, which are not read.
        with warnings.catch_warnings(action="ignore"):
            book = load_workbook(io.BytesIO(source.content), read_only=True, data_only=True)
            sheets = {sheet.title: _filled(book, sheet) for sheet in book.worksheets}
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"{source.name} is a damaged workbook. Save it again.") from error
    return {title: filled for title, filled in sheets.items() if filled.texts}


def _filled(book: Any, sheet: Any) -> _Cells:
    """Use openpyxl's parser, since its public iterators make every empty cell up to the last."""
    from openpyxl.worksheet._reader import WorkSheetParser

    with sheet._get_source() as xml:
        uncomputed = [place.decode() for place in _UNCOMPUTED.findall(xml.read())]
    filled, formats = _Cells([], [], [], uncomputed), (book._date_formats, book._timedelta_formats)
    with sheet._get_source() as xml:
        for row, cells in WorkSheetParser(
            xml, sheet._shared_strings, True, book.epoch, *formats
        ).parse():
            for cell in cells:
                if text := _text(cell["value"]):
                    filled.rows.append(row)
                    filled.columns.append(cell["column"])
                    filled.texts.append(text)
    return filled


def _text(cell: object) -> str:
    is_whole = isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e16
    return "" if cell is None else f"{cell:.0f}" if is_whole else composed(str(cell).strip())
