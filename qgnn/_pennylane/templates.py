"""Decompose the common templates once, so that later calls need only their parameters.

In each of these, every angle is a constant or a multiple of one entry of a parameter. Decomposing
the template for a few made-up parameters shows which entry and which multiple. So the gates are
always PennyLane's own, and none is written out here.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.wires import Wires

from qgnn._pennylane.steps import LabelledControls, Source, Template
from qgnn._support.caches import cached

_LINEAR = {
    qml.AngleEmbedding,
    qml.QAOAEmbedding,
    qml.BasicEntanglerLayers,
    qml.StronglyEntanglingLayers,
    qml.SimplifiedTwoDesign,
    qml.RandomLayers,
    qml.ArbitraryUnitary,
    qml.ArbitraryStatePreparation,
    qml.QFT,
    qml.GroverOperator,
    qml.PauliRot,
    qml.IsingXX,
    qml.IsingXY,
    qml.IsingYY,
    qml.IsingZZ,
    qml.ISWAP,
    qml.SISWAP,
    qml.PSWAP,
    qml.CPhaseShift00,
    qml.CPhaseShift01,
    qml.CPhaseShift10,
    qml.SingleExcitation,
    qml.SingleExcitationMinus,
    qml.SingleExcitationPlus,
    qml.DoubleExcitation,
    qml.OrbitalRotation,
    qml.FermionicSWAP,
}


def template_for(
    op: Operator, controls: LabelledControls, inverse: bool, read: Callable[..., Any]
) -> Template | None:
    """Return the operation's decomposition for any values, or None if it has no such thing.

    ``read`` makes the ``Operations`` of some gates, under the controls and inverted or not.
    """
    if type(op) not in _LINEAR or not _is_constant(tuple(op.hyperparameters.values())):
        return None
    shapes = []
    for value, n_dimensions in zip(op.data, op.ndim_params, strict=True):
        shape = tuple(getattr(value, "shape", ()))
        shapes.append(shape[len(shape) - n_dimensions :])
    key = type(op), op.wires.labels, *shapes, *op.hyperparameters.values(), controls, inverse
    if not (known := _known_template(key)):
        known.append(_probed(op, shapes, lambda gates: read(gates, controls, inverse)))
    return known[0]


@cached(4096)
def _known_template(key: tuple) -> list[Template | None]:
    """Return the place for this key's template. An operation holds tensors, so it is no key."""
    return []


def _is_constant(setting: Any) -> bool:
    """A function, or a seed of None, may give other gates in every call."""
    if type(setting) is tuple:
        return all(map(_is_constant, setting))
    if isinstance(setting, type):
        return setting.__module__.startswith("pennylane.")
    return isinstance(setting, int | float | str | np.integer | Wires)


def _probed(
    op: Operator, shapes: list[tuple[int, ...]], read: Callable[[list[Operator]], Any]
) -> Template | None:
    entries = [(n, entry) for n, shape in enumerate(shapes) for entry in range(math.prod(shape))]

    def decomposed(values: np.ndarray) -> Any:
        parts = np.split(values, np.cumsum([math.prod(shape) for shape in shapes]))
        parameters = [part.reshape(shape) for part, shape in zip(parts, shapes, strict=False)]
        return read(qml.ops.functions.bind_new_parameters(op, parameters).decomposition())

    # With every entry 1, an angle is its factor. With entry k at k + 2, it also tells its entry.
    numbered = np.arange(len(entries)) + 2.0
    first, second, third = map(decomposed, (np.ones(len(entries)), numbered, -np.sqrt(numbered)))
    has_only_scalars = not (first.matrices or any(map(np.ndim, first.angles)))
    if not (has_only_scalars and first.steps == second.steps == third.steps):
        return None
    sources: list[Source] = []
    # The rotations that make an exponential have angles of a complex type.
    probes = np.real([first.angles, second.angles, third.angles])
    for factor, marked, checked in probes.T:
        if factor == marked == checked:
            sources.append((None, 0, float(factor)))
            continue
        index = round(float(marked / factor)) - 2 if factor else -1
        if not (0 <= index < len(entries) and math.isclose(checked, -factor * (index + 2) ** 0.5)):
            return None
        sources.append((*entries[index], float(factor)))
    return Template(tuple(first.steps), tuple(sources), len(shapes))
