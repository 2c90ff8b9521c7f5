"""What has changed in a command's config files since the run that they name was trained.

A run's stored config includes its flags, so comparing a file with that could not tell an edit from
a flag. A checkpoint therefore also keeps each file as it was.
"""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from qgnn._support.files import absolute
from qgnn._support.warnings import warn
from qgnn.cli._configs import Config, backend_settings, config_name
from qgnn.cli._inheritance import unset
from qgnn.cli._parser import without_unset

FILES_KEY = "config_files"


def files_among(given: Sequence[str], configs: Sequence[Config]) -> dict[str, Config]:
    """Return the user's config files by name. Shipped configs change only with a release."""
    files = {
        config_name(name_or_file): config
        for name_or_file, config in zip(given, configs, strict=True)
        if Path(name_or_file).expanduser().is_file()
    }
    # YAML may hold dates, with which a checkpoint could not be loaded safely.
    return json.loads(json.dumps(files, default=str))


def backend_edits(stored: Config, then: dict[str, Config], now: dict[str, Config]) -> list[Config]:
    """Return the edits to the files' backends, as configs to follow ``stored``. Warn of others."""
    edits = []
    for name, config in now.items():
        before = then.get(name, {})
        layers = _backend_layers(*map(backend_settings, (stored, before, config)))
        edits += [{"backend": layer} for layer in layers]
        old, used = _flattened(before), _flattened(stored | {"backend": backend_settings(config)})
        if ignored := [
            key
            for key, value in _flattened(config).items()
            if key.startswith(("model", "data", "backend"))
            and not any(_is_same(value, each.get(key)) for each in (old, used))
        ]:
            warn(
                f"The config {name} has changed since its latest run, in {', '.join(ignored)}. "
                "This command uses the run's own model and data. Train again, or pass other data "
                "by a flag such as --data.dataset."
            )
    return edits


def _backend_layers(used: Config, before: Config, now: Config) -> list[Config]:
    removed = unset(key for key in before if key not in now)
    changed = {key: value for key, value in now.items() if value != before.get(key)}
    if now.get("name") == before.get("name"):
        return [removed | changed]
    # A run with --backend has discarded the file's settings, which the new name calls for again.
    # They come under the old name, so that the new backend inherits only those that it takes.
    given = without_unset(used)
    inherited = {key: given.get(key, value) for key, value in now.items()}
    return [inherited | {"name": before.get("name")}, removed | changed]


def _flattened(config: Config, prefix: str = "") -> Config:
    """Return the values under the keys that flags have, such as ``model.network.blocks``."""
    found: Config = {}
    for key, value in config.items():
        if isinstance(value, dict):
            found |= _flattened(value, prefix if key == "init_args" else f"{prefix}{key}.")
        else:
            found[f"{prefix}{key}"] = value
    return found


def _is_same(value: Any, other: Any) -> bool:
    """A checkpoint stores paths in full."""
    is_text = isinstance(value, str) and isinstance(other, str)
    return value == other or (is_text and absolute(value) == other)
