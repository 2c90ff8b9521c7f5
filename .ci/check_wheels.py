"""Check that qgnn's dependencies have wheels on every supported system, by resolving alone.

Both the newest allowed versions and the tested ones in constraints.txt must resolve.
"""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path

from uv import find_uv_bin

ROOT = Path(__file__).parents[1]
UV = find_uv_bin()
SYSTEMS = {
    "Linux": "x86_64-manylinux_2_28",
    "Linux on Arm": "aarch64-manylinux_2_28",
    "Windows": "x86_64-pc-windows-msvc",
    "Apple silicon": "aarch64-apple-darwin",
}
PYTHONS = "3.11", "3.12", "3.13", "3.14"
VERSIONS = {"newest": [], "tested": ["--extra", "dev", "--constraint", "constraints.txt"]}
# The oldest macOS for which the tested torch has a wheel.
MACOS = "14.0"


def failure(system: str, python: str, versions: str) -> str | None:
    """Return why the dependencies do not resolve to wheels, or None if they do."""
    command = [UV, "pip", "compile", "pyproject.toml", "--only-binary", ":all:"]
    command += ["--python-platform", SYSTEMS[system], "--python-version", python, "--quiet"]
    # Resolving for another Python does not need that Python.
    command += ["--no-python-downloads", *VERSIONS[versions]]
    environment = os.environ | {"MACOSX_DEPLOYMENT_TARGET": MACOS}
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    if done.returncode:
        return f"{system}, Python {python}, {versions} versions:\n{done.stderr}"
    return None


def main() -> int:
    cases = list(product(SYSTEMS, PYTHONS, VERSIONS))
    # Resolving mostly waits for the package index.
    with ThreadPoolExecutor(4) as pool:
        failures = list(filter(None, pool.map(lambda case: failure(*case), cases)))
    for text in failures:
        print(text, file=sys.stderr)
    print(f"{len(cases) - len(failures)} of {len(cases)} installations resolve to wheels.")
    return int(bool(failures))


if __name__ == "__main__":
    sys.exit(main())
