"""Nodes and links in JSON, as NetworkX, D3, Cytoscape, graphology and vis.js write them."""

import json
import re
from functools import partial
from typing import Any

from qgnn.data._read.listing import Graphs, Listing, from_attributed, texts_of
from qgnn.data._read.source import Source
from qgnn.data._read.text import left_out, shown

_LAYOUT = ("nodes", "links", "edges", "adjacency", "directed", "multigraph", "graph", "options")
_BLANKS = re.compile(r"\s*")
_ENDS = (("source", "target"), ("from", "to"))


def recognises(source: Source) -> bool:
    return source.ends_in(".json", ".jsonl", ".cyjs") or source.has(r'\A\s*(\{\s*"|\[\s*[{\[])')


def read(source: Source) -> Graphs:
    document = _parsed(source)
    if isinstance(document, dict) and not _is_graph(document):
        several = document.get("graphs", document)
        if isinstance(several, dict):
            several = [{"id": key, **value} for key, value in several.items() if _is_graph(value)]
    else:
        several = document
    is_several = isinstance(several, list) and any(map(_is_graph, several))
    return Graphs(several if is_several else [document], partial(_graph, source))


def _parsed(source: Source) -> Any:
    """The objects of a JSON Lines file make a list."""
    # Numbers stay as they are written, since they may be names.
    decoder, text = json.JSONDecoder(parse_int=str, parse_float=str), source.text.rstrip()
    documents, end = list[Any](), 0
    try:
        while not documents or end < len(text):
            start = blanks.end() if (blanks := _BLANKS.match(text, end)) else end
            document, end = decoder.raw_decode(text, start)
            if documents and not isinstance(document, dict):
                raise json.JSONDecodeError("Extra data", text, start)
            documents.append(document)
    except json.JSONDecodeError as error:
        raise ValueError(f"{source.name} is not valid JSON: {error}. Fix it there.") from None
    return documents if documents[1:] else documents[0]


def _is_graph(item: Any) -> bool:
    return isinstance(item, dict) and (
        any(
            isinstance(item.get(key), list | dict)
            for key in ("nodes", "links", "edges", "elements")
        )
        or _is_graph(item.get("graph"))
    )


def _graph(source: Source, document: Any) -> Listing:
    try:
        return _listing(_unwrapped(document), source)
    except (KeyError, TypeError, AttributeError, StopIteration) as error:
        raise ValueError(
            f"{source.name} is JSON, but holds no graph. Give it a list of nodes, and a list of "
            "links that each have a source and a target."
        ) from error


def _unwrapped(document: Any) -> dict[str, Any]:
    if isinstance(document, list):
        items = [_flat(item) for item in document]
        links = [item for item in items if any(set(ends) <= item.keys() for ends in _ENDS)]
        return {
            "nodes": [item for item in items if "id" in item and "source" not in item],
            "links": links,
        }
    if document.keys() & {"links", "edges"}:
        return document
    if "adjacency" in document:
        pairs = zip(document["nodes"], document["adjacency"], strict=True)
        links = [
            {**neighbor, "source": n["id"], "target": neighbor["id"]}
            for n, row in pairs
            for neighbor in row
        ]
        return {**document, "links": links}
    if inner := document.get("elements") or document.get("graph"):
        return {**document, "elements": None, "data": None, **_unwrapped(inner)}
    if not all(isinstance(row, list) for row in document.values()):
        raise TypeError
    links = [
        {"source": node, "target": neighbor} for node, row in document.items() for neighbor in row
    ]
    # A list among the neighbours is an edge or a row of features, unless it names a node.
    if any(
        isinstance(end := link["target"], list) and _name(end) not in document for link in links
    ):
        raise TypeError
    return {"nodes": list(document), "links": links}


def _listing(graph: dict[str, Any], source: Source) -> Listing:
    given = graph.get("nodes") or []
    if isinstance(given, dict):
        given = [{"id": key, **attributes} for key, attributes in given.items()]
    nodes = [_flat(node) if isinstance(node, dict) else {"id": node} for node in given]
    links = [_flat(link) for link in graph.get("links") or graph.get("edges") or ()]
    ends = [next([link.pop(key) for key in e] for e in _ENDS if e[0] in link) for link in links]
    key = next(
        (k for k in ("id", "key", "name") if nodes and all(k in node for node in nodes)), None
    )
    names = [_name(node.pop(key)) if key else str(place) for place, node in enumerate(nodes)]
    pairs = [[_name(end) for end in pair] for pair in ends]
    mentioned, places = {end for pair in pairs for end in pair}, map(str, range(len(names)))
    if not mentioned <= set(names) and mentioned <= set(places):
        # D3 gives a link's ends by their places in the list.
        pairs = [[names[int(end)] for end in pair] for pair in pairs]
    stated = graph.get("directed", (graph.get("options") or {}).get("type") == "directed" or None)
    edges = [
        (a, b, texts_of(link), bool(stated)) for (a, b), link in zip(pairs, links, strict=True)
    ]
    records = [(name, texts_of(node)) for name, node in zip(names, nodes, strict=True)]
    listing = from_attributed(source, records, edges, bool(stated))
    listing.directed = None if stated is None else bool(stated)
    about = {key: value for key, value in graph.items() if not isinstance(value, dict)}
    for inner in (graph.get("metadata"), graph.get("graph")):
        about |= inner if isinstance(inner, dict) else {}
    listing.about = texts_of(
        {key: about[key] for key in about if key not in (*_LAYOUT, "metadata")}
    )
    if added := len(listing.names) - len(set(names)) if names else 0:
        listing.notes.append(f"{added:,} node(s) named only by links")
    listing.notes += left_out("key", [shown(k) for k, v in graph.items() if v and k not in _LAYOUT])
    return listing


def _flat(item: Any) -> dict[str, Any]:
    if isinstance(item, list) and len(item) in (2, 3):
        return dict(zip(("source", "target", "weight"), item, strict=False))
    inner = [key for key in ("data", "attributes", "metadata") if isinstance(item.get(key), dict)]
    outer = {key: value for key, value in item.items() if key not in inner}
    return outer | {name: value for key in inner for name, value in item[key].items()}


def _name(node: Any) -> str:
    if node is None:
        raise TypeError
    if isinstance(node, list):
        return f"({', '.join(map(_name, node))})"
    return str(node["id"] if isinstance(node, dict) else node)
