"""Adjacency lists: each line has a node, and then its neighbours."""

import re

from qgnn.data._read.listing import Listing, from_lists
from qgnn.data._read.source import Source
from qgnn.data._read.table import is_number

_SAMPLE = 100_000


def recognises(source: Source) -> bool:
    """Look for rows of different lengths, one for each node, whose later cells are nodes too."""
    if source.ends_in(".adjlist"):
        return True
    text = source.text[:_SAMPLE]
    rows = _rows(text if len(text) < _SAMPLE else text.rpartition("\n")[0], source)
    lengths, heads = {len(row) for row in rows[1:]}, {row[0] for row in rows}
    later = [cell for row in rows for cell in row[2:]]
    if len(lengths) < 2 or len(heads) < len(rows) or not later or '"' in text:
        return False
    # A table has empty cells, or blanks within its cells.
    has_blanks = re.search(r"[,;\t]", text) and re.search(r"(?m)^[^#%\n]*[^\s,;:] +[^\s,;]", text)
    if has_blanks or re.search(r"(?m)[,;][ \t]*[,;]\s*\w|\t\t\w|^[,;\t]", text):
        return False
    if all(cell.isdecimal() for cell in (*heads, *later)):
        # A third number alone could be a weight, and cells past a row's end could be missing.
        is_ragged = len(lengths) > 2 or 1 in lengths
        return is_ragged and all(len(set(row[1:])) == len(row) - 1 for row in rows)
    known = heads | {row[1] for row in rows if row[1:]}
    names = [cell for cell in later if cell in known and not is_number(cell)]
    return len(names) > 0.6 * len(later)


def read(source: Source) -> Listing:
    if source.has(r"^\S+ \{.*\}$"):
        raise ValueError(
            f"{source.name} is NetworkX's multiline adjacency list. Save it as an edge list."
        )
    return from_lists([(row[0], row[1:]) for row in _rows(source.text, source)])


def _rows(text: str, source: Source) -> list[list[str]]:
    markers = tuple("#%" if source.options.comments is None else source.options.comments)
    lines = [line for line in text.split("\n") if not line.lstrip().startswith(markers)]
    if all(re.match(r"\s*$|[^\s:]+\s*:(\s|$)", line) for line in lines):
        lines = [line.replace(":", ",", 1) for line in lines]
    separator = source.options.delimiter or " "
    separator = r"[\s,;]+" if separator in (" ", "\\t") else rf"\s*{re.escape(separator)}\s*"
    return [row for line in lines if (row := list(filter(None, re.split(separator, line.strip()))))]
