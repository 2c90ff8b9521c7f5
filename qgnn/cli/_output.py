"""Write result tables, without overwriting an input or letting a spreadsheet alter a name."""

import csv
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from qgnn._support.files import PathLike, replacing
from qgnn._support.tables import table_text

_PLOT_SUFFIXES = ("", ".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")


def check_outputs(outputs: Iterable[PathLike | None], inputs: Iterable[PathLike | None]) -> None:
    """Refuse, before any work is done, a file that cannot be written or would replace another."""
    taken = [Path(path).expanduser().resolve() for path in inputs if path]
    for given in filter(None, outputs):
        path = Path(given).expanduser().resolve()
        if path in taken:
            raise ValueError(
                f"{given} is already an input or output of this command. Name another file."
            )
        if path.is_dir():
            raise IsADirectoryError(f"{given} is a folder; give the name of a file to write.")
        existing = next(place for place in (path, *path.parents) if place.exists())
        if not os.access(existing, os.W_OK) or (existing != path and not existing.is_dir()):
            raise PermissionError(f"{given} cannot be written. Choose another folder.")
        taken.append(path)


def check_plot(path: str | None) -> None:
    if path and Path(path).suffix.lower() not in _PLOT_SUFFIXES:
        raise ValueError(f"{path} has an unknown image format. Use .png, .pdf or .svg.")


def write_table(path: PathLike, columns: Mapping[str, Sequence[Any]]) -> None:
    """Write a CSV file, or a TSV file or an Excel workbook if the path's suffix says so."""
    rows, suffix = [tuple(columns), *zip(*columns.values(), strict=True)], Path(path).suffix.lower()
    with replacing(path) as scratch:
        if suffix == ".xlsx":
            _write_workbook(scratch, rows)
            return
        # Without a byte-order mark, Excel reads UTF-8 as its local code page.
        plain = all(cell.isascii() for row in rows for cell in row if isinstance(cell, str))
        with scratch.open("w", newline="", encoding="utf-8" if plain else "utf-8-sig") as file:
            delimiter = "\t" if suffix == ".tsv" else ","
            csv.writer(file, delimiter=delimiter).writerow(rows[0])
            writer = csv.writer(file, delimiter=delimiter, quoting=csv.QUOTE_NONNUMERIC)
            writer.writerows([_inert(cell) for cell in row] for row in rows[1:])


def _inert(cell: Any) -> Any:
    if isinstance(cell, float):
        return float(f"{cell:.10g}")
    # A spreadsheet would run such a name as a formula.
    active = (
        isinstance(cell, str)
        and re.match(r"\s*[=+@-]|[\t\r]", cell)
        and not re.fullmatch(r"-[\d.]+", cell)
    )
    return f"'{cell}" if active else cell


def _write_workbook(path: Path, rows: list[tuple[Any, ...]]) -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    book = Workbook()
    for line, row in enumerate(rows, 1):
        for column, value in enumerate(row, 1):
            text = isinstance(value, str)
            cell = book.active.cell(
                line, column, ILLEGAL_CHARACTERS_RE.sub("?", value) if text else value
            )
            if text:
                cell.data_type, cell.number_format = "s", "@"
    book.save(path)


def numbered_columns(prefix: str, values: Any) -> dict[str, list[float]]:
    """Return the columns of an array ``[N, d]`` by name. A complex column becomes two."""
    parts = (
        {"_real": values.real, "_imag": values.imag} if values.dtype.kind == "c" else {"": values}
    )
    return {
        f"{prefix}{index + 1}{ending}": part[:, index].tolist()
        for index in range(values.shape[1])
        for ending, part in parts.items()
    }


def label_column(data: Any) -> dict[str, list[str]]:
    """Return the names that a file gives its nodes for display, to stand last in a table."""
    names = getattr(data, "display_names", None)
    return {"label": names} if names else {}


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    print(table_text(header, rows))
