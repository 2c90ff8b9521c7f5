"""What has changed in a command's config files since the run that they name was trained.

A run's stored config includes its flags, so comparing a file with that could not tell an edit from
a flag. A checkpoint therefore also keeps each file as it was.
"""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from qgnn._support.warnings import warn
from qgnn.cli._configs import backend_settings, config_name, read_config

Config = dict[str, Any]
FILES_KEY = "config_files"
_OF_THE_MODEL = "per_node", "diff_method"


def files_among(given: Sequence[str]) -> dict[str, Config]:
    """Return the user's config files by name. Shipped configs change only with a release."""
    files = {config_name(each): each for each in given if Path(each).expanduser().is_file()}
    # YAML may hold dates, with which a checkpoint could not be loaded safely.
    configs = {name: read_config(path) for name, path in files.items()}
    return json.loads(json.dumps(configs, default=str))


def with_edits(stored: Config, then: dict[str, Config], now: dict[str, Config]) -> Config:
    """Return the stored config with the files' new backend settings, and warn of other edits."""
    for name, config in now.items():
        before = then.get(name, {})
        backends = map(backend_settings, (stored, before, config))
        stored = stored | {"backend": _edited_backend(*backends)}
        old, used = _flattened(before), _flattened(stored)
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
    return stored


def _edited_backend(used: Config, before: Config, now: Config) -> Config:
    if now.get("name") != before.get("name"):
        # As with --backend, another backend does not inherit shots, noise or a budget.
        return {key: used[key] for key in _OF_THE_MODEL if key in used} | now
    kept = {key: value for key, value in used.items() if key in now or key not in before}
    return kept | {key: value for key, value in now.items() if value != before.get(key)}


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
    return value == other or (is_text and str(Path(value).expanduser().resolve()) == other)
