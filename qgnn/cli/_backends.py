"""Build the backend that flags or a config name, and say how results were computed."""

import inspect
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pydoc import ErrorDuringImport, locate
from typing import Any

import torch

from qgnn._support.attached import other_devices, warn_of_other_devices
from qgnn._support.checks import check_choice, check_count
from qgnn._support.messages import Message, join
from qgnn._support.warnings import warn
from qgnn.backends import Backend, Provider, ProviderBackend, QiskitBackend, Simulator, Usage
from qgnn.backends._holders import holders, joint_summaries
from qgnn.backends._qiskit.noisy_aer import noisy_aer
from qgnn.cli._advice import with_flags
from qgnn.cli._configs import given_value
from qgnn.cli._parser import given_options
from qgnn.cli._parser.flags import BACKEND_FLAGS, DIFF_METHODS
from qgnn.cli._spending import enrol
from qgnn.sim._description.noise import IDEAL, noise_from

CLASSICALLY = "Computed classically."
BUDGETS = "budget", "budget_seconds"
_DEVICE_OPTIONS = [key for key in BACKEND_FLAGS if key not in ("shots", "noise")]
ENGINES = {
    "simulator": "fused",
    "fused": "fused",
    "torchquantum": "torchquantum",
    "belief-propagation": "belief-propagation",
}
_NO_DIFF_METHOD = Message(
    "`diff_method` has no effect, since no module of the model has that setting. If yours calls "
    "its backend itself, set self.diff_method in its constructor, and pass that on in each call."
)


@dataclass
class BackendChoice:
    """The backend that runs the circuits. If nothing is set, each module keeps the one it has.

    Args:
        name: simulator, torchquantum, belief-propagation, aer, a fake device such as fake_torino,
            an IBM device, or the import path of your own class, such as mine.MyBackend.
        shots: The shots of each circuit. By default a simulator is exact, and a device takes 1024.
        noise: Error rates by name, as qgnn.sim.Noise takes them, or a device such as fake_torino.
        mitigate_readout: Calibrate a Qiskit device's readout errors, and correct for them.
        budget: The most shots that may be used on a device.
        per_node: Apply each convolution's adjacency classically, and run one circuit per node.
        zne: Extrapolate a Qiskit device's results to zero noise.
        budget_seconds: The most device time that may be used on a device.
        twirling: Switch on Pauli twirling of the gates, on an IBM device.
        dynamical_decoupling: The pulse sequence for an IBM device's idle qubits: XX, XpXm or XY4.
        batch: Send independent jobs to an IBM device as one batch.
        diff_method: How every quantum layer gets its gradients, such as spsa.
        init_args: The arguments of your own class's constructor.
    """

    name: str | None = None
    shots: int | None = None
    noise: dict[str, float] | str | None = None
    mitigate_readout: bool = False
    budget: int | None = None
    per_node: bool = False
    zne: bool = False
    budget_seconds: float | None = None
    twirling: bool = False
    dynamical_decoupling: str | None = None
    batch: bool = False
    diff_method: str | None = None
    init_args: dict[str, Any] | None = None

    def build(self, seed: int | None, flags: Sequence[str] | None = None) -> Backend | None:
        """Return the chosen backend, or None if no setting asks for one.

        If the settings come from a config, ``flags`` are the command's overrides of it.
        """
        if self.name == "":
            raise ValueError("The backend's name is empty. Name one, as in --backend simulator.")
        if self.shots is not None:
            check_count("shots", self.shots)
        name, noise = self.name or "simulator", noise_from(self.noise or None)
        options = given_options(self, _DEVICE_OPTIONS)
        custom = _built_from(name, self.init_args or {}) if "." in name else None
        if self.init_args and custom is None:
            raise ValueError(
                "A backend's init_args are for a class of your own. Name one, as in --backend "
                "mine.MyBackend, or leave them out."
            )
        if refused := [key for key, value in options.items() if not takes(name, key, value)]:
            given = " and ".join(_as_written(key, flags) for key in refused)
            kind = "device" if set(refused) <= set(BUDGETS) else "Qiskit device"
            raise ValueError(
                f"Only a {kind} takes {given}, and {name} is not one. Leave that out, or name a "
                f"{kind} such as aer."
            )
        if name in ENGINES:
            wanted = self.name or self.shots or noise
            return Simulator(ENGINES[name], self.shots, noise or None, seed) if wanted else None
        if noise and isinstance(self.noise, str):
            raise ValueError(
                f"Only the simulator takes a device's name as {_as_written('noise', flags)}. Leave "
                f"that out, and name {self.noise} as the backend."
            )
        if noise and not takes(name, "noise", noise):
            raise ValueError(
                f"Only the simulator and aer take {_as_written('noise', flags)}, and {name} does "
                "not. Leave that out, or name aer."
            )
        if custom is not None:
            options |= {"shots": self.shots or custom.shots, "seed": seed}
            for key, value in options.items():
                setattr(custom, key, value)
            return custom
        _announce_jobs()
        return QiskitBackend(
            noisy_aer(noise) if noise else name, self.shots or 1024, seed, **options
        )

    def assign(
        self, model: torch.nn.Module, seed: int | None, flags: Sequence[str] | None = None
    ) -> None:
        backend, parts = self.build(seed, flags), holders(model)
        custom = {part: part.backend for part in parts if _is_custom(part.backend)}
        if isinstance(backend, Simulator) and not (self.name or self.noise):
            for noise in {part.backend.capabilities.noise for part in parts} - {None, IDEAL}:
                warn(Message("Noiseless shots replace the model's {}. Pass `noise` too.", noise))
        if backend is not None:
            warn_of_other_devices(model)
            for part in parts:
                part.backend = backend
        if backend is not None and custom and not self.name:
            self._keep_custom(custom)
        if self.diff_method:
            check_choice("backend.diff_method", self.diff_method, DIFF_METHODS)
            for part in (layers := [part for part in parts if hasattr(part, "diff_method")]):
                part.diff_method = self.diff_method
            if parts and not layers:
                warn(_NO_DIFF_METHOD)
        if self.per_node:
            for part in (convolutions := [part for part in parts if hasattr(part, "per_node")]):
                part.per_node = True
            if parts and not convolutions:
                warn(
                    Message("`per_node` has no effect, since the model has no quantum convolution.")
                )

    def _keep_custom(self, custom: dict[Any, Backend]) -> None:
        """Unless a backend is named, a model keeps its custom backends, and they get the shots."""
        for part, backend in custom.items():
            if self.noise:
                raise ValueError(
                    f"The model runs on {type(backend).__name__}, which takes no --noise. Add "
                    "--backend simulator to replace it."
                )
            part.backend, backend.shots = backend, self.shots


