"""How a module holds its backend."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

from qgnn.backends._backend import Backend
from qgnn.backends._simulator import Simulator


class OnBackend(torch.nn.Module):
    """A module that runs on the backend it was given, or else on a simulator of its own.

    The arguments ``engine``, ``shots`` and ``noise`` are the settings of that simulator.
    """

    def _attach(self, backend: Backend | None, seed: int | None = None, **settings: Any) -> None:
        self._own_backend = Simulator(seed=seed, **settings)
        default = Simulator()
        stated = [n for n in settings if getattr(self._own_backend, n) != getattr(default, n)]
        if backend is not None and stated:
            raise ValueError(
                f"{' and '.join(stated)} would have no effect beside backend. Set them on the "
                "backend, or leave it out."
            )
        self.backend = backend

    def _start_run(self, seed: int | None) -> int:
        """Restart the module's own simulator from ``seed``, or from one drawn now; return that."""
        seed = int(torch.randint(2**62, ())) if seed is None else seed
        self._own_backend._generator = torch.Generator().manual_seed(seed)
        return seed

    @property
    def backend(self) -> Backend:
        """What runs the circuits. Assign another at any time, or None for the module's own."""
        return self._given_backend or self._own_backend

    @backend.setter
    def backend(self, backend: Backend | None) -> None:
        if not isinstance(backend, Backend | None):
            raise TypeError(
                f"backend is a {type(backend).__name__}; pass qgnn.backends.Simulator(), or wrap a "
                "Qiskit device or sampler in qgnn.backends.QiskitBackend."
            )
        self._given_backend = backend


def setting(name: str) -> Any:
    """Return a property of an :class:`OnBackend` that stands for its simulator's."""

    def change(module: OnBackend, value: Any) -> None:
        if module._given_backend is not None:
            raise ValueError(
                f"The module was given a backend. Set {name} there, or backend to None first."
            )
        setattr(module._own_backend, name, value)

    return property(lambda module: getattr(module.backend, name, None), change)


def holders(model: torch.nn.Module) -> list[Any]:
    """Return the parts of ``model`` that have a backend, a user's own layers among them."""
    return [own for own in model.modules() if isinstance(getattr(own, "backend", None), Backend)]


@contextmanager
def simulated_exactly(model: torch.nn.Module) -> Iterator[None]:
    """Put ``model`` on an exact simulator for a while, so that looking at it spends no runs."""
    with ExitStack() as stack:
        for own in holders(model):
            if isinstance(own, OnBackend) or "backend" in vars(own):
                stack.callback(setattr, own, "backend", getattr(own, "_given_backend", own.backend))
                own.backend = Simulator()
        yield


def backends_of(model: torch.nn.Module) -> list[Backend]:
    return list(dict.fromkeys(holder.backend for holder in holders(model)))
