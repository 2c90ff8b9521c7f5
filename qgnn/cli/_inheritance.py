"""Which settings a backend inherits when an edit, a later config or a key's flag renames it.

It keeps every setting that it takes, and so no budget is lost. It drops the others, unless they
are given with its name or after it.
"""

from collections.abc import Iterable, Sequence

from qgnn.cli._backends import BackendChoice, takes
from qgnn.cli._configs import Config, backend_settings, given_value
from qgnn.cli._parser import without_unset


def without_stale_settings(configs: Sequence[Config], flags: Sequence[str]) -> list[Config]:
    """Add a config that unsets the inherited settings which the last backend does not take."""
    layers = list(map(backend_settings, configs))
    if flagged := given_value((), flags, "backend.name"):
        layers.append({"name": flagged})
    name = None
    inherited: Config = {}
    stated: Config = {}
    for layer in layers:
        if layer.get("name", name) != name:
            name, inherited, stated = layer["name"], inherited | stated, {}
        stated |= layer
    stale = [
        key
        for key, value in without_unset(inherited).items()
        if key not in stated and not takes(str(name or ""), key, value)
    ]
    return [*configs, {"backend": unset(stale)}] if stale else list(configs)


def unset(keys: Iterable[str]) -> Config:
    return {key: getattr(BackendChoice, key, None) for key in keys}
