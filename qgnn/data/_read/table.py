"""Delimited text as cells, whatever its delimiter, comments and empty rows."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np
import pandas as pd

from qgnn._support.memory import require_memory
from qgnn._support.messages import Message, option
from qgnn.data._read.text import left_out, listed, shown
from qgnn.data._read.titles import find_title, key_of

_DELIMITERS = ("\t", ";", "|", ",", " ")
_SAMPLE_LINES = 300
TOO_MANY_CELLS = (
    "the row has more cells than the header. Quote cells that hold the delimiter, or name every "
    "column, such as the first if it holds R's row names."
)
MOST_TITLE_ROWS = 20
MISSING = {"", "na", "n/a", "nan", "null", "none", "#n/a", "?"}
TRUTHS = {"true": "1", "false": "0", "yes": "1", "no": "0"}
# The stage that each word in a split column stands for. An empty cell belongs to none.
STAGES = {"train": "train", "training": "train", "test": "test", "testing": "test", "": ""}
STAGES |= dict.fromkeys(("val", "valid", "validation", "dev"), "val")
_NUMBER = re.compile(r"[-+−]?(\d[\d.,' \xa0\u202f]*|[.,]\d+)([eE][-+]?\d+)?|[-+]?(nan|inf)", re.I)


@dataclass(frozen=True)
class Table:
    """Trimmed text ``[rows, columns]``, without the empty rows and columns.

    ``lines`` and ``places`` number the rows and the columns as they stand in the file, from 1.

    Attributes:
        notes: For the summary.
        header_line: Where the header stood, if one was split off.
        has_header, words: What the format itself states: that the first row is a header, and the
            places of the columns that are not measurements.
    """

    name: str
    cells: np.ndarray
    lines: np.ndarray
    places: np.ndarray
    delimiter: str
    comments: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    header_line: int = 0
    has_header: bool | None = None
    words: tuple[int, ...] = ()

    @classmethod
    def of_rows(cls, name: str, rows: list[list[str]], lines: list[int] | None = None) -> "Table":
        width = max(map(len, rows))
        require_memory(16 * width * len(rows), f"Reading {name}", "Save it as NPZ")
        cells = np.array([row + [""] * (width - len(row)) for row in rows], object)
        table = cls.numbered(name, cells, ",")
        table = table if lines is None else replace(table, lines=np.array(lines))
        return table.rows((cells != "").any(1)).trimmed()

    @classmethod
    def numbered(
        cls, name: str, cells: np.ndarray, delimiter: str, comments: tuple[str, ...] = ()
    ) -> "Table":
        lines, places = (np.arange(1, size + 1) for size in cells.shape)
        return cls(name, cells, lines, places, delimiter, comments)

    def __len__(self) -> int:
        return len(self.cells)

    def rows(self, picked: slice | np.ndarray) -> "Table":
        return replace(self, cells=self.cells[picked], lines=self.lines[picked])

    def columns(self, picked: list[int]) -> "Table":
        return replace(self, cells=self.cells[:, picked], places=self.places[picked])

    def notes_beside(self, whole: "Table") -> list[str]:
        """Name the lines of ``whole`` that are neither here nor this table's header."""
        if len(whole) == len(self) + bool(self.header_line):
            return []
        lines = whole.lines[~np.isin(whole.lines, self.lines)]
        return left_out("line", lines[lines != self.header_line].tolist())

    def without_missing(self, columns: Sequence[int], marks: Collection[str] = MISSING) -> "Table":
        """Drop the rows that lack a value in one of these columns."""
        lacks = np.frompyfunc(lambda cell: cell.casefold() in marks, 1, 1)
        kept = ~lacks(self.cells[:, columns]).astype(bool).any(1)
        if not kept.any():
            self.refuse(
                0, "every row has a missing value. Leave out the emptiest columns, or fill them in."
            )
        return self.rows(kept)

    def with_gaps(self, marks: Sequence[str], columns: Sequence[int]) -> "Table":
        """Empty the cells of ``columns`` that hold one of ``marks``, in any letter case."""
        if not marks:
            return self
        cells, keys = self.cells.copy(), {*map(_gap_key, marks)}
        blank = np.frompyfunc(lambda cell: "" if _gap_key(cell) in keys else cell, 1, 1)
        cells[:, columns] = blank(cells[:, columns])
        return replace(self, cells=cells)

    def refuse(self, row: int, problem: str, kind: type[ValueError] = ValueError) -> NoReturn:
        raise kind(f"{self.name}, line {self.lines[row]}: " + problem)

    def without_titles(self) -> "Table":
        """Drop leading rows that are too short or too long to be part of the table."""
        if not len(self):
            return self
        counts = (self.cells[:_SAMPLE_LINES] != "").sum(1)
        usual = Counter(counts[::-1].tolist()).most_common(1)[0][0]
        for row, count in enumerate(counts[:MOST_TITLE_ROWS]):
            wordy = not any(map(is_number, self.cells[row, :2]))
            ragged = self.delimiter == " " and not usual - 1 <= count <= usual
            alone = count == 1 < usual and bool(self.cells[row, 0])
            # A long row is an edge with a remark if its nodes also occur in the rows below.
            below = self.cells[row + 1 : _SAMPLE_LINES, :2]
            is_edge = usual > 1 and count > usual and np.isin(self.cells[row, :2], below).all()
            if is_edge or not (wordy and (alone or ragged)):
                return self.rows(slice(row, None)).trimmed()
        return self

    def trimmed(self) -> "Table":
        """Drop columns that are empty in every row."""
        used = [
            (self.cells[:9, c] != "").any() or (self.cells[:, c] != "").any()
            for c in range(self.cells.shape[1])
        ]
        if all(used):
            return self
        return replace(self, cells=self.cells[:, used], places=self.places[used])

    def split_header(self) -> tuple[list[str], "Table"]:
        """Return the first row, and the others less any repeats of it."""
        header, body = self.cells[0], self.rows(slice(1, None))
        repeats = np.flatnonzero(body.cells[:, 0] == header[0])
        repeats = repeats[(body.cells[repeats] == header).all(1)]
        if len(repeats) and not any(map(is_number, header)):
            body = body.rows(np.setdiff1d(np.arange(len(body)), repeats))
        return header.tolist(), replace(body, header_line=int(self.lines[0]))

    def column(self, wanted: str | int, header: list[str] | None, argument: str) -> int:
        """Return the index of the column that ``argument`` gives by name, or by number from 1."""
        found = find_title(header or (), wanted, self.name) if isinstance(wanted, str) else None
        if found is not None:
            return found
        places = self.places.tolist()
        if str(wanted).isdecimal() and int(wanted) in places:
            return places.index(int(wanted))
        if str(wanted).isdecimal() and 1 <= int(wanted) < places[-1]:
            raise ValueError(
                f"{self.name} has nothing in column {wanted}. Set "
                + option(argument)
                + " to another number, and count empty columns too."
            )
        raise ValueError(
            f"{self.name} has no column {wanted!r}. Set "
            + option(argument)
            + f" to a number from {places[0]} to {places[-1]}"
            + (f", or one of {listed(header)}." if header else ".")
        )

    def title(self, column: int, header: list[str] | None) -> str:
        return header[column] if header and header[column] else str(self.places[column])


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def _gap_key(text: str) -> str:
    """A gap that is declared as -999 is also written -999.0."""
    return re.sub(r"(?<=\d)[.,]0+$", "", text.casefold().replace("−", "-"))


