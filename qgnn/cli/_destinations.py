"""Check a command's output files before any work is done."""

import os
from pathlib import Path

from qgnn._support.files import PathLike
from qgnn._support.inputs import reserve
from qgnn.cli._output import COMPRESSORS

# These promise no format beyond plain text.
_TEXT = ".txt", ".text", ".dat", ".out", ".log", ".tmp"
_TABLE = ".csv", ".tsv", ".xlsx", ".tab", *_TEXT
# The extensions that each flag's file may have, the usual ones first. It may also have none.
EXTENSIONS = {
    "output": _TABLE,
    "vectors": _TABLE,
    "plot": (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps"),
    "json": (".json", *_TEXT),
    "qasm": (".qasm", ".qasm3", *_TEXT),
    "save": (".npz",),
}


def check_extension(given: PathLike, flag: str) -> None:
    """Refuse a name that promises another format than the flag writes."""
    path, allowed = Path(str(given).lower()), EXTENSIONS[flag]
    if allowed is _TABLE and path.suffix in COMPRESSORS:
        path = path.with_suffix("")
    # The end of a name such as lr_0.01 is no extension.
    if path.suffix[1:2].isalpha() and path.suffix not in allowed:
        usual = [each for each in allowed[:3] if each not in _TEXT]
        raise ValueError(
            f"{given} has the extension {path.suffix}, but --{flag} cannot write that format. "
            f"Use {' or '.join(usual)}."
        )


def check_destination(given: PathLike) -> None:
    """Refuse a file that cannot be written, or that would replace an input or another output."""
    reserve(given)
    path = Path(given).expanduser().absolute()
    if path.is_dir() or str(given).endswith(("/", os.sep)):
        raise IsADirectoryError(f"{given} is a folder; give the name of a file to write.")
    existing = next(place for place in (path, *path.parents) if place.exists())
    if not os.access(existing, os.W_OK) or (existing != path and not existing.is_dir()):
        raise PermissionError(f"{given} cannot be written. Choose another folder.")
