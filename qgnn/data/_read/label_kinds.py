"""Tell a column of classes from one of measurements, or of lists of labels."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable

from qgnn.data._read.numbers import is_one_number
from qgnn.data._read.table import MISSING

MOST_CLASSES = 12
BOUND = re.compile(r"(?:[<>]{1,2}=?|[≤≥])\s*")
# One number, with whatever people write around it: "> 1,250.5 ± 3 nM".
_QUANTITY = re.compile(
    rf"(?:{BOUND.pattern}|[=~≈$€£]\s*)?"
    r"(?P<number>[-+−]?(?:\d+(?:[.,' \xa0\u202f]\d{3})*(?:[.,]\d+)?|[.,]\d+)(?:[eE][-+]?\d+)?)"
    r"(?:\s*(?:±|\+/?-)\s*[\d.,]+)?[\s%€]*(?P<unit>(?:[^\W\d]|[°(*]).*)?"
)
_FRACTION = re.compile(r"[.,]\d*[1-9]|[eE]-")
# A list, tuple or set as Python prints it. An interval such as (0, 1] is none.
_PRINTED = re.compile(r"\[.*\]|\{.*\}|\(['\"].*\)")


def holds_quantities(cells: Iterable[str], whole_numbers_are_classes: bool = False) -> bool:
    """Return whether the cells are meant as numbers, though some may have units or be words.

    Classes such as 1A and 2A, or 10 mg and 20 mg, differ from measurements in that they are few and
    recur. With ``whole_numbers_are_classes``, there may be any number of bare ones that recur.
    """
    counts = Counter(cell for cell in cells if cell.casefold() not in MISSING)
    by_unit: dict[str, Counter[str]] = defaultdict(Counter)
    for cell, count in counts.items():
        if found := _QUANTITY.fullmatch(cell):
            by_unit[found["unit"] or ""][found["number"]] += count
    has_bound = any(BOUND.match(cell) and _QUANTITY.fullmatch(cell) for cell in counts)
    if has_bound and not whole_numbers_are_classes and any(map(is_one_number, counts)):
        return True
    for unit, numbers in by_unit.items():
        distinct, recur = len(numbers), 2 * len(numbers) <= numbers.total()
        is_mostly_bare = not unit and 2 * numbers.total() > counts.total()
        if any(map(_FRACTION.search, numbers)):
            are_few = distinct <= (3 if unit and recur else 1)
        elif whole_numbers_are_classes and not unit:
            are_few, is_mostly_bare = recur or distinct <= 3, False
        else:
            are_few = distinct <= (MOST_CLASSES if recur else 3)
        if is_mostly_bare or not are_few:
            return True
    return False


def labels_in(cell: str, separator: str) -> list[str]:
    """Split ``art;food``, or a list as Python prints it."""
    inner = cell[1:-1] if _PRINTED.fullmatch(cell) else cell
    parts = (part.strip().strip("'\"") for part in inner.split(separator))
    return [part for part in parts if part]


def first_list(cells: Collection[str], separators: str) -> tuple[str, str] | None:
    """Return a cell that seems to combine several labels, and the character between those.

    Names such as "Portland, OR" and "sea lion" hold commas and blanks too. So the more usual a
    character is in names, the more of the parts must also occur in other cells.
    """
    text = "".join(cells)
    for separator in (each for each in separators if each in text):
        split = {cell: labels_in(cell, separator) for cell in cells}
        uses = Counter(part for parts in split.values() for part in set(parts))
        alone = {parts[0] for parts in split.values() if len(parts) == 1}
        for cell, parts in split.items():
            if len(parts) < 2 or is_one_number(cell):
                continue
            if separator != ",":
                is_list = separator in ";|" or alone.issuperset(parts)
            elif _PRINTED.fullmatch(cell) and cell[1] in "'\"":
                is_list = True
            else:
                is_terse = " " not in cell and all(uses[part] > 1 for part in parts)
                is_list = is_terse or not alone.isdisjoint(parts)
            if is_list:
                return cell, separator
    return None


def could_be_pairs(cells: Collection[str]) -> bool:
    """Return whether each number with a comma, such as 1,2, joins two that also occur alone."""
    pairs = [cell.split(",") for cell in cells if "," in cell]
    return bool(pairs) and all(part in cells for pair in pairs for part in pair)
