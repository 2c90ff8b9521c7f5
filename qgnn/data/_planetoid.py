"""The citation graphs of Yang et al., with their public split."""

import pickle
import warnings
from pathlib import Path
from typing import Any

from torch_geometric.data import Data
from torch_geometric.datasets import Planetoid
from torch_geometric.io import read_planetoid_data

from qgnn._files import PathLike
from qgnn.data._sources import raw_folder

_PICKLED_PARTS = ("x", "tx", "allx", "y", "ty", "ally", "graph")
# Everything that the published files refer to, by top-level package.
_ALLOWED = {
    "__builtin__": {"list"},
    "builtins": {"list"},
    "collections": {"defaultdict"},
    "numpy": {"_reconstruct", "ndarray", "dtype"},
    "scipy": {"csr_matrix"},
}


def planetoid(name: str, root: PathLike | None) -> Data:
    files = [f"ind.{name.lower()}.{part}" for part in (*_PICKLED_PARTS, "test.index")]
    folder = raw_folder(name, files, Planetoid.url, root)
    with warnings.catch_warnings():
        # The files name NumPy and SciPy modules by paths that have since been deprecated.
        warnings.simplefilter("ignore")
        try:
            for file in files[:-1]:
                _check_pickle(folder / file)
            # Parsing takes a fraction of a second, so there is no processed copy to go stale.
            return read_planetoid_data(str(folder), name)
        except (pickle.UnpicklingError, EOFError, IndexError, RuntimeError, ValueError) as error:
            raise ValueError(
                f"The {name} files in {folder} are damaged ({error}). Replace them with those "
                f"from {Planetoid.url}."
            ) from error


class _ArraysOnly(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if name not in _ALLOWED.get(module.partition(".")[0], ()):
            raise pickle.UnpicklingError(f"it refers to {module}.{name}, which is not array data")
        return super().find_class(module, name)


def _check_pickle(path: Path) -> None:
    """PyG unpickles these files freely, so first make sure that they hold nothing but data."""
    with path.open("rb") as file:
        try:
            _ArraysOnly(file, encoding="latin1").load()
        except (pickle.UnpicklingError, EOFError) as error:
            raise ValueError(f"{path.name}: {error}") from error
