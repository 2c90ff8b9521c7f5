import importlib
import re
import shlex
from pathlib import Path

import pytest

from qgnn.cli import main
from qgnn.cli._configs import shipped_configs

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
TEXTS = {name: path.read_text("utf-8") for name, path in PAGES.items()}
SAMPLING = {
    "architecture.md",
    "circuits.md",
    "clustering.md",
    "devices.md",
    "eigenmaps.md",
    "extending.md",
    "graph-circuits.md",
    "hardware.md",
    "lle.md",
    "mitigation.md",
}
EXAMPLES = [
    pytest.param(name, marks=[pytest.mark.sampling] * (name in SAMPLING))
    for name, text in TEXTS.items()
    if "```" in text
]
PUBLIC = (
    "",
    ".nn",
    ".backends",
    ".costs",
    ".operators",
    ".sim",
    ".circuits",
    ".data",
    ".training",
    ".baselines",
    ".cli",
)


@pytest.mark.parametrize("page", EXAMPLES)
def test_examples_run(page, monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    names = {"__name__": "example"}
    for kind, file, body in re.findall(r"^```(\w+) ?(\S*)\n(.*?)^```", TEXTS[page], re.M | re.S):
        if file:
            Path(file).write_text(body, "utf-8")
        elif kind == "python":
            exec(compile(body, page, "exec"), names)
        else:
            for command in re.findall(r"^qgnn (.*)", body, re.M):
                assert main(shlex.split(command)) == 0, command


@pytest.mark.parametrize("page", PAGES)
def test_links_and_paths_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", TEXTS[page]):
        path = PAGES[page].parent / target
        assert path.is_file(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub("[.']", "", h.lower()).replace(" ", "-") for h in headings]
    for path in re.findall(r"\b(?:train|benchmarks|qgnn|tests)/[\w/]+\.py", TEXTS[page]):
        assert (ROOT / path).is_file(), path


@pytest.mark.parametrize("module", [*PUBLIC, ".estimators", ".transforms", ".plots"])
def test_every_public_name_is_listed(module):
    listed = set(re.findall(r"`(\w+)[`(]", TEXTS["api.md"]))
    assert set(importlib.import_module(f"qgnn{module}").__all__) <= listed


def test_the_site_has_every_page_and_module():
    pages = {name.removesuffix(".md") for name in PAGES} - {"README", "index"}
    assert pages <= set(TEXTS["index.md"].split("\n"))
    documented = re.findall(r"auto\w+:: qgnn(\.\w+)?", (ROOT / "docs/reference.rst").read_text())
    assert {*PUBLIC, ".estimators", ".transforms", ".plots"} == set(documented)


def test_every_config_is_listed():
    assert set(shipped_configs()) <= set(re.findall(r"`(\w+)`", TEXTS["command-line.md"]))
