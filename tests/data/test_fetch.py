import ast
import gzip
import io
import re
import runpy
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[2]


def paths_that_tests_need(data):
    """Yield the arguments of ``real_data``. A variable stands for any string in its test."""
    texts = (file.read_text("utf-8") for file in (ROOT / "tests").rglob("test_*.py"))
    for test in (node for text in texts if "real_data(" in text for node in ast.parse(text).body):
        code = ast.unparse(test)
        names = re.findall(r"'(\w[\w.-]*)'", code)
        for literal, variable in re.findall(r"\breal_data\((?:f?'(\w[^']*)'|(\w+))", code):
            if variable or "{" in literal:
                options = (re.sub(r"\{.*\}", name, literal or "{}") for name in names)
                yield from (path for path in options if (data / path).exists())
            else:
                yield literal


def test_fetch_gets_all_that_tests_need_and_names_each_failure(
    real_data, tmp_path, monkeypatch, capsys
):
    script, data = runpy.run_path(str(ROOT / "datasets/fetch.py")), real_data("Cora").parent
    sources, root, served = script["sources"](), tmp_path / "data", {}
    for path, (_, url, *_) in sources.items():
        content = real_data(path).read_bytes()
        if url.endswith(".zip"):
            with zipfile.ZipFile(served.setdefault(url, io.BytesIO()), "a") as archive:
                archive.writestr(path, content)
        else:
            is_gzipped = url.endswith(".gz") and not path.endswith(".gz")
            served[url] = io.BytesIO(gzip.compress(content) if is_gzipped else content)

    def urlopen(url, timeout):
        if url not in served:
            raise OSError("not found")
        return io.BytesIO(served.pop(url).getvalue())

    monkeypatch.setattr("urllib.request.urlopen", urlopen)
    monkeypatch.setenv("QGNN_DATA", str(root))
    absent, changed, moved = "graphs/sr25.g6", "molecules/BBBP.csv", "molecules/tox21.csv"
    del served[sources[absent][1]]
    served[sources[changed][1]] = io.BytesIO(b"other content")
    served[sources[moved][2]] = served.pop(sources[moved][1])
    assert script["main"]() == 1
    errors = capsys.readouterr().err
    assert f"{sources[absent][1]}: not found" in errors and sources[changed][0] in errors
    written = {file.relative_to(root).as_posix() for file in root.rglob("*") if file.is_file()}
    assert written == sources.keys() - {absent, changed} and errors.count("FAILED") == 2

    # Files that are saved by hand are checked, and never replaced.
    for path in (absent, changed):
        (root / path).write_bytes((data / absent).read_bytes())
    assert script["main"]() == 1 and "Delete it" in capsys.readouterr().err
    (root / changed).write_bytes((data / changed).read_bytes())
    assert script["main"]() == 0

    needed = set(paths_that_tests_need(data))
    assert len(needed) > 15 and not [path for path in needed if not (root / path).exists()]
