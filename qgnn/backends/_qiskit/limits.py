"""Read a device's limits on shots and circuits, which ``BackendV2`` gives no one place to state."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from numbers import Real
from typing import Any

from qiskit.providers import BackendV2

# IBM's name, AQT's and IonQ's.
_MOST_SHOTS = "max_shots", "MAX_SHOTS", "_max_shots"
_MOST_CIRCUITS = "MAX_CIRCUITS", "_max_circuits", "max_experiments", "_max_experiments"
_BRAKET_SHOTS = "_device.properties.service.shotsRange"


@dataclass(frozen=True)
class Limits:
    """The shots of one circuit in one job, and the circuits in one job. None is no limit."""

    least_shots: int = 1
    most_shots: int | None = None
    most_circuits: int | None = None


def limits_of(backend: BackendV2 | None) -> Limits:
    ranges = [each for layer in _layers(backend) for each in _shot_ranges(layer)]
    circuits = [_most_circuits(layer) for layer in _layers(backend)]
    return Limits(
        max((int(least) for least, _ in ranges if _is_count(least)), default=1),
        # IonQ's simulator states one shot, and takes any number.
        min((int(most) for _, most in ranges if _is_count(most) and most > 1), default=None),
        min(filter(None, circuits), default=None),
    )


def stated(backend: BackendV2 | None, name: str) -> Any:
    """Look up a property that ``BackendV2`` lacks, on the backend or in its configuration."""
    return _called(backend, name) or _attribute(_called(backend, "configuration"), name)


def is_aer_or_ibm(backend: BackendV2) -> bool:
    """Whether it is Aer or IBM's, real or fake. Importing either to ask would take seconds."""
    packages = {kind.__module__.partition(".")[0] for kind in type(backend).__mro__}
    return not packages.isdisjoint(("qiskit_aer", "qiskit_ibm_runtime"))


def _layers(backend: Any) -> list[BackendV2]:
    """Return the backend and the one that it wraps, as that of AQT's sampler does."""
    return [
        each for each in (backend, _attribute(backend, "_backend")) if isinstance(each, BackendV2)
    ]


def _shot_ranges(backend: BackendV2) -> Iterator[tuple[Any, Any]]:
    """Yield the least and the most shots from each place where a provider may state them."""
    for name in _MOST_SHOTS:
        yield None, stated(backend, name)
    options = _attribute(backend, "options")
    yield None, _called(options, "max_shots")
    validator = (_attribute(options, "validator") or {}).get("shots")
    for bounds in (validator, _attribute(backend, _BRAKET_SHOTS)):
        if isinstance(bounds, tuple):
            yield bounds
    # Options that are a pydantic model keep their bounds with the field.
    field = (_attribute(type(options), "model_fields") or {}).get("shots")
    for bound in _attribute(field, "metadata") or ():
        yield _attribute(bound, "ge"), _attribute(bound, "le")


def _most_circuits(backend: BackendV2) -> int | None:
    found = [_attribute(backend, "max_circuits")]
    # IBM's configurations still hold a limit that its service has dropped.
    if not is_aer_or_ibm(backend):
        found += [stated(backend, name) for name in _MOST_CIRCUITS]
    return next((int(most) for most in found if _is_count(most)), None)


def _is_count(value: Any) -> bool:
    return isinstance(value, Real) and 1 <= float(value) < float("inf")


def _attribute(holder: Any, path: str) -> Any:
    with suppress(AttributeError, NotImplementedError):
        return reduce(getattr, path.split("."), holder)
    return None


def _called(holder: Any, name: str) -> Any:
    """Return an attribute, or its result if it is a method."""
    found = _attribute(holder, name)
    with suppress(AttributeError, NotImplementedError):
        return found() if callable(found) else found
    return None
