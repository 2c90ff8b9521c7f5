"""Find the two columns of a table that hold each edge's *ends*: its source and its target."""

import re
from itertools import combinations
from typing import NoReturn

import numpy as np

from qgnn._support.messages import Message
from qgnn.data._read.table import Table, is_number
from qgnn.data._read.text import READ_AS_POINTS, listed
from qgnn.data._read.titles import key_of

_SAMPLE = 5000
_WORDS = [
    *[("source", target) for target in ("target", "destination", "dest", "sink")],
    *[("src", target) for target in ("dst", "dest", "tgt", "trg")],
    ("from", "to"),
    ("start", "end"),
    ("origin", "destination"),
    ("sender", "receiver"),
    ("sender", "recipient"),
    ("parent", "child"),
    ("tail", "head"),
    ("u", "v"),
    ("i", "j"),
]
_USUAL = [(a + end, b + end) for a, b in _WORDS for end in ("", "id", "node", "nodeid", "name")]
_USUAL += [(s + a, s + b) for s in ("node", "id", "vertex", "name") for a, b in ("12", "ab")]
_PAIRED_WORDS = [*_WORDS[:-2], ("subject", "object"), ("origin", "dest"), ("a", "b"), ("1", "2")]
_PASS = Message("pass `source` and `reader.target`")


class LooksLikePointsError(ValueError):
    """The table's rows are measurements, not edges."""


def usual_ends(header: list[str] | None) -> list[int] | None:
    """Return the columns with names such as source and target."""
    keys = [key_of(name) for name in header or ()]
    pair = next((pair for pair in _USUAL if pair[0] in keys and pair[1] in keys), None)
    return pair and [keys.index(pair[0]), keys.index(pair[1])]


