"""The chemist's baseline for molecules: Morgan fingerprints and descriptors, with a forest."""

from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp
from rdkit import rdBase
from rdkit.Chem.rdFingerprintGenerator import GetMorganGenerator
from rdkit.Chem.rdMolDescriptors import Properties

from qgnn._support.caches import cached
from qgnn._support.checks import check_count
from qgnn._support.memory import require_memory
from qgnn.baselines._applicable import NotApplicableError
from qgnn.baselines._shallow.base import Ranges, Shallow
from qgnn.baselines._shallow.learners import TREES, Learner, forest
from qgnn.baselines._shallow.matrices import for_trees
from qgnn.data import GraphDataModule
from qgnn.data._collections.molecules import parsed

_LENGTH = 2048
_MOST_MOLECULES = 2**17
# About 100 features are not zero, and a fit holds several copies of them.
_BYTES_PER_MOLECULE = 4000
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
        texts = [graph.get("smiles") for graph in data.graphs]
        count = sum(isinstance(text, str) for text in texts)
        require_memory(_BYTES_PER_MOLECULE * count, "Fingerprinting", "Use fewer molecules")
        self._each = [_features(text, radius) if isinstance(text, str) else () for text in texts]
        if not all(self._each):
            raise NotApplicableError("Not every graph is a molecule with valid SMILES.")
        self._settings = max_features, min_samples_leaf

    def _inputs(self, rows: np.ndarray) -> sp.csr_array:
        each = [self._each[row] for row in rows]
        columns, values = map(np.concatenate, zip(*each, strict=True))
        starts = np.cumsum([0, *(len(places) for places, _ in each)])
        shape = len(rows), _LENGTH + len(_DESCRIPTORS)
        return for_trees(sp.csr_array((values, columns, starts), shape))

    def _learner(self) -> Learner:
        return forest(self._seed, *self._settings)


@cached(_MOST_MOLECULES)
def _features(smiles: str, radius: int) -> tuple[np.ndarray, ...]:
    """Return the columns and values of the features that are not zero, or () for no molecule."""
    if isinstance(molecule := parsed(smiles), str):
        return ()
    with rdBase.BlockLogs():
        counts = GetMorganGenerator(radius, fpSize=_LENGTH).GetCountFingerprintAsNumPy(molecule)
        descriptors = list(Properties(_DESCRIPTORS).ComputeProperties(molecule))
    row = np.append(counts, np.nan_to_num(descriptors, posinf=0, neginf=0)).astype(np.float32)
    columns = np.flatnonzero(row).astype(np.int32)
    return columns, row[columns]
