"""Which of a collection's columns are its targets, its names and its split, and their values."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from qgnn._support.messages import Message
from qgnn.data._collections.collection import Collection
from qgnn.data._read.label_kinds import holds_quantities
from qgnn.data._read.table import MISSING, STAGES, TRUTHS, is_number
from qgnn.data._read.targets import encode_labels, second_spellings, target_fields
from qgnn.data._read.text import listed, shown
from qgnn.data._read.titles import key_of, split_names, titles_like
from qgnn.data._targets import CLASSIFICATION, look_like_classes

Wanted = str | int | bool | Sequence[str | int] | None
_TARGET_KEYS = ("target", "y", "label", "class")
# A column of whole numbers holds ids if its title ends in one of these words. The second kind may
# also end the name of a quantity, such as a retention index.
_ID_WORDS = ("id", "cid", "sid", "molregno", "cas")
_LIKELY_ID_WORDS = ("name", "index", "idx", "num", "no", "key", "title")


def settle_roles(found: Collection) -> None:
    """Set aside the columns that name the graphs or give their split."""
    if found.table is None or found.usual_targets is not None:
        return
    names = {}
    for column, cells in enumerate(found.valid_table.cells.T):
        title, of_every_row = found.titles[column], found.table.cells[:, column].tolist()
        separator = found.options.label_separator
        if column in found.reserved or (separator and any(separator in cell for cell in cells)):
            continue
        names_stages = all(cell.casefold() in STAGES for cell in cells)
        if key_of(title) in ("split", "set", "subset") and names_stages:
            found.extras["split"] = [STAGES.get(cell.casefold(), "") for cell in of_every_row]
        elif key_of(title) == "split" and not holds_quantities(cells):
            row = next(row for row, cell in enumerate(cells) if cell.casefold() not in STAGES)
            found.valid_table.refuse(
                row, f"the split is {shown(cells[row])!r}. Write train, val or test."
            )
        elif _identifies(title, cells, found.has_titles and not column and title == "1"):
            names[f"column {title}" if title.isdecimal() else title] = of_every_row
        else:
            continue
        found.reserved.append(column)
    if found.possible_names is not None:
        if _are_serial_numbers(found.valid_table.cells[:, found.possible_names]):
            names["name"] = found.table.cells[:, found.possible_names].tolist()
        else:
            found.possible_names = None
    found.identifiers = names | found.identifiers


def _are_serial_numbers(cells: np.ndarray) -> bool:
    given = [cell for cell in cells if cell.casefold() not in MISSING]
    return all(map(str.isdecimal, given)) and not look_like_classes(np.array(given, float))


def _identifies(title: str, cells: np.ndarray, is_corner: bool) -> bool:
    """Return whether a column holds the graphs' names or ids.

    ``is_corner`` marks a first column without a title, where data frames put their index.
    """
    words = "".join(c if c.isalnum() else " " for c in title.casefold()).split() or [""]
    distinct = {cell for cell in cells if cell.casefold() not in MISSING}
    if is_corner or key_of(title) in _TARGET_KEYS:
        return is_corner
    if not holds_quantities(cells) or _holds_mostly_words(cells):
        return words[-1].endswith(("id", "name")) or len(distinct) > max(2, 0.9 * len(cells))
    if not all(map(str.isdecimal, distinct)):
        return False
    if words[-1] in _ID_WORDS:
        # A molecule that was measured twice has its id twice. The id of a class recurs far more.
        return len(words) == 1 or len(distinct) > len(cells) / 3
    is_named = words[-1] in _LIKELY_ID_WORDS or words[0] == "unnamed"
    return is_named and len(distinct) > 0.9 * len(cells)


def _holds_mostly_words(cells: np.ndarray) -> bool:
    """Among many names, a few may look like quantities, as 2,4-D and 1080 do."""
    distinct = set(cells)
    return 2 * sum(cell[:1].isalpha() for cell in distinct) > len(distinct)


def candidates(found: Collection) -> list[int]:
    """Return the columns that could be targets."""
    if found.table is None:
        return []
    columns = (column for column in range(len(found.titles)) if column not in found.reserved)
    return [column for column in columns if _is_informative(found.valid_table.cells[:, column])]


def likeliest_target(found: Collection) -> str:
    """Return the title to suggest: the last candidate, or the last that holds numbers."""
    columns, cells = candidates(found), found.valid_table.cells
    numeric = [column for column in columns if holds_quantities(cells[:, column])]
    return found.titles[(numeric or columns)[-1]]


def naming_columns(found: Collection, targets: Sequence[str]) -> dict[str, list[str]]:
    """Return the identifiers, after any other texts that are no targets."""
    if found.table is None or found.usual_targets is not None:
        return found.identifiers
    texts = {
        f"column {title}" if title.isdecimal() else title: cells.tolist()
        for column, (title, cells) in enumerate(zip(found.titles, found.table.cells.T, strict=True))
        if column not in found.reserved and title not in targets and any(cells)
        if not holds_quantities(found.valid_table.cells[:, column])
    }
    return texts | found.identifiers


def _is_informative(cells: np.ndarray) -> bool:
    """Return False for a column that is empty, or has the same remark in every row."""
    given = {*map(str.casefold, cells)} - MISSING
    return len(given) > 1 or any(is_number(cell) or cell in TRUTHS for cell in given)


def target_columns(found: Collection, wanted: Wanted) -> list[int]:
    """Return the target columns. Without ``wanted``, choose them only if that is unambiguous."""
    if wanted is False:
        return []
    if wanted is not None:
        several = [wanted] if isinstance(wanted, str | int) else list(wanted)
        columns = [column for name in several for column in _named(found, name)]
        if len(set(columns)) < len(columns):
            raise ValueError(
                Message("`target` names a column twice: {}. Name each once.", listed(several))
            )
        return columns
    if found.usual_targets is not None or found.table is None:
        return found.usual_targets or []
    free = candidates(found)
    if free == [found.possible_names]:
        return []
    usual = [column for column in free if key_of(found.titles[column]) in _TARGET_KEYS]
    if len(usual) == 1 or len(free) == 1:
        return usual or free
    flags = {"0", "1", "0.0", "1.0", *TRUTHS, *MISSING}
    return free if {*map(str.casefold, found.valid_table.cells[:, free].flat)} <= flags else []


def _named(found: Collection, wanted: str | int) -> list[int]:
    """Return the columns that ``wanted`` names. Commas separate names, unless a title has them."""
    titles, text = found.titles, str(wanted).strip()
    if len(matches := titles_like(titles, text)) > 1:
        raise ValueError(
            f"{found.name} has several columns like {text!r}. "
            + Message("Set `target` to the column's whole title, or to its number.")
        )
    if matches:
        return matches
    places = [] if found.table is None else found.table.places.tolist()
    if text.isdecimal() and int(text) in places:
        return [places.index(int(text))]
    if len(names := split_names(text)) > 1:
        return [column for name in names for column in _named(found, name)]
    choices = [titles[column] for column in candidates(found)]
    raise ValueError(
        f"{found.name} has no column {text!r}. "
        + (
            Message("Set `target` to one of {}.", listed(choices))
            if choices
            else "Add the column, or omit the option."
        )
    )


def read_targets(found: Collection, columns: list[int], task: str | None) -> dict[str, Any]:
    """Return ``y`` for the valid graphs, ``target_names``, and for classes ``class_names``.

    ``task`` says what whole numbers are, or None leaves that to the format and their count.
    """
    if not columns or found.table is None:
        return {}
    table = found.valid_table
    fields = target_fields(table, found.titles, columns, replace(found.options, task=task))
    for name, problem in second_spellings(fields.get("class_names", ())):
        row = table.cells[:, columns[0]].tolist().index(name)
        table.refuse(row, f"{problem}. Write it one way.")
    if "class_names" not in fields and _are_classes(found, columns, fields["y"], task):
        texts = ["" if np.isnan(value) else str(int(value)) for value in fields["y"][:, 0]]
        fields["y"], fields["class_names"] = encode_labels(texts)
    if (abs(fields["y"]) > torch.finfo().max).any():
        raise ValueError(
            f"{found.name} has targets that {torch.get_default_dtype()} cannot hold. Rescale them."
        )
    return fields | {"y": torch.from_numpy(fields["y"])}


def _are_classes(found: Collection, columns: list[int], y: np.ndarray, task: str | None) -> bool:
    """Return whether a column of numbers stands for classes."""
    known = y[~np.isnan(y)]
    if y.shape[1] != 1 or found.options.label_separator or (known % 1).any():
        return False
    if task is not None:
        return task == CLASSIFICATION
    is_stated = found.whole_numbers_are_classes and columns == found.usual_targets
    return is_stated or look_like_classes(known)
