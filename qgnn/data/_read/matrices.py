"""Adjacency matrices: as tables, in Matrix Market files and as NumPy arrays."""

import io
import re

import numpy as np
import scipy.io
import scipy.sparse as sp

from qgnn._memory import require_memory
from qgnn.data._read.listing import Listing, numbered_names
from qgnn.data._read.numbers import numbers
from qgnn.data._read.options import Options
from qgnn.data._read.table import MOST_TITLE_ROWS, Table, is_number


def read_adjacency_table(table: Table, options: Options) -> Listing | None:
    """Return None if the table is not square, and so an edge list."""
    width = table.cells.shape[1]
    if width <= len(table) <= width + MOST_TITLE_ROWS:
        square = table.rows(slice(len(table) - width, None))
        top, side = square.cells[0].tolist(), square.cells[1:, 0].tolist()
        # R leaves out the corner cell.
        top = top[1:] if top[-1] else top[:-1]
        distinct = len(set(side)) == len(side) == len(set(top) & set(side))
        # Without labels, a matrix of three rows can begin with the same numbers across and down.
        plain = is_number(square.cells[0, 0]) and bool(square.cells[0, -1])
        body = square.rows(slice(1, None))
        if side and distinct and (not plain or options.header) and _is_numeric(body.cells[:, 1:]):
            place = {name: column for column, name in enumerate(top, 1)}
            return _from_cells(body, [place[name] for name in side], side, options)
        if len(table) == width and _looks_labelled(table) and set(top) & set(side):
            odd = sorted(set(top) ^ set(side)) or [name for name in side if side.count(name) > 1]
            square.refuse(
                0,
                f"the labels {odd[:6]} are not once across and once down, as in an adjacency "
                "matrix. Spell them alike, or pass format='edges'.",
            )
    table = table.without_titles()
    width, forced = table.cells.shape[1], options.format == "matrix"
    wide = width > 3 or forced
    if (
        wide
        and len(table) == width + 1
        and _is_numeric(table.cells[1:])
        and (options.header or not any(map(is_number, table.cells[0])))
    ):
        header, body = table.split_header()
        if forced or (len(set(header)) == width and not _reads_as_edges(header)):
            return _from_cells(body, list(range(width)), header, options)
    if len(table) == width and _is_numeric(table.cells):
        if wide:
            return _from_cells(
                table, list(range(width)), numbered_names(width, table.name), options
            )
        if (
            width > 1
            and (table.cells == table.cells.T).all()
            and set(table.cells.diagonal()) <= {"0", "0.0"}
        ):
            table.refuse(
                0,
                "this could be an adjacency matrix or an edge list. Pass format='matrix' or "
                "format='edges'.",
            )
    if forced or _looks_labelled(table):
        table.refuse(
            0,
            f"{len(table)} rows of {width} cells are no adjacency matrix. Give it the same labels "
            "across and down, or pass format='edges'.",
        )
    return None


def _looks_labelled(table: Table) -> bool:
    """An empty corner, with numbers below and beside the first row and column."""
    return (
        not table.cells[0, 0]
        and table.cells.shape[1] > 4
        and _is_numeric(table.cells[1:, 1:])
        and not _reads_as_edges(table.cells[0].tolist())
    )


def _reads_as_edges(header: list[str]) -> bool:
    return bool({"source", "from", "src", "node1"} & {name.casefold() for name in header})


def _is_numeric(cells: np.ndarray) -> bool:
    sample = [cell for cell in cells[:30, :30].flat if cell not in ("", "-")]
    return sum(map(is_number, sample)) >= 0.7 * len(sample)


def _from_cells(table: Table, columns: list[int], names: list[str], options: Options) -> Listing:
    table.cells[table.cells == "-"] = ""
    listing = _from_matrix(sp.coo_array(numbers(table, columns, options.decimal, 0)), table.name)
    filled = table.cells[:, columns] != ""
    if not (np.triu(filled, 1).any() and np.tril(filled, -1).any()):
        listing.directed = False
    listing.names = names
    return listing


