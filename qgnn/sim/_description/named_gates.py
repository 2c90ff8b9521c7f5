"""TorchQuantum's named gates in our gate set, in which a gate takes at most one angle."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from qgnn.sim._description.gates import Gate, gate


class Piece(NamedTuple):
    """A gate whose angle is ``factor`` times the written gate's angle ``number``, or a constant."""

    gate: Gate
    number: int | None = None
    factor: float = 1.0


Wires = tuple[int, ...]

# TorchQuantum's name for a gate, by our name and the number of controls. It gets the rest as
# matrices, and also those that it cannot run with an angle for each row.
TQ_NAMES = {
    ("x", 0): "paulix",
    ("y", 0): "pauliy",
    ("z", 0): "pauliz",
    ("h", 0): "hadamard",
    ("p", 0): "phaseshift",
    ("x", 1): "cnot",
    ("z", 2): "ccz",
    ("x", 3): "c3x",
    **{(name, 0): name for name in ("s", "sdg", "t", "tdg", "sx", "sxdg", "swap")},
    **{(name, 0): name for name in ("rx", "ry", "rz", "rxx", "ryy", "rzz", "rzx")},
    **{(name, 1): f"c{name}" for name in ("y", "z", "s", "sdg", "swap", "rx", "ry", "rz")},
}
_OUR_NAMES = {theirs: ours for ours, theirs in TQ_NAMES.items()} | {
    "u1": ("p", 0),
    "cu1": ("p", 1),
    "chadamard": ("h", 1),
    "csx": ("sx", 1),
    "toffoli": ("x", 2),
    "c3sx": ("sx", 3),
    "c4x": ("x", 4),
}
_TWO_TARGETS = ("swap", "rxx", "ryy", "rzz", "rzx")

# General rotations of one target, as each of the three rotations' name, angle and factor.
_EULER: dict[str, tuple[tuple[str, int | None, float], ...]] = {
    "rot": (("rz", 0, 1), ("ry", 1, 1), ("rz", 2, 1)),
    "u3": (("p", 2, 1), ("ry", 0, 1), ("p", 1, 1)),
    "u2": (("p", 1, 1), ("ry", None, math.pi / 2), ("p", 0, 1)),
    "r": (("p", 1, -1), ("rx", 0, 1), ("p", 1, 1)),
}
_CONTROLLED_EULER = {"crot": "rot", "cu3": "u3", "cu2": "u2", "cu": "u3"}


def _exchange(first: int, second: int) -> list[Piece]:
    """Rotate |01⟩ towards |10⟩ by RY of the first angle, with two CNOTs."""
    outer = [Piece(gate("h", first)), Piece(gate("x", second, controls=(first,)))]
    return [*outer, *(Piece(gate("ry", wire), 0, -0.5) for wire in (first, second)), *outer[::-1]]


def _xx_plus_yy(first: int, second: int) -> list[Piece]:
    before = [Piece(gate("rz", first), 1), Piece(gate("s", first))]
    return [*before, *_exchange(first, second), *_inverse(before)]


def _xx_minus_yy(first: int, second: int) -> list[Piece]:
    flip = Piece(gate("x", second))
    before = [flip, Piece(gate("rz", first), 1, -1), Piece(gate("s", first))]
    return [*before, *_exchange(first, second), *_inverse(before)]


def _parity_rotation(*wires: int) -> list[Piece]:
    parity = [Piece(gate("x", wires[-1], controls=(wire,))) for wire in wires[:-1]]
    return [*parity, Piece(gate("rz", wires[-1]), 0), *parity]


# Each with its number of wires, if that is fixed, and of angles.
_CONSTRUCTIONS: dict[str, tuple[int | None, int, Callable[..., list[Piece]]]] = {
    "i": (1, 0, lambda wire: []),
    "multicnot": (None, 0, lambda *wires: [Piece(gate("x", wires[-1], controls=wires[:-1]))]),
    "multixcnot": (None, 0, lambda *wires: [Piece(Gate("x", wires[-1:], wires[:-1], (0,)))]),
    "multirz": (None, 1, _parity_rotation),
    "singleexcitation": (2, 1, _exchange),
    "xxplusyy": (2, 2, _xx_plus_yy),
    "xxminyy": (2, 2, _xx_minus_yy),
}


def _sizes() -> dict[str, tuple[int | None, int]]:
    sizes: dict[str, tuple[int | None, int]] = {
        name: (n_controls + 1 + (ours in _TWO_TARGETS), gate(ours, 0).n_angles)
        for name, (ours, n_controls) in _OUR_NAMES.items()
    }
    sizes |= {"rot": (1, 3), "u3": (1, 3), "u2": (1, 2), "r": (1, 2)}
    sizes |= {"crot": (2, 3), "cu3": (2, 3), "cu2": (2, 2), "cu": (2, 4)}
    return sizes | {name: row[:2] for name, row in _CONSTRUCTIONS.items()}


# The wires and angles of each gate that has a translation. Only a matrix describes any other.
SIZES = _sizes()


def pieces_of(name: str, wires: Wires, inverse: bool = False, joined: bool = True) -> list[Piece]:
    """Translate a gate. If ``joined``, a general rotation's pieces count as that one gate."""
    if name in _OUR_NAMES:
        ours, n_controls = _OUR_NAMES[name]
        pieces = [Piece(gate(ours, *wires[n_controls:], controls=wires[:n_controls]), 0)]
    elif name in _CONSTRUCTIONS:
        pieces = _CONSTRUCTIONS[name][2](*wires)
    else:
        rotations = _EULER[_CONTROLLED_EULER.get(name, name)]
        pieces = [
            Piece(gate(ours, wires[-1], controls=wires[:-1]), number, factor)
            for ours, number, factor in rotations
        ]
        pieces = _inverse(pieces) if inverse else pieces
        if name == "cu":
            pieces.insert(0, Piece(gate("p", wires[0]), 3, -1 if inverse else 1))
        return _joined(pieces) if joined else pieces
    return _inverse(pieces) if inverse else pieces


def _inverse(pieces: Sequence[Piece]) -> list[Piece]:
    return [Piece(each.inverse, number, -factor) for each, number, factor in reversed(pieces)]


def _joined(pieces: list[Piece]) -> list[Piece]:
    parts = [piece._replace(gate=replace(piece.gate, is_part=True)) for piece in pieces[:-1]]
    return [*parts, pieces[-1]]
