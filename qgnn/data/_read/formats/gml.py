"""GML files."""

import re
from functools import partial
from itertools import pairwise

import networkx as nx

from qgnn.data._read.listing import Graphs, Listing, from_attributed, named_by_labels, texts_of
from qgnn.data._read.source import Source
from qgnn.data._read.text import shown


def recognises(source: Source) -> bool:
    return source.ends_in(".gml") or source.has(r"(^|\s)graph\s*\[\s*(#|\]|\w+\s)")


def read(source: Source) -> Graphs:
    depth, starts = 0, []
    for token in re.finditer(r'"[^"]*"|#.*|(\bgraph\s*)?(\[)|(\])', source.text):
        if token[1] and not depth:
            starts.append(token.start())
        depth += bool(token[2]) - bool(token[3])
    blocks = [slice(*ends) for ends in pairwise([0, *starts[1:], None])]
    return Graphs(blocks, partial(_listing, source))


def _listing(source: Source, block: slice) -> Listing:
    """Parse one graph with NetworkX, after rewriting what NetworkX would reject or misread."""
    text, name = source.text[block], source.name

    def rewrite(token: re.Match[str]) -> str:
        if token[0].startswith('"'):
            return token[0].replace("\n", " ")
        if token[1]:
            return f'{token[1]} "{token[2]}"'
        if token[3]:
            return f'"{token[3]}"'
        return "" if token[0].startswith("#") else re.sub(r"(?=[eE])", ".0", token[0])

    # Strings, comments, bare ids (which would lose leading zeros), and numbers such as 1e-3 or Inf.
    tokens = r'"[^"]*"|#.*|\b(id|label|source|target)\s+([^\s"\[\]]+)|(?<=\s)[-+]?\d+[eE][-+]?\d+'
    tokens += r"|(?<=\s)([-+]?(?i:inf|infinity|nan)|NA|None|(?i:true|false))(?=[\s\]])"
    text = re.sub(tokens, rewrite, text).encode("ascii", "xmlcharrefreplace").decode()
    if not re.search(r"\bmultigraph\s+1", text):
        text = re.sub(
            r"\bgraph\s*\[", "graph [ multigraph 1 ", re.sub(r"\bmultigraph\s+0", "", text), count=1
        )
    try:
        graph = nx.parse_gml(text, label=None)
    except (nx.NetworkXError, TypeError, AttributeError, IndexError) as error:
        problem, *place = re.split(r" at \((\d+), \d+\)$", str(error))
        above = source.text.count("\n", 0, block.start)
        where = f", line {above + int(place[0])}," if place else ""
        raise ValueError(f"{name}{where} is not valid GML: {shown(problem)}. Fix it.") from error
    directed = graph.is_directed()
    nodes = [(str(node), texts_of(attributes)) for node, attributes in graph.nodes(data=True)]
    edges = [
        (str(a), str(b), texts_of(attributes), directed)
        for a, b, attributes in graph.edges(data=True)
    ]
    listing = named_by_labels(from_attributed(source, nodes, edges, directed))
    listing.about = texts_of(graph.graph)
    return listing
