"""The base class of the modules that run circuits."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import torch
import torchquantum as tq
from torch import Tensor

from qgnn._support.devices import require_double
from qgnn._support.messages import Message, option
from qgnn._support.random import DefaultSeed
from qgnn._support.warnings import warn
from qgnn.backends import Backend, Simulator
from qgnn.backends._accounting import generator_of
from qgnn.backends._holders import is_on_stand_in
from qgnn.costs import CostOptions, CostReport
from qgnn.costs._forward import forward_cost
from qgnn.nn import _handover as handover
from qgnn.nn._handover import SETTINGS

_SETTING_DOCS = {
    "engine": "The engine that simulates the circuits.",
    "shots": "The number of shots per circuit, or None for exact values.",
    "noise": "The simulated error rates, or None for no noise.",
    "seed": "The seed of the shots, or None to draw them from torch's generator.",
}


def setting(name: str, strict: bool = False) -> Any:
    """Return a property that forwards to a setting of the module's default simulator.

    If the module was given a backend, assigning the property warns, or raises if ``strict``.
    """

    def change(module: "QuantumMethod", value: Any) -> None:
        handover.stop_sharing(module)
        if (given := module._given_backend) is not None and not is_on_stand_in(module):
            message = (
                f"The module was given a backend, which decides {name}. Set {name} there, or set "
                "the module's backend to None first."
            )
            if not hasattr(given, name):
                message = (
                    f"The module was given a backend, and a {type(given).__name__} has no {name}. "
                    "Set backend to None first."
                )
            if strict:
                raise ValueError(message)
            if value != getattr(given, name, None):
                warn(message)
        before = getattr(module._default_simulator, name)
        setattr(module._default_simulator, name, value)
        if module._hands_down and (value is not None or before is not None):
            handover.hand_down_setting(module, name, value)

    def get(module: "QuantumMethod") -> Any:
        return getattr(module.backend, name, None)

    doc = f"{_SETTING_DOCS[name]} Assigning it changes the module's default simulator."
    return property(get, change, doc=doc)


def method_argument(name: str) -> Any:
    """Return a property for an integer that the method itself uses, and not its simulator."""

    def change(module: "QuantumMethod", value: Any) -> None:
        vars(module)[name] = int(value) if isinstance(value, np.integer) else value

    return property(lambda module: vars(module)[name], change, doc=f"The ``{name}`` argument.")


class QuantumMethod(torch.nn.Module):
    """The base class of quantum modules, which holds a backend and estimates the circuits' cost.

    Every module in ``qgnn.nn`` derives from this class. Derive your model from it to control all of
    its circuits in one place. The quantum layers within the model then run on the model's
    :attr:`backend`, and follow the ``engine``, ``shots``, ``noise`` and ``seed`` that you assign to
    the model. ``forward`` can also run circuits directly, with ``self.backend.probabilities``.

    The base class is optional. ``estimate``, the training tasks and the command line never check a
    module's class, and only ask for :attr:`backend`, :meth:`cost` and ``takes_data``. They also use
    these members, if a module has them:

    - ``hops`` is the receptive field of an output, in edges. When a graph is trained in partitions,
      the partitions must cover that many hops.
    - ``per_node`` is a flag that the option ``--per-node`` sets to True.
    - ``measure_again()`` repeats any measurement that the constructor made. A command calls it
      after assigning the backend.
    - ``circuit_figures(args, kwargs, final)`` returns a dict of numbers for TensorBoard, given the
      arguments of one call. ``final`` is True once training has ended, which is the time for
      numbers that are expensive to compute.

    Attributes:
        takes_data: True if the module is called with data, as a layer is. False if the module holds
            its data, as an eigensolver does.

    This module amplitude-encodes each row, applies an ansatz and returns the outcome probabilities.
    Three rows need 300 shots for a standard error of 0.05:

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
    # Arguments that only the constructor uses, so assigning one later warns. _fix stores them.
    _fixed: ClassVar[tuple[str, ...]] = ()
    _given_backend: Backend | None = None
    _hands_down: ClassVar[bool] = True
    # Whether a built-in method's gates all pass the gate filter, apart from those of its encoding.
    _filters_gates: ClassVar[bool] = False
    # Whether the module refuses to move to a device that has no double precision.
    _needs_double: ClassVar[bool] = False

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self._hands_down:
            self.register_forward_pre_hook(handover.reach_new_layers)

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        # Built-in methods manage their submodules, which may be parts of a single circuit.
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
            warn(f"Assigning {name} does not rebuild a {kind}. Create a new one with that {name}.")
        super().__setattr__(name, value)

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Self:
        """Torch calls this for ``to`` and its like, also when it moves a model around this one."""
        if self._needs_double:
            require_double(type(self).__name__, fn(torch.empty(0, dtype=torch.float32)).device)
        return super()._apply(fn, *args, **kwargs)

    @property
    def backend(self) -> Backend:
        """The backend that runs the module's circuits.

        You can assign another backend at any time. Assigning None restores the default simulator.
        """
        if self._hands_down:
            handover.reach_new_layers(self)
        return self._default_simulator if self._given_backend is None else self._given_backend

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
        is_default = self._hands_down and backend is self._default_simulator
        self._given_backend = None if is_default else backend
        # A constructor's None leaves the inner modules with the backends that they were given.
        if self._hands_down and (backend is not None or before is not None):
            handover.hand_down_backend(self)

    def cost(self, data: Any, options: CostOptions) -> CostReport:
        """Return the report that ``qgnn.costs.estimate`` gives for this module.

        By default the report counts the circuits of one forward pass. That pass is simulated, so
        the module's backend runs no circuit. Override this method to count something else.

        Args:
            data: The input. The module is called as ``module(data.x, data.edge_index)`` for a PyG
                ``Data``, as ``module(*data)`` for a tuple, and otherwise as ``module(data)``.
            options: The precision and the other options that ``estimate`` was given.
        """
        return forward_cost(self, data, options)

    @cached_property
    def _default_simulator(self) -> Simulator:
        return Simulator()

    @property
    def _classical_generator(self) -> torch.Generator | None:
        """The generator of a method's classical draws, which are the same in every process."""
        return generator_of(self._default_simulator)

    def _attach(self, backend: Backend | None, seed: int | None = None, **settings: Any) -> None:
        """Store a constructor's ``backend``, and its arguments for the default simulator."""
        self._default_simulator, default = Simulator(seed=seed, **settings), Simulator()
        stated = [n for n in settings if getattr(self._default_simulator, n) != getattr(default, n)]
        if backend is not None and stated:
            raise ValueError(
                f"{' and '.join(stated)} would have no effect together with backend. Configure "
                "the backend instead, or leave backend out."
            )
        self.backend = backend

    def _fix(self, **arguments: Any) -> None:
        vars(self).update(arguments)

    def _warn_if_seed_misses_shots(self, seed: int | None) -> None:
        """Warn if ``seed`` fixes the method's classical draws, but not a given backend's shots."""
        given = self._given_backend
        is_chosen = seed is not None and not isinstance(seed, DefaultSeed)
        if is_chosen and given is not None and given.capabilities.has_shots and given.seed is None:
            warn(
                f"seed does not reach the shots of {given!r}, so results will vary. Give the "
                "backend a seed too."
            )

    def _generators(self) -> list[torch.Generator | None]:
        """Return the generators that a checkpoint stores. Their order is part of its format."""
        return [generator_of(self.backend)]


def reset_each(modules: Iterable[Any]) -> None:
    """Reinitialise each module. TorchQuantum's gates have another name for that method."""
    for module in modules:
        if hasattr(module, "reset_parameters"):
            module.reset_parameters()
        elif isinstance(module, tq.Operation) and module.trainable:
            module.reset_params()


def warn_unused(name: str, reason: str) -> None:
    warn(Message("{} has no effect {}.", option(name), reason))
