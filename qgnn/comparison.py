"""Find out whether the quantum part of a model helps, as the command ``qgnn compare`` does."""

import json
import os
from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from pydoc import locate
from typing import Any

from qgnn._support.files import PathLike
from qgnn._support.inputs import protecting_inputs
from qgnn._support.warnings import each_once
from qgnn.baselines._applicable import NotApplicableError
from qgnn.cli._comparison.report import Comparison
from qgnn.cli._comparison.rows import Row
from qgnn.cli._comparison.running import Options, comparing
from qgnn.cli._configs import Config, class_path, config_name, read_config
from qgnn.cli._parser.training import USUAL_SEEDS, USUAL_TRIALS
from qgnn.cli._process import command_settings
from qgnn.cli._spending import one_account

__all__ = ["Comparison", "NotApplicableError", "Row", "compare"]


def compare(
    config: PathLike | Mapping[str, Any],
    overrides: Mapping[str, Any] | None = None,
    *,
    name: str | None = None,
    seeds: int = USUAL_SEEDS,
    trials: int = USUAL_TRIALS,
    splits: bool | None = None,
    vary: Sequence[str] = (),
    margin: float | None = None,
    controls: Mapping[str, Callable[[Any, Any], str | None]] | None = None,
    baselines: Sequence[PathLike] | Mapping[str, PathLike | Mapping[str, Any]] = (),
    test_shots: Sequence[int] = (),
    test_noise: Sequence[float | str | Mapping[str, float]] = (),
    jobs: int | None = None,
    cluster: str | None = None,
) -> Comparison:
    """Tune and test a model, its controls and classical baselines alike, and judge the differences.

    If it is interrupted, the same call continues where it stopped.

    Args:
        config: The name of a shipped config, a YAML file, or a dict with the same keys. A class may
            stand for its import path.
        overrides: Values for keys of the config, such as ``{"data.dataset": "edges.csv"}``.
        name: What the report calls the model. The default is the config's name, or for a dict that
            of the network's class.
        seeds: The number of runs. Each has its own seed, and its own split if the data has several.
        trials: How many settings each row tries in each run. The first is its config's.
        splits: Pass False to keep the config's split in every run.
        vary: What to tune in the model and its controls, in place of the usual ranges. Each entry
            is ``"KEY=LOW:HIGH"``, ``"KEY=LOW:HIGH:log"`` or ``"KEY=A,B,C"``.
        margin: The largest difference that is a tie: in percentage points of an accuracy or AUC
            (default 1), or in percent of the model's RMSE or MAE (default 5).
        controls: Further controls by name. Each is a function ``control(model, data)`` that edits
            a new LightningModule and its DataModule, and returns a sentence on what it did.
        baselines: Further configs to run on the model's data, as a list or by name.
        test_shots: Also test the trained model with each of these numbers of shots.
        test_noise: Also test it with each of these: a depolarising rate, rates by name as
            ``qgnn.sim.Noise`` takes them, or the name of a device.
        jobs: The number of local processes. By default the fits run in this one.
        cluster: The address of a Dask scheduler, whose workers then run the fits.
    """
    flags = [f"--{key}={_as_flag(value)}" for key, value in (overrides or {}).items()]
    if not isinstance(baselines, Mapping):
        baselines = {config_name(os.fspath(each)): each for each in _listed(baselines)}
    for label, control in (controls or {}).items():
        if not callable(control):
            raise TypeError(f"The control {label} is {control!r}. Pass a function (model, data).")
    with protecting_inputs(), command_settings(torch_was_imported=True), each_once():
        options = Options(
            name or _name_of(config),
            _config(config),
            flags,
            seeds,
            trials,
            splits,
            _listed(vary),
            margin,
            controls or {},
            [(label, _config(each)) for label, each in baselines.items()],
            _listed(test_shots),
            [_noise(each) for each in _listed(test_noise)],
            jobs if jobs is not None or cluster else 1,
            cluster,
        )
        command = Namespace(command="compare", config=options.config, overrides=flags)
        with one_account(command), comparing(options) as comparison:
            return comparison


def _listed(values: Any) -> list[Any]:
    is_one = isinstance(values, str | int | float | Mapping | os.PathLike)
    return [values] if is_one else list(values)


def _noise(given: Any) -> dict[str, float] | str:
    if isinstance(given, Mapping):
        return dict(given)
    return given if isinstance(given, str) else {"depolarizing": float(given)}


def _config(given: PathLike | Mapping[str, Any]) -> Config:
    if isinstance(given, Mapping):
        return _plain(dict(given))
    if not isinstance(given, str | os.PathLike):
        raise TypeError(
            f"A {type(given).__name__} is no config. Each run builds its own model, so name a "
            'config and your class, as in compare("custom_qgcn", {"model.network": Network}).'
        )
    return read_config(os.fspath(given))


def _name_of(config: PathLike | Mapping[str, Any]) -> str:
    if isinstance(config, str | os.PathLike):
        return config_name(os.fspath(config))
    paths = (class_path([_config(config)], (), key) for key in ("model.network", "model"))
    return next(filter(None, paths), "model").rpartition(".")[2]


def _as_flag(value: Any) -> str:
    plain = _plain(value)
    return plain if isinstance(plain, str) else json.dumps(plain)


def _plain(values: Any) -> Any:
    return json.loads(json.dumps(values, default=_as_written))


def _as_written(value: Any) -> Any:
    """Return what a config file would have in place of a path, an array, a class or a function."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    path = f"{getattr(value, '__module__', '')}.{getattr(value, '__qualname__', '')}"
    if locate(path) is not value:
        raise TypeError(
            f"A config cannot hold this {type(value).__name__}, since each run builds its own "
            "model and data. Give a class that is defined at the top of a script or module, and "
            "its arguments. For data in memory, give a subclass of a DataModule as the key data."
        )
    return path
