"""A command replaces none of its inputs, and writes the format that an output's name promises."""

import csv
import gzip
import os
import shutil
from pathlib import Path

import pandas as pd
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from qgnn._support.files import replacing
from qgnn._support.inputs import protecting_inputs
from qgnn.cli import main
from qgnn.cli._configs import read_config
from qgnn.cli._output import write_table
from qgnn.data import GraphDataModule
from tests.graph_files import write_molecules, write_tu

EDGES = "source,target\n" + "".join(f"n{n},n{(n + 1) % 12}\n" for n in range(12))
NODES = "id,size,class\n" + "".join(f"n{n},{n * n / 7},{'ab'[n % 2]}\n" for n in range(12))
QUICK = "--trainer.max_epochs 1 --trainer.logger false"
BEST = "runs/checkpoints/best.ckpt"


def run(command):
    return main(command.split())


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def linked(name, make):
    try:
        make(Path(name).resolve(), link := f"link{Path(name).suffix}")
    except FileExistsError:
        os.remove(link)
        return linked(name, make)
    except OSError:
        pytest.skip("this system does not allow links")
    return link


ALIASES = {
    "as it is": lambda name: name,
    "absolute": lambda name: str(Path(name).resolve()),
    "roundabout": lambda name: f"../{Path.cwd().name}/./{name}",
    "from home": lambda name: f"~/{name}",
    "symbolic link": lambda name: linked(name, os.symlink),
    "hard link": lambda name: linked(name, os.link),
}
READERS = {
    "bytes": lambda name: Path(name).expanduser().read_bytes(),
    "pandas": pd.read_csv,
    "descriptor": lambda name: os.close(os.open(os.path.expanduser(name), os.O_RDONLY)),
}


@pytest.fixture(autouse=True)
def at_home(monkeypatch, tmp_path):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))


@given(*map(st.sampled_from, (list(READERS), list(ALIASES), list(ALIASES))))
def test_a_file_that_was_read_in_any_way_is_not_replaced_under_any_name(reader, read_as, saved_as):
    Path("mine.csv").write_text("a\n1\n")
    with protecting_inputs():
        READERS[reader](ALIASES[read_as]("mine.csv"))
        with (
            pytest.raises(ValueError, match="already an input"),
            replacing(ALIASES[saved_as]("mine.csv")),
        ):
            pass
        write_table("other.csv", {"a": [2]})
    assert Path("mine.csv").read_text() == "a\n1\n"
    write_table("mine.csv", {"a": [3]})
    assert pd.read_csv("mine.csv").a.tolist() == [3]


@pytest.mark.parametrize("output", ["e.csv/", "e.csv/.", "absent/../e.csv", "e.csv/../e.csv"])
def test_names_that_only_writing_would_resolve_are_no_way_round(output, capsys):
    Path("e.csv").write_text(EDGES)
    assert run(f"spectrum e.csv -o {output}") == 1 and "already an input" in capsys.readouterr().err
    assert run("spectrum e.csv -o new/") == 1 and [*contents()] == [Path("e.csv")]
    assert Path("e.csv").read_text() == EDGES


def test_a_command_may_read_and_replace_what_it_has_written_itself():
    with protecting_inputs():
        for value in (1, 2):
            write_table("own.csv", {"a": [value]})
            assert pd.read_csv("own.csv").a.tolist() == [value]


@pytest.mark.parametrize("alias", ["as it is", "hard link"])
def test_predict_spares_every_file_that_its_checkpoint_names(alias, capsys):
    Path("edges.csv").write_text(EDGES), Path("nodes.csv").write_text(NODES)
    assert run(f"fit -c custom_gcn --data.dataset edges.csv --data.nodes nodes.csv {QUICK}") == 0
    shutil.copy("nodes.csv", "new.csv")
    for name, flags in (
        ("edges.csv", ""),
        ("nodes.csv", ""),
        ("nodes.csv", "--data.nodes new.csv"),
    ):
        output = ALIASES[alias](name)
        before = contents()
        assert run(f"predict --ckpt_path {BEST} {flags} -o {output}") == 1
        assert "already an input" in capsys.readouterr().err and contents() == before


