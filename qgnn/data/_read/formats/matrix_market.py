"""Matrix Market files."""

import io
import re

import scipy.io
import scipy.sparse as sp

from qgnn._support.memory import require_memory
from qgnn.data._read.listing import Listing, from_matrix
from qgnn.data._read.source import Source


def recognises(source: Source) -> bool:
    return source.ends_in(".mtx") or source.has(r"^\s*%+\s*MatrixMarket")


def read(source: Source) -> Listing:
    text, name = source.text, source.name
    banner = re.search(r"(?i)%+\s*MatrixMarket\s+(.*)", text)
    words = banner[1].lower().split() if banner else []
    body = re.sub(r"(?m)^[ \t]*(?:[%#].*)?(?:\n|\Z)|^[ \t]+", "", text).replace(",", ".")
    sizes = body[: body.find("\n")].split() if "\n" in body else body.split()
    if len(words) != 4 or len(sizes) < 2 or not all(size.isdecimal() for size in sizes):
        raise ValueError(
            f"{name} does not start as a Matrix Market file does. Give it a line such as "
            "'%%MatrixMarket matrix coordinate real general', and then the sizes."
        )
    coordinates = words[1] == "coordinate"
    count = int(sizes[-1]) if coordinates else int(sizes[0]) * int(sizes[1])
    require_memory(100 * count, f"{name}, with {count:,} entries,", "Check the size that it states")
    # Read as listed, so that a symmetric file with both triangles does not count edges twice.
    halved = coordinates and words[3] in ("symmetric", "hermitian")
    field = "real" if words[2] in ("integer", "double") else words[2]
    line = f"%%MatrixMarket matrix {words[1]} {field} {'general' if halved else words[3]}\n"
    try:
        matrix = scipy.io.mmread(io.BytesIO(f"{line}{body}\n".encode()))
    except (ValueError, OverflowError) as error:
        raise ValueError(
            f"{name} is not valid Matrix Market ({error}, not counting comments). Fix that line "
            "or the stated sizes."
        ) from error
    listing = from_matrix(sp.coo_array(matrix), name, first=1)
    listing.directed = listing.directed and not halved
    return listing