def find_column(header: list[str] | None, keys: Collection[str]) -> int | None:
    """Return the column named by the earliest of ``keys`` that occurs."""
    present = [key_of(name) for name in header or ()]
    return next((present.index(key) for key in keys if key in present), None)


def with_named_header(text: str, columns: Sequence[object]) -> str:
    """Unmark a line such as ``#id,name`` if it is the one with columns that the caller named."""
    keys = {key_of(name) for name in columns if isinstance(name, str) and not name.isdecimal()}
    for found in re.finditer(r"(?m)^[#%](?=(\w.*)\n+(.*))", text[:20_000] if keys else ""):
        for delimiter in _DELIMITERS:
            line, below = (_split([row], delimiter)[0] for row in found.groups())
            is_header = keys & set(map(key_of, line)) and keys.isdisjoint(map(key_of, below))
            if is_header and len(line) == len(below) > 1 and not below[0].startswith(("#", "%")):
                return text[: found.start()] + text[found.end() :]
    return text


def parse_table(
    text: str, name: str, delimiter: str | None = None, comments: str | None = None
) -> Table:
    if stated := re.match(r"\s*\"?sep=(.)\"?\n", text, re.I):
        delimiter = delimiter or stated[1]
        text = "\n" * stated[0].count("\n") + text[stated.end() :]
    delimiter = "\t" if delimiter == "\\t" else delimiter
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError(
            f"delimiter is {delimiter!r}. Pass one character, or ' ' for any white space."
        )
    markers = "#%" if comments is None else comments
    sample = _sample(text, markers)
    delimiter = delimiter or _sniff(sample)
    text, remarks = _without_comments(
        text, name, delimiter, markers, _width(sample, delimiter), comments is None
    )
    sample = _sample(text, "")
    if not sample:
        raise ValueError(f"{name} has no rows. Pass a file that holds data.")
    width = max(len(row) for row in _split(sample, delimiter))
    require_memory(8 * width * text.count("\n"), f"Reading {name}", "Save it as NPZ")
    try:
        frame = pd.read_csv(
            io.BytesIO(text.encode()),
            sep=r"\s+" if delimiter == " " else delimiter,
            header=None,
            names=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        raise ValueError(
            f"{name} is not a table ({str(error).rpartition(': ')[2].strip()}). "
            + Message("Fix that line or its quotes, or pass `delimiter`.")
        ) from error
    cells = np.frompyfunc(str.strip, 1, 1)(frame.to_numpy())
    filled = cells[:, 0] != ""
    filled[~filled] = (cells[~filled] != "").any(1)
    table = Table.numbered(name, cells, delimiter, remarks[:_SAMPLE_LINES])
    if '"' in text and len(cells) < text.count("\n") + (not text.endswith("\n")):
        table = _with_cells_of_several_lines(table, frame.to_numpy())
    table = replace(table, notes=(f"{len(remarks):,} comment line(s) left out",) if remarks else ())
    if not filled.any():
        raise ValueError(f"{name} has only empty rows. Pass a file that holds data.")
    return (table if filled.all() else table.rows(filled)).trimmed()


def _with_cells_of_several_lines(table: Table, unstripped: np.ndarray) -> Table:
    """Correct the line numbers, and refuse a stray quote that has swallowed the rows below it."""
    breaks = np.frompyfunc(lambda cell: cell.count("\n"), 1, 1)(unstripped).astype(int)
    of_rows = breaks.sum(1)
    table = replace(table, lines=table.lines + of_rows.cumsum() - of_rows)
    per_row = table.cells.shape[1] - 1
    for row, column in np.argwhere(breaks):
        # The two ends of swallowed text add up to one whole row, as does each line between them.
        separators = table.cells[row, column].count(table.delimiter)
        if separators >= breaks[row, column] * per_row:
            table.refuse(
                row,
                "a quote opens here and closes on a later line, so several rows would be read as "
                "one cell. Remove the quote, or the line breaks within the cell.",
            )
    return table


def _sample(text: str, markers: str) -> list[str]:
    lines = []
    for match in re.finditer(r"[^\n]*[^\s,;][^\n]*", text):
        if not match[0].lstrip(' \t"').startswith(tuple(markers)):
            lines.append(match[0])
        if len(lines) == _SAMPLE_LINES:
            break
    return lines


def _split(lines: list[str], delimiter: str) -> list[list[str]]:
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    try:
        return list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line.split(delimiter) for line in lines]


