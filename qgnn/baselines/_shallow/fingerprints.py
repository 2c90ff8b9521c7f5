"""The chemist's baseline for molecules: Morgan fingerprints and descriptors, with a forest."""

from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp
from rdkit import rdBase
from rdkit.Chem.rdFingerprintGenerator import GetMorganGenerator
from rdkit.Chem.rdMolDescriptors import Properties

from qgnn._support.caches import cached
from qgnn._support.checks import check_count
from qgnn.baselines._applicable import NotApplicableError
from qgnn.baselines._shallow.base import Ranges, Shallow
from qgnn.baselines._shallow.learners import TREES, Learner, forest
from qgnn.baselines._shallow.matrices import for_trees
from qgnn.data import GraphDataModule
from qgnn.data._collections.molecules import parsed

_LENGTH = 2048
_MOST_MOLECULES = 2**17
_DESCRIPTORS = [
    *("amw", "CrippenClogP", "CrippenMR", "tpsa", "labuteASA", "FractionCSP3", "hallKierAlpha"),
    *("NumHBD", "NumHBA", "lipinskiHBD", "lipinskiHBA", "NumHeavyAtoms", "NumHeteroatoms"),
    *("NumRotatableBonds", "NumAmideBonds", "NumRings", "NumAromaticRings", "NumAliphaticRings"),
    *("NumHeterocycles", "chi0v", "chi1v", "chi0n", "chi1n", "kappa1", "kappa2"),
]


class Fingerprints(Shallow):
    description = (
        f"A random forest of {TREES} trees learns from each molecule's Morgan count fingerprint of "
        f"length {_LENGTH:,}, and from {len(_DESCRIPTORS)} of RDKit's descriptors, such as the "
        "weight, Crippen's logP and the polar surface area."
    )
    ranges: ClassVar[Ranges] = {
        "radius": [1, 2, 3],
        "max_features": (0.02, 0.4),
        "min_samples_leaf": [1, 2, 4],
    }
    _serves = GraphDataModule

    def __init__(
        self,
        data: Any,
        seed: int,
        radius: int = 2,
        max_features: float = 0.1,
        min_samples_leaf: int = 1,
    ) -> None:
        super().__init__(data, seed)
        check_count("radius", radius, 0)
        self._smiles = [graph.get("smiles") for graph in data.graphs]
        if not all(isinstance(text, str) and _is_molecule(text) for text in self._smiles):
            raise NotApplicableError("The graphs are not molecules with SMILES.")
        self._radius, self._settings = radius, (max_features, min_samples_leaf)

    def _inputs(self, rows: np.ndarray) -> sp.csr_array:
        each = [_features(self._smiles[row], self._radius) for row in rows]
        columns, values = map(np.concatenate, zip(*each, strict=True))
        starts = np.cumsum([0, *(len(places) for places, _ in each)])
        shape = len(rows), _LENGTH + len(_DESCRIPTORS)
        return for_trees(sp.csr_array((values, columns, starts), shape))

    def _learner(self) -> Learner:
        return forest(self._seed, *self._settings)


@cached(_MOST_MOLECULES)
def _is_molecule(smiles: str) -> bool:
    return not isinstance(parsed(smiles), str)


@cached(_MOST_MOLECULES)
def _features(smiles: str, radius: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns and the values of a molecule's features that are not zero."""
    molecule = parsed(smiles)
    with rdBase.BlockLogs():
        counts = GetMorganGenerator(radius, fpSize=_LENGTH).GetCountFingerprintAsNumPy(molecule)
        descriptors = list(Properties(_DESCRIPTORS).ComputeProperties(molecule))
    row = np.append(counts, np.nan_to_num(descriptors, posinf=0, neginf=0)).astype(np.float32)
    columns = np.flatnonzero(row).astype(np.int32)
    return columns, row[columns]