def paired_columns(header: list[str] | None) -> list[list[int]]:
    """Return the pairs of columns whose names differ in one word, as Protein A and Protein B do."""
    words = [re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+", name) for name in header or ()]
    places = {tuple(map(str.lower, parts)): column for column, parts in enumerate(words[:200])}
    pairs = []
    for parts, column in places.items():
        for place, word in enumerate(parts):
            named = [
                (*parts[:place], b, *parts[place + 1 :]) for a, b in _PAIRED_WORDS if a == word
            ]
            # x1 and x2 are not a pair if there is an x3.
            third = (*parts[:place], {"1": "3", "a": "c"}.get(word), *parts[place + 1 :])
            if third not in places:
                pairs += [[column, places[other]] for other in named if other in places]
    return pairs


def has_row_names(body: Table, header: list[str]) -> bool:
    """R numbers the rows and gives that column no title, so that the header is one cell short."""
    if header[-1] or not header[0] or len(header) < 3 or not len(body):
        return False
    cells = body.cells[:_SAMPLE]
    first = _Column(cells[:, 0])
    if not (first.is_unique and all(map(str.isdecimal, first.cells)) and all(cells[:, -1])):
        return False
    ends = np.array(usual_ends(header) or [0, 1])
    as_written, shifted = ([_Column(cells[:, end]) for end in pair] for pair in (ends, ends + 1))
    are_words = not any(column.is_numeric for column in shifted) and 0 in ends
    return are_words or _overlap(*shifted) > _overlap(*as_written)


def guess_ends(body: Table, header: list[str] | None, first: int, is_graph: bool) -> list[int]:
    """Take the two columns from ``first`` on, unless the cells show that others name the nodes.

    Unless the caller has said that it ``is_graph``, refuse a table that looks like something else.
    """
    columns = [_Column(cells) for cells in body.cells[:_SAMPLE, :200].T]
    if paired := _paired_ends(columns, header, first):
        return paired
    left, right, *others = columns[first:]
    if not is_graph and _are_measurements(left, right, others, header is not None):
        body.refuse(
            0,
            Message(
                "the rows look like measurements, and not like edges. {}, or {}.",
                READ_AS_POINTS,
                _PASS,
            ),
            LooksLikePointsError,
        )
    if not is_graph and len(others) > 1 and _are_degenerate(left, right):
        _refuse_as_unclear(body, header)
    if _overlap(left, right):
        if not is_graph and not header and _are_neighbours(left, right, others):
            body.refuse(
                0,
                Message(
                    "all columns name nodes, as in an adjacency list. Pass `format='adjlist'`, or "
                    "{}.",
                    _PASS,
                ),
            )
        return [first, first + 1]
    alternatives = _other_likely_ends(columns, first)
    if alternatives == [[0, 2]] and len(columns) in (3, 4) and not right.is_numeric:
        # Subject, relation and object.
        return alternatives[0]
    are_categories = len(others) > 1 and _distinct_pairs(left, right) < len(left.cells) / 3
    if not is_graph and (alternatives or are_categories):
        _refuse_as_unclear(body, header)
    if not is_graph and others and _are_numbered_triples(left, right, others[0], bool(header)):
        start, middle, end = body.places[first : first + 3]
        body.refuse(
            0,
            f"column {middle} could hold either nodes or the relations between numbered nodes. "
            + Message(
                "Pass `source={}` and `reader.target={}`, or `reader.target={}` if column {} holds "
                "no nodes.",
                start,
                end,
                middle,
                end,
            ),
        )
    return [first, first + 1]


def _refuse_as_unclear(body: Table, header: list[str] | None) -> NoReturn:
    titles = [body.title(column, header) for column in range(body.cells.shape[1])]
    raise ValueError(
        f"{body.name}: it is not clear which of the columns {listed(titles)} name the two nodes. "
        + Message("Pass `source` and `reader.target`.")
    )


class _Column:
    def __init__(self, cells: np.ndarray) -> None:
        self.cells, self.names = cells, set(cells) - {""}
        some = [cell for cell in cells[:200] if cell]
        numbers = [cell for cell in some if is_number(cell)]
        self.is_numeric = len(numbers) > 0.7 * len(some)
        fractions = sum(bool(re.search(r"[.,]\d*[1-9]", cell)) for cell in numbers)
        self.has_fractions = self.is_numeric and fractions > 0.5 * len(some)
        self.is_unique = len(self.names) == len(cells)


def _overlap(first: _Column, second: _Column) -> float:
    """Return the fraction of the two columns' names that occur in both."""
    return len(first.names & second.names) / max(1, len(first.names | second.names))


def _distinct_pairs(first: _Column, second: _Column) -> int:
    return len(set(zip(first.cells, second.cells, strict=True)))


def _are_degenerate(first: _Column, second: _Column) -> bool:
    """Return whether these columns, taken as ends, would give one edge or mostly self-loops."""
    is_constant = len(first.names) == len(second.names) == 1
    return len(first.cells) > 2 and (is_constant or (first.cells == second.cells).mean() > 0.6)


def _are_numbered_triples(left: _Column, middle: _Column, right: _Column, named: bool) -> bool:
    if middle.is_numeric or not (left.is_numeric and right.is_numeric) or right.has_fractions:
        return False
    # In the first rows of a large graph few nodes recur, but the relations do.
    return _overlap(left, right) > 0.15 or (not named and len(middle.names) < len(right.names))


def _paired_ends(columns: list[_Column], header: list[str] | None, first: int) -> list[int] | None:
    """Return two columns with paired names, if they are likelier ends than the first two."""
    front = columns[first], columns[first + 1]
    in_front = -1 if _are_degenerate(*front) else _overlap(*front)
    for pair in paired_columns(header):
        a, b = (columns[index] for index in pair)
        if _are_degenerate(a, b):
            continue
        are_names = _overlap(a, b) > 0.3 or not (a.has_fractions or b.has_fractions)
        are_likelier = _overlap(a, b) > in_front or (pair[0] == first and not in_front)
        follow_row_numbers = columns[first].is_unique and not in_front and pair[0] == first + 1
        if (are_names and are_likelier) or follow_row_numbers:
            return pair
    return None


def _other_likely_ends(columns: list[_Column], first: int) -> list[list[int]]:
    """Return the pairs of columns that share names. Numbers count only behind row numbers."""
    numbered = columns[first].is_unique and len(columns[first].cells) > 3
    return [
        [a, b]
        for a, b in combinations(range(first, min(len(columns), 30)), 2)
        if _overlap(columns[a], columns[b]) > 0.15
        and min(len(columns[a].names), len(columns[b].names)) > 2
        and (not columns[a].is_numeric or (a > first and numbered))
    ]


def _are_neighbours(left: _Column, right: _Column, others: list[_Column]) -> bool:
    if not others or left.is_numeric:
        return False
    nodes = left.names | right.names
    return all(len(column.names & nodes) > 0.7 * len(column.names) > 1 for column in others)


def _are_measurements(left: _Column, right: _Column, others: list[_Column], named: bool) -> bool:
    count, numeric = len(left.cells), [column for column in others if column.is_numeric]
    if count < (3 if len(numeric) > 1 else 8):
        return False
    if left.has_fractions and right.has_fractions:
        return len(left.names | right.names) > 0.2 * count or len(numeric) > 1
    if left.has_fractions or right.has_fractions:
        return _overlap(left, right) < 0.15 or len(numeric) > 1
    if len(numeric) < 2:
        return False
    if _overlap(left, right) >= 0.15:
        return left.is_numeric and len(numeric) > 3 and (named or len(numeric) > 6)
    # With two kinds of node, such as users and films, each node recurs but no pair does.
    pairs = _distinct_pairs(left, right)
    is_two_mode = not (left.is_unique or right.is_unique) and pairs > 0.8 * count
    return not is_two_mode or len(numeric) > 2