def _width(lines: list[str], delimiter: str) -> int:
    counts = Counter(len(row) for row in reversed(_split(lines, delimiter)))
    return counts.most_common(1)[0][0] if counts else 0


def _sniff(lines: list[str]) -> str:
    """Take the delimiter that splits most rows, titles aside.

    A tie goes to the delimiter that is rarer within names.
    """

    def split_fraction(delimiter: str) -> float:
        split = [len(row) > 1 for row in _split(lines, delimiter)]
        titles = split.index(True) if True in split[:MOST_TITLE_ROWS] else 0
        has_numbers = any(is_number(line.split()[0]) for line in lines[:titles])
        if has_numbers or titles > max(3, len(split) / 2):
            titles = 0
        return sum(split[titles:]) / max(1, len(split) - titles)

    def widths(delimiter: str) -> set[int]:
        return {len(row) for row in _split(lines, delimiter)}

    fractions = {delimiter: split_fraction(delimiter) for delimiter in _DELIMITERS}
    best = max(fractions, key=lambda d: fractions[d] - 0.1 * (d == " " and fractions["\t"] < 0.5))
    # Lists within cells split the rows too, but not the header above them.
    evenly = [d for d in _DELIMITERS[:-1] if len(widths(d)) == 1 and widths(d) != {1}]
    if evenly and best != " " and best not in lines[0]:
        best = evenly[0]
    if best == "," and fractions[" "] >= fractions[","]:
        with_commas = [cell for line in lines[1:] or lines for cell in line.split() if "," in cell]
        if all(re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", cell) for cell in with_commas):
            return " "
    return best if fractions[best] >= 0.5 else "," if fractions[","] else ";"


def _without_comments(
    text: str, name: str, delimiter: str, markers: str, width: int, guess: bool
) -> tuple[str, tuple[str, ...]]:
    """Blank the comments, which keeps line numbers. A name, such as a hashtag, may have a #."""
    if not any(marker in text for marker in markers):
        return text, ()
    mark = f"[{re.escape(markers)}]"
    separator = r"[ \t]" if delimiter == " " else re.escape(delimiter)
    in_names = guess and re.search(rf"(?<=\S){separator} *\"?{mark}\w+(?!.* \w+ \w)", text)
    remarks: list[str] = []

    def blank(match: re.Match[str]) -> str:
        cells = _split([match[0]], delimiter)[0]
        like_a_row = guess and len(cells) == width and re.match(rf"\"?{mark}\w", match[0].lstrip())
        if like_a_row and in_names and not _names_columns(cells):
            return match[0]
        if guess and len(cells) == width and re.fullmatch(mark, cells[0]) and delimiter != " ":
            return match[0]
        named = like_a_row and not is_number(cells[0].lstrip(markers)) and delimiter != " "
        if named and all(cells) and not _names_columns(cells):
            line = text.count("\n", 0, match.start()) + 1
            raise ValueError(
                f"{name}, line {line}: {shown(match[0])!r} could be a comment or a row. "
                + Message(
                    "Pass `comments={!r}` if it is a comment, or `comments=''` if it is a row.",
                    cells[0][0],
                )
            )
        remarks.append(match[0].lstrip(' \t"' + markers))
        return ""

    text = re.sub(rf"^[ \t]*\"?{mark}.*", blank, text, flags=re.M)
    if not in_names and delimiter in " \t":
        # A remark ends its line, so one with further cells after it is part of a cell.
        rest = r"[^\t\n]*$" if delimiter == "\t" else ".*"
        text = re.sub(rf"[ \t]+{mark} {rest}", "", text, flags=re.M)
    return text, tuple(remarks)


def _names_columns(cells: list[str]) -> bool:
    keys = ("source", "from", "fromnodeid", "src", "node1", "id", "x")
    stems = [key_of(cell)[:-1] for cell in cells if len(cell) > 4 and key_of(cell)[-1:] in "ab12"]
    is_paired = len(set(stems)) < len(stems) and len(cells) > 3 and not any(map(is_number, cells))
    return is_paired or find_column(cells, keys) is not None
