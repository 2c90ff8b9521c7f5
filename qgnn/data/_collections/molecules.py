"""Molecules as graphs, through RDKit. The features are the same for every file."""

from array import array
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any

import numpy as np
from rdkit import Chem, rdBase
from rdkit.Chem.Scaffolds.MurckoScaffold import MurckoScaffoldSmiles

from qgnn.data._collections.collection import Collection, Column, progress

_OTHER, _NOT_SMILES = "other", "text that is not SMILES"
_ELEMENTS = ("C", "N", "O", "F", "P", "S", "Cl", "Br", "I", "B", "Si", _OTHER)
# Each property's kinds, or None for a number. Stored models depend on these names and meanings.
Properties = dict[str, tuple[Sequence[Any] | None, Callable[[Any], Any]]]
_OF_ATOMS: Properties = {
    "element": (_ELEMENTS, Chem.Atom.GetSymbol),
    "neighbours": ((0, 1, 2, 3, 4, _OTHER), Chem.Atom.GetDegree),
    "hydrogens": ((0, 1, 2, 3, _OTHER), Chem.Atom.GetTotalNumHs),
    "charge": ((-1, 0, 1, _OTHER), Chem.Atom.GetFormalCharge),
    "hybridisation": (("SP", "SP2", "SP3", _OTHER), lambda atom: atom.GetHybridization().name),
    "aromatic": (None, Chem.Atom.GetIsAromatic),
    "in ring": (None, Chem.Atom.IsInRing),
}
_OF_BONDS: Properties = {
    "bond": (("SINGLE", "DOUBLE", "TRIPLE", "AROMATIC", _OTHER), lambda b: b.GetBondType().name),
    "conjugated": (None, Chem.Bond.GetIsConjugated),
    "in ring": (None, Chem.Bond.IsInRing),
}


def parsed(smiles: str) -> Any:
    """Return the RDKit molecule, or a text that says why the SMILES is invalid."""
    if not smiles:
        return "an empty cell"
    settings: Any = Chem.SmilesParserParams()
    # RDKit would stop at a blank, or at a letter beyond ASCII, and keep the part before it.
    settings.parseName = False
    if not smiles.isascii() or any(map(str.isspace, smiles.partition(" |")[0])):
        return _NOT_SMILES
    with rdBase.BlockLogs():
        if (molecule := Chem.MolFromSmiles(smiles, settings)) is not None:
            return molecule
        settings.sanitize = False
        if (molecule := Chem.MolFromSmiles(smiles, settings)) is None:
            return _NOT_SMILES
        causes = [problem.GetType() for problem in Chem.DetectChemistryProblems(molecule)]
    return "an impossible " + ("valence" if "AtomValenceException" in causes else "ring")


def collected(
    name: str, read_as: str, molecules: Iterable[Any], count: int, smiles: list[str] | None = None
) -> Collection:
    """Return the molecules as graphs. Hydrogens are a feature of their atom, and not nodes.

    A text in place of a molecule says why that molecule is invalid. Without ``smiles``, the
    molecules come from a format that has coordinates, and their SMILES are written here.
    """
    # Arrays take a byte for each value, where lists of tuples would take gigabytes.
    atoms, bonds, numbers, ends = array("b"), array("b"), array("b"), array("i")
    describe_atom, describe_bond = _describer(_OF_ATOMS), _describer(_OF_BONDS)
    sizes, problems, written, positions = [], {}, [], []
    for index, molecule in enumerate(progress(molecules, "Reading molecules", count)):
        if isinstance(molecule, str):
            problems[index], molecule = molecule, Chem.Mol()
        if smiles is None:
            written.append(Chem.MolToSmiles(molecule))
        molecule, first = _without_stereochemistry(molecule), len(numbers)
        sizes.append(molecule.GetNumAtoms())
        for atom in map(molecule.GetAtomWithIdx, range(sizes[-1])):
            numbers.append(atom.GetAtomicNum())
            atoms.extend(describe_atom(atom))
        for bond in map(molecule.GetBondWithIdx, range(molecule.GetNumBonds())):
            ends.extend((first + bond.GetBeginAtomIdx(), first + bond.GetEndAtomIdx()))
            bonds.extend(describe_bond(bond))
        if smiles is None and sizes[-1]:
            positions.append(molecule.GetConformer().GetPositions())
    edges = np.array(ends, np.int32).reshape(-1, 2).T
    found = Collection(
        name,
        read_as,
        np.array(sizes),
        np.hstack([edges, edges[::-1]]),
        _columns(atoms, _OF_ATOMS),
        _columns(bonds + bonds, _OF_BONDS),
        extras={"smiles": smiles or written},
        node_extras={"z": np.array(numbers, np.int8)},
        problems=problems,
    )
    if smiles is None:
        found.identifiers["smiles"] = written
    # A file without coordinates has every atom at the origin.
    if positions and (any(each.any() for each in positions) or max(sizes) == 1):
        found.node_extras["pos"] = np.concatenate(positions)
    return found


def _without_stereochemistry(molecule: Any) -> Any:
    """Return the molecule as RDKit would have read it without any marks of stereochemistry."""
    with rdBase.BlockLogs():
        Chem.RemoveStereochemistry(molecule := Chem.Mol(molecule))
        # This also works out the hybridisations again, which follow the shape of a complex.
        return Chem.RemoveHs(molecule)


def scaffold_of(smiles: str) -> str:
    """Return the rings and the chains between them (Bemis and Murcko).

    Stereochemistry, isotopes and atom-map numbers are left out, so every spelling gives one text.
    """
    if isinstance(molecule := parsed(smiles), str):
        raise ValueError(f"{smiles!r} is not a valid molecule, so it has no scaffold. Remove it.")
    if "[" in smiles or "|" in smiles:
        for atom in molecule.GetAtoms():
            atom.SetAtomMapNum(0)
            atom.SetIsotope(0)
        # Atoms in brackets keep their number of hydrogens when a side chain is cut off.
        plain = parsed(Chem.MolToSmiles(_without_stereochemistry(molecule)))
        molecule = molecule if isinstance(plain, str) else plain
    Chem.RemoveStereochemistry(molecule)
    return MurckoScaffoldSmiles(mol=molecule)


def symbol_of(atomic_number: int) -> str:
    return Chem.GetPeriodicTable().GetElementSymbol(atomic_number)


def _describer(properties: Properties) -> Callable[[Any], tuple[int, ...]]:
    """Return the function that gives the codes of an atom's or a bond's properties."""
    every_kind, readers = zip(*properties.values(), strict=True)

    @cache
    def codes(*values: Any) -> tuple[int, ...]:
        return tuple(
            value if kinds is None else kinds.index(value if value in kinds else _OTHER)
            for kinds, value in zip(every_kind, values, strict=True)
        )

    return lambda part: codes(*[read(part) for read in readers])


def _columns(codes: array, properties: Properties) -> list[Column]:
    values = np.array(codes, np.int8).reshape(-1, len(properties)).T
    return [
        Column(name, column, kinds)
        for (name, (kinds, _)), column in zip(properties.items(), values, strict=True)
    ]
