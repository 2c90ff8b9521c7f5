"""Find and read configs, and look up what they say before they are parsed."""

from argparse import ArgumentParser
from collections.abc import Sequence
from contextlib import suppress
from importlib.resources import files
from pathlib import Path
from typing import Any

import yaml

Config = dict[str, Any]
VERSION_KEY = "format_version"
VERSION = 1


def shipped_configs() -> dict[str, Path]:
    paths = (Path(str(entry)) for entry in files("qgnn.configs").iterdir())
    return {path.stem: path for path in sorted(paths) if path.suffix == ".yaml"}


def config_name(name_or_file: str) -> str:
    path = Path(name_or_file)
    return path.stem if path.suffix in (".yaml", ".yml") else path.name


def read_config(name_or_file: str) -> Config:
    """Read the config file at this path, or else the shipped config of this name."""
    path, shipped = Path(name_or_file).expanduser(), shipped_configs()
    if not path.is_file():
        if path.name != name_or_file or config_name(name_or_file) not in shipped:
            raise FileNotFoundError(
                f"There is no config {name_or_file!r}. Pass a YAML file, or one of "
                f"{', '.join(shipped)}."
            )
        path = shipped[config_name(name_or_file)]
    try:
        # Given bytes, the parser finds a byte-order mark and UTF-16 by itself.
        config = yaml.safe_load(path.read_bytes())
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not valid YAML in UTF-8 or UTF-16: {error}") from error
    if not isinstance(config, dict):
        raise ValueError(
            f"{path} holds no settings. Pass a YAML file with the keys model, data and trainer."
        )
    if str(config.get(VERSION_KEY, VERSION)) != str(VERSION):
        raise ValueError(
            f"{path} has {VERSION_KEY} {config[VERSION_KEY]!r}, and this qgnn reads version "
            f"{VERSION}. Upgrade qgnn."
        )
    _normalize_backend(config, path)
    return config


def _normalize_backend(config: Config, path: Path) -> None:
    """Respell a file's backend as ``BackendChoice`` takes it."""
    # The parser would read a text as the name of another config file.
    if isinstance(text := config.get("backend"), str) and not Path(text).is_file():
        raise ValueError(f"{path} has backend: {text}. Write backend: {{name: {text}}}.")
    backend = backend_settings(config)
    # This is how a config names its other classes.
    if kind := backend.pop("class_path", None):
        if backend.get("name") not in (None, kind):
            raise ValueError(
                f"{path} names two backends: name is {backend['name']}, and class_path is {kind}. "
                "Remove one of the two keys."
            )
        backend["name"] = kind
    for key in ("shots", "budget"):
        # YAML reads 1e3 as a text, and 1.0e+3 as a float.
        if isinstance(value := backend.get(key), str | float):
            backend[key] = _whole_number(value, f"backend.{key} in {path}")


def _whole_number(value: str | float, where: str) -> int:
    with suppress(ValueError):
        if (number := float(value)).is_integer():
            return int(number)
    raise ValueError(f"{where} is {value!r}. Write a whole number, such as 1000 or 1e3.")


def backend_settings(config: Config) -> Config:
    return settings if isinstance(settings := config.get("backend"), dict) else {}


def class_path(configs: Sequence[Config], flags: Sequence[str], key: str) -> str:
    return str(given_value(configs, flags, key) or "")


def given_value(configs: Sequence[Config], flags: Sequence[str], key: str) -> Any:
    """Return the last value that is given for ``key``, or None. A class is given by its path."""
    peek = ArgumentParser(add_help=False, allow_abbrev=False)
    spellings = dict.fromkeys([key, key.replace(".", ".init_args.")])
    peek.add_argument(*(f"--{s}{end}" for s in spellings for end in ("", ".class_path")), dest="it")
    values = [*(value_in(config, key) for config in configs), peek.parse_known_args(flags)[0].it]
    values = [value.get("class_path") if isinstance(value, dict) else value for value in values]
    return next((value for value in reversed(values) if value is not None), None)


def value_in(config: Config, key: str) -> Any:
    """Return the value of a key such as ``model.network.dropout``, or None."""
    value: Any = config
    for part in key.split("."):
        value = (value.get("init_args") or value).get(part) if isinstance(value, dict) else None
    return value
