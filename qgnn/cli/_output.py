"""Write result tables, without letting a spreadsheet alter a name or a title."""

import bz2
import csv
import gzip
import io
import json
import lzma
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from qgnn._support.files import PathLike, replacing
from qgnn._support.tables import table_text

COMPRESSORS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": gzip.compress,
    ".bz2": bz2.compress,
    ".xz": lzma.compress,
}


def write_table(path: PathLike, columns: Mapping[str, Sequence[Any]]) -> None:
    """Write CSV, or whatever else the path's extension names: TSV, a workbook, or compression."""
    rows, name = [tuple(columns), *zip(*columns.values(), strict=True)], Path(path).name.lower()
    compress = COMPRESSORS.get(Path(name).suffix)
    suffix = Path(Path(name).stem if compress else name).suffix
    with replacing(path) as scratch:
        if suffix == ".xlsx":
            content = _as_workbook(rows)
        else:
            content = _as_text(rows, "\t" if suffix in (".tsv", ".tab") else ",")
        scratch.write_bytes(compress(content) if compress else content)


def write_json(path: PathLike, values: Any) -> None:
    with replacing(path) as scratch:
        scratch.write_text(json.dumps(values, indent=2) + "\n", "utf-8")


def _as_text(rows: list[tuple[Any, ...]], delimiter: str) -> bytes:
    text = io.StringIO()
    titles, *body = ([_inert(cell) for cell in row] for row in rows)
    quoting = csv.writer(text, delimiter=delimiter, quoting=csv.QUOTE_NONNUMERIC)
    are_words = all(title[:1].isalpha() for title in titles)
    (csv.writer(text, delimiter=delimiter) if are_words else quoting).writerow(titles)
    quoting.writerows(body)
    # Without a byte-order mark, Excel reads UTF-8 as its local code page.
    return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")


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


def _as_workbook(rows: list[tuple[Any, ...]]) -> bytes:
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
    book.save(file := io.BytesIO())
    return file.getvalue()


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
