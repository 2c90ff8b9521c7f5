"""Read many graphs from a file, a folder or an archive."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from torch_geometric.data import Data

from qgnn._support.files import PathLike
from qgnn._support.messages import Message
from qgnn._support.warnings import warn
from qgnn.data._collections import frames, listings, ogb, sdf, tables, tu, xyz
from qgnn.data._collections.collection import Collection
from qgnn.data._collections.folder import Folder, opened
from qgnn.data._collections.labels import (
    Wanted,
    candidates,
    likeliest_target,
    read_targets,
    settle_roles,
    target_columns,
)
from qgnn.data._read.formats import foreign
from qgnn.data._read.precision import warn_if_rounded
from qgnn.data._read.recognise import is_text, read_listings
from qgnn.data._read.source import Missing, Options, Source
from qgnn.data._read.text import listed
from qgnn.data._targets import check_task

_MOST_PROBLEMS = 60


def read_graphs(
    path: PathLike | Sequence[str] | pd.DataFrame,
    target: str | int | bool | Sequence[str | int] | None = None,
    *,
    task: str | None = None,
    smiles: str | int | None = None,
    one_hot: bool = True,
    attributes: bool = True,
    select: str | int | None = None,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    comments: str | None = None,
    missing: Missing = None,
    bounds: str | None = None,
    label_separator: str | None = None,
) -> list[Data]:
    """Read a collection of molecules or other graphs, each with its targets.

    Invalid molecules are left out, and a warning gives their line numbers.

    Args:
        path: A table with a column of SMILES, an SD file, an XYZ file or a folder of them, a folder
            or archive in the format of TUDataset (TU) or of the Open Graph Benchmark (OGB), or a
            graph6, GraphML, GML or JSON file that holds several graphs. It may also be a list of
            SMILES, or a pandas ``DataFrame`` with a column of them.
        target: The column to predict, given by its name or by its number from 1. Pass a list for
            several columns, or False for none. By default a target is chosen only if the file
            leaves no doubt about it.
        task: ``"classification"`` reads whole numbers as classes, and ``"regression"`` reads them
            as numbers. By default they are classes if there are at most twelve distinct values,
            and these recur.
        smiles: The column of SMILES, if the reader does not find it.
        one_hot: Whether to give each category of node or edge, such as an element, a column of its
            own. False gives integer codes, as ``torch.nn.Embedding`` takes them.
        attributes: Whether to include a TU data set's continuous attributes of nodes and edges.
            False keeps only their labels.
        select: The sheet of a workbook, or the data set of a folder that holds several.
        header: Whether the table's first row names its columns.
        delimiter: The character between cells, as in :func:`read_graph`.
        decimal: The decimal mark, ``"."`` or ``","``.
        encoding: The text encoding, such as ``"cp1251"``.
        comments: The characters that start a comment line. The default is ``"#%"``.
        missing: Further texts that mark a missing value, such as ``"n.d."`` or ``["ND", -999]``.
        bounds: ``"drop"`` or ``"keep"`` a target that is only a bound, as in :func:`read_graph`.
        label_separator: The text between the labels in a cell such as ``art;food``. Each label then
            becomes a target of 0 and 1.

    Returns:
        A list of PyG ``Data``. Each has node features ``x`` ``[N, F]`` with ``feature_names``,
        ``edge_index`` ``[2, E]``, and ``row``, which is its position in the file from 0. If the
        file provides them, it also has ``edge_attr`` with ``edge_feature_names``, ``y`` with
        ``target_names``, ``smiles``, atomic numbers ``z``, coordinates ``pos`` and ``split``.

        For classes, ``y`` has the shape ``[1]`` and indexes ``class_names``, with -1 for a missing
        label. Other targets are floats ``[1, T]``, with NaN for a missing value.

    >>> from pathlib import Path
    >>> _ = Path("boiling.csv").write_text("smiles,celsius\\nCCO,78.4\\nc1ccccc1,80.1\\n")
    >>> ethanol, benzene = read_graphs("boiling.csv")
    >>> benzene.num_nodes, benzene.y, benzene.target_names
    (6, tensor([[80.1000]]), ['celsius'])
    """
    check_task(task)
    text = {"header": header, "delimiter": delimiter, "encoding": encoding, "comments": comments}
    values = {"missing": missing, "bounds": bounds, "label_separator": label_separator}
    found = read_collection(
        path, smiles, attributes, select=select, decimal=decimal, **text, **values
    )
    targets = targets_of(found, target, task)
    if target is None and not targets and candidates(found):
        warn(
            Message(
                "{} With `target=False`, the graphs are read without targets.",
                lack_of_targets(found),
            )
        )
    return valid_graphs(found, targets, one_hot)


def lack_of_targets(found: Collection) -> str:
    if candidates(found) == [found.possible_names]:
        return (
            f"{found.name} has whole numbers after its SMILES, where this format has names. "
            + Message("If they are the targets, pass `target=2`.")
        )
    if titles := [found.titles[column] for column in candidates(found)]:
        return f"{found.name} could have any of {listed(titles)} as its target. " + Message(
            "Pass `target={!r}`, or another, or several separated by commas.",
            likeliest_target(found),
        )
    return f"{found.name} has no targets. Add them, or only predict."


def valid_graphs(found: Collection, targets: dict[str, Any], one_hot: bool = True) -> list[Data]:
    graphs = found.take_graphs(one_hot)
    if not targets:
        return graphs
    y = targets["y"]
    if y.dim() == 2:
        warn_if_rounded(y, torch.get_default_dtype(), found.name, "target")
        y = y.to(torch.get_default_dtype())
    for graph, row in zip(graphs, y, strict=True):
        graph.update(targets | {"y": row[None].clone()})
    return graphs


def targets_of(found: Collection, target: Wanted, task: str | None) -> dict[str, Any]:
    return read_targets(found, target_columns(found, target), task)


def read_collection(
    given: Any, smiles: str | int | None = None, attributes: bool = True, **reading: Any
) -> Collection:
    options = Options(**reading)
    if isinstance(given, str | os.PathLike):
        found = _from_disk(given, smiles, attributes, options)
    else:
        found = frames.read(given, smiles, options)
    found.options = options
    _report_invalid(found)
    settle_roles(found)
    logging.getLogger("qgnn").info("%s: %s", found.name, found.summary)
    return found


def _from_disk(
    path: PathLike, smiles: str | int | None, attributes: bool, options: Options
) -> Collection:
    place = Path(path).expanduser()
    if not os.path.exists(place):
        raise FileNotFoundError(
            f"There is no file or folder {path}. Check the name. If it is a SMILES, put it in a "
            "file, or in Python in a list."
        )
    with opened(_with_its_siblings(place), options) as folder:
        if folder is None:
            return _from_file(Source(path, options), smiles)
        return _from_folder(folder, attributes, place.name if place.is_file() else "")


def _with_its_siblings(path: Path) -> Path:
    """One file of a TU or OGB data set stands for its folder, and OGB's split lies beside that."""
    name = path.name.removesuffix(".gz")
    is_tu = name.endswith(("_A.txt", tu.MARK))
    is_ogb = name in ("edge.csv", ogb.MARK) and any(path.parent.glob(f"{ogb.MARK}*"))
    folder = path.parent if path.is_file() and (is_tu or is_ogb) else path
    has_split = folder.resolve().name == "raw" and (folder / "../split").is_dir()
    return folder.resolve().parent if has_split else folder


