"""``read_graph``."""

import itertools
import logging
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch_geometric.data import Data

from qgnn._checks import check_choice
from qgnn._files import PathLike
from qgnn._npz import is_numpy, load_arrays
from qgnn.data._read import markup, matrices
from qgnn.data._read.edge_list import flatten_attributes, read_edge_list
from qgnn.data._read.listing import REPEATS, Listing, resolve
from qgnn.data._read.nodes import from_attributes, join
from qgnn.data._read.options import Options
from qgnn.data._read.records import read_records
from qgnn.data._read.table import parse_table
from qgnn.data._read.text import decode, read_bytes

_FORMATS = (None, "edges", "matrix", "gml", "graphml", "gexf", "pajek", "mtx", "npz")
_SIGNATURES = {
    "graphml": r"\A\s*<(\?xml|!--|!DOCTYPE|graphml|gexf)",
    "mtx": r"^\s*%+\s*MatrixMarket",
    "pajek": r"^[ \t]*\*(vertices|network)\b",
    "gml": r"(^|\s)graph\s*\[\s*(#|\]|\w+\s)",
}
_SUFFIXES = {".gml": "gml", ".graphml": "graphml", ".gexf": "gexf", ".mtx": "mtx", ".paj": "pajek"}


def read_graph(
    path: PathLike,
    *,
    format: str | None = None,
    directed: bool | None = None,
    source: str | int | None = None,
    target: str | int | None = None,
    weight: str | int | bool | None = None,
    repeats: str = "sum",
    nodes: PathLike | None = None,
    node_id: str | int | None = None,
    label: str | int | bool | None = None,
    features: Sequence[str | int] | None = None,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    comments: str | None = None,
    dtype: torch.dtype | None = None,
) -> Data:
    """Read an edge list, an adjacency matrix, or a GML, GraphML, GEXF, Pajek, MTX or NPZ file.

    The result has ``edge_index``, ``node_names``, ``directed`` and a ``summary`` of what was read.
    Where the files give them it also has ``edge_weight``, ``x`` with ``feature_names``, ``y`` with
    ``class_names`` (-1 is no label), and masks. Each option that is None is worked out from the
    file. A column is given by its name, in any letter case, or by its number from 1.

    Args:
        path: The file, which may be packed with gzip, bzip2 or xz.
        format: ``"edges"``, ``"matrix"``, ``"gml"``, ``"graphml"``, ``"gexf"``, ``"pajek"``,
            ``"mtx"`` or ``"npz"``.
        directed: If the file does not say, it is directed when only some edges are listed both
            ways.
        source, target: The columns that name an edge's nodes.
        weight: The column or attribute of weights, or False for none.
        repeats: How weights of a repeated edge merge: ``"sum"``, ``"max"`` or ``"min"``. An
            unweighted edge counts once, as does one that is listed each way with the same weight.
        nodes: A table with one row per node, which is joined by id.
        node_id: Its column of ids.
        label: Its column of classes, or else the graph file's node attribute; False for none.
        features: Likewise for features; by default the table's other numeric columns.
        header: Whether a table's first row names its columns.
        delimiter: One character; ``" "`` stands for any run of blanks.
        decimal: ``"."`` or ``","``.
        encoding: Such as ``"cp1251"``.
        comments: The characters that start a comment line; by default ``"#%"``.
        dtype: Of weights and features; by default torch's.

    >>> _ = Path("friends.csv").write_text("From;To;Weight\\nAda;007;0,5\\n007;Bo;2\\n")
    >>> graph = read_graph("friends.csv")
    >>> graph.node_names, graph.summary
    (['Ada', '007', 'Bo'], '3 nodes, 2 edges, undirected, weighted')
    """
    check_choice("format", format, _FORMATS)
    check_choice("repeats", repeats, REPEATS)
    options = Options(
        format, header, delimiter, decimal, encoding, comments, source, target, weight
    )
    listing = _listing(path, options)
    if weight is False:
        listing.weights = None
    if nodes is None:
        fields = from_attributes(listing, str(path), label, features)
    else:
        own = Options(decimal=decimal, encoding=encoding, comments=comments)
        known = {*listing.names, *listing.attributes.get("id", {}).values()}
        fields = join(listing, read_records(own.table(nodes), own, node_id, label, features, known))
    if not listing.names:
        raise ValueError(f"{path} has no nodes. Pass a file that holds a graph.")
    listing = resolve(listing, directed, repeats)

    fields |= {"edge_index": listing.edges, "edge_weight": listing.weights}
    graph = Data(num_nodes=len(listing.names), node_names=listing.names, directed=listing.directed)
    for key, value in fields.items():
        if isinstance(value, np.ndarray):
            value = _tensor(value, key, str(path), dtype or torch.get_default_dtype())
        if value is not None:
            graph[key] = value
    graph.summary = _summary(graph, listing.notes)
    logging.getLogger("qgnn").info("%s: %s", path, graph.summary)
    return graph


