"""Tables with a column of SMILES."""

import re
from dataclasses import replace

import numpy as np

from qgnn._support.messages import Message
from qgnn._support.warnings import warn
from qgnn.data._collections.collection import Collection
from qgnn.data._collections.molecules import collected, parsed
from qgnn.data._read.recognise import read_rows
from qgnn.data._read.several import is_spelled_like_smiles
from qgnn.data._read.source import Source
from qgnn.data._read.table import MISSING, MOST_TITLE_ROWS, TOO_MANY_CELLS, Table, is_number
from qgnn.data._read.text import listed, shown
from qgnn.data._read.titles import key_of

_SAMPLE = 60


def read(source: Source, column: str | int | None) -> Collection:
    kind, table = _rows(source)
    if (
        source.options.delimiter
        and table.cells.shape[1] == 1
        and re.search("[,;\t]", table.cells[0, 0])
    ):
        raise ValueError(
            f"{source.name} is not separated by {source.options.delimiter!r}, which you or a "
            "checkpoint specified. "
            + Message(
                "Pass `delimiter` with the file's separator, and pass `decimal` too if its decimal "
                "mark differs."
            )
        )
    header, body = _split_header(table, source.options.header, column)
    body = _with_empty_rows(body) if body.cells.shape[1] == 1 and not body.comments else body
    found = molecules_in(body, header, column, kind)
    found.notes += [*body.notes_beside(table), *table.notes]
    _warn_of_rows_left_out(table, body, found.reserved[0])
    if header is None and source.ends_in(".smi", ".smiles") and len(found.titles) > 1:
        found.possible_names = 1
    return found


def molecules_in(
    body: Table, header: list[str] | None, column: str | int | None, kind: str
) -> Collection:
    """Return a graph for each row of ``body``. ``kind`` says what sort of table it is."""
    place = (
        _smiles_column(body, header) if column is None else body.column(column, header, "smiles")
    )
    titles = [body.title(each, header) for each in range(body.cells.shape[1])]
    texts = body.cells[:, place].tolist()
    read_as = f"{kind} with SMILES in column {shown(titles[place])}"
    found = collected(body.name, read_as, map(parsed, texts), len(texts), texts)
    found.table, found.titles, found.reserved = body, titles, [place]
    found.has_titles, found.lines = header is not None, body.lines
    found.identifiers[titles[place] if header else "smiles"] = texts
    return found


def _warn_of_rows_left_out(table: Table, body: Table, place: int) -> None:
    """Warn if a line that was taken for a comment or a title may be a molecule's row."""
    for remark in table.comments:
        cells = remark.split(table.delimiter)
        if len(cells) == len(body.places) > 1 and (not place or _is_smiles(cells[place].strip())):
            warn(
                f"{table.name}: {shown(remark)!r} is left out as a comment. "
                + Message("If it is a row, pass `comments=''`.")
            )
            break
    above = table.rows(table.lines < (body.header_line or body.lines[0]))
    texts = above.cells[:, table.places == body.places[place]].ravel()
    if lines := [line for line, text in zip(above.lines, texts, strict=True) if _is_smiles(text)]:
        warn(
            f"{table.name}: line(s) {listed(lines)} are left out as a title, but hold molecules. "
            + Message("If the file has no header, pass `header=False`.")
        )


def _rows(source: Source) -> tuple[str, Table]:
    # In a .smi file, all after the first blank is the name, unless a header says otherwise.
    # Only an extension between bars still belongs to the SMILES.
    if source.ends_in(".smi") and not source.has(r"\A\s*(\w*smiles|\S+[\t,;])"):
        source.text = re.sub(r"(?m)^ *([^\s#]\S*(?: \|\S*\|)?+) +", "\\1\t", source.text)
    kind, table = read_rows(source)
    if not isinstance(table, Table):
        raise ValueError(
            f"{source.name} holds {kind}, which can describe only one graph. Use read_graph."
        )
    return kind, table


def _with_empty_rows(column: Table) -> Table:
    """In a single column, an empty line is an empty cell, and must keep its place."""
    lines = np.arange(column.lines[0], column.lines[-1] + 1)
    cells = np.full((len(lines), 1), "", object)
    cells[column.lines - lines[0]] = column.cells
    return replace(column, cells=cells, lines=lines)


def _is_smiles(cell: str) -> bool:
    return not isinstance(parsed(cell), str)


def _names_smiles(cell: str) -> bool:
    return "smiles" in cell.casefold() or key_of(cell) in ("smile", "smi")


def _split_header(
    table: Table, has_header: bool | None, column: str | int | None
) -> tuple[list[str] | None, Table]:
    """The header is the last of the fullest rows above the first that holds a molecule."""
    if has_header is False:
        return None, table
    top = table.cells[:MOST_TITLE_ROWS]
    wanted = key_of(column) if isinstance(column, str) and not column.isdecimal() else None
    named = [
        row
        for row, cells in enumerate(top)
        if any(key_of(cell) == wanted if wanted else _names_smiles(cell) for cell in cells)
    ]
    if named:
        row = max(named, key=lambda row: ((top[row] != "").sum(), -row))
    else:
        table = table.without_titles()
        place = (
            _smiles_column(table, None) if column is None else table.column(column, None, "smiles")
        )
        # A first row with a number, or alone with a word, may be an invalid molecule.
        first = table.cells[0]
        is_molecule = _is_smiles(first[place]) or is_spelled_like_smiles(first[place])
        if not has_header and (is_molecule or any(map(is_number, first))):
            return None, table
        if not has_header and not re.fullmatch(r"[^\W\d][\w .-]+", first[place]):
            return None, table
        row = 0
    header, body = table.rows(slice(row, None)).trimmed().split_header()
    if not len(body):
        table.refuse(row, "there are no rows below the header. Pass a file that holds data.")
    if not header[-1]:
        if header[0] and (body.cells[:, -1] != "").all():
            shifted = ["", *header[:-1]]
            # R leaves out the corner cell.
            if any(map(_is_smiles, body.cells[0, list(map(_names_smiles, shifted))])):
                return shifted, body
        body.refuse(int((body.cells[:, -1] != "").argmax()), TOO_MANY_CELLS)
    return header, body


def _smiles_column(body: Table, header: list[str] | None) -> int:
    found = [column for column, title in enumerate(header or ()) if _names_smiles(title)]
    found = [column for column in found if key_of(header[column]) == "smiles"] or found  # type: ignore[index]
    if not found:
        found = [column for column in range(body.cells.shape[1]) if _holds_smiles(body, column)]
    if len(found) == 1:
        return found[0]
    if found:
        titles = [body.title(column, header) for column in found]
        raise ValueError(
            f"{body.name} has SMILES in the columns {listed(titles)}. "
            + Message("Pass `smiles={!r}`, or another.", titles[0])
        )
    raise ValueError(
        f"{body.name} has no column of SMILES. "
        + Message("Pass `smiles` with the column's name. If the file is one graph, use read_graph.")
    )


def _holds_smiles(body: Table, column: int) -> bool:
    """Single letters such as N, B and F are molecules too, but are likelier to be classes."""
    cells = [cell for cell in body.cells[:_SAMPLE, column] if cell.casefold() not in MISSING]
    valid = [cell for cell in cells if _is_smiles(cell)]
    is_varied = 3 * sum(len(cell) > 1 for cell in valid) > len(valid) or body.cells.shape[1] == 1
    return bool(valid) and 2 * len(valid) >= len(cells) and is_varied
