"""Formats that are not supported. They are recognised so that none is misread as a table."""

import io
import re
import zipfile
from contextlib import suppress

from qgnn.data._read.source import Source

_AS_TABLE, _AS_GRAPH = "Save it as CSV or XLSX", "Save it as GraphML, GML or an edge list"
_AS_ARRAYS = "Save its arrays with numpy.savez"
_MARKS = [
    (rb"\xd0\xcf\x11\xe0", "an old Excel workbook (XLS)", _AS_TABLE),
    (rb"MATLAB 7\.3", "a MATLAB 7.3 file", "Save it with MATLAB's -v7"),
    (rb"\x89HDF", "an HDF5 file", _AS_ARRAYS),
    (rb"\x80[\x02-\x05]", "a pickle, which is never loaded", _AS_ARRAYS),
    (rb"PAR1\x15", "a Parquet file", _AS_TABLE),
    (rb"ARROW1\0", "an Arrow file", _AS_TABLE),
    (rb"RD[XA]\d\n|X\n\0\0", "an R data file", _AS_TABLE),
    (rb"SQLite format", "an SQLite database", _AS_TABLE),
    (rb"%PDF-|\x89PNG|\xff\xd8\xff", "a PDF or a picture", "Pass the file of data that it shows"),
    (rb"\xe2\x9b\xbe gt", "a graph-tool file", _AS_GRAPH),
    (rb"(?s).{257}ustar|7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd", "an archive", "Unpack it"),
]
_MEMBERS = [
    (r"data\.pkl$", "a PyTorch file, whose pickle is never loaded", _AS_ARRAYS),
    (r"^content\.xml$", "an OpenDocument sheet", _AS_TABLE),
    (r"^Project_xml$", "a Gephi project", "Export it as GEXF"),
]
_SIGNATURES = [
    (
        r"\Aversion https://git-lfs",
        "a Git LFS pointer, and not the data",
        "Fetch the file with git lfs pull",
    ),
    (r"\A\s*(<!DOCTYPE html|<html)", "a web page", "Download the raw file"),
    (r'^\s*(strict\s+)?(di)?graph(\s+("[^"]*"|\w+))?\s*\{', "Graphviz DOT", _AS_GRAPH),
    (r"\A\s*dl(\s*\n|[ ,]+)\s*(n|nr|nc|nm|format)\s*[= ]", "UCINET DL", _AS_GRAPH),
    (r"\A\s*\*(node|tie) data", "NetDraw VNA", _AS_GRAPH),
    (r"^(node|edge)def>", "GUESS GDF", _AS_GRAPH),
    (r"^LEDA\.GRAPH", "LEDA", _AS_GRAPH),
    (r"\A\s*\(tlp\b", "Tulip TLP", _AS_GRAPH),
    (r"xmlns=\"[^\"]*XGMML", "XGMML", _AS_GRAPH),
    (r"^@prefix\s|\A<\w+://\S+> <", "RDF", "Save its triples as CSV"),
    (r"^(NODE_COORD|EDGE_WEIGHT|EDGE_DATA)_SECTION", "TSPLIB", _AS_GRAPH),
    (r"\A.*\n[ \d]+\n[rcpi][suhzr][ae]( +\d+){3}", "Harwell-Boeing", "Save it as Matrix Market"),
    (
        r"\A(.*\n){3}[ \d]{20,}V[23]000|^M  END",
        "an SDF or MOL file",
        "Read molecules with read_graphs",
    ),
    (
        r"\A\s*\d+ *\n.*\n([ \t]*[A-Z][a-z]?([ \t]+-?\d*\.\d\S*){3}.*\n)+",
        "an XYZ file",
        "Read molecules with read_graphs",
    ),
    (r"\At # \d+\nv \d", "a set of graphs for gSpan", _AS_GRAPH),
]
_SUFFIXES = {".tgf": "Trivial Graph Format", ".lgl": "LGL", ".dot": "Graphviz DOT"}


class ForeignFormatError(ValueError):
    """The file is in a format that is known and not read."""


def refuse_binary(source: Source) -> None:
    found = [refusal for mark, *refusal in _MARKS if re.match(mark, source.content[:300])]
    if source.content.startswith(b"PK\x03\x04"):
        with suppress(zipfile.BadZipFile):
            members = zipfile.ZipFile(io.BytesIO(source.content)).namelist()
            found += [
                refusal for name, *refusal in _MEMBERS if re.search(name, "\n".join(members), re.M)
            ]
            if not any(name.endswith(".npy") or name.startswith("xl/") for name in members):
                found.append(["a ZIP archive", "Unpack it"])
    _refuse(source, found)


def refuse_text(source: Source) -> None:
    found = [refusal for pattern, *refusal in _SIGNATURES if source.has(pattern)]
    _refuse(
        source, found + [[name, _AS_GRAPH] for s, name in _SUFFIXES.items() if source.ends_in(s)]
    )


def _refuse(source: Source, found: list[list]) -> None:
    if found:
        raise ForeignFormatError(
            f"{source.name} cannot be read: it is {found[0][0]}. {found[0][1]}."
        )
