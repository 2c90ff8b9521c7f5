import io
import sys
import zipfile

import numpy as np
import pytest
import scipy.io
from openpyxl import Workbook

from qgnn import MemoryLimitError
from qgnn.data import read_graph
from tests.data.test_read_graph import both_ways, edge_weights, read


def workbook(rows, more=""):
    """Return a workbook's bytes, with ``more`` as the XML of further rows."""
    book, saved, changed = Workbook(), io.BytesIO(), io.BytesIO()
    for row in [("source", "target"), *rows]:
        book.active.append(list(row))
    book.save(saved)
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(changed, "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).decode().replace("</sheetData", more + "</sheetData"))
    return changed.getvalue()


def cell(column, row, value=""):
    return f'<row r="{row}"><c r="{column}{row}"><v>{value}</v></c></row>'


def test_a_workbooks_empty_cells_take_no_memory(monkeypatch):
    monkeypatch.setenv("QGNN_MEMORY_LIMIT_GB", "0.001")
    empty = "".join(cell("XFD", row) for row in (*range(3, 200), 2 * 10**9))
    assert edge_weights(read(workbook(["ab"], empty))) == both_ways({("a", "b"): 1})
    with pytest.raises(ValueError, match="states row 2,000,000,000"):
        read(workbook(["ab"], cell("A", 2 * 10**9, 1)))
    with pytest.raises(ValueError, match="line 1000000: the row does not name two nodes"):
        read(workbook(["ab"], cell("A", 10**6, 1)))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("g.s6", ":~Cw_"),
        ("g.net", "*Vertices 20000\n"),
        ("out.g", "% bip unweighted\n% 1 1 90000\n1 1\n"),
        ("g.arff", "@attribute a real\n" * 700 + "@data\n" + "{0 1}\n" * 700),
    ],
    ids=["sparse6", "pajek", "konect", "arff"],
)
def test_stated_sizes_are_checked_first(name, content, monkeypatch):
    monkeypatch.setenv("QGNN_MEMORY_LIMIT_GB", "0.01")
    with pytest.raises(MemoryLimitError):
        read(content, name)


def test_matlab_structs(monkeypatch):
    ring = 1 - np.eye(3)
    scipy.io.savemat("saved.mat", {"A": ring, "empty": {}, "inner": {"empty": {}}})
    assert read_graph("saved.mat").num_edges == 6
    scipy.io.savemat("saved.mat", {"A": ring, "s": {"z": np.zeros(10**5)}}, do_compression=True)
    assert read_graph("saved.mat").num_edges == 6
    monkeypatch.setenv("QGNN_MEMORY_LIMIT_GB", "0.001")
    with pytest.raises(MemoryLimitError):
        read_graph("saved.mat")


# The JSON parser copes with this depth, but the reader does not. From Python 3.12 on, the parser
# goes deeper, and a comprehension takes no frame of its own.
DEPTH = 700 if sys.version_info < (3, 12) else 1200


@pytest.mark.parametrize(
    "content",
    [
        '{"links": [], "nodes": [{"id": ' + "[" * DEPTH + "]" * DEPTH + "}]}",
        '{"links": [], "nodes": [{"id": 1, "a": ' + "[" * DEPTH + "]" * DEPTH + "}]}",
        '{"graph":' * 3000 + "1" + "}" * 3000,
        "graph [ " + "a [ " * 700 + "] " * 701,
    ],
    ids=["id", "attribute", "wrapping", "gml"],
)
def test_deep_nesting_is_refused(content):
    with pytest.raises(ValueError, match="nested too deeply"):
        read(content)
