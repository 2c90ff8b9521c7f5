"""The data sets of TUDataset, by name."""

import re
from difflib import get_close_matches
from pathlib import Path

from torch_geometric.data import Data
from torch_geometric.datasets import TUDataset

from qgnn._support.files import PathLike
from qgnn._support.messages import Message
from qgnn.data._collections.collection import Collection
from qgnn.data._collections.read import read_collection, targets_of, valid_graphs
from qgnn.data._collections.tu import MARK
from qgnn.data._sources import data_root, download_zip, found_folder, raw_folder
from qgnn.data._tu_catalogue import NAMES

_CATALOGUE = {name.casefold(): name for name in NAMES}


def load_graphs(
    name: str, root: PathLike | None = None, attributes: bool = True, download: bool | None = None
) -> list[Data]:
    """Load a data set of the TUDataset collection by its name.

    Args:
        name: The data set, such as ``"MUTAG"`` or ``"PROTEINS"``.
        root: The folder that holds ``MUTAG/raw`` and the like. Files are found or downloaded as in
            :func:`load_dataset`.
        attributes: Whether to include the continuous attributes of nodes and edges. False keeps
            only their one-hot labels, as most published results do.
        download: Whether to download a data set that is not on disk. By default that happens only
            for the names that TUDataset is known to have, since the name is sent to its server.

    Returns:
        A list of graphs, in the form that :func:`read_graphs` returns. If the nodes have no
        features, each gets the constant feature 1.
    """
    found = named_collection(name, root, attributes, download)
    return valid_graphs(found, targets_of(found, None, None))


def is_name(text: str) -> bool:
    return bool(re.fullmatch(r"\w[\w-]*", text))


def named_collection(
    name: str, root: PathLike | None, attributes: bool, download: bool | None
) -> Collection:
    folder = named_folder(name, root, download)
    return read_collection(folder, attributes=attributes, select=folder.parent.name)


def named_folder(name: str, root: PathLike | None, download: bool | None) -> Path:
    if not is_name(name):
        raise ValueError(
            f"{name!r} is not the name of a TU data set. Pass one such as 'MUTAG', or use "
            "read_graphs for a file."
        )
    published = _CATALOGUE.get(name.casefold())
    for spelling in (published or name, name):
        if folder := found_folder(spelling, _required_files(spelling), root):
            return folder
    if download is False:
        raise FileNotFoundError(
            f"{name} is not in {data_root(root)}. " + Message("Pass `download=True`.")
        )
    if not (published or download):
        alike = get_close_matches(name.casefold(), _CATALOGUE, 1, 0.8)
        example = _CATALOGUE[alike[0]] if alike else "MUTAG"
        raise FileNotFoundError(
            f"{name} is not a file, nor a known TU data set such as {example}, nor in "
            f"{data_root(root)}. Check the name. "
            + Message("To send it to TUDataset's server all the same, pass `download=True`.")
        )
    name = published or name
    url = f"{TUDataset.url}/{name}.zip"
    return raw_folder(name, _required_files(name), url, root, download_zip)


def _required_files(name: str) -> list[str]:
    return [f"{name}_A.txt", name + MARK]