def _listing(path: PathLike, options: Options) -> Listing:
    name, content = str(path), read_bytes(path)
    if is_numpy(content) or options.format == "npz":
        return matrices.read_arrays(load_arrays(content, name), name)
    text = decode(content, name, options.encoding)
    del content
    signed = (
        kind for kind, own in _SIGNATURES.items() if re.search(own, text[:20_000], re.I | re.M)
    )
    by_suffix = (_SUFFIXES[own] for own in Path(name.lower()).suffixes[-2:] if own in _SUFFIXES)
    kind = options.format or next(signed, None) or next(by_suffix, None)
    if kind == "mtx":
        return matrices.read_matrix_market(text, name)
    if kind in ("gml", "graphml", "gexf", "pajek"):
        reader = {"gml": markup.read_gml, "pajek": markup.read_pajek}.get(kind, markup.read_xml)
        return reader(text, name, options)
    table = parse_table(flatten_attributes(text), name, options.delimiter, options.comments)
    del text
    as_edges = kind == "edges" or options.source is not None
    return (not as_edges and matrices.read_adjacency_table(table, options)) or read_edge_list(
        table, options
    )


def _tensor(values: np.ndarray, key: str, name: str, dtype: torch.dtype) -> torch.Tensor:
    if values.dtype.kind not in "biuf":
        raise ValueError(f"{name}: {key} is {values.dtype}. Save it as real numbers.")
    tensor = torch.from_numpy(np.ascontiguousarray(values))
    if key not in ("x", "edge_weight"):
        return tensor.long() if values.dtype.kind in "iu" else tensor
    narrow = tensor.to(dtype)
    if not narrow.isfinite().all() or (
        key != "x" and narrow.count_nonzero() < tensor.count_nonzero()
    ):
        raise ValueError(
            f"{name}: {key} has values that {dtype} cannot hold. Rescale them, or pass "
            "dtype=torch.float64."
        )
    return narrow


def _summary(graph: Data, notes: list[str]) -> str:
    loops = int((graph.edge_index[0] == graph.edge_index[1]).sum())
    count = graph.num_edges if graph.directed else (graph.num_edges + loops) // 2
    parts = [
        f"{graph.num_nodes:,} nodes",
        f"{count:,} edges" + f" ({loops:,} self-loops)" * bool(loops),
        "directed" if graph.directed else "undirected",
        "unweighted" if graph.edge_weight is None else "weighted",
    ]
    parts += [f"{graph.num_node_features} features"] * ("x" in graph)
    parts += [f"{len(graph.class_names)} classes"] if "class_names" in graph else []
    alike = [*_look_alikes(graph.node_names), *_look_alikes(graph.get("class_names", ()))]
    return "; ".join([", ".join(parts), *notes, *alike])


def _look_alikes(names: Sequence[str]) -> list[str]:
    """Point out one pair of names that is likely a slip in typing."""
    seen: dict[str, str] = {}
    for name in itertools.filterfalse(str.isdecimal, names):
        other = seen.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)
        if other != name:
            return [f"{other!r} and {name!r} look alike and are kept apart"]
    return []
