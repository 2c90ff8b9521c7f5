"""Molecules as graphs, through RDKit. The features are the same for every file."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from rdkit import Chem, rdBase
from rdkit.Chem.Scaffolds.MurckoScaffold import MurckoScaffoldSmiles

from qgnn.data._collections.collection import Collection, Column

_OTHER, _NOT_SMILES = "other", "text that is not SMILES"
_ELEMENTS = ("C", "N", "O", "F", "P", "S", "Cl", "Br", "I", "B", "Si", _OTHER)
# Each property's kinds, or None for a number. Stored models depend on these names and meanings.
Properties = dict[str, tuple[Sequence[Any] | None, Callable[[Any], Any]]]
_OF_ATOMS: Properties = {
    "element": (_ELEMENTS, lambda atom: atom.GetSymbol()),
    "neighbours": ((0, 1, 2, 3, 4, _OTHER), lambda atom: atom.GetDegree()),
    "hydrogens": ((0, 1, 2, 3, _OTHER), lambda atom: atom.GetTotalNumHs()),
    "charge": ((-1, 0, 1, _OTHER), lambda atom: atom.GetFormalCharge()),
    "hybridisation": (("SP", "SP2", "SP3", _OTHER), lambda atom: atom.GetHybridization().name),
    "aromatic": (None, lambda atom: atom.GetIsAromatic()),
    "in ring": (None, lambda atom: atom.IsInRing()),
}
_OF_BONDS: Properties = {
    "bond": (("SINGLE", "DOUBLE", "TRIPLE", "AROMATIC", _OTHER), lambda b: b.GetBondType().name),
    "conjugated": (None, lambda bond: bond.GetIsConjugated()),
    "in ring": (None, lambda bond: bond.IsInRing()),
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


def collected(name: str, read_as: str, molecules: Iterable[Any]) -> Collection:
    """Return the molecules as graphs. Hydrogens are a feature of their atom, and not nodes.

    A text in place of a molecule says why that molecule is invalid.
    """
    atoms: list[tuple[int, ...]] = []
    sizes, pairs, bonds, numbers, problems = [], [], [], [], {}
    for index, molecule in enumerate(molecules):
        if isinstance(molecule, str):
            problems[index], molecule = molecule, Chem.Mol()
        first, size = len(atoms), molecule.GetNumAtoms()
        its_atoms = [molecule.GetAtomWithIdx(place) for place in range(size)]
        its_bonds = [molecule.GetBondWithIdx(place) for place in range(molecule.GetNumBonds())]
        sizes.append(size)
        numbers.append(torch.tensor([atom.GetAtomicNum() for atom in its_atoms], dtype=torch.long))
        atoms += [_described(atom, _OF_ATOMS) for atom in its_atoms]
        bonds += [_described(bond, _OF_BONDS) for bond in its_bonds]
        pairs += [(first + b.GetBeginAtomIdx(), first + b.GetEndAtomIdx()) for b in its_bonds]
    edges = np.array(pairs, np.int64).reshape(-1, 2).T
    return Collection(
        name,
        read_as,
        np.array(sizes),
        np.hstack([edges, edges[::-1]]),
        _columns(atoms, _OF_ATOMS),
        _columns(bonds + bonds, _OF_BONDS),
        extras={"z": numbers},
        problems=problems,
    )


def scaffold_of(smiles: str) -> str:
    """Return the rings and the chains between them (Bemis and Murcko), without stereochemistry."""
    if isinstance(molecule := parsed(smiles), str):
        raise ValueError(f"{smiles!r} is not a valid molecule, so it has no scaffold. Remove it.")
    Chem.RemoveStereochemistry(molecule)
    return MurckoScaffoldSmiles(mol=molecule)


def symbol_of(atomic_number: int) -> str:
    return Chem.GetPeriodicTable().GetElementSymbol(atomic_number)


def _described(part: Any, properties: Properties) -> tuple[int, ...]:
    found = ((kinds, read(part)) for kinds, read in properties.values())
    return tuple(
        value if kinds is None else kinds.index(value if value in kinds else _OTHER)
        for kinds, value in found
    )


def _columns(rows: list[tuple[int, ...]], properties: Properties) -> list[Column]:
    values = np.array(rows, np.int64).reshape(-1, len(properties)).T
    return [
        Column(name, column, kinds)
        for (name, (kinds, _)), column in zip(properties.items(), values, strict=True)
    ]
