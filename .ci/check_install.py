"""Install qgnn as a new user would, and run the README's examples and the demo.

The wheel goes into an empty environment, with the newest versions that pyproject.toml allows. The
one argument names the Python to use, such as python3.14. By default it is this one.
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from uv import find_uv_bin

ROOT = Path(__file__).parents[1]
# A program may import PyG before qgnn, so that must work without qgnn's help.
VERSIONS = """
import platform, torch, torch_geometric, qgnn
print(f"qgnn {qgnn.__version__}, Python {platform.python_version()}, torch {torch.__version__}")
"""


def check(python: str, folder: Path) -> None:
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}

    def run(*command: str | Path) -> None:
        # Outside the checkout, only the installed qgnn can be imported.
        subprocess.run(command, cwd=folder, env=environment, check=True)

    uv, programs = find_uv_bin(), folder / "venv" / ("Scripts" if os.name == "nt" else "bin")
    run(uv, "build", "--quiet", "--out-dir", folder, ROOT)
    run(uv, "venv", "--quiet", "--no-python-downloads", "--python", python, "venv")
    (wheel,) = folder.glob("*.whl")
    run(uv, "pip", "install", "--quiet", "--python", "venv", wheel)
    run(programs / "python", "-c", VERSIONS)
    run(programs / "qgnn", "demo")
    # The demo has run without the extra, which one of the examples needs.
    run(uv, "pip", "install", "--quiet", "--python", "venv", f"{wheel}[pennylane]")
    readme = (ROOT / "README.md").read_text("utf-8")
    if not (examples := re.findall(r"^```python\n(.*?)^```", readme, re.M | re.S)):
        sys.exit("The README has no Python example to run.")
    for example in examples:
        run(programs / "python", "-c", example)
    print(f"The README's {len(examples)} examples and the demo run in a new environment.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        check(sys.argv[1] if sys.argv[1:] else sys.executable, Path(temporary))
