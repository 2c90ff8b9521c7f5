"""The settings that a search varies, and the ranges that it draws them from."""

import json
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution

from qgnn.cli._configs import Config, value_in

Space = dict[str, BaseDistribution]

# A rate is searched within a factor of three of the config's, and over these usual values.
_USUAL_LR, _USUAL_ANGLE_LR = (0.003, 0.03), (0.01, 0.1)
_DROPOUT_STEP, _MOST_DROPOUT = 0.3, 0.8


def default_space(settings: Config, trains_angles: bool) -> Space:
    """Return ranges around a config's own values, so that each model gets ones that suit it.

    A penalty or a rate that the config leaves at zero is part of its design, and stays zero.
    """
    space: Space = {}
    if lr := _positive(settings, "model.lr"):
        space["model.lr"] = _around(lr, 3, _USUAL_LR)
    for key, factor in (("model.weight_decay", 10), ("model.consistency", 3)):
        if weight := _positive(settings, key):
            space[key] = _around(weight, factor)
    for key in ("model.network.dropout", "model.network.input_dropout"):
        if isinstance(rate := value_in(settings, key), float):
            high = max(rate, min(rate + _DROPOUT_STEP, _MOST_DROPOUT))
            space[key] = FloatDistribution(rounded(max(rate - _DROPOUT_STEP, 0)), rounded(high))
    follows_lr = settings["model"].get("init_args", {}).get("angle_lr", 0) is None
    angle_lr = lr if follows_lr else _positive(settings, "model.angle_lr")
    if trains_angles and angle_lr:
        space["model.angle_lr"] = _around(angle_lr, 3, _USUAL_ANGLE_LR)
    return space


def _positive(settings: Config, key: str) -> float | None:
    value = value_in(settings, key)
    return value if isinstance(value, float) and value > 0 else None


def _around(value: float, factor: float, usual: Sequence[float] = ()) -> FloatDistribution:
    ends = value / factor, value * factor, *usual
    return FloatDistribution(rounded(min(ends)), rounded(max(ends)), log=True)


def given_space(texts: Sequence[str]) -> Space:
    return dict(map(_parsed, texts))


def _parsed(text: str) -> tuple[str, BaseDistribution]:
    key, _, values = text.partition("=")
    if "." not in key:
        raise ValueError(f"--vary names {key}. Give the config's whole key, such as model.{key}.")
    try:
        if ranged := re.fullmatch(r"([^:,]+):([^:,]+)(:log)?", values):
            return key, FloatDistribution(float(ranged[1]), float(ranged[2]), log=bool(ranged[3]))
        if "," in values:
            return key, CategoricalDistribution([_value(choice) for choice in values.split(",")])
    except ValueError:
        pass
    raise ValueError(
        f"--vary is {text!r}. Write KEY=LOW:HIGH, KEY=LOW:HIGH:log or KEY=A,B,C. LOW must be below "
        "HIGH, and for log above 0."
    )


def _value(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        return text


def value_at(values: Any, fraction: float) -> Any:
    """Return the value that lies this ``fraction`` of the way through a range."""
    if isinstance(values, CategoricalDistribution):
        return values.choices[int(fraction * len(values.choices))]
    if values.log:
        return rounded(values.low * math.pow(values.high / values.low, fraction))
    return rounded(values.low + fraction * (values.high - values.low))


def range_text(values: Any) -> str:
    """Return a range as ``--vary`` takes it."""
    if isinstance(values, CategoricalDistribution):
        return ",".join(map(str, values.choices))
    return f"{values.low:g}:{values.high:g}" + (":log" if values.log else "")


def as_flags(values: Mapping[str, Any]) -> list[str]:
    return [
        f"--{key}={value if isinstance(value, str) else json.dumps(rounded(value))}"
        for key, value in values.items()
    ]


def rounded(value: Any) -> Any:
    return float(f"{value:.3g}") if isinstance(value, float) else value
