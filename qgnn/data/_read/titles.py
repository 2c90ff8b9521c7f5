"""Find the column or attribute that a user names, however its title is spelled."""

import re
from collections.abc import Sequence
from functools import lru_cache

from qgnn.data._read.text import composed, listed

# Percent, per mille and the currency signs, which are units even without brackets.
_SIGNS = "%‰$¢-¥\u20a0-\u20c0"
_UNIT = re.compile(rf"(?<=\w)\s*(?:[(\[][^)\]]*[)\]]|[{_SIGNS}])")
# Within brackets, a slash or a minus is part of the unit: m/s and m s-1 are not ms.
_MEANINGFUL = re.compile(rf"[^\W_]|[{_SIGNS}]|(?:/|-(?=\d))(?=[^(\[]*[)\]])")
_COMMA_OUTSIDE_BRACKETS = re.compile(r",(?![^(\[]*[)\]])")


@lru_cache(maxsize=2**15)
def key_of(name: str) -> str:
    """Reduce ``"Edge Weight (kg)"`` to ``"edgeweight"``."""
    return re.sub(r"(?<=\w)\s*[(\[].*[)\]]|[\W_]", "", composed(name).casefold())


def titles_like(titles: Sequence[str], wanted: str) -> list[int]:
    """Return the places of the titles that match ``wanted`` most closely.

    Letter case and punctuation may differ. A unit may be left out on one side, but two different
    units never match.
    """
    for spelling in (str, str.casefold, _without_punctuation):
        if found := [n for n, title in enumerate(titles) if spelling(title) == spelling(wanted)]:
            return found
    has_unit, key = bool(_UNIT.search(wanted)), key_of(_UNIT.sub("", wanted))
    return [
        place
        for place, title in enumerate(titles)
        if key_of(title) == key and not (has_unit and _UNIT.search(title))
    ]


def find_title(titles: Sequence[str], wanted: str, file: str) -> int | None:
    """Return the place of the title that ``wanted`` names, and refuse to choose between two."""
    places = titles_like(titles, wanted)
    if len(alike := list(dict.fromkeys(titles[place] for place in places))) > 1:
        raise ValueError(f"In {file}, {wanted!r} could mean {listed(alike)}. Write it in full.")
    return places[0] if places else None


def split_names(text: str) -> list[str]:
    """Split a list of names at its commas, except those within a unit such as ``(pH 7,4)``."""
    return [name.strip() for name in _COMMA_OUTSIDE_BRACKETS.split(text)]


def _without_punctuation(name: str) -> str:
    return "".join(_MEANINGFUL.findall(composed(name).casefold()))
