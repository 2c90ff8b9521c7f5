"""SD and MOL files. RDKit reads each connection table, and the records are divided here.

RDKit's own supplier loses a record or a field, without a word, where a blank line is missing or
added.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from rdkit import Chem, rdBase

from qgnn._support.warnings import warn
from qgnn.data._collections.collection import Collection
from qgnn.data._collections.molecules import collected
from qgnn.data._read.source import Source

_COUNTS = re.compile(r"[ \d]{6}.* V[23]000 *")
_FIELD = re.compile(r">[^<]*<(.*)>.*|> +(DT\d+).*")
# The title, the program and a remark stand above the counts of atoms and bonds.
_HEADER_LINES = 3


class _Record(NamedTuple):
    line: int
    block: str
    fields: dict[str, str]


def recognises(source: Source) -> bool:
    return source.ends_in(".sdf", ".sd", ".mol") or source.has(r" V[23]000 *$")


def read(source: Source) -> Collection:
    records = [_record(source, first, lines) for first, lines in _divided(source.text)]
    if not records:
        raise ValueError(f"{source.name} holds no molecule. Pass an SD file with at least one.")
    if len(records) > 1 and records[-1].fields and not re.search(r"(\n|\$) *\Z", source.text[-99:]):
        warn(f"{source.name} ends within a line, so its last value may be cut short. Check it.")
    molecules = (_molecule(record.block) for record in records)
    found = collected(source.name, "an SD file", molecules, len(records))
    found.lines = np.array([record.line for record in records])
    found.add_records([record.fields for record in records])
    return found


def _molecule(block: str) -> Any:
    with rdBase.BlockLogs():
        molecule = Chem.MolFromMolBlock(block)
    return "no valid molecule" if molecule is None else molecule


def _divided(text: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the number of each record's first line, and its lines."""
    start, first = 0, 1
    for end in re.finditer(r"^\$\$\$\$.*\n?|\Z", text, re.M):
        part = text[start : end.start()]
        if part.strip():
            yield first, part.split("\n")
        start, first = end.end(), first + part.count("\n") + 1


def _record(source: Source, first: int, lines: list[str]) -> _Record:
    counts = [row for row, line in enumerate(lines) if _COUNTS.fullmatch(line)]
    if len(counts) > 1:
        raise source.error_at(
            first + counts[1], "a second molecule begins within a record. End each with $$$$."
        )
    top = counts[0] if counts else _HEADER_LINES
    end = next((row for row, line in enumerate(lines) if line.startswith("M  END")), len(lines))
    # Editors and scripts add or strip blank lines at the start of a record.
    header = ([""] * _HEADER_LINES + lines[:top])[-_HEADER_LINES:]
    title = {"name": name} if (name := header[0].strip()) else {}
    fields = _fields(source, first + end + 1, lines[end + 1 :])
    return _Record(first, "\n".join(header + lines[top : end + 1]) + "\n", title | fields)


def _fields(source: Source, first: int, lines: list[str]) -> dict[str, str]:
    """A value reaches to the next field's header, whatever blank lines it has or lacks."""
    found: list[tuple[str, list[str]]] = []
    for number, line in enumerate(lines, first):
        if header := _FIELD.fullmatch(line):
            found.append((header[1] or header[2] or "", []))
        elif found:
            found[-1][1].append(line)
        elif line.strip():
            raise source.error_at(number, "the text belongs to no field. Put > <NAME> above it.")
    fields: dict[str, str] = {}
    for name, parts in found:
        # A repeated field keeps all its values, and so cannot be mistaken for one number.
        value, earlier = "\n".join(parts).strip(), fields.get(name)
        fields[name] = value if earlier in (None, "", value) else f"{earlier}\n{value}".strip()
    return fields
