"""The classical models that a comparison adds for each task, on the data of the user's model."""

import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from optuna.distributions import CategoricalDistribution, FloatDistribution

from qgnn.baselines._applicable import NotApplicableError
from qgnn.baselines._shallow import SHALLOW, Shallow
from qgnn.cli._configs import Config, read_config, shipped_configs
from qgnn.cli._experiment import Experiment
from qgnn.cli._ranges import Space
from qgnn.cli._series import ERRORS, Result, Series
from qgnn.data._labelled_module import LabelledDataModule
from qgnn.data._targets import EDGE, VALUES

_GCN = "A graph convolutional network of two layers, after Kipf and Welling."
_FILTER_GCN = (
    "A linear layer and then a graph convolution with trained polynomial filters of degree three, "
    "which keep a node's own features apart from its neighbours'."
)
_DEEP_GCN = (
    "A graph convolutional network of twenty layers with residual connections and batch "
    "normalisation."
)
_GINE = "A graph isomorphism network with edge features (GINE), of three layers of width 64."
# For each kind of labelled thing, the networks' names, shipped configs and descriptions.
_NETWORKS = {
    "Node": {
        "gcn": ("custom_gcn", _GCN),
        "filter-gcn": ("adaptive_gcn", _FILTER_GCN),
        "deep-gcn": ("deep_gcn", _DEEP_GCN),
    },
    EDGE: {"gcn": ("links_gcn", _GCN)},
    "Graph": {"gine": ("molecules_gine", _GINE)},
}
# The deep network needs its 800 epochs only on some graphs.
_PATIENCE = 150
# These say where and how precisely a model runs, and not how it is trained.
_SETTINGS_OF_THE_MACHINE = "accelerator", "devices", "precision", "default_root_dir"


class ShallowSeries(Series):
    """The runs of a baseline that is no network. The config supplies only its data."""

    def __init__(self, kind: type[Shallow], name: str, config: Config, **options: Any) -> None:
        super().__init__(name, config, description=kind.description, **options)
        self._kind = kind
        self.space: Space = {
            key: CategoricalDistribution(values)
            if isinstance(values, list)
            else FloatDistribution(*values, log=True)
            for key, values in kind.ranges.items()
        }
        assert self.sample is not None
        kind(self.sample.datamodule, self.first_seed)

    def _fit(self, seed: int, split: int, values: Mapping[str, Any], keep: bool) -> Result:
        run, start = self.experiment(seed, split, {}), time.perf_counter()
        model = self._fitted(run, values)
        scores = model.scores("val") | {"parameters": None, "seconds": time.perf_counter() - start}
        return {"scores": scores, "weights": b""}

    def test(
        self, seed: int, split: int, values: Mapping[str, Any], *args: Any, **kwargs: Any
    ) -> Result:
        """A fit is deterministic, and quicker to repeat than a forest is to store."""
        run = self.experiment(seed, split, {})
        return {"scores": self._fitted(run, values).scores("test"), **self.facts(run)}

    def _fitted(self, run: Experiment, values: Mapping[str, Any]) -> Shallow:
        run.datamodule._follow(run.model._task, {})
        model = self._kind(run.datamodule, int(run.config.seed_everything), **values)
        model.fit()
        return model


def usual_baselines(model: Series) -> dict[str, Callable[..., Series]]:
    """Return what builds each baseline's series, from its name and the options of a series."""
    data = model.sample and model.sample.datamodule
    if not isinstance(data, LabelledDataModule):
        raise NotApplicableError(
            "They need a NodeDataModule, LinkDataModule or GraphDataModule, or a subclass of one."
        )
    found: dict[str, Callable[..., Series]] = {}
    for name, (shipped, description) in _NETWORKS[data._of].items():
        config = _for_the_task(read_config(str(shipped_configs()[shipped])), data)
        if config["trainer"]["max_epochs"] > 2 * _PATIENCE:
            config["trainer"]["callbacks"] = [_early_stopping(model)]
        config = on_the_data_of(model, config)
        found[name] = partial(Series, config=config, description=description)
    suitable = {name: kind for name, kind in SHALLOW.items() if kind.is_for(data)}
    return found | {n: partial(ShallowSeries, kind, config=config) for n, kind in suitable.items()}


def _for_the_task(config: Config, data: LabelledDataModule) -> Config:
    if data._of != EDGE:
        task = "Regressor" if data._labelled().kind == VALUES else "Classifier"
        config["model"]["class_path"] = f"qgnn.training.{data._of}{task}"
    return config


def _early_stopping(model: Series) -> Config:
    mode = "min" if model.metric in ERRORS else "max"
    arguments = {"monitor": f"val_{model.criterion}", "mode": mode, "patience": _PATIENCE}
    return {"class_path": "lightning.pytorch.callbacks.EarlyStopping", "init_args": arguments}


def on_the_data_of(model: Series, config: Config) -> Config:
    """Return a baseline's config with the model's data. It keeps its own training schedule."""
    trainer = model.settings["trainer"]
    machine = {key: trainer[key] for key in _SETTINGS_OF_THE_MACHINE if key in trainer}
    return config | {"data": model.settings["data"], "trainer": config.get("trainer", {}) | machine}


def trainer_flags(flags: Sequence[str]) -> list[str]:
    """Return the flags of the trainer, with their values. They apply to every row."""
    shared, is_shared = [], False
    for word in flags:
        if word.startswith("--"):
            is_shared = word.startswith("--trainer")
        if is_shared:
            shared.append(word)
    return shared
