"""Cytoscape's SIF: each row has a node, a kind of interaction, and the node's partners."""

from qgnn._support.messages import Message
from qgnn.data._read.listing import Listing, from_lists
from qgnn.data._read.source import Source
from qgnn.data._read.text import left_out


def recognises(source: Source) -> bool:
    return source.ends_in(".sif")


def read(source: Source) -> Listing:
    # Names may have blanks only in a file that has tabs.
    separator, rows, kinds = "\t" if "\t" in source.text else None, [], dict[str, None]()
    for number, line in enumerate(source.text.split("\n"), 1):
        cells = [cell for raw in line.split(separator) if (cell := raw.strip())]
        if line.startswith(("#", "PARTICIPANT_A\t")) or not cells:
            continue
        if len(cells) == 2 or (separator and len(cells) == 1 and len(line.split()) == 3):
            problem = "SIF takes a node, an interaction and more nodes, all with one delimiter."
            raise source.error_at(
                number, Message("{} Fix the row, or pass `format='edges'`.", problem)
            )
        kinds.update(dict.fromkeys(cells[1:2]))
        # Pathway Commons adds columns that are not nodes.
        rows.append((cells[0], cells[2 : 3 if source.text.startswith("PARTICIPANT_A") else None]))
    listing = from_lists(rows)
    listing.notes += left_out("the interactions' kind", list(kinds))
    return listing
