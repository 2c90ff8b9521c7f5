"""GML, GraphML, GEXF and Pajek files."""

import re
from typing import Any
from xml.etree.ElementTree import Element, ParseError

import networkx as nx
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from qgnn.data._read.listing import Listing, from_records, numbered_names
from qgnn.data._read.options import Options

_Edge = tuple[str, str, dict[str, str], bool]
_Node = tuple[str, dict[str, str]]


def read_gml(text: str, name: str, options: Options) -> Listing:
    """NetworkX parses it, once what it would reject or misread is written as it expects."""

    def mend(token: re.Match[str]) -> str:
        if token[0].startswith('"'):
            return token[0].replace("\n", " ")
        if token[1]:
            return f'{token[1]} "{token[2]}"'
        return "" if token[0].startswith("#") else re.sub(r"(?=[eE])", ".0", token[0])

    # Strings, comments, bare ids (which would lose leading zeros) and numbers such as 1e-3.
    tokens = r'"[^"]*"|#.*|\b(id|label|source|target)\s+([^\s"\[\]]+)|(?<=\s)[-+]?\d+[eE][-+]?\d+'
    text = re.sub(tokens, mend, text).encode("ascii", "xmlcharrefreplace").decode()
    if not re.search(r"\bmultigraph\s+1", text):
        text = re.sub(
            r"\bgraph\s*\[", "graph [ multigraph 1 ", re.sub(r"\bmultigraph\s+0", "", text), count=1
        )
    try:
        graph = nx.parse_gml(text, label=None)
    except (nx.NetworkXError, RecursionError, TypeError, AttributeError, IndexError) as error:
        raise ValueError(f"{name} is not valid GML: {error}. Mend it there.") from error
    directed = graph.is_directed()
    nodes = [(str(node), _texts(own)) for node, own in graph.nodes(data=True)]
    edges = [(str(a), str(b), _texts(own), directed) for a, b, own in graph.edges(data=True)]
    return _named_by_labels(_listing(name, nodes, edges, directed, options))


def read_xml(text: str, name: str, options: Options) -> Listing:
    """NetworkX's readers expand entities, and reject mixed directions and unknown versions."""
    text = re.sub(r"\A\s*<\?xml[^>]*>", lambda found: "\n" * found[0].count("\n"), text)
    try:
        root = fromstring(re.sub(r"&(?!#?\w+;)", "&amp;", text))
    except DefusedXmlException as error:
        raise ValueError(
            f"{name} declares XML entities, which are never resolved. Remove its DOCTYPE."
        ) from error
    except ParseError as error:
        raise ValueError(f"{name} is not well-formed XML: {error}. Mend it there.") from error
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2].lower()
    graphs = root.findall("graph")
    if len(graphs) != 1 or root.find(".//hyperedge") is not None:
        raise ValueError(
            f"{name} must hold one GraphML or GEXF graph, without hyperedges. Save it so."
        )
    directed = (
        graphs[0].get("edgedefault") or graphs[0].get("defaultedgetype") or ""
    ).lower() == "directed"
    of_nodes, of_edges = _Attributes(root, "node"), _Attributes(root, "edge")
    try:
        nodes = [(node.attrib["id"], of_nodes.read(node)) for node in root.iter("node")]
        edges = [
            (e.attrib["source"], e.attrib["target"], of_edges.read(e), _is_arc(e, directed))
            for e in root.iter("edge")
        ]
    except KeyError as error:
        raise ValueError(f"{name} has a node or an edge without its {error}. Add it.") from error
    return _listing(name, nodes, edges, directed, options)


class _Attributes:
    """The declared attributes of nodes or of edges, with their defaults."""

    def __init__(self, root: Element, kind: str) -> None:
        declared = [key for key in root.iter("key") if key.get("for", "all") in (kind, "all")]
        for group in root.iter("attributes"):
            declared += list(group) if group.get("class") == kind else []
        self._titles = {
            d.get("id"): d.get("attr.name") or d.get("title") or d.get("id", "") for d in declared
        }
        defaults = {self._titles[d.get("id")]: d.findtext("default") for d in declared}
        self._defaults = {title: text for title, text in defaults.items() if text}

    def read(self, element: Element) -> dict[str, str]:
        pairs = [(own.get("key"), own.text) for own in element.findall("data")]
        pairs += [
            (own.get("for") or own.get("id"), own.get("value"))
            for own in element.findall("attvalues/attvalue")
        ]
        inline = {key: element.attrib[key] for key in ("label", "weight") if key in element.attrib}
        values = {
            self._titles.get(key, key or ""): text.strip()
            for key, text in pairs
            if text and text.strip()
        }
        return self._defaults | inline | values