def _from_matrix(matrix: sp.coo_array, name: str, first: int = 0) -> Listing:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.dtype.kind not in "biuf":
        raise ValueError(
            f"{name} holds {matrix.dtype} of shape {list(matrix.shape)}; an adjacency matrix is "
            "square and real."
        )
    names = numbered_names(matrix.shape[0], name, first)
    matrix = matrix.astype(float)
    if not np.isfinite(matrix.data).all():
        raise ValueError(f"{name} holds NaN or infinite weights. Replace them with numbers.")
    matrix.eliminate_zeros()
    weights = None if (matrix.data == 1).all() else matrix.data
    return Listing(names, np.array(matrix.coords), weights, bool((matrix != matrix.T).nnz))


def read_matrix_market(text: str, name: str) -> Listing:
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
            f"{name} is not valid Matrix Market ({error}, not counting comments). Mend that line "
            "or the stated sizes."
        ) from error
    listing = _from_matrix(sp.coo_array(matrix), name, first=1)
    listing.directed = listing.directed and not halved
    return listing


def read_arrays(arrays: dict[str, np.ndarray], name: str) -> Listing:
    """Take SciPy's ``save_npz``, an ``edge_index``, or one array that is square or lists edges."""
    try:
        listing = _array_graph(arrays, name)
    except (KeyError, IndexError, TypeError) as error:
        raise ValueError(
            f"{name} holds the arrays {sorted(arrays)}, which make no graph. Save one square "
            "matrix, scipy.sparse.save_npz's arrays, or edge_index with an optional edge_weight."
        ) from error
    if "node_names" in arrays:
        listing.names = arrays["node_names"].astype(str).ravel().tolist()
    listing.arrays = {key: arrays[key] for key in ("x", "y") if key in arrays}
    sizes = {len(listing.names), *(len(np.atleast_1d(own)) for own in listing.arrays.values())}
    if len(sizes) > 1 or listing.edges.max(initial=-1) >= len(listing.names):
        raise ValueError(f"{name}: node_names, x and y must each have one row for every node.")
    return listing


def _array_graph(arrays: dict[str, np.ndarray], name: str) -> Listing:
    if "format" in arrays or "adj_indptr" in arrays:
        own = {key.removeprefix("adj_"): value for key, value in arrays.items()}
        kind, shape = own.get("format", np.array("csr")).astype(str).item(), tuple(own["shape"])
        numbered_names(int(max(shape)), name)
        if kind == "coo":
            coords = own["coords"] if "coords" in own else (own["row"], own["col"])
            return _from_matrix(sp.coo_array((own["data"], tuple(coords)), shape), name)
        if kind == "dia":
            return _from_matrix(sp.dia_array((own["data"], own["offsets"]), shape).tocoo(), name)
        build = {"csr": sp.csr_array, "csc": sp.csc_array, "bsr": sp.bsr_array}[kind]
        matrix = build((own["data"], own["indices"], own["indptr"]), shape)
        matrix.check_format(full_check=True)
        return _from_matrix(matrix.tocoo(), name)
    keys = ("edge_index", "edges", "adjacency", "adj", "A", *(arrays if len(arrays) == 1 else ()))
    key = [key for key in keys if key in arrays][0]  # noqa: RUF015
    array = arrays[key]
    if not key.startswith("edge") and (array.shape[0] == array.shape[1] or 2 not in array.shape):
        return _from_matrix(sp.coo_array(array), name)
    edges = array if len(array) == 2 and (key != "edges" or array.shape[1] != 2) else array.T
    weights = arrays.get("edge_weight", arrays.get("weights"))
    weights = None if weights is None else weights.astype(float).reshape(-1)
    sound = weights is None or (len(weights) == edges.shape[1] and np.isfinite(weights).all())
    if len(edges) != 2 or edges.dtype.kind not in "iu" or edges.min(initial=0) < 0 or not sound:
        raise ValueError(
            f"{name}: {key} must hold node numbers from 0 as [2, E] or [E, 2], with one finite "
            "weight each, if any. For points, use read_points."
        )
    stated = (len(arrays[own]) for own in ("x", "y", "node_names") if own in arrays)
    size = max(int(edges.max(initial=-1)) + 1, int(arrays.get("num_nodes", 0)), *stated)
    listing = Listing(numbered_names(size, name), edges.astype(np.int64), weights, None)
    if key == "edge_index":
        # As in PyG, each column is an arc.
        values = np.ones(edges.shape[1]) if weights is None else weights
        listing.directed = _from_matrix(
            sp.coo_array((values, tuple(edges)), (size, size)), name
        ).directed
    return listing
