"""The gate set. Wire 0 is the most significant bit, and a rotation is exp(-iθP/2)."""

from dataclasses import dataclass, field
from functools import cache, cached_property, lru_cache, reduce

import numpy as np
import torch
from torch import Tensor

from qgnn._support.autograd import lasting

Patterns = range | tuple[int, ...] | np.ndarray

_PAULI = {
    "x": np.array([[0, 1], [1, 0]]),
    "y": np.array([[0, -1j], [1j, 0]]),
    "z": np.array([[1, 0], [0, -1]]),
}
_SQRT_X = np.array([[1 + 1j, 1 - 1j], [1 - 1j, 1 + 1j]]) / 2
_FIXED = {
    **_PAULI,
    "h": np.array([[1, 1], [1, -1]]) / np.sqrt(2),
    "s": np.diag([1, 1j]),
    "sdg": np.diag([1, -1j]),
    "t": np.diag([1, np.exp(0.25j * np.pi)]),
    "tdg": np.diag([1, np.exp(-0.25j * np.pi)]),
    "sx": _SQRT_X,
    "sxdg": _SQRT_X.conj(),
    "swap": np.eye(4)[[0, 2, 1, 3]],
    # No target: it negates the basis states that its controls pick.
    "sign": np.array([[-1]]),
}
_INVERSE_NAME = {"s": "sdg", "sdg": "s", "t": "tdg", "tdg": "t", "sx": "sxdg", "sxdg": "sx"}

# J such that the gate is exp(ωθJ). J² is minus a projector, which gives I+sin(ωθ)J+(1-cos(ωθ))J².
_GENERATORS = {
    f"r{word}": -1j * reduce(np.kron, [_PAULI[letter] for letter in word])
    for word in ("x", "y", "z", "xx", "yy", "zz", "zx")
} | {"p": np.diag([0, 1j])}
_REAL = {"x", "z", "h", "swap", "sign", "ry"}


@dataclass(frozen=True, eq=False)
class Gate:
    """A gate without its angles, applied wherever the controls hold one of ``patterns``.

    A pattern is a value of the control register, first control most significant. A rotation takes
    one angle per pattern, so ``range(2**len(controls))`` makes it a multiplexer. A gate named
    ``"unitary"`` takes a matrix. Gates compare by identity, which keeps circuits cheap to hash.

    A multiplexer with a ``path`` has a table that is the sum of only those Walsh terms.

    A gate that ``is_part`` belongs to the next one that is not, as the rotations of a U3 do.
    Together they are exported and counted as one gate, and noise is applied once, after the last.
    """

    name: str
    targets: tuple[int, ...]
    controls: tuple[int, ...] = ()
    patterns: Patterns = (0,)
    path: tuple[int, ...] | None = None
    is_part: bool = field(default=False, kw_only=True)

    @cached_property
    def wires(self) -> tuple[int, ...]:
        return self.controls + self.targets

    @cached_property
    def n_angles(self) -> int:
        return len(self.patterns) if self.name in _GENERATORS else 0

    @property
    def frequency(self) -> float:
        """ω in exp(ωθJ)."""
        return 1.0 if self.name == "p" else 0.5

    @property
    def is_multiplexer(self) -> bool:
        return isinstance(self.patterns, range) and bool(self.controls)

    @cached_property
    def inverse(self) -> "Gate":
        """The gate that undoes this one, given negated angles or the adjoint matrix."""
        if self.name not in _INVERSE_NAME:
            return self
        return Gate(_INVERSE_NAME[self.name], self.targets, self.controls, self.patterns)


@dataclass(frozen=True, eq=False)
class Macro(Gate):
    """Stands for many gates in a circuit that is counted or exported. No engine runs it."""

    @property
    def size(self) -> int:
        """The number of exported gates."""
        raise NotImplementedError


@lru_cache(maxsize=2**16)
def gate(name: str, *targets: int, controls: tuple[int, ...] = ()) -> Gate:
    """Return the one shared instance of a gate that acts when all its controls are 1."""
    return Gate(name, targets, controls, (2 ** len(controls) - 1,))


def is_real(name: str) -> bool:
    return name in _REAL


@cache
def target_terms(name: str) -> Tensor:
    """Return A, B and C, stacked, such that the gate is A + sin(ωθ)B + cos(ωθ)C on its targets."""
    if name in _FIXED:
        terms = [_FIXED[name], 0 * _FIXED[name], 0 * _FIXED[name]]
    else:
        generator = _GENERATORS[name]
        square = generator @ generator
        terms = [np.eye(len(square)) + square, generator, -square]
    with lasting():
        return torch.from_numpy(np.array(terms, dtype=complex))


def target_matrices(gate: Gate, values: Tensor, dtype: torch.dtype) -> Tensor:
    """Return matrices ``[S, patterns or 1, T, T]`` from angles ``[S, n]`` or a gate's matrix."""
    if gate.name == "unitary":
        return values.to(dtype)[None, None]
    terms = cast(target_terms(gate.name), dtype, values.device)
    if not gate.n_angles:
        return terms[None, :1]
    weights = term_weights(values * gate.frequency).to(dtype)
    return (weights @ terms.flatten(1)).unflatten(-1, terms.shape[1:])


def term_weights(phases: Tensor) -> Tensor:
    """Return the weights of A, B and C for each ωθ, in a new last dimension."""
    return torch.stack([torch.ones_like(phases), phases.sin(), phases.cos()], dim=-1)


def cast(values: Tensor, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Cast constants whose imaginary part is known to be zero if ``dtype`` is real."""
    return (values if dtype.is_complex else values.real).to(device, dtype)


def pattern_array(patterns: Patterns, n_controls: int) -> np.ndarray:
    """Return the patterns as an array. A reflection's can be too wide for machine integers."""
    return np.asarray(patterns, dtype=np.int64 if n_controls < 63 else object)
