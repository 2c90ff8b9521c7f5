"""GraphML and GEXF files."""

import re
from functools import partial
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from qgnn.data._read.listing import Graphs, Listing, from_attributed, texts_of
from qgnn.data._read.source import Source


def recognises(source: Source) -> bool:
    return source.has(r"\A\s*<(\?xml|!--|!DOCTYPE|graphml)") or source.ends_in(".graphml")


def is_gexf(source: Source) -> bool:
    return source.has(r"\A\s*(<[\s\S]*)?<gexf\b") or source.ends_in(".gexf")


def read(source: Source) -> Graphs:
    """NetworkX's readers expand entities, and reject mixed directions and unknown versions."""
    text, name = source.text, source.name
    text = re.sub(r"\A\s*<\?xml[^>]*>", lambda found: "\n" * found[0].count("\n"), text)
    try:
        root = fromstring(re.sub(r"&(?!#?\w+;)", "&amp;", text))
    except DefusedXmlException as error:
        raise ValueError(
            f"{name} declares XML entities, which are never resolved. Remove its DOCTYPE."
        ) from error
    except ParseError as error:
        raise ValueError(f"{name} is not well-formed XML: {error}. Fix it there.") from error
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2].lower()
    graphs = root.findall("graph")
    if not graphs or root.find(".//hyperedge") is not None:
        raise ValueError(
            f"{name} must hold a GraphML or GEXF graph, without hyperedges. Save it in that form."
        )
    declared = [_Attributes(root, kind) for kind in ("graph", "node", "edge")]
    return Graphs(graphs, partial(_listing, source, declared))


def _listing(source: Source, declared: list["_Attributes"], graph: Element) -> Listing:
    of_graph, of_nodes, of_edges = declared
    directed = (
        graph.get("edgedefault") or graph.get("defaultedgetype") or ""
    ).lower() == "directed"
    try:
        nodes = [(node.attrib["id"], of_nodes.read(node)) for node in graph.iter("node")]
        edges = [
            (e.attrib["source"], e.attrib["target"], of_edges.read(e), _is_directed(e, directed))
            for e in graph.iter("edge")
        ]
    except KeyError as error:
        raise ValueError(
            f"{source.name} has a node or an edge without its {error}. Add it."
        ) from error
    listing = from_attributed(source, nodes, edges, directed)
    listing.about = texts_of({"id": graph.get("id"), **of_graph.read(graph)})
    return listing


class _Attributes:
    """The declared attributes of graphs, nodes or edges, with their defaults."""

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
        pairs = [(child.get("key"), child.text) for child in element.findall("data")]
        pairs += [
            (child.get("for") or child.get("id"), child.get("value"))
            for child in element.findall("attvalues/attvalue")
        ]
        inline = {key: element.attrib[key] for key in ("label", "weight") if key in element.attrib}
        # yEd keeps a label within the drawing.
        drawn = (element.findtext("data//nodelabel") or "").strip()
        inline |= {"label": drawn} if drawn else {}
        values = {
            self._titles.get(key, key or ""): text.strip()
            for key, text in pairs
            if text and text.strip()
        }
        return self._defaults | inline | values


def _is_directed(edge: Element, default: bool) -> bool:
    stated = (edge.get("directed") or edge.get("type") or "").lower()
    if stated in ("false", "0", "undirected", "mutual"):
        return False
    return default or stated in ("true", "1", "directed")
