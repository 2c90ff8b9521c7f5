"""McKay's graph6 and sparse6, with one graph on each line."""

import re
from functools import partial

import networkx as nx
import numpy as np
from networkx.readwrite.graph6 import data_to_n

from qgnn._support.memory import require_memory
from qgnn.data._read.listing import Graphs, Listing, check_size, numbered_names
from qgnn.data._read.source import Source
from qgnn.data._read.text import shown


def recognises(source: Source) -> bool:
    if source.ends_in(".g6", ".s6", ".graph6", ".sparse6") or source.has(r"\A>>(graph|sparse)6<<"):
        return True
    first = re.match(r"([?-}])([?-~]+)\s*$", source.text[:400], re.M)
    size = ord(first[1]) - 63 if first else 0
    is_plain = source.has(r"\A[?-~\s]+\Z") and not source.has(r"\S[ \t]+\S")
    return bool(first and is_plain and len(first[2]) == -(-size * (size - 1) // 12))


def read(source: Source) -> Graphs:
    return Graphs(re.sub(r">>\w+6<<", "", source.text).split(), partial(_listing, source.name))


def _listing(name: str, text: str) -> Listing:
    line, is_sparse = text.encode(), text.startswith(":")
    try:
        codes = bytes(byte - 63 for byte in line.removeprefix(b":"))
        size, _ = data_to_n(list(codes[:8]))
        # NetworkX keeps several dictionaries for each node and edge.
        check_size(size, name, node_bytes=1000)
        count = len(codes) if is_sparse else int.from_bytes(codes).bit_count()
        require_memory(500 * count, f"Reading {name}", "Save it as NPZ")
        graph = (nx.from_sparse6_bytes if is_sparse else nx.from_graph6_bytes)(line)
    except MemoryError:
        raise
    except (nx.NetworkXError, ValueError, IndexError) as error:
        raise ValueError(
            f"{name}: {shown(text)!r} is not valid graph6 or sparse6. Get a fresh copy."
        ) from error
    edges = np.array([*graph.edges()], np.int64).reshape(-1, 2).T
    return Listing(numbered_names(size, name), edges, None, False)