def _from_folder(folder: Folder, attributes: bool, given_file: str) -> Collection:
    marks = {
        member.removesuffix(mark): mark
        for member in sorted(folder.members)
        for mark in (tu.MARK, ogb.MARK)
        if member.endswith(mark)
    }
    structures = sorted(name for name in folder.members if name.lower().endswith(xyz.SUFFIXES))
    if structures and not marks:
        return xyz.read(folder.name, {name: folder.text(name) for name in structures})
    if not marks:
        raise ValueError(
            f"{folder.name} holds no TU data set (NAME{tu.MARK}), no OGB data set ({ogb.MARK}) and "
            "no XYZ files. Pass a folder that holds one of those, or a single file."
        )
    names = {prefix: Path(prefix.removesuffix("raw/")).name for prefix in marks}
    wanted = folder.options.select or given_file.partition("_A.txt")[0].removesuffix(tu.MARK)
    chosen = [prefix for prefix in marks if wanted in (prefix, names[prefix])]
    chosen = chosen if chosen or folder.options.select else list(marks)
    if len(chosen) != 1:
        choices = list(names.values()) if len({*names.values()}) == len(names) else list(names)
        raise ValueError(
            f"{folder.name} holds the data sets {listed(choices)}. "
            + Message("Pass the folder of one, or `select={!r}`.", choices[0])
        )
    (prefix,) = chosen
    is_tu = marks[prefix] == tu.MARK
    return tu.read(folder, prefix, attributes) if is_tu else ogb.read(folder, prefix)


def _from_file(source: Source, smiles: str | int | None) -> Collection:
    foreign.refuse_binary(source)
    if is_text(source) and sdf.recognises(source):
        return sdf.read(source)
    if is_text(source) and xyz.recognises(source):
        return xyz.read(source.name, {source.name: source.text})
    if smiles is None and (several := read_listings(source)):
        return listings.collected(source.name, several, source.options)
    return tables.read(source, smiles)


def _report_invalid(found: Collection) -> None:
    places: dict[str, list[int]] = {}
    for index, problem in sorted(found.problems.items())[:_MOST_PROBLEMS]:
        places.setdefault(problem, []).append(
            index + 1 if found.lines is None else found.lines[index]
        )
    unit, more = "graph" if found.lines is None else "line", len(found.problems) - _MOST_PROBLEMS
    parts = [f"{problem} in {unit}(s) {', '.join(map(str, at))}" for problem, at in places.items()]
    reasons = "; ".join([*parts, f"and {more:,} more"] if more > 0 else parts)
    if len(found.problems) == len(found.sizes):
        raise ValueError(f"{found.name} holds nothing valid: {reasons}. Fix those entries.")
    if found.problems:
        warn(f"{found.name}: {len(found.problems):,} invalid row(s) left out, with {reasons}.")
