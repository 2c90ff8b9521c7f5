"""Find a data set's raw files on disk, or download them."""

import os
import shutil
import urllib.request
import zipfile
from collections.abc import Callable, Sequence
from http.client import HTTPException
from pathlib import Path

from platformdirs import user_cache_path

from qgnn._support.files import PathLike, replacing
from qgnn._support.memory import require_memory

_TIMEOUT_SECONDS = 20
_CHECKOUT = Path(__file__).parents[2]


def data_root(root: PathLike | None = None) -> Path:
    """Return ``root``, or else ``QGNN_DATA``, a checkout's ``datasets``, or the user's cache."""
    in_checkout = (_CHECKOUT / "datasets" / "README.md").is_file()
    default = _CHECKOUT / "datasets" if in_checkout else user_cache_path("qgnn")
    return Path(root or os.environ.get("QGNN_DATA") or default).expanduser()


def found_folder(
    name: str, files: Sequence[str], root: PathLike | None, inner: str = "raw"
) -> Path | None:
    """Return the folder on disk that holds all of ``files``, if there is one."""
    folders = _folders(name, root, inner)
    return next((each for each in folders if all((each / file).is_file() for file in files)), None)


def _folders(name: str, root: PathLike | None, inner: str) -> list[Path]:
    return [base / name / inner for base in (data_root(root), user_cache_path("qgnn"))]


def raw_folder(
    name: str,
    files: Sequence[str],
    url: str,
    root: PathLike | None,
    fetch: Callable[[str, Path, Sequence[str]], None],
    inner: str = "raw",
) -> Path:
    """Return the folder that holds ``files``, after downloading any that are missing."""
    if found := found_folder(name, files, root, inner):
        return found
    wanted, cached = _folders(name, root, inner)
    folder = wanted if _is_writable(wanted) else cached
    missing = [file for file in files if not (folder / file).is_file()]
    try:
        fetch(url, folder, missing)
    except (OSError, HTTPException, zipfile.BadZipFile) as error:
        absent = [file for file in files if not (wanted / file).is_file()]
        raise FileNotFoundError(
            f"{name} is not in {wanted}, and downloading it failed ({error}). Put "
            f"{', '.join(absent)} from {url} in that folder, or point root or QGNN_DATA at a "
            f"folder that holds {Path(name, inner)}."
        ) from error
    return folder


def download_each(url: str, folder: Path, files: Sequence[str]) -> None:
    for file in files:
        download(f"{url}/{file}", folder / file)


def download_zip(url: str, folder: Path, files: Sequence[str]) -> None:
    """Extract every text file into ``folder`` itself, whatever path the archive gives it."""
    zip_path = folder / "download.zip"
    download(url, zip_path)
    try:
        with zipfile.ZipFile(zip_path) as archive:
            members = [entry for entry in archive.infolist() if entry.filename.endswith(".txt")]
            require_memory(
                sum(entry.file_size for entry in members), f"Unpacking {url}", "Unpack it yourself"
            )
            # The required files go last, so that an interrupted run does not look complete.
            for member in sorted(members, key=lambda entry: Path(entry.filename).name in files):
                with replacing(folder / Path(member.filename).name) as scratch:
                    scratch.write_bytes(archive.read(member))
    finally:
        zip_path.unlink()


def _is_writable(folder: Path) -> bool:
    existing = next(path for path in (folder, *folder.parents) if path.exists())
    # The mode counts too, since for the superuser access() is always true.
    return os.access(existing, os.W_OK) and bool(existing.stat().st_mode & 0o222)


def download(url: str, path: Path) -> None:
    """Write the whole file at ``url`` to ``path``, or nothing if the transfer fails."""
    with (
        urllib.request.urlopen(url, timeout=_TIMEOUT_SECONDS) as response,
        replacing(path) as scratch,
        scratch.open("wb") as file,
    ):
        shutil.copyfileobj(response, file)
        if getattr(response, "length", None):
            raise ConnectionError("the connection closed before the end of the file")
