"""Who takes part in a comparison: the model, its controls and the baselines."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from qgnn._support.attached import other_devices
from qgnn._support.messages import Message, message_of
from qgnn.baselines._applicable import NotApplicableError
from qgnn.baselines._controls.frozen import frozen
from qgnn.baselines._controls.no_graph import no_graph
from qgnn.baselines._controls.twin import twin
from qgnn.baselines._controls.twins.survey import runs_circuits
from qgnn.baselines._controls.unentangled import no_entanglement
from qgnn.cli._comparison.baselines import (
    ShallowSeries,
    on_the_data_of,
    trainer_flags,
    usual_baselines,
)
from qgnn.cli._configs import Config, backend_settings, given_value
from qgnn.cli._ranges import Space, default_space
from qgnn.cli._series import METRIC_NAMES, WITHOUT_FILES, Control, Series

MODEL, CONTROLS, BASELINES = "model", "controls", "baselines"
_CONTROLS: dict[str, Control] = {
    "frozen": frozen,
    "no-entanglement": no_entanglement,
    "twin": twin,
    "no-graph": no_graph,
}
# What a model that does not suit the data may raise.
_MISFITS = ValueError, TypeError, RuntimeError, LookupError, AttributeError, MemoryError


@dataclass(frozen=True, eq=False)
class Entrant:
    """A row before it has run. ``group`` is one of ``MODEL``, ``CONTROLS`` and ``BASELINES``."""

    name: str
    group: str
    series: Series
    space: Space
    is_quantum: bool


@dataclass
class Field:
    """The entrants of a comparison, the model first, and why any others are left out."""

    entrants: list[Entrant]
    left_out: dict[str, str] = field(default_factory=dict)

    @property
    def model(self) -> Series:
        return self.entrants[0].series

    def add(
        self, name: str, group: str, build: Callable[[], Series], space: Space, is_usual: bool
    ) -> None:
        """Add an entrant. A usual one that cannot run is left out, and a user's is an error."""
        if name in self.left_out or any(each.name == name for each in self.entrants):
            raise ValueError(f"Two rows of the comparison are named {name}. Rename yours.")
        try:
            series = build()
            entrant = _entrant(name, group, series, space)
            self._check_matches(series)
        except NotApplicableError as error:
            self.left_out[name] = message_of(error)
        except _MISFITS as error:
            if not is_usual:
                raise ValueError(Message("{} cannot run: {}", name, error)) from error
            self.left_out[name] = "It cannot run here: " + message_of(error)
        else:
            series.may_fail = is_usual
            self.entrants.append(entrant)
            # Each sample holds a copy of the data, and only a device's quote needs it again.
            series.sample = series.sample if series.uses_device else None

    def _check_matches(self, series: Series) -> None:
        run, model = series.sample, self.model
        assert run is not None and model.sample is not None
        if series.metric != model.metric:
            raise ValueError(
                f"{series.name} is scored by its {METRIC_NAMES[series.metric]}, and {model.name} "
                f"by its {METRIC_NAMES[model.metric]}. Give both the same kind of task."
            )
        check_same_tests(series, [series.facts(run)], [model.facts(model.sample)])


def field_of(
    name: str,
    config: Config,
    flags: Sequence[str],
    splits: bool | None,
    space: Space,
    controls: Mapping[str, Control],
    baselines: Sequence[tuple[str, Config]],
) -> Field:
    """Build every row and run it on one batch, so that a mistake shows before the first fit."""
    if splits is None:
        splits = not str(given_value([config], flags, "data.split")).isdecimal()
    of_model = partial(Series, config=config, folder="compare", flags=[*flags, *WITHOUT_FILES])
    model = of_model(name, splits=splits)
    _check_model(model, space)
    found = Field([_entrant(name, MODEL, model, space)])
    for given in (_CONTROLS, controls):
        for label, control in given.items():
            build = partial(of_model, label, splits=splits, control=control)
            found.add(label, CONTROLS, build, space, is_usual=given is _CONTROLS)
    shared = [*trainer_flags(flags), f"--seed_everything={model.first_seed}", *WITHOUT_FILES]
    common: dict[str, Any] = {"folder": "compare", "flags": shared, "splits": splits}
    for label, baseline in baselines:
        build = partial(Series, label, on_the_data_of(model, baseline), **common)
        found.add(label, BASELINES, build, {}, is_usual=False)
    try:
        usual = usual_baselines(model)
    except NotApplicableError as error:
        found.left_out["the usual baselines"] = message_of(error)
    else:
        for label in (each for each in usual if each not in [name, *dict(baselines)]):
            found.add(label, BASELINES, partial(usual[label], label, **common), {}, is_usual=True)
    if len(found.entrants) == 1:
        reasons = " ".join(f"{label}: {reason}" for label, reason in found.left_out.items())
        raise ValueError(f"There is nothing to compare {name} with. {reasons}")
    return found


def _check_model(model: Series, space: Space) -> None:
    if model.metric not in METRIC_NAMES:
        known = ", ".join(METRIC_NAMES)
        raise ValueError(f"The data's metric is {model.metric!r}. Use one of {known}.")
    if key := next((key for key in space if key.startswith("data.")), None):
        raise ValueError(Message("`vary` names {}, but all rows must get the same data.", key))
    if space:
        model.check_takes(space)
    assert model.sample is not None
    backend = backend_settings(model.settings)
    is_asked = any(backend.get(key) for key in ("name", "shots", "noise"))
    if is_asked and (others := other_devices(model.sample.model)):
        raise ValueError(
            f"No backend, shots or noise can reach {' and '.join(others)}. Give the QNodes the "
            'device "qgnn.qubit", or set the shots in PennyLane.'
        )


def _entrant(name: str, group: str, series: Series, space: Space) -> Entrant:
    """Run a network on one batch, which shows whether it works and whether it has circuits."""
    if isinstance(series, ShallowSeries):
        return Entrant(name, group, series, series.space, is_quantum=False)
    run = series.sample
    assert run is not None
    task, data = getattr(run.model, "_of", None), getattr(run.datamodule, "_of", None)
    if task and data and task != data:
        raise ValueError(
            f"Its task predicts for each {task.lower()}, and the data for each {data.lower()}. Use "
            "a config for this kind of data."
        )
    # That control's own filter hides its gates from any other.
    is_quantum = runs_circuits(run.model, run.datamodule) or series.control is no_entanglement
    trains_angles = is_quantum and series.has_angle_lr and series.control is not frozen
    space = space or default_space(series.settings, trains_angles)
    space = {key: space[key] for key in space if trains_angles or key != "model.angle_lr"}
    return Entrant(name, group, series, space, is_quantum)


def check_same_tests(series: Series, runs: Sequence[Mapping], of_model: Sequence[Mapping]) -> None:
    """Scores are paired only if each run has the model's seed and the model's test set."""
    for run, models in zip(runs, of_model, strict=True):
        if (run["seed"], run["test_set"]) != (models["seed"], models["test_set"]):
            raise ValueError(
                f"{series.name} is tested on other data than the model, so their scores cannot be "
                "paired. Make the split depend only on the data's arguments, and have no control "
                "change the test set."
            )
