"""XYZ files, which list atoms and their coordinates. RDKit infers the bonds from the distances."""

import re
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np
from rdkit import Chem, rdBase
from rdkit.Chem.rdDetermineBonds import DetermineBonds

from qgnn._support.warnings import warn
from qgnn.data._collections.collection import Collection
from qgnn.data._collections.molecules import collected, symbol_of
from qgnn.data._read.source import Source
from qgnn.data._read.text import listed, shown

SUFFIXES = ".xyz", ".extxyz"
_ELEMENTS = {spelling: z for z in range(1, 119) for spelling in (symbol_of(z).upper(), str(z))}
_PAIR = re.compile(r"""([^\s=,;]+) *= *(?:"([^"]*)"|'([^']*)'|([^\s;]*[^\s,;]))""")
# xtb writes "energy: -11.4", and ORCA ends its comment with "E -154.9".
_LABELLED_NUMBER = re.compile(r"(?<!\S)(?:(\w+): +|(E) +)(?=[-+]?\d+(?:\.\d+)?(?!\S))")
# Extended XYZ describes its own layout with these keys.
_LAYOUT = "properties", "lattice", "pbc"
# The search for bond orders takes exponential time in some molecules.
_MOST_ITERATIONS = 100_000
_CHARGED_OXIDE = Chem.MolFromSmarts("[S,P;+,+2]-[O-]")


class _Frame(NamedTuple):
    line: int
    numbers: list[int]
    positions: list[list[float]]
    fields: dict[str, str]
    has_more_columns: bool


def recognises(source: Source) -> bool:
    atom = r"[A-Z][a-z]?([ \t]+[-+]?\d*\.\d\S*){3}"
    return source.ends_in(*SUFFIXES) or source.has(rf"\A\s*\d+ *\n.*\n[ \t]*{atom}")


def read(name: str, texts: Mapping[str, str]) -> Collection:
    """Read every molecule of the files in ``texts``, which maps their names to their content."""
    frames, unread = [], list[str]()
    for file, text in texts.items():
        for frame in _frames(file, text, unread):
            named = {"file name": PurePath(file).name} if len(texts) > 1 else {}
            frames.append(frame._replace(fields=named | frame.fields))
    if not frames:
        raise ValueError(f"{name} holds no molecule. XYZ begins with the number of atoms.")
    if unread:
        warn(f"{name}: {len(unread):,} line(s) after the atoms are left out: {listed(unread)}.")
    found = collected(name, "XYZ, with inferred bonds", map(_molecule, frames), len(frames))
    found.lines = np.array([frame.line for frame in frames]) if len(texts) == 1 else None
    found.add_records([frame.fields for frame in frames])
    found.reserved = [n for n, title in enumerate(found.titles) if title.casefold() == "charge"]
    if any(frame.has_more_columns for frame in frames):
        found.notes.append("the columns after the coordinates left out")
    return found


def _frames(file: str, text: str, unread: list[str]) -> Iterator[_Frame]:
    """Yield each molecule, and add to ``unread`` the lines between them, which QM9 has."""
    lines, row = text.rstrip().split("\n"), 0
    while row < len(lines):
        line = lines[row].strip()
        if not line.isdecimal():
            if _atom(line) and row:
                problem = "there are more atoms than the molecule's first line states"
                raise ValueError(f"{file}, line {row + 1}: {problem}. Correct that XYZ count.")
            if line:
                unread.append(f"{PurePath(file).name}:{row + 1}")
            row += 1
            continue
        first, end = row + 2, row + 2 + int(line)
        atoms = [_atom(each) for each in lines[first:end]]
        if None in atoms or end > len(lines):
            wrong = first + (atoms.index(None) if None in atoms else len(atoms))
            raise ValueError(
                f"{file}, line {wrong + 1}: XYZ needs an element and three coordinates here, since "
                f"line {row + 1} states {line} atoms. Correct the line or that count."
            )
        numbers, positions = ([atom[part] for atom in atoms if atom] for part in (0, 1))
        fields = _fields(lines[row + 1], f"{file}, line {row + 2}")
        is_wide = any(len(each.split()) > 4 for each in lines[first:end])
        yield _Frame(row + 1, numbers, positions, fields, is_wide)
        row = end


def _atom(line: str) -> tuple[Any, Any] | None:
    """Return the atomic number and the position, or None if the line has none."""
    # QM9 writes exponents as Mathematica does, and Fortran writes them with a D.
    element, *cells = re.sub(r"\*\^|(?<=\d)[dD](?=[-+])", "e", line).split() or [""]
    try:
        position = [float(cell) for cell in cells[:3]]
    except ValueError:
        return None
    # Some programs number their atoms, as in C1 and C2.
    number = _ELEMENTS.get(element.upper().rstrip("0123456789") or element)
    return (number, position) if number and np.isfinite(position).sum() == 3 else None


def _fields(comment: str, where: str) -> dict[str, str]:
    """Return a comment's pairs such as ``energy=-1.5``, or else its cells between tabs."""
    comment = _LABELLED_NUMBER.sub(r"\1\2=", comment)
    pairs = {key: "".join(values) for key, *values in _PAIR.findall(comment)}
    layout = {key.casefold(): value for key, value in pairs.items()}
    if "lattice" in layout and "T" in layout.get("pbc", "T").upper():
        raise ValueError(f"{where}: the structure is periodic, and only molecules are read as XYZ.")
    if not re.match(r"\w+:[SI]:1:pos\w*:R:3", columns := layout.get("properties", "Z:I:1:pos:R:3")):
        raise ValueError(
            f"{where}: the XYZ columns are {shown(columns)}. Put species and pos first."
        )
    fields = {key: value for key, value in pairs.items() if key.casefold() not in _LAYOUT}
    cells = [cell.strip() for cell in _PAIR.sub("", comment).strip(" \t,;").split("\t")]
    if len(cells) > 1:
        return {f"comment {number}": cell for number, cell in enumerate(cells, 1)} | fields
    return {"comment": cells[0]} | fields if cells[0] else fields


def _molecule(frame: _Frame) -> Any:
    """Return the molecule with its bonds, or a text that says why it has none."""
    molecule, conformer = Chem.RWMol(), Chem.Conformer(len(frame.numbers))
    for number, position in zip(frame.numbers, frame.positions, strict=True):
        atom = Chem.Atom(number)
        # The file lists every hydrogen, so none may be added.
        atom.SetNoImplicit(True)
        conformer.SetAtomPosition(molecule.AddAtom(atom), position)
    molecule.AddConformer(conformer)
    stated = (value for key, value in frame.fields.items() if key.casefold() == "charge")
    try:
        with rdBase.BlockLogs():
            if (charge := float(next(stated, 0))) % 1:
                return "a charge that is not whole"
            DetermineBonds(molecule, charge=int(charge), maxIterations=_MOST_ITERATIONS)
            _neutralise_oxides(molecule)
            return Chem.RemoveHs(molecule)
    except (ValueError, RuntimeError, IndexError):
        return (
            "no bonds (they need angstroms, every hydrogen, and an ion's charge=N in its comment)"
        )


def _neutralise_oxides(molecule: Any) -> None:
    """Write a sulfoxide or a phosphine oxide with a double bond, as most SMILES do."""
    while ends := molecule.GetSubstructMatch(_CHARGED_OXIDE):
        for atom, change in zip(map(molecule.GetAtomWithIdx, ends), (-1, 1), strict=True):
            atom.SetFormalCharge(atom.GetFormalCharge() + change)
        molecule.GetBondBetweenAtoms(*ends).SetBondType(Chem.BondType.DOUBLE)
