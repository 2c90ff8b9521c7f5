"""Read one graph from a file."""

import itertools
import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch_geometric.data import Data

from qgnn._support.checks import check_choice, check_count
from qgnn._support.files import PathLike
from qgnn.data._read.columns import counted_labels, standardised, warn_about_columns
from qgnn.data._read.edge_labels import edge_label_fields, labels_of_attributes
from qgnn.data._read.listing import Listing
from qgnn.data._read.nodes import from_attributes, join
from qgnn.data._read.precision import warn_if_rounded
from qgnn.data._read.recognise import NAMES, read_listing, read_rows
from qgnn.data._read.records import Records, read_records
from qgnn.data._read.resolve import NEGATIVE, REPEATS, resolve, settle_signs
from qgnn.data._read.several import refuse_folder
from qgnn.data._read.source import Missing, Options, Source
from qgnn.data._read.table import Table
from qgnn.data._read.targets import Label, asked_labels
from qgnn.data._read.text import listed, look_alikes, shown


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
    label: Label = None,
    features: Sequence[str | int] | None = None,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    comments: str | None = None,
    dtype: torch.dtype | None = None,
    select: str | int | None = None,
    split: int = 0,
    negative: str = "keep",
    drop_missing: bool = False,
    standardize: bool = False,
    missing: Missing = None,
    task: str | None = None,
    bounds: str | None = None,
    label_separator: str | None = None,
    edge_label: str | int | Sequence[str | int] | None = None,
) -> Data:
    """Read one graph from a table, a workbook, a file of arrays, or a graph file format.

    An option that is None is inferred from the file. If the file is ambiguous, the error names the
    option that settles it. A column is given by its name, in any letter case, or by its number
    from 1.

    Args:
        path: The file, which may be compressed with gzip, bzip2 or xz.
        format: The file's format. A table is ``"edges"`` (an edge list), ``"matrix"`` (an adjacency
            matrix) or ``"gset"`` (an edge list whose first row gives the sizes). The other formats
            are ``"adjlist"``, ``"arff"``, ``"dimacs"``, ``"gexf"``, ``"gml"``, ``"graph6"``,
            ``"graphml"``, ``"json"``, ``"linqs"``, ``"mat"``, ``"metis"``, ``"mtx"``, ``"npz"``,
            ``"pajek"``, ``"sif"`` and ``"xlsx"``.
        directed: Whether the graph is directed. If the file does not say, the graph is undirected,
            unless only some edges are listed in both directions, or with different weights.
        source: The column of each edge's first node.
        target: The column of each edge's second node.
        weight: The column or edge attribute that holds the weights, or False for no weights.
        repeats: How to merge the weights of a repeated edge: ``"sum"``, ``"max"`` or ``"min"``. An
            unweighted edge counts once. So does an edge that is listed in each direction with the
            same weight.
        nodes: A second file, with one row of features and labels for each node. Its rows are
            matched to the graph's nodes by id.
        node_id: The node table's column of ids.
        label: The column of the node table, or else the node attribute of the graph file, that
            becomes ``y``. Pass False for none. Words and whole numbers give classes ``[N]``, other
            numbers give targets ``[N]``, and a list of columns gives targets ``[N, T]``.
        features: The columns or node attributes that become ``x``. The default is all the node
            table's other numeric columns.
        header: Whether a table's first row names its columns.
        delimiter: The character between cells. ``" "`` stands for any amount of white space.
        decimal: The decimal mark, ``"."`` or ``","``.
        encoding: The text encoding, such as ``"cp1251"``.
        comments: The characters that start a comment line. The default is ``"#%"``.
        dtype: The type of the weights, features and targets. The default is torch's default type.
        select: Which sheet, array or graph to read from a file that holds several, given by its
            name or by its number from 1.
        split: Which of the file's published splits to use, counted from 0.
        negative: What to do with negative weights: ``"keep"`` them, take their ``"absolute"``
            values, or ``"drop"`` those edges.
        drop_missing: Whether to leave out edges that lack a node or a weight, and nodes that lack
            features. By default these are errors.
        standardize: Whether to give each feature mean 0 and standard deviation 1.
        missing: Further texts that mark a missing value, such as ``"n.d."`` or ``["ND", -999]``.
            False makes ``NA`` and the like ordinary names of classes.
        task: ``"regression"`` reads the labels as numbers, even if they are whole.
            ``"classification"`` reads words as classes, even if they look like measurements or
            lists.
        bounds: What to do with a target that is only a bound, because it is written as ``>10`` or
            has ``>`` in a column of relations: ``"drop"`` it, which leaves a missing value, or
            ``"keep"`` it as an exact value. By default it is an error.
        label_separator: The text between the labels in a cell such as ``art;food``. Each label then
            becomes a target of 0 and 1.
        edge_label: The column or edge attribute that holds a target for each edge, or a list of
            them. It is read as ``label`` is, and is never the weight. ``task`` and
            ``label_separator`` then apply to it alone. In a matrix it is called ``"weight"``.

    Returns:
        A PyG ``Data`` with ``edge_index`` ``[2, E]``, ``node_names`` and ``directed``. Its
        ``read_as`` names the format and the columns that were used, and its ``summary`` says what
        was read and what was left out. If the files provide them, it also has ``edge_weight``,
        ``x`` with ``feature_names``, ``y`` with ``target_names``, ``display_names`` and masks.

        If the graph has ``class_names``, then ``y`` indexes them, and -1 is a missing label.
        Otherwise ``y`` holds numbers, and NaN is a missing value.

        With ``edge_label``, the graph has ``edge_label_index`` ``[2, rows]``, the edges as the file
        lists them, even for an empty list of columns. Their targets are ``edge_label``, with
        ``edge_target_names`` and any ``edge_class_names``. If the file has two kinds of node,
        ``bipartite`` gives each node's side as 0 or 1, or as -1 if only the node table has it.
        ``end_columns`` has the titles of an edge list's two columns of nodes.

    >>> from pathlib import Path
    >>> _ = Path("friends.csv").write_text("From;To;Weight\\nAda;007;0,5\\n007;Bo;2\\n")
    >>> graph = read_graph("friends.csv")
    >>> graph.node_names, graph.summary
    (['Ada', '007', 'Bo'], '3 nodes, 2 edges, undirected, weighted')
    """
    check_choice("format", format, (None, *NAMES))
    check_choice("repeats", repeats, REPEATS)
    check_choice("negative", negative, NEGATIVE)
    check_count("split", split, 0)
    common = Options(
        decimal=decimal,
        encoding=encoding,
        comments=comments,
        drop_missing=drop_missing,
        missing=missing,
        task=task,
        bounds=bounds,
        label_separator=label_separator,
        labels=tuple(asked_labels(label) if nodes is None else ()),
    )
    # These describe the graph's own file, and not the node table.
    options = replace(
        common,
        format=format,
        header=header,
        delimiter=delimiter,
        source=source,
        target=target,
        weight=weight,
        select=select,
        split=split,
        columns=(source, target, weight, *asked_labels(edge_label)),
        edge_label=edge_label,
    )
    refuse_folder(path)
    listing = read_listing(Source(path, options))
    if asked_labels(edge_label):
        common = replace(common, task=None, label_separator=None)
        listing.edge_labels = listing.edge_labels or labels_of_attributes(listing, path, options)
    if weight is False:
        listing.weights = None
    if nodes is None:
        fields, of_nodes = from_attributes(listing, str(path), label, features, common), ""
    else:
        common = replace(common, columns=(node_id, *asked_labels(label), *(features or ())))
        records = _node_records(Source(nodes, common, True), listing, node_id, label, features)
        fields, of_nodes = join(listing, records, drop_missing), f", with {records.roles}"
    if not listing.names:
        raise ValueError(f"{path} has no nodes. Pass a file that holds a graph.")
    listing = settle_signs(listing, negative)
    if edge_label is not None:
        fields |= edge_label_fields(listing)
    if listing.sides:
        fields["bipartite"] = np.array([listing.sides.get(name, -1) for name in listing.names])
    listing = resolve(listing, directed, repeats)
    dtype = dtype or torch.get_default_dtype()
    if (x := fields.get("x")) is not None and x.dtype.kind in "biuf":
        titles = fields.get("feature_names") or [str(n + 1) for n in range(x.shape[-1])]
        scales = None if standardize else "sizes"
        roles = ["features"] if nodes is not None and not features else []
        # Without a header, nothing but its values tells a column of classes from a feature.
        if roles and label is None and fields.get("y") is None and titles[-1].isdecimal():
            roles.append("label")
        doubts = warn_about_columns(x, titles, str(nodes or path), scales=scales, roles=roles)
        if not (doubts or standardize):
            values = torch.from_numpy(np.ascontiguousarray(x))
            warn_if_rounded(values, dtype, str(nodes or path), "feature")
        listing.notes += doubts
        fields["x"] = standardised(x) if standardize else x

    fields |= {"edge_index": listing.edges, "edge_weight": listing.weights}
    fields["end_columns"] = listing.end_columns
    graph = Data(num_nodes=len(listing.names), node_names=listing.names, directed=listing.directed)
    for key, value in fields.items():
        if isinstance(value, np.ndarray):
            # An array of targets keeps the precision that it was saved in.
            is_saved = key == "y" and value is listing.fields.get("y")
            value = _tensor(value, key, str(path), None if is_saved else dtype)
        if value is not None:
            graph[key] = value
    graph.read_as = listing.read_as + of_nodes
    said = [] if listing.is_evident else [f"read as {graph.read_as}"]
    graph.summary = _summary(graph, [*listing.notes, *said])
    logging.getLogger("qgnn").info("%s: %s", path, graph.summary)
    return graph


