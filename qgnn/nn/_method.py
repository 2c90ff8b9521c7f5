"""What the rest of the library asks of a module that runs circuits."""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch

from qgnn._support.random import DefaultSeed
from qgnn._support.warnings import warn
from qgnn.backends import Backend, Simulator
from qgnn.costs import CostOptions, CostReport
from qgnn.costs._forward import forward_cost
from qgnn.nn import _handover as handover
from qgnn.nn._handover import SETTINGS


def setting(name: str, strict: bool = False) -> Any:
    """Return a property that stands for a setting of the module's own simulator.

    Beside a given backend an assignment warns, or if ``strict`` is refused.
    """

    def change(module: "QuantumMethod", value: Any) -> None:
        handover.stop_sharing(module)
        if (given := module._given_backend) is not None:
            message = f"The module was given a backend. Set {name} there, or backend to None first."
            if not hasattr(given, name):
                message = (
                    f"The module was given a backend, and a {type(given).__name__} has no {name}. "
                    "Set backend to None first."
                )
            if strict:
                raise ValueError(message)
            if value != getattr(given, name, None):
                warn(message)
        before = getattr(module._own_backend, name)
        setattr(module._own_backend, name, value)
        if module._hands_down and (value is not None or before is not None):
            handover.hand_down_setting(module, name, value)

    def read(module: "QuantumMethod") -> Any:
        return getattr(module.backend, name, None)

    return property(read, change, doc=f"The ``{name}`` of the module's own simulator.")


def method_argument(name: str) -> Any:
    """Return a property for a whole number that the method reads itself, not its simulator."""

    def change(module: "QuantumMethod", value: Any) -> None:
        vars(module)[name] = int(value) if isinstance(value, np.integer) else value

    return property(lambda module: vars(module)[name], change, doc=f"The argument ``{name}``.")


class QuantumMethod(torch.nn.Module):
    """The base of every module here, and of yours: it holds a backend and knows its cost.

    ``estimate``, the training tasks and the command line know no module by its class. They ask for
    :attr:`backend`, :meth:`cost` and ``takes_data``, so a module with those needs no base class.
    They also use these four, if a module has them:

    - ``hops``: How many edges away an output looks, which a graph's partitions must cover.
    - ``per_node``: ``--per-node`` sets it to True.
    - ``measure_again()``: Repeats whatever construction measured, once a command has assigned
      its backend.
    - ``circuit_figures(args, kwargs, final)``: Numbers by name for TensorBoard, given the arguments
      of a call. ``final`` says that training has ended, so that costly ones are worth it.

    The quantum modules within yours run on its backend, and follow the settings that you assign.

    Attributes:
        takes_data: Whether the module is called with data, or holds its own.

    >>> from qgnn.circuits import RingAnsatz
    >>> from qgnn.costs import estimate
    >>> class Measure(QuantumMethod):
    ...     def __init__(self):
    ...         super().__init__()
    ...         self.ansatz = RingAnsatz(2)
    ...     def forward(self, x):
    ...         return self.backend.probabilities(self.ansatz, x)
    >>> estimate(Measure(), torch.rand(3, 4), precision=0.05).runs
    300
    """

    takes_data: ClassVar[bool] = True
    engine, shots, noise, seed = map(setting, SETTINGS)
    # Arguments that only construction reads. It stores them with _fix, if at all.
    _fixed: ClassVar[tuple[str, ...]] = ()
    _given_backend: Backend | None = None
    _hands_down: ClassVar[bool] = True

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self._hands_down:
            self.register_forward_pre_hook(handover.reach_new_layers)

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        # A built-in method deals with its parts itself: the classifier's are in its own circuit.
        if cls.__module__.startswith("qgnn.nn._") and "_hands_down" not in vars(cls):
            cls._hands_down = False
        for name in (*SETTINGS, "backend"):
            if name in vars(cls) and not isinstance(vars(cls)[name], property):
                warn(
                    f"{cls.__name__}.{name} is a class attribute, which hides the setting of "
                    f"that name. Assign self.{name} in __init__ instead."
                )

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._fixed and value is not vars(self).get(name, NotImplemented):
            kind = type(self).__name__
            warn(f"Assigning {name} does not rebuild a {kind}. Pass it to a new one.")
        super().__setattr__(name, value)

    @property
    def backend(self) -> Backend:
        """What runs the circuits. Assign another at any time, or None for the module's own."""
        if self._hands_down:
            handover.reach_new_layers(self)
        return self._own_backend if self._given_backend is None else self._given_backend

    @backend.setter
    def backend(self, backend: Backend | None) -> None:
        if isinstance(backend, type):
            raise TypeError(f"backend is a class; pass an instance, as in {backend.__name__}().")
        if not isinstance(backend, Backend | None):
            raise TypeError(
                f"backend is a {type(backend).__name__}; pass qgnn.backends.Simulator(), or wrap a "
                "Qiskit device or sampler in qgnn.backends.QiskitBackend."
            )
        before = self._given_backend
        is_own = self._hands_down and backend is self._own_backend
        self._given_backend = None if is_own else backend
        # A constructor's None leaves the inner modules with the backends that they were given.
        if self._hands_down and (backend is not None or before is not None):
            handover.hand_down_backend(self)

    def cost(self, data: Any, options: CostOptions) -> CostReport:
        """Return what ``qgnn.costs.estimate`` reports; by default the circuits of one call.

        That call is ``module(data.x, data.edge_index)`` for a PyG ``Data``, ``module(*data)`` for a
        tuple, and else ``module(data)``. It is simulated, and spends nothing of the backend.
        """
        return forward_cost(self, data, options)

    @cached_property
    def _own_backend(self) -> Simulator:
        return Simulator()

    @property
    def _own_generator(self) -> torch.Generator | None:
        """For a method's own draws, such as its starts. They are the same in every process."""
        return self._own_backend._shot_stream.generator

    def _attach(self, backend: Backend | None, seed: int | None = None, **settings: Any) -> None:
        """Take a constructor's ``backend``, and its arguments for the module's own simulator."""
        self._own_backend, default = Simulator(seed=seed, **settings), Simulator()
        stated = [n for n in settings if getattr(self._own_backend, n) != getattr(default, n)]
        if backend is not None and stated:
            raise ValueError(
                f"{' and '.join(stated)} would have no effect beside backend. Set them on the "
                "backend, or leave it out."
            )
        self.backend = backend

    def _fix(self, **arguments: Any) -> None:
        vars(self).update(arguments)

    def _warn_if_seed_misses_shots(self, seed: int | None) -> None:
        """For a ``seed`` that fixes a method's own draws, but cannot reach a given backend's."""
        given = self._given_backend
        is_chosen = seed is not None and not isinstance(seed, DefaultSeed)
        if is_chosen and given is not None and given._draws_unseeded:
            warn(
                f"seed does not reach the shots of {given!r}, so results will vary. Give the "
                "backend a seed too."
            )

    def _generators(self) -> list[torch.Generator | None]:
        """Return the generators that a checkpoint stores. Their order is part of its format."""
        return [self.backend._shot_stream.generator]


def warn_unused(name: str, reason: str) -> None:
    warn(f"{name} has no effect {reason}.")