def _is_arc(edge: Element, default: bool) -> bool:
    stated = (edge.get("directed") or edge.get("type") or "").lower()
    if stated in ("false", "0", "undirected", "mutual"):
        return False
    return default or stated in ("true", "1", "directed")


def read_pajek(text: str, name: str, options: Options) -> Listing:
    """NetworkX's reader loses arcs after edges, and rejects lists and empty sections."""
    labels: dict[str, dict[str, str]] = {}
    edges: list[_Edge] = []
    section, row, has_arcs = "", 0, False
    for number, line in enumerate(text.split("\n"), 1):
        cells = [own[1:-1] if own[0] == '"' else own for own in re.findall(r'"[^"]*"|\S+', line)]
        if not cells or cells[0].startswith(("%", "#")):
            continue
        if cells[0].startswith("*"):
            section, row = cells[0][1:].lower(), 0
            has_arcs |= section.startswith("arcs")
            if section == "vertices" and not labels and cells[1:] and cells[1].isdecimal():
                labels = {node: {} for node in numbered_names(int(cells[1]), name, 1)}
            elif section in ("partition", "vector", "permutation"):
                break
            continue
        ends = [own.lstrip("0") for own in (cells if section.endswith("list") else cells[:2])]
        if section == "vertices":
            labels[ends[0]] = {"label": cells[1]} if cells[1:] else {}
        elif section == "matrix" and len(cells) == len(labels):
            row += 1
            own = [(str(c), value) for c, value in enumerate(cells, 1) if value.strip("0.")]
            edges += [(str(row), column, {"weight": value}, True) for column, value in own]
        elif section.startswith(("arcs", "edges")) and (ends[1:] or section.endswith("list")):
            if unknown := [end for end in ends if labels and end not in labels]:
                raise ValueError(
                    f"{name}, line {number}: there is no vertex {unknown[0]!r}. List it under "
                    "*Vertices."
                )
            weighted = cells[2:] and not section.endswith("list") and not cells[2][:1].isalpha()
            weight = {"weight": cells[2]} if weighted else {}
            edges += [(ends[0], end, weight, section.startswith("arcs")) for end in ends[1:]]
        elif section not in ("", "network"):
            raise ValueError(
                f"{name}, line {number}: {line.strip()!r} does not fit *{section}. Mend or remove "
                "it."
            )
    listing = _named_by_labels(_listing(name, list(labels.items()), edges, has_arcs, options))
    if section == "matrix":
        arcs = {(a, b, own["weight"]) for a, b, own, _ in edges}
        listing.directed = any((b, a, weight) not in arcs for a, b, weight in arcs)
    return listing


def _texts(attributes: dict[str, Any]) -> dict[str, str]:
    return {
        key: str(value) for key, value in attributes.items() if not isinstance(value, dict | list)
    }


def _listing(
    name: str, nodes: list[_Node], edges: list[_Edge], directed: bool, options: Options
) -> Listing:
    key = options.weight_key({key for edge in edges for key in edge[2]}, name)
    records = [(a, b, own.get(key) if key else None, arc) for a, b, own, arc in edges]
    return from_records(name, nodes, records, directed)


def _named_by_labels(listing: Listing) -> Listing:
    """In GML and Pajek, ids only number the nodes, so labels are the names if they are distinct."""
    labels = listing.attributes.get("label", {})
    names = [labels.get(index, node) for index, node in enumerate(listing.names)]
    if len(set(names)) == len(names):
        listing.attributes["id"] = dict(enumerate(listing.names))
        listing.names = names
    else:
        listing.notes.append("nodes named by id since labels repeat")
    return listing