def _node_records(source: Source, listing: Listing, *columns: Any) -> Records:
    title, table = read_rows(source)
    if not isinstance(table, Table):
        raise ValueError(f"{source.name} holds {title}, which have no node ids. Pass a table.")
    known = {*listing.names, *listing.attributes.get("id", {}).values()}
    node_id, label, features = columns
    return read_records(table, source.options, node_id, label, features, known)


def _tensor(values: np.ndarray, key: str, name: str, dtype: torch.dtype | None) -> torch.Tensor:
    if values.dtype.kind not in "biuf":
        raise ValueError(f"{name}: {key} is {values.dtype}. Save it as real numbers.")
    tensor = torch.from_numpy(np.ascontiguousarray(values))
    if dtype is None or (key not in ("x", "edge_weight") and values.dtype.kind != "f"):
        return tensor.long() if values.dtype.kind in "iu" else tensor
    narrow, is_target = tensor.to(dtype), key in ("y", "edge_label")
    if not (narrow.isfinite() | (tensor.isnan() & is_target)).all() or (
        key == "edge_weight" and narrow.count_nonzero() < tensor.count_nonzero()
    ):
        raise ValueError(
            f"{name}: {key} has values that {dtype} cannot hold. Rescale them"
            + ("." if dtype == torch.float64 else ", or pass dtype=torch.float64.")
        )
    if is_target:
        warn_if_rounded(tensor, dtype, name, "target")
    return narrow


