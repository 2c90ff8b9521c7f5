"""The table of formats. The first that recognises a file reads it, or refuses it by name."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, TypeAlias, cast

from qgnn._support.memory import require_memory
from qgnn._support.messages import Message
from qgnn.data._read.formats import (
    adjacency_list,
    adjacency_table,
    arff,
    arrays,
    dimacs,
    edge_list,
    foreign,
    gml,
    graph6,
    json_graph,
    konect,
    linqs,
    matlab,
    matrix_market,
    metis,
    npz,
    pajek,
    sif,
    sized_list,
    workbook,
    xml_graph,
)
from qgnn.data._read.listing import Graphs, Listing
from qgnn.data._read.several import refuse_collection, refuse_molecules
from qgnn.data._read.source import Source
from qgnn.data._read.table import Table, parse_table, with_named_header

Contents: TypeAlias = Listing | Graphs | Table | arrays.Arrays


class Format(NamedTuple):
    """``read`` gives one or more graphs, a table, or arrays by name."""

    title: str
    recognises: Callable[[Source], bool]
    read: Callable[[Source], Contents]


BINARY = {
    "xlsx": Format("a workbook", workbook.recognises, workbook.read),
    "npz": Format("NumPy arrays", npz.recognises, npz.read),
    "mat": Format("MATLAB arrays", matlab.recognises, matlab.read),
}
TEXT = {
    "gexf": Format("GEXF", xml_graph.is_gexf, xml_graph.read),
    "graphml": Format("GraphML", xml_graph.recognises, xml_graph.read),
    "mtx": Format("Matrix Market", matrix_market.recognises, matrix_market.read),
    "json": Format("JSON", json_graph.recognises, json_graph.read),
    "pajek": Format("Pajek", pajek.recognises, pajek.read),
    "gml": Format("GML", gml.recognises, gml.read),
    "arff": Format("ARFF", arff.recognises, arff.read),
    "linqs": Format("a LINQS table", linqs.recognises, linqs.read),
    "dimacs": Format("DIMACS", dimacs.recognises, dimacs.read),
    "graph6": Format("graph6", graph6.recognises, graph6.read),
    "sif": Format("SIF", sif.recognises, sif.read),
}
# These formats are bare rows of names or numbers, so they are tried only when a graph is wanted.
BARE = {
    "metis": Format("METIS", metis.recognises, metis.read),
    "adjlist": Format("an adjacency list", adjacency_list.recognises, adjacency_list.read),
}
# What the cells of a table can stand for. Each gives None for a table of another kind.
LAYOUTS: dict[str, Callable[[Table, Source], Listing | None]] = {
    "matrix": adjacency_table.read,
    "gset": sized_list.read,
    "edges": edge_list.read,
}
NAMES = (*LAYOUTS, *BINARY, *TEXT, *BARE)


def read_listing(source: Source) -> Listing:
    refuse_collection(source)
    with _bounded_nesting(source):
        title, found = _contents(source, as_graph=True)
        found = _selected(found, source) if isinstance(found, Graphs) else found
    if isinstance(found, Table):
        listing = _laid_out(found, source)
        listing.notes += found.notes
        if title:
            listing.read_as += f", in {title}"
        listing.is_evident &= not title
        return listing
    listing = found if isinstance(found, Listing) else arrays.graph_of(found, source)
    listing.read_as = title + listing.read_as
    return listing


def read_listings(source: Source) -> list[Listing]:
    """Return every graph of a graph6, GraphML, GML or JSON file, and none of another format."""
    try:
        chosen = _format(source, as_graph=False)
    except foreign.ForeignFormatError:
        return []
    if chosen is None or chosen not in (TEXT[key] for key in ("graph6", "graphml", "gml", "json")):
        return []
    listings, size = [], 0
    with _bounded_nesting(source):
        graphs = cast(Graphs, chosen.read(source))
        for part in graphs.parts:
            listings.append(listing := graphs.read(part))
            listing.read_as = chosen.title + listing.read_as
            size += 200 * len(listing.names) + listing.edges.nbytes
            require_memory(size + 1500 * len(graphs.parts), f"Reading {source.name}", "Split it")
    return listings


def is_text(source: Source) -> bool:
    return _first(BINARY, source) is None


def read_rows(
    source: Source, row: str = "node or point", column: str = "feature"
) -> tuple[str, Table | arrays.Arrays]:
    """Return the format and the contents of a file with one ``row`` to a line."""
    with _bounded_nesting(source):
        title, found = _contents(source, as_graph=False)
    if isinstance(found, Listing | Graphs):
        held = "is JSON" if title == "JSON" else f"holds a graph in {title}"
        raise ValueError(
            f"{source.name} {held}, and a row for each {row} is needed. Pass a table, "
            f"such as CSV with a column for each {column}."
        )
    return title or "a table", found


@contextmanager
def _bounded_nesting(source: Source) -> Iterator[None]:
    try:
        yield
    except RecursionError:
        raise ValueError(f"{source.name} is nested too deeply. Flatten its values.") from None


def _selected(graphs: Graphs, source: Source) -> Listing:
    count, wanted = len(graphs.parts), source.options.select
    if wanted is None and count != 1:
        raise ValueError(
            f"{source.name} holds {count:,} graphs. "
            + Message("Pass `select=1`, or another, or read them all with read_graphs.")
        )
    names = [str(number) for number in range(1, count + 1)]
    if wanted is not None and not str(wanted).isdecimal():
        abouts = (graphs.read(part).about for part in graphs.parts)
        names = [a.get("name") or a.get("id") or n for a, n in zip(abouts, names, strict=True)]
    place = names.index(source.selected(names, "graph") or "1")
    listing = graphs.read(graphs.parts[place])
    if count > 1:
        listing.notes.append(f"graph {place + 1} of {count:,} taken")
    return listing


def _format(source: Source, as_graph: bool) -> Format | None:
    """Return the file's format, or None for a table in plain text."""
    options, every = source.options, BINARY | TEXT | BARE
    foreign.refuse_binary(source)
    chosen = every.get(options.format or "") or _first(BINARY, source)
    if chosen is None and options.format is None:
        foreign.refuse_text(source)
        names_columns = options.source is not None or options.header is not None
        is_table = names_columns or not as_graph or konect.recognises(source)
        chosen = _first(TEXT if is_table else TEXT | BARE, source)
    return chosen


def _contents(source: Source, as_graph: bool) -> tuple[str, Contents]:
    options = source.options
    if chosen := _format(source, as_graph):
        return chosen.title, chosen.read(source)
    if options.select is not None:
        raise ValueError(
            f"{source.name} is one table, so there is nothing to select. Omit that option."
        )
    text = edge_list.flatten_attributes(source.text) if as_graph else source.text
    del source.text
    text = with_named_header(text, options.columns)
    return "", parse_table(text, source.name, options.delimiter, options.comments)


def _first(formats: dict[str, Format], source: Source) -> Format | None:
    return next((candidate for candidate in formats.values() if candidate.recognises(source)), None)


def _laid_out(table: Table, source: Source) -> Listing:
    forced = "edges" if source.options.source is not None else source.options.format
    if forced in (None, "edges") and (listing := konect.read(table, source.options)):
        return listing
    if forced not in LAYOUTS:
        refuse_molecules(table)
    readers = [LAYOUTS[forced]] if forced in LAYOUTS else LAYOUTS.values()
    return next(listing for read in readers if (listing := read(table, source)))
