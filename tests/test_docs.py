import importlib
import re
import shlex
from pathlib import Path

import nbformat
import pytest
from markdown_it import MarkdownIt
from nbclient import NotebookClient

from qgnn.cli import main
from qgnn.cli._configs import shipped_configs

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
TEXTS = {name: path.read_text("utf-8") for name, path in PAGES.items()}
NOTEBOOKS = {"cora": "Cora/raw", "molecules": "molecules/ESOL_delaney-processed.csv"}
FENCED = r"^```(\w+) ?(\S*)\n(.*?)^```"
SAMPLING = {
    "README.md",
    "circuits.md",
    "clustering.md",
    "devices.md",
    "eigenmaps.md",
    "evolution.md",
    "extending.md",
    "graph-circuits.md",
    "hardware.md",
    "kernels.md",
    "lle.md",
    "mitigation.md",
    "pennylane.md",
    "providers.md",
    "your-circuit.md",
}
EXAMPLES = [
    pytest.param(name, marks=[pytest.mark.sampling] * (name in SAMPLING))
    for name, text in TEXTS.items()
    if re.search("^(```python|qgnn .* -)", text, re.M)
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
    ".comparison",
    ".baselines",
    ".cli",
)


@pytest.mark.long
@pytest.mark.parametrize("page", EXAMPLES)
def test_examples_run(page, monkeypatch, real_data):
    monkeypatch.syspath_prepend(Path.cwd())
    names = {"__name__": "example"}
    for kind, file, body in re.findall(FENCED, TEXTS[page], re.M | re.S):
        if file:
            # A rendered page does not show the name beside the block.
            assert f"`{file}`" in TEXTS[page]
            Path(file).write_text(body, "utf-8")
        elif kind == "python":
            exec(compile(body, page, "exec"), names)
        else:
            for command in re.findall(r"^qgnn (.*)", body.replace("\\\n", ""), re.M):
                if "--data.dataset cora" in command:
                    real_data("Cora/raw")
                assert main(shlex.split(command)) == 0, command


@pytest.mark.long
@pytest.mark.parametrize("name", NOTEBOOKS)
def test_notebooks_run_in_a_jupyter_kernel(name, real_data):
    real_data(NOTEBOOKS[name])
    notebook = nbformat.read(ROOT / f"docs/notebooks/{name}.ipynb", as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    stored = [[output.output_type for output in cell.outputs] for cell in code]
    # Warnings show the paths of the machine that ran the notebook.
    assert "stderr" not in [output.get("name") for cell in code for output in cell.outputs]
    (parameters,) = [cell for cell in code if "parameters" in cell.metadata.get("tags", [])]
    parameters.source = "EPOCHS = 1"
    NotebookClient(notebook, coalesce_streams=True).execute()
    # Each cell still prints or plots, as it did for the outputs that the site shows.
    for cell, kinds in zip(code, stored, strict=True):
        assert set(kinds) <= {output.output_type for output in cell.outputs}, cell.source


def altered_maths(text):
    """Return the inline formulas that a web view's Markdown pass would break."""
    prose = re.sub(FENCED, "", text, flags=re.M | re.S)
    html = MarkdownIt("commonmark").enable("table").render(prose)
    formulas = re.findall(r"(.?)(\$[^$]*\$)", re.sub("`[^`]*`", "", prose))
    return [f for before, f in formulas if f not in html or "\n" in f or before not in " ("]


@pytest.mark.parametrize("page", PAGES)
def test_inline_maths_survives_markdown(page):
    assert not altered_maths(TEXTS[page])


@pytest.mark.parametrize("page", PAGES)
def test_the_site_takes_no_line_for_a_comment(page):
    assert not re.findall("^%.*", re.sub(FENCED, "", TEXTS[page], flags=re.M | re.S), re.M)


@pytest.mark.parametrize("text", [r"$a\,b$", "$a*b*c$", "x$a$", "$a\nb$", "|a|\n|-|\n|$|b|$|"])
def test_altered_maths_is_noticed(text):
    assert altered_maths(text)


@pytest.mark.parametrize("page", PAGES)
def test_links_and_paths_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", TEXTS[page]):
        path = PAGES[page].parent / (target or page)
        assert path.is_file(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub("[.':,]", "", h.lower()).replace(" ", "-") for h in headings]
    for path in re.findall(r"\b(?:train|benchmarks|qgnn|tests)/[\w/]+\.py", TEXTS[page]):
        assert (ROOT / path).is_file(), path


@pytest.mark.parametrize("module", [*PUBLIC, ".estimators", ".transforms", ".plots"])
def test_every_public_name_is_listed(module):
    listed = set(re.findall(r"`(\w+)[`(]", TEXTS["api.md"]))
    assert set(importlib.import_module(f"qgnn{module}").__all__) <= listed


def test_the_site_has_every_page_and_module():
    pages = {name.removesuffix(".md") for name in PAGES} - {"README", "index"}
    assert pages <= set(re.findall(r"\(docs/([\w-]+)\.md", TEXTS["README.md"]))
    assert set(NOTEBOOKS) == {path.stem for path in ROOT.glob("docs/notebooks/*.ipynb")}
    assert pages <= set(TEXTS["index.md"].split("\n"))
    documented = re.findall(r"auto\w+:: qgnn(\.\w+)?", (ROOT / "docs/reference.rst").read_text())
    assert {*PUBLIC, ".estimators", ".transforms", ".plots"} == set(documented)


def test_every_config_is_listed():
    assert set(shipped_configs()) <= set(re.findall(r"`(\w+)`", TEXTS["command-line.md"]))