def _summary(graph: Data, notes: list[str]) -> str:
    loops = int((graph.edge_index[0] == graph.edge_index[1]).sum())
    count = graph.num_edges if graph.directed else (graph.num_edges + loops) // 2
    parts = [
        f"{graph.num_nodes:,} nodes",
        f"{count:,} edges ({loops:,} self-loops)" if loops else f"{count:,} edges",
        "directed" if graph.directed else "undirected",
        "unweighted" if graph.edge_weight is None else "weighted",
    ]
    if "x" in graph:
        parts.append(f"{graph.num_node_features} features")
    parts += counted_labels(graph)
    if "edge_label" in graph:
        classes = graph.get("edge_class_names")
        kind = f"{len(classes):,} edge classes" if classes else "edge targets"
        parts.append(f"{kind} in {listed(graph.edge_target_names)}")
    alike = [*_typo_note(graph.node_names), *_typo_note(graph.get("class_names", ()))]
    return "; ".join([", ".join(parts), *notes, *alike])


def _typo_note(names: Sequence[str]) -> list[str]:
    """Return a note on one pair of names that probably differ only by a typing mistake."""
    for earlier, name in look_alikes(itertools.filterfalse(str.isdecimal, names)):
        return [f"{shown(earlier)!r} and {shown(name)!r} look alike and are kept apart"]
    return []
