"""The command ``qgnn compare``."""

from argparse import Namespace
from itertools import count
from pathlib import Path
from pydoc import ErrorDuringImport, locate

from qgnn.cli._comparison.running import Options, comparing
from qgnn.cli._configs import config_name, given_value, read_config
from qgnn.cli._destinations import check_destination
from qgnn.cli._output import write_json
from qgnn.cli._runner.runner import default_jobs
from qgnn.cli._series import Control
from qgnn.plots import _save


def compare(args: Namespace) -> None:
    (given,) = args.configs
    name, config = config_name(given), read_config(given)
    root = given_value([config], args.overrides, "trainer.default_root_dir") or "runs"
    parent = Path(root, "compare", name)
    check_destination(Path(args.out or parent, "comparison.json"))
    options = Options(
        name,
        config,
        args.overrides,
        args.seeds,
        args.trials,
        args.splits,
        args.vary,
        args.margin,
        _controls(args.control),
        [(config_name(each), read_config(each)) for each in args.baseline],
        args.test_shots,
        args.test_noise,
        args.jobs or (None if args.cluster else default_jobs()),
        args.cluster,
    )
    with comparing(options) as comparison:
        print(comparison, flush=True)
        comparison.save(folder := args.out or _new_version(parent))
        if args.json:
            write_json(args.json, comparison.to_dict())
        if args.plot:
            _save(comparison.plot(), args.plot)
        print(f"\nThe tables, the plot, the method and the JSON are in {folder}.")


def _controls(texts: list[str]) -> dict[str, Control]:
    controls: dict[str, Control] = {}
    for text in texts:
        name, _, path = text.rpartition("=")
        try:
            function = locate(path)
        except ErrorDuringImport as error:
            raise ValueError(f"{path} cannot be imported: {error}") from error
        if not callable(function):
            raise ValueError(
                f"--control names {path}, which is no function that can be imported. Write "
                "NAME=module.function, and put the module's folder on PYTHONPATH."
            )
        if (name := name or path.rpartition(".")[2]) in controls:
            raise ValueError(f"Two controls are named {name}. Write NAME=module.function for each.")
        controls[name] = function
    return controls


def _new_version(parent: Path) -> Path:
    """An earlier report is never replaced, also not by a command that ends at the same time."""
    for folder in (parent.expanduser() / f"version_{number}" for number in count()):
        try:
            folder.mkdir(parents=True)
        except FileExistsError:
            continue
        break
    return folder
