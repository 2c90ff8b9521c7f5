"""Record what every module gives on every kind of backend, and compare two recordings bit for bit.

    python benchmarks/recording.py record OUT [-k PATTERN]
    python benchmarks/recording.py compare A B [-k PATTERN] [--summaries]
    python benchmarks/recording.py reuse A [-k PATTERN]

``record`` runs whichever qgnn Python imports, so set PYTHONPATH to record another checkout.
``reuse`` runs the cases of A on copies of its journals, and fails if any of them buys a job.
A case is named ``workload/backend/gradient``, and PATTERN is a regular expression for that name.
Recordings are comparable only if they come from one machine and the same versions of libraries.
"""

import argparse
import json
import re
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

Record = dict[str, Any]
CASES_FILE = "cases.jsonl"
ABSENT = "(absent)"


def journal_of(folder: Path, name: str) -> Path:
    return folder / "journals" / f"{name.replace('/', '.')}.sqlite"


def load(folder: Path, pattern: str) -> dict[str, Record]:
    lines = map(json.loads, (folder / CASES_FILE).read_text().splitlines())
    return {line["name"]: line["record"] for line in lines if re.search(pattern, line["name"])}


def record(out: Path, pattern: str) -> int:
    # These take seconds to import, and comparing needs none of them.
    from recording_cases import cases
    from recording_run import Recorder

    import qgnn

    chosen = [case for case in cases() if re.search(pattern, case.name)]
    if not chosen:
        sys.exit(f"No case matches {pattern!r}. A name looks like 'walk/shots/spsa'.")
    print(f"Recording {len(chosen):,} cases of {Path(qgnn.__file__).parent}", flush=True)
    recorder = Recorder()
    out.mkdir(parents=True, exist_ok=True)
    with (out / CASES_FILE).open("w") as file:
        for case in chosen:
            journal, start = journal_of(out, case.name), time.process_time()
            journal.unlink(missing_ok=True)
            found = recorder.run(case, journal)
            seconds = round(time.process_time() - start, 3)
            line = {"name": case.name, "seconds": seconds, "record": found}
            print(json.dumps(line), file=file, flush=True)
    return 0


def differences(before: Any, after: Any, path: str = "") -> Iterator[tuple[str, str]]:
    """Yield where two records differ, and how."""
    # Text tells 0.0 from -0.0 and 1 from 1.0, and holds every bit of a float.
    if json.dumps(before) == json.dumps(after):
        return
    if isinstance(before, dict) and isinstance(after, dict):
        for key in before | after:
            yield from differences(before.get(key, ABSENT), after.get(key, ABSENT), f"{path}.{key}")
    elif isinstance(before, list) and isinstance(after, list) and path.endswith(".entries"):
        gaps = [abs(a - b) for a, b in zip(before, after, strict=False) if repr(a) != repr(b)]
        count = len(gaps) + abs(len(before) - len(after))
        yield path, f"{count} of {len(before)} differ, by up to {max(gaps, default=0):.3g}"
    else:
        yield path, f"\n      before: {before!r:.600}\n      after:  {after!r:.600}"


def compare(first: Path, second: Path, pattern: str, with_summaries: bool) -> int:
    before, after = load(first, pattern), load(second, pattern)
    if not before and not after:
        sys.exit(f"Neither recording has a case that matches {pattern!r}.")
    n_different = n_missing = n_summaries = 0
    for name in before | after:
        if name not in before or name not in after:
            print(f"{name}: missing from {second if name in before else first}")
            n_missing += 1
            continue
        found = list(differences(before[name], after[name]))
        n_summaries += any(path.endswith(".summary") for path, _ in found)
        if not with_summaries:
            found = [(path, how) for path, how in found if not path.endswith(".summary")]
        if found:
            print(name, *(f"  {path[1:]}: {how}" for path, how in found), sep="\n")
            n_different += 1
    print(
        f"Of {len(before | after):,} cases, {n_different:,} differ and {n_missing:,} are missing."
    )
    if n_summaries and not with_summaries:
        print(f"That leaves out the summaries, {n_summaries:,} of which differ; see --summaries.")
    return 1 if n_different or n_missing else 0


def reuse(folder: Path, pattern: str) -> int:
    from recording_cases import cases
    from recording_run import Recorder

    def bought(found: Record) -> Record:
        results = {key: found.get(key, {}).get("result") for key in ("forward", "backward")}
        return results | {"jobs": found.get("jobs")}

    before = load(folder, pattern)
    chosen = [case for case in cases() if before.get(case.name, {}).get("jobs")]
    if not chosen:
        sys.exit(f"{folder} has no case with jobs that matches {pattern!r}.")
    recorder, n_different = Recorder(), 0
    with tempfile.TemporaryDirectory() as copies:
        shutil.copytree(folder / "journals", Path(copies, "journals"))
        for case in chosen:
            after = recorder.run(case, journal_of(Path(copies), case.name))
            found = list(differences(bought(before[case.name]), bought(after)))
            # A result's own usage and summary say that this run has spent nothing.
            found = [each for each in found if not re.search(r"\.(usage|summary)\b", each[0])]
            if found:
                print(case.name, *(f"  {path[1:]}: {how}" for path, how in found), sep="\n")
                n_different += 1
    print(f"Of {len(chosen):,} journals, {n_different:,} gained jobs or gave other results.")
    return 1 if n_different else 0


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    commands = parser.add_subparsers(dest="command", required=True)
    for name, n_folders in {"record": 1, "compare": 2, "reuse": 1}.items():
        command = commands.add_parser(name)
        command.add_argument("folders", type=Path, nargs=n_folders, metavar="FOLDER")
        command.add_argument("-k", dest="pattern", default="", help="take only matching cases")
    commands.choices["compare"].add_argument(
        "--summaries", action="store_true", help="compare the text of summary() too"
    )
    given = parser.parse_args()
    if given.command == "compare":
        return compare(given.folders[0], given.folders[1], given.pattern, given.summaries)
    return (record if given.command == "record" else reuse)(given.folders[0], given.pattern)


if __name__ == "__main__":
    sys.exit(main())
