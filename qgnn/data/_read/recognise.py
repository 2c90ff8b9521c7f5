"""The table of formats. The first that recognises a file reads it, or refuses it by name."""

from collections.abc import Callable
from typing import NamedTuple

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
from qgnn.data._read.listing import Listing
from qgnn.data._read.source import Source
from qgnn.data._read.table import Table, parse_table


class Format(NamedTuple):
    """``read`` gives a graph, a table, or arrays by name."""

    title: str
    recognises: Callable[[Source], bool]
    read: Callable[[Source], Listing | Table | arrays.Arrays]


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
    title, found = _contents(source, as_graph=True)
    if isinstance(found, Table):
        listing = _laid_out(found, source)
        listing.notes += found.notes
        listing.read_as += f", in {title}" * bool(title)
        listing.is_evident &= not title
        return listing
    listing = found if isinstance(found, Listing) else arrays.graph_of(found, source)
    listing.read_as = title + listing.read_as
    return listing


def read_rows(source: Source) -> tuple[str, Table | arrays.Arrays]:
    """Return the format and the contents of a file with a row for each node or point."""
    title, found = _contents(source, as_graph=False)
    if isinstance(found, Listing):
        raise ValueError(
            f"{source.name} holds a graph in {title}, and a row for each node or point is needed. "
            "Pass a table."
        )
    return title or "a table", found


def _contents(source: Source, as_graph: bool) -> tuple[str, Listing | Table | arrays.Arrays]:
    options, every = source.options, BINARY | TEXT | BARE
    foreign.refuse_binary(source)
    chosen = every.get(options.format or "") or _first(BINARY, source)
    if chosen is None and options.format is None:
        foreign.refuse_text(source)
        names_columns = options.source is not None or options.header is not None
        chosen = _first(TEXT | BARE if as_graph and not names_columns else TEXT, source)
    if chosen:
        return chosen.title, chosen.read(source)
    if options.select is not None:
        raise ValueError(
            f"{source.name} is one table, so there is nothing to select. Leave it out."
        )
    text = edge_list.flatten_attributes(source.text) if as_graph else source.text
    del source.text
    return "", parse_table(text, source.name, options.delimiter, options.comments)


def _first(formats: dict[str, Format], source: Source) -> Format | None:
    return next((candidate for candidate in formats.values() if candidate.recognises(source)), None)


def _laid_out(table: Table, source: Source) -> Listing:
    forced = "edges" if source.options.source is not None else source.options.format
    readers = [LAYOUTS[forced]] if forced in LAYOUTS else LAYOUTS.values()
    return next(listing for read in readers if (listing := read(table, source)))
