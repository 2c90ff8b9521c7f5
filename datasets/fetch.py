"""Download the public data that the tests, the benchmarks and the scripts in train/ need.

Run it with ``make data``. The files go to ``QGNN_DATA`` if that is set, and otherwise to this
folder. A file is kept only if it has the expected SHA-256.
"""

import gzip
import hashlib
import io
import sys
import tempfile
import zipfile
import zlib
from functools import cache
from http.client import HTTPException
from pathlib import Path

from torch_geometric.datasets import Planetoid

from qgnn._support.files import replacing
from qgnn.data._planetoid import CHECKSUMS
from qgnn.data._sources import data_root, download

FAILURES = (OSError, HTTPException, EOFError, ValueError, zipfile.BadZipFile, zlib.error)


def sources() -> dict[str, list[str]]:
    """Map each file's path within the data folder to its SHA-256, followed by its URLs."""
    pickles = {
        f"{name}/raw/{file}": [checksum, f"{Planetoid.url}/{file}"]
        for name in ("Cora", "CiteSeer")
        for file, checksum in CHECKSUMS.items()
        if file.startswith(f"ind.{name.lower()}.")
    }
    lines = Path(__file__).with_name("sources.txt").read_text("utf-8").splitlines()
    rows = (line.split() for line in lines if line and not line.startswith("#"))
    return pickles | {path: rest for path, *rest in rows}


@cache
def downloaded(url: str) -> bytes:
    """Return the bytes at ``url``. They are cached, since several files come from one archive."""
    with tempfile.TemporaryDirectory() as folder:
        download(url, scratch := Path(folder, "download"))
        return scratch.read_bytes()


def extracted(url: str, name: str) -> bytes:
    """Return the file called ``name``, which ``url`` may hold in a ZIP archive or gzipped."""
    content = downloaded(url)
    if url.endswith(".zip"):
        archive = zipfile.ZipFile(io.BytesIO(content))
        members = [member for member in archive.namelist() if Path(member).name == name]
        if not members:
            raise ValueError(f"the archive has no {name}")
        return archive.read(members[0])
    return gzip.decompress(content) if url.endswith(f"{name}.gz") else content


def check(content: bytes, checksum: str) -> None:
    if (found := hashlib.sha256(content).hexdigest()) != checksum:
        raise ValueError(f"its SHA-256 is {found}, and should be {checksum}")


def fetch(target: Path, checksum: str, urls: list[str]) -> list[str]:
    """Download ``target`` unless it exists. Return what went wrong, which is nothing on success."""
    if target.exists():
        try:
            check(target.read_bytes(), checksum)
        except FAILURES as error:
            return [f"The file is already there, but {error}. Delete it to download it again."]
        return []
    problems = []
    for url in urls:
        try:
            check(content := extracted(url, target.name), checksum)
            with replacing(target) as scratch:
                scratch.write_bytes(content)
        except FAILURES as error:
            problems.append(f"{url}: {error}")
        else:
            print(f"Downloaded {target}", flush=True)
            return []
    return problems


def main() -> int:
    root, files, failed = data_root(), sources(), 0
    for path, (checksum, *urls) in files.items():
        if problems := fetch(root / path, checksum, urls):
            failed += 1
            print(f"FAILED {root / path}", *problems, sep="\n  ", file=sys.stderr)
    print(f"{len(files) - failed} of {len(files)} files are ready in {root}.")
    if failed:
        print(
            "Try again, or save each failed file by hand at the path shown. Take it from the URL "
            "shown, or from the source that datasets/README.md names.",
            file=sys.stderr,
        )
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
