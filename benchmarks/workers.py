"""Time a whole qgnn evaluate with one job and with several, and check that the scores are equal.

The times include starting the command and its workers. Other flags go to the command.
"""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from measure import table, timed


def evaluate(arguments: list[str]) -> tuple[dict[str, Any], float]:
    command = [sys.executable, "-m", "qgnn", "evaluate", *arguments, "--json", "scores.json"]
    with tempfile.TemporaryDirectory() as folder:
        options = {"cwd": folder, "check": True, "stdout": subprocess.DEVNULL}
        _, seconds = timed(lambda: subprocess.run(command, **options))
        (scores,) = json.loads(Path(folder, "scores.json").read_text()).values()
    del scores["seconds"]
    return scores, seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--config", default="digits_qgcn", help="a shipped config's name")
    parser.add_argument("--seeds", type=int, default=40, help="fits in each command")
    parser.add_argument("--jobs", type=int, default=2, help="the number to compare with one")
    parser.add_argument("--repeats", type=int, default=1, help="timings of each command")
    args, flags = parser.parse_known_args()
    command = [args.config, *flags, "--seeds"]
    # The first run on a machine compiles the engines and the imports.
    evaluate([*command, "1"])
    seconds: dict[int, list[float]] = {1: [], args.jobs: []}
    expected = None
    for jobs in args.repeats * list(seconds):
        scores, time = evaluate([*command, str(args.seeds), "--jobs", str(jobs)])
        seconds[jobs].append(time)
        if scores != (expected := expected or scores):
            sys.exit(f"The scores with {jobs} job(s) differ from those of the first command.")
    medians = {jobs: statistics.median(times) for jobs, times in seconds.items()}
    table(
        f"qgnn evaluate {args.config} --seeds {args.seeds}",
        ("jobs", "seconds", "times as fast as one job"),
        ((jobs, time, medians[1] / time) for jobs, time in medians.items()),
    )


if __name__ == "__main__":
    main()