class FixedFile(GraphDataModule):
    def __init__(self) -> None:
        super().__init__("fixed.txt", folds=3)


def test_files_that_no_setting_names_are_spared(capsys):
    folder = write_tu("T", [0, 1] * 6, [0, 1] * 6)
    write_molecules("fixed.txt", size=lambda smiles: len(smiles) + 0.5)
    config = read_config("molecules_gine") | {"data": {"class_path": f"{__name__}.FixedFile"}}
    Path("fixed.yaml").write_text(yaml.safe_dump(config))
    before = contents()
    for command in (
        f"evaluate mutag_gcn --data.dataset {folder} --json {folder}/T_graph_labels.txt",
        "evaluate fixed.yaml --json fixed.txt",
        "tune fixed.yaml --out .",
    ):
        assert run(f"{command} --seeds 1 {QUICK}") == 1
        assert "already an input" in capsys.readouterr().err and contents() == before


def test_a_run_that_resumes_from_its_own_config_leaves_that_as_it_is():
    assert run("fit -c digits_gcn --data.dataset karate --trainer.max_epochs 1") == 0
    folder = Path("runs/digits_gcn/version_0")
    config, last = folder / "config.yaml", folder / "checkpoints/last.ckpt"
    config.write_text(text := "# My notes\n" + config.read_text())
    before = last.read_bytes()
    assert run(f"fit -c {config} --ckpt_path {last} --trainer.max_epochs 2") == 0
    assert config.read_text() == text and last.read_bytes() != before


@pytest.mark.parametrize(
    "flags",
    [
        *(f"embed -o out.{end}" for end in ("json", "parquet", "xls", "npy", "png", "json.gz")),
        *("spectrum --vectors out.npz", "embed --plot out.csv", "circuit --qasm out.py"),
        *("circuit --save out.pt", "cost --method walk --json out.csv"),
    ],
)
def test_an_extension_of_another_format_is_refused_before_any_work(flags, capsys):
    Path("edges.csv").write_text(EDGES)
    command, _, flags = flags.partition(" ")
    assert run(f"{command} edges.csv {flags}") == 1
    said = capsys.readouterr()
    assert "cannot write that format" in said.err and not said.out and len(contents()) == 1


@pytest.mark.parametrize(
    "name", ["t.csv", "t.CSV", "t.tsv", "t.xlsx", "t.csv.gz", "t.tsv.bz2", "t.csv.xz", "lr_0.01"]
)
def test_a_table_has_the_format_of_its_extension(name):
    write_table(name, columns := {"node": ["a", "é"], "size": [1.5, 2.0]})
    separator = "\t" if "tsv" in name else ","
    found = pd.read_excel(name) if "xlsx" in name else pd.read_csv(name, sep=separator)
    assert found.to_dict("list") == columns
    assert "gz" not in name or gzip.decompress(Path(name).read_bytes())


@given(st.text('=+-@\t 07.eé,"x', min_size=1, max_size=5))
def test_a_title_is_written_as_the_same_text_in_a_cell_is(text):
    write_table("t.csv", {text: [text]})
    with open("t.csv", newline="", encoding="utf-8-sig") as file:
        # This reader takes whatever is not quoted for a number, as a spreadsheet would try to.
        quoting = csv.QUOTE_MINIMAL if text[0].isalpha() else csv.QUOTE_NONNUMERIC
        (title,), (cell,) = csv.reader(file, quoting=quoting)
    assert title == cell and cell.removeprefix("'") == text and cell[0] not in "=+@"


def test_names_that_the_output_cannot_encode_are_escaped(monkeypatch):
    Path("edges.csv").write_text("source,target,λ\na,b,1\nb,c,2\n", "utf-8")
    with open("log.txt", "w", encoding="cp1252") as log:
        monkeypatch.setattr("sys.stdout", log)
        assert run("circuit edges.csv") == 0 and log.errors == "strict"
    assert "\\u03bb" in Path("log.txt").read_text("cp1252")