def takes(name: str, key: str, value: Any) -> bool:
    """Return whether the backend of this name takes that setting of ``BackendChoice``."""
    name = name or "simulator"
    is_custom = "." in name
    if key == "noise":
        return name in ENGINES or (name == "aer" and not isinstance(value, str))
    if key == "init_args":
        return is_custom and _has_arguments(_class_at(name), value)
    if key in _DEVICE_OPTIONS:
        kind = ProviderBackend if key in BUDGETS else QiskitBackend
        return issubclass(_class_at(name), kind) if is_custom else name not in ENGINES
    return True


def _as_written(key: str, flags: Sequence[str] | None) -> str:
    is_flag = flags is None or given_value((), flags, f"backend.{key}") is not None
    return BACKEND_FLAGS[key] if is_flag else f"the config's backend.{key}"


def _has_arguments(kind: type, arguments: dict[str, Any] | None) -> bool:
    try:
        inspect.signature(kind).bind_partial(**arguments or {})
    except TypeError:
        return False
    return True


def _is_custom(backend: Backend) -> bool:
    return not isinstance(backend, Simulator | QiskitBackend)


def _class_at(path: str) -> type[Backend]:
    try:
        kind = locate(path)
    except ErrorDuringImport as error:
        raise ValueError(f"{path} cannot be imported: {error}") from error
    if isinstance(kind, type) and issubclass(kind, Provider):
        raise ValueError(
            f"{path} is a Provider, and not a backend. Wrap it in a subclass of ProviderBackend "
            f"whose constructor calls super().__init__({kind.__name__}()), and name that class."
        )
    if not (isinstance(kind, type) and issubclass(kind, Backend)):
        raise ValueError(
            f"{path} cannot be imported, or is not a subclass of qgnn.backends.Backend. Check the "
            "name, and put its folder on PYTHONPATH."
        )
    return kind


def _built_from(path: str, arguments: dict[str, Any]) -> Backend:
    try:
        return _class_at(path)(**arguments)
    except TypeError as error:
        raise TypeError(
            Message("{} cannot be built: {}. ", path, error)
            + "In a command that takes a config, give each argument of its constructor as "
            "--backend.init_args.NAME, or under init_args in the config's backend. Other commands "
            "need a default for each."
        ) from error


def given_backend(args: Any) -> Backend | None:
    choice = BackendChoice(args.backend, **{key: getattr(args, key) for key in BACKEND_FLAGS})
    enrol([backend := choice.build(args.seed)])
    return backend


def how_computed(model: torch.nn.Module, since: Usage | None = None) -> str:
    """Summarise the model's backends, adding up the usage of those with equal settings."""
    others = [
        f"Computed on PennyLane's {name}, as its QNodes set it." for name in other_devices(model)
    ]
    summary = join(" ", joint_summaries(model, since) + others)
    return with_flags(summary, BACKEND_FLAGS) or CLASSICALLY


class _FirstOfEachKind(logging.Handler):
    """Prints only the first message of each kind, since a solver sends thousands of like jobs."""

    def __init__(self) -> None:
        super().__init__()
        self._seen: set[Any] = set()

    def emit(self, record: logging.LogRecord) -> None:
        kind = record.msg, record.args[:1] if isinstance(record.args, tuple) else ()
        if kind not in self._seen:
            self._seen.add(kind)
            print(record.getMessage(), flush=True)


def _announce_jobs() -> None:
    logger = logging.getLogger("qgnn.backends")
    logger.setLevel(logging.INFO)
    logger.handlers, logger.propagate = [_FirstOfEachKind()], False
