"""The data sets of TUDataset, by name."""

import re
from pathlib import Path

from torch_geometric.data import Data
from torch_geometric.datasets import TUDataset

from qgnn._support.files import PathLike
from qgnn.data._collections.collection import Collection
from qgnn.data._collections.read import read_collection, targets_of, valid_graphs
from qgnn.data._collections.tu import MARK
from qgnn.data._sources import download_zip, raw_folder


def load_graphs(name: str, root: PathLike | None = None, attributes: bool = True) -> list[Data]:
    """Load a data set of the TUDataset collection by its name.

    Args:
        name: The data set, such as ``"MUTAG"`` or ``"PROTEINS"``.
        root: The folder that holds ``MUTAG/raw`` and the like. Files are found or downloaded as in
            :func:`load_dataset`.
        attributes: Whether to include the continuous attributes of nodes and edges. False keeps
            only their one-hot labels, as most published results do.

    Returns:
        A list of graphs, in the form that :func:`read_graphs` returns. If the nodes have no
        features, each gets the constant feature 1.
    """
    found = named_collection(name, root, attributes)
    return valid_graphs(found, targets_of(found, None, None))


def is_name(text: str) -> bool:
    return bool(re.fullmatch(r"\w[\w-]*", text))


def named_collection(name: str, root: PathLike | None, attributes: bool) -> Collection:
    folder = named_folder(name, root)
    return read_collection(folder, attributes=attributes, select=folder.parent.name)


def named_folder(name: str, root: PathLike | None, download: bool = True) -> Path:
    if not is_name(name):
        raise ValueError(
            f"{name!r} is not the name of a TU data set. Pass one such as 'MUTAG', or use "
            "read_graphs for a file."
        )
    name = name.upper() if name.upper() in ("MUTAG", "PROTEINS") else name
    files, url = [f"{name}_A.txt", name + MARK], f"{TUDataset.url}/{name}.zip"
    return raw_folder(name, files, url, root, download_zip if download else _refuse_download)


def _refuse_download(*_: object) -> None:
    raise FileNotFoundError("downloading is turned off here")
