"""Data sets by name."""

from torch_geometric.data import Data

from qgnn._checks import check_choice
from qgnn._files import PathLike
from qgnn.data._builtin import digits, karate
from qgnn.data._planetoid import planetoid

_BUILT_IN = {"digits": digits, "karate": karate}
_PLANETOID = {name.lower(): name for name in ("Cora", "CiteSeer", "PubMed")}


def load_dataset(name: str, root: PathLike | None = None) -> Data:
    """Return a graph with ``x``, ``y``, ``train_mask``, ``val_mask`` and ``test_mask``.

    Args:
        name: ``"digits"`` or ``"karate"``, which are built in, or ``"cora"``, ``"citeseer"`` or
            ``"pubmed"``, in any letter case.
        root: The folder that holds ``Cora/raw`` and the like; by default ``QGNN_DATA``. Missing
            files are downloaded there, or to the user's cache if it is read-only.

    >>> load_dataset("karate").num_nodes
    34
    """
    key = str(name).lower()
    check_choice("The data set", key, (*_BUILT_IN, *_PLANETOID))
    return _BUILT_IN[key]() if key in _BUILT_IN else planetoid(_PLANETOID[key], root)
