"""Random circuits over PennyLane's gates, templates, channels and measurements."""

from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from math import prod

import numpy as np
import pennylane as qml
import torch
from hypothesis import strategies as st
from scipy import sparse, stats

COLUMNS = 48
SOURCES = "inputs", "weights", "constants"


class Numbers:
    """Hands out the columns of one array in turn, each row of which is one of a batch."""

    def __init__(self, array, start):
        self._array, self._start = array, start

    def __call__(self, *shape):
        size = prod(shape)
        start = self._start % (COLUMNS - size + 1)
        self._start = start + size
        if shape:
            columns = self._array[..., start : start + size]
            return qml.math.reshape(columns, (*self._array.shape[:-1], *shape))
        if self._array.ndim == 2:
            return self._array[:, start]
        return float(self._array[start]) if type(self._array) is np.ndarray else self._array[start]

    def probability(self, most=1.0):
        return most * (0.5 + 0.4 * qml.math.sin(self()))

    def real_state(self, size):
        values = self(size)
        return values / qml.math.sqrt(qml.math.sum(values**2, axis=-1))[..., None]

    def phases(self, size):
        return qml.math.exp(1j * self(size))

    def state(self, size):
        return self.real_state(size) * self.phases(size)

    def unitary(self, size):
        """Trained phases between two fixed unitaries, so that every entry is trained."""
        phases = self.phases(size)
        left, right = (_like(_unitary(size, seed), phases) for seed in (1, 2))
        return (left * phases[..., None, :]) @ right

    def symmetric(self, size):
        values = self(size, size)
        return values + qml.math.transpose(values)


def _like(array, other):
    return torch.tensor(array, dtype=other.dtype) if torch.is_tensor(other) else array


def _unitary(size, seed=0):
    return stats.unitary_group.rvs(size, random_state=seed)


def _hermitian(size):
    return _unitary(size) + _unitary(size).conj().T


def _kraus(size, count):
    return list(_unitary(size * count)[:, :size].reshape(count, size, size))


@dataclass(frozen=True)
class Entry:
    """``make(take, wires)`` applies a gate or returns a measurement, with ``Numbers`` to take."""

    width: int
    make: Callable
    batches: bool = False
    trains: bool = True


def _plain(name, width=None):
    gate = getattr(qml, name)

    def make(take, wires):
        return gate(*(take() for _ in range(gate.num_params)), wires=wires)

    batches = name in qml.ops.qubit.attributes.supports_broadcasting
    return Entry(width or gate.num_wires, make, batches)


def _shaped(template, width, *shapes, batches=False, trains=True, **options):
    def make(take, wires):
        return template(*(take(*shape) for shape in shapes), wires=wires, **options)

    return Entry(width, make, batches, trains)


def _power(entry, power):
    return Entry(entry.width, lambda *given: qml.pow(entry.make(*given), power), entry.batches)


def _ising(take, wires):
    a, b = wires[:2]
    return qml.Hamiltonian(take(3), [qml.Z(a) @ qml.Z(b), qml.X(a), qml.Y(b)])


def _hopping(wires):
    a, b = wires[:2]
    return qml.Hamiltonian([0.5, -0.8], [qml.X(a) @ qml.X(b), qml.Y(a) @ qml.Y(b)])


def _field(wires):
    a, b = wires[:2]
    return qml.dot([0.3, 0.9, -0.4], [qml.X(a), qml.Z(a) @ qml.Y(b), qml.Z(b)])


def _block(weights, wires):
    qml.RY(weights[0], wires[0])
    qml.CRX(weights[1], wires)


def _network(template, blocks):
    return Entry(4, lambda take, w: template(w, 2, _block, 2, take(blocks, 2)))


def _acquaint(index, wires, param):
    return qml.CRY(param, wires)


class Custom(qml.operation.Operation):
    """A user's gate, which has nothing but its decomposition."""

    @staticmethod
    def compute_decomposition(angle, wires):
        return [qml.CRY(angle, wires), qml.SX(wires[0])]


class CustomMatrix(qml.operation.Operation):
    """A user's gate, which has nothing but its matrix."""

    @staticmethod
    def compute_matrix():
        return _unitary(4)


_PLAIN = """
    PauliX PauliY PauliZ Hadamard S T SX CNOT CY CZ CH SWAP ISWAP SISWAP ECR CSWAP Toffoli CCZ
    QubitSum QubitCarry RX RY RZ PhaseShift Rot U1 U2 U3 CRX CRY CRZ CRot ControlledPhaseShift
    CPhaseShift00 CPhaseShift01 CPhaseShift10 IsingXX IsingYY IsingZZ PSWAP FermionicSWAP
    SingleExcitation SingleExcitationPlus SingleExcitationMinus OrbitalRotation
    DoubleExcitation DoubleExcitationPlus DoubleExcitationMinus
""".split()  # noqa: SIM905
GATES = {name: _plain(name) for name in _PLAIN} | {
    # default.qubit raises for a batch of these angles that torch trains.
    "IsingXY": _shaped(qml.IsingXY, 2, ()),
    "Identity": _shaped(qml.Identity, 2),
    "GlobalPhase": Entry(1, lambda take, w: qml.GlobalPhase(take()), batches=True),
    "GlobalPhase on a wire": _plain("GlobalPhase", 1),
    **{f"MultiRZ on {width}": _plain("MultiRZ", width) for width in (1, 2, 4)},
    **{
        f"PauliRot {word}": _shaped(qml.PauliRot, len(word), (), batches=True, pauli_word=word)
        for word in ("Y", "II", "ZX", "XIY", "YZXY")
    },
    "PCPhase": _shaped(qml.PCPhase, 2, (), batches=True, dim=3),
    "MultiControlledX": _shaped(qml.MultiControlledX, 4, control_values=[1, 0, 1]),
    "IntegerComparator": Entry(3, lambda take, w: qml.IntegerComparator(2, geq=False, wires=w)),
    **{
        f"QubitUnitary on {width}": Entry(
            width, lambda take, w: qml.QubitUnitary(take.unitary(2 ** len(w)), w), batches=True
        )
        for width in (1, 2, 3)
    },
    "ControlledQubitUnitary": Entry(
        3,
        lambda take, w: qml.ControlledQubitUnitary(take.unitary(2), w, control_values=[0, 1]),
        batches=True,
    ),
    "DiagonalQubitUnitary": Entry(
        2, lambda take, w: qml.DiagonalQubitUnitary(take.phases(4), w), batches=True
    ),
    "SpecialUnitary": _shaped(qml.SpecialUnitary, 2, (15,), batches=True),
    "BlockEncode": Entry(2, lambda take, w: qml.BlockEncode(take(2, 2) / 8, w), trains=False),
    "a custom decomposition": _shaped(Custom, 2, ()),
    "a custom matrix": _shaped(CustomMatrix, 2),
    "exp of a Pauli": Entry(2, lambda take, w: qml.exp(qml.X(w[0]) @ qml.Y(w[1]), 1j * take())),
    "exp of a sum": Entry(2, lambda take, w: qml.exp(_field(w), -1j * take())),
    "evolve": Entry(2, lambda take, w: qml.evolve(_hopping(w), take())),
    "prod": Entry(
        2, lambda take, w: qml.RX(take(), w[0]) @ qml.CNOT(w) @ qml.RY(take(), w[1]), batches=True
    ),
    **{
        f"{name} to the power {power}": _power(_plain(name), power)
        for name, power in [("PauliX", 0.5), ("SWAP", 0.25), ("CRY", -1.3), ("T", -3)]
    },
    "s_prod": Entry(1, lambda take, w: qml.s_prod(1j, qml.Y(w[0]))),
    "change_op_basis": Entry(
        2, lambda take, w: qml.change_op_basis(qml.CH(w), qml.RZ(take(), w[1]))
    ),
}
TEMPLATES = {
    **{
        f"AngleEmbedding {axis}": _shaped(qml.AngleEmbedding, 3, (3,), batches=True, rotation=axis)
        for axis in "XYZ"
    },
    "AngleEmbedding of fewer features": _shaped(qml.AngleEmbedding, 3, (2,), batches=True),
    "IQPEmbedding": _shaped(qml.IQPEmbedding, 3, (3,), batches=True, n_repeats=2),
    "QAOAEmbedding": _shaped(qml.QAOAEmbedding, 3, (2,), (2, 6), batches=True),
    **{
        f"StronglyEntanglingLayers on {width}": _shaped(
            qml.StronglyEntanglingLayers, width, (3, width, 3), batches=True
        )
        for width in (1, 2, 3)
    },
    "StronglyEntanglingLayers with ranges": _shaped(
        qml.StronglyEntanglingLayers, 4, (2, 4, 3), ranges=[3, 2], imprimitive=qml.CY
    ),
    **{
        f"BasicEntanglerLayers on {width}": _shaped(
            qml.BasicEntanglerLayers, width, (2, width), batches=True
        )
        for width in (1, 2, 3)
    },
    "BasicEntanglerLayers of RY": _shaped(qml.BasicEntanglerLayers, 3, (1, 3), rotation=qml.RY),
    "RandomLayers": _shaped(qml.RandomLayers, 3, (2, 3), seed=3),
    "SimplifiedTwoDesign": _shaped(qml.SimplifiedTwoDesign, 3, (3,), (1, 2, 2)),
    "ArbitraryUnitary": _shaped(qml.ArbitraryUnitary, 2, (15,)),
    "ArbitraryStatePreparation": _shaped(qml.ArbitraryStatePreparation, 2, (6,)),
    "MottonenStatePreparation": Entry(
        2, lambda take, w: qml.MottonenStatePreparation(take.state(4), w), trains=False
    ),
    "MPS": _network(qml.MPS, 3),
    "TTN": _network(qml.TTN, 3),
    "MERA": _network(qml.MERA, 5),
    "TwoLocalSwapNetwork": Entry(3, lambda take, w: qml.TwoLocalSwapNetwork(w, _acquaint, take(3))),
    "ApproxTimeEvolution": Entry(2, lambda take, w: qml.ApproxTimeEvolution(_field(w), take(), 2)),
    "ApproxTimeEvolution of trained terms": Entry(
        2, lambda take, w: qml.ApproxTimeEvolution(_ising(take, w), 0.6, 1)
    ),
    "TrotterProduct": Entry(2, lambda take, w: qml.TrotterProduct(_field(w), take(), order=2)),
    "CommutingEvolution": Entry(2, lambda take, w: qml.CommutingEvolution(_hopping(w), take())),
    "QDrift": Entry(2, lambda take, w: qml.QDrift(_field(w), take(), n=3, seed=1)),
    "FermionicSingleExcitation": _shaped(qml.FermionicSingleExcitation, 3, ()),
    "QFT": _shaped(qml.QFT, 3),
    "AQFT": Entry(4, lambda take, w: qml.AQFT(1, w)),
    "GroverOperator": _shaped(qml.GroverOperator, 3),
    "Permute": Entry(3, lambda take, w: qml.Permute([w[2], w[0], w[1]], w)),
    "FlipSign": Entry(3, lambda take, w: qml.FlipSign([1, 0, 0], w)),
    "Reflection": Entry(2, lambda take, w: qml.Reflection(qml.H(w[0]) @ qml.H(w[1]), take())),
    "Select": Entry(
        3, lambda take, w: qml.Select([qml.X(w[2]), qml.RY(take(), w[2]), qml.S(w[2])], w[:2])
    ),
    # Its decomposition drops the gradient of its angles.
    "SelectPauliRot": Entry(
        3, lambda take, w: qml.SelectPauliRot(take(4), w[:2], w[2], "Y"), trains=False
    ),
    "ControlledSequence": Entry(
        3, lambda take, w: qml.ControlledSequence(qml.RX(take(), w[2]), w[:2])
    ),
    "QuantumPhaseEstimation": Entry(
        3, lambda take, w: qml.QuantumPhaseEstimation(qml.RY(take(), w[0]), estimation_wires=w[1:])
    ),
    "PrepSelPrep": Entry(3, lambda take, w: qml.PrepSelPrep(_hopping(w), w[2:])),
    "QSVT": Entry(
        1, lambda take, w: qml.QSVT(qml.H(w[0]), [qml.RZ(take(), w[0]) for _ in range(3)])
    ),
    "BasisRotation": Entry(3, lambda take, w: qml.BasisRotation(w, _unitary(3))),
    "Adder": Entry(3, lambda take, w: qml.Adder(3, w)),
}
_BITS = np.array([1, 1, 0, 0])
# These come first on their wires, and have no inverse or control.
PREPARATIONS = {
    "BasisState": Entry(3, lambda take, w: qml.BasisState(np.array([1, 0, 1]), w)),
    "BasisEmbedding": Entry(3, lambda take, w: qml.BasisEmbedding(6, w)),
    "StatePrep": Entry(2, lambda take, w: qml.StatePrep(take.state(4), w), batches=True),
    "StatePrep of real amplitudes": Entry(
        1, lambda take, w: qml.StatePrep(take.real_state(2), w), batches=True
    ),
    "AmplitudeEmbedding": _shaped(qml.AmplitudeEmbedding, 3, (8,), batches=True, normalize=True),
    # PennyLane rounds the padding to torch's default precision, which leaves this one as it is.
    "AmplitudeEmbedding with padding": _shaped(
        qml.AmplitudeEmbedding, 2, (3,), batches=True, pad_with=0.25
    ),
    "CosineWindow": _shaped(qml.CosineWindow, 2),
    "GateFabric": _shaped(qml.GateFabric, 4, (1, 1, 2), init_state=_BITS),
    "ParticleConservingU1": _shaped(qml.ParticleConservingU1, 2, (1, 1, 2), init_state=_BITS[1:3]),
    "ParticleConservingU2": _shaped(qml.ParticleConservingU2, 2, (1, 3), init_state=_BITS[1:3]),
}
CHANNELS = {
    **{
        channel.__name__: Entry(1, lambda take, w, channel=channel: channel(take.probability(), w))
        for channel in (
            *(qml.BitFlip, qml.PhaseFlip, qml.DepolarizingChannel),
            *(qml.AmplitudeDamping, qml.PhaseDamping),
        )
    },
    "GeneralizedAmplitudeDamping": Entry(
        1,
        lambda take, w: qml.GeneralizedAmplitudeDamping(take.probability(), take.probability(), w),
    ),
    "ResetError": Entry(
        1, lambda take, w: qml.ResetError(take.probability(0.5), take.probability(0.5), w)
    ),
    "PauliError": Entry(2, lambda take, w: qml.PauliError("XY", take.probability(), w)),
    "ThermalRelaxationError": Entry(
        1, lambda take, w: qml.ThermalRelaxationError(0.2, 1.3, 0.9, 0.4, w)
    ),
    "ThermalRelaxationError with a long t2": Entry(
        1, lambda take, w: qml.ThermalRelaxationError(0.2, 1.0, 1.7, 0.4, w)
    ),
    **{
        f"QubitChannel on {width}": Entry(
            width, lambda take, w: qml.QubitChannel(_kraus(2 ** len(w), 3), w)
        )
        # qgnn takes no wider channel.
        for width in (1, 2)
    },
}
MARKERS = {"Barrier": _shaped(qml.Barrier, 2), "WireCut": _shaped(qml.WireCut, 1)}
OPERATIONS = GATES | TEMPLATES | PREPARATIONS | CHANNELS | MARKERS

# By name: how many control wires it needs, and what it makes of a gate and those wires.
MODIFIERS = {
    "adjoint": (0, lambda gate, _: qml.adjoint(gate)),
    "square": (0, lambda gate, _: qml.pow(gate, 2)),
    "control": (1, qml.ctrl),
    "control on 0": (1, partial(qml.ctrl, control_values=[0])),
    "control on 10": (2, partial(qml.ctrl, control_values=[1, 0])),
}

OBSERVABLES = {
    **{
        name: Entry(1, lambda take, w, name=name: getattr(qml, name)(w[0]))
        for name in ("X", "Y", "Z", "Hadamard", "Identity")
    },
    "a Pauli word": Entry(3, lambda take, w: qml.X(w[0]) @ qml.Z(w[1]) @ qml.Y(w[2])),
    "a word with the identity": Entry(2, lambda take, w: qml.I(w[0]) @ qml.Y(w[1])),
    "a multiple": Entry(2, lambda take, w: -1.5 * (qml.Z(w[0]) @ qml.Z(w[1]))),
    "a sum": Entry(2, lambda take, w: _field(w) + 0.7 * qml.I(w[0])),
    "a sum with Hadamard": Entry(2, lambda take, w: qml.H(w[0]) @ qml.X(w[1]) + qml.Z(w[0])),
    "a Hamiltonian": Entry(2, lambda take, w: _hopping(w)),
    "a trained Hamiltonian": Entry(2, _ising),
    "a trained sum": Entry(2, lambda take, w: qml.s_prod(take(), qml.X(w[0])) + qml.Z(w[1])),
    "Hermitian": Entry(2, lambda take, w: qml.Hermitian(_hermitian(4), w)),
    "a trained Hermitian": Entry(1, lambda take, w: qml.Hermitian(take.symmetric(2), w)),
    "Hermitian times Pauli": Entry(
        2, lambda take, w: qml.Hermitian(_hermitian(2), w[0]) @ qml.Y(w[1])
    ),
    "Projector on bits": Entry(2, lambda take, w: qml.Projector([1, 0], w)),
    # default.qubit cannot train the state.
    "Projector on a state": Entry(2, lambda take, w: qml.Projector(_unitary(4)[0], w)),
}


def _of(statistic, observable):
    # default.qubit raises, or gives a wrong gradient, for the variance of a trained observable.
    trains = statistic is not qml.var
    return Entry(
        observable.width, lambda *given: statistic(op=observable.make(*given)), trains=trains
    )


MEASUREMENTS = {
    **{f"expval of {name}": _of(qml.expval, each) for name, each in OBSERVABLES.items()},
    **{f"var of {name}": _of(qml.var, each) for name, each in OBSERVABLES.items()},
    **{
        f"probs of {name}": _of(qml.probs, OBSERVABLES[name])
        for name in ("X", "Y", "Hadamard", "a Pauli word", "Hermitian")
    },
    "expval of SparseHamiltonian": Entry(
        2, lambda take, w: qml.expval(qml.SparseHamiltonian(sparse.csr_matrix(_hermitian(4)), w))
    ),
    **{f"probs on {n}": Entry(n, lambda take, w: qml.probs(w)) for n in (1, 2, 3)},
    **{f"density_matrix on {n}": Entry(n, lambda take, w: qml.density_matrix(w)) for n in (1, 2)},
    "purity": Entry(2, lambda take, w: qml.purity(w)),
    "vn_entropy": Entry(1, lambda take, w: qml.vn_entropy(w)),
    "vn_entropy in bits": Entry(2, lambda take, w: qml.vn_entropy(w, log_base=2)),
    "mutual_info": Entry(2, lambda take, w: qml.mutual_info(w[:1], w[1:])),
    "mutual_info of two and one": Entry(3, lambda take, w: qml.mutual_info(w[:2], w[2:])),
    "probs": Entry(0, lambda take, w: qml.probs()),
    "state": Entry(0, lambda take, w: qml.state()),
}
# What is measured of the first and the last mid-circuit outcome, which may be the same.
STATISTICS = {
    "expval": lambda first, last: qml.expval(last),
    "var": lambda first, last: qml.var(first),
    "probs": lambda first, last: qml.probs(op=last),
    "expval of arithmetic": lambda first, last: qml.expval(first + 2 * last),
}
CONDITIONS = {
    "last": lambda first, last: last,
    "not first": lambda first, last: ~first,
    "both": lambda first, last: first & last,
    "sum is one": lambda first, last: first + last == 1,
}


@dataclass(frozen=True)
class Step:
    """An operation or a measurement. Its control wires follow the entry's own."""

    name: str
    wires: tuple
    source: str = "weights"
    modifiers: tuple = ()
    condition: str | None = None

    def make(self, table, sources, start):
        entry = table[self.name]
        take, wires = Numbers(sources[self.source], start), list(self.wires)
        made, controls = entry.make(take, wires[: entry.width]), wires[entry.width :]
        for count, modify in (MODIFIERS[name] for name in self.modifiers):
            made, controls = modify(made, controls[:count]), controls[count:]
        return made


@dataclass(frozen=True)
class MidMeasure:
    wire: object
    reset: bool = False
    postselect: int | None = None

    def make(self):
        # No outcome is left with the probability zero.
        qml.RY(1.1, self.wire)
        return qml.measure(self.wire, reset=self.reset, postselect=self.postselect)


@dataclass
class RandomCircuit:
    """``device_wires`` may be None, and ``rows`` is None for inputs that are not a batch."""

    steps: list
    measurements: list
    device_wires: object = None
    rows: int | None = None
    statistic: str | None = None

    def __call__(self, inputs, weights):
        constants = np.random.default_rng(0).uniform(-2, 2, COLUMNS)
        sources, outcomes = dict(zip(SOURCES, (inputs, weights, constants), strict=True)), []
        for index, step in enumerate(self.steps):
            if isinstance(step, MidMeasure):
                outcomes.append(step.make())
            elif step.condition:
                holds = CONDITIONS[step.condition](outcomes[0], outcomes[-1])
                qml.cond(holds, partial(_apply, step, sources, 7 * index))()
            else:
                _apply(step, sources, 7 * index)
        measured = [step.make(MEASUREMENTS, sources, 5) for step in self.measurements]
        if self.statistic:
            measured.append(STATISTICS[self.statistic](outcomes[0], outcomes[-1]))
        return measured[0] if len(measured) == 1 else tuple(measured)

    @property
    def is_noisy(self):
        return any(getattr(step, "name", None) in CHANNELS for step in self.steps)

    @property
    def prepares_a_state(self):
        return any(getattr(step, "name", None) in PREPARATIONS for step in self.steps)

    def arguments(self):
        rng, batch = np.random.default_rng(1), () if self.rows is None else (self.rows,)
        return rng.uniform(-2, 2, (*batch, COLUMNS)), rng.uniform(-2, 2, COLUMNS)


def _apply(step, sources, start):
    step.make(OPERATIONS, sources, start)


def sources_of(entry):
    if not entry.trains:
        return ["constants"]
    return list(SOURCES if entry.batches else SOURCES[1:])


def entangled(wires):
    """Return steps to a state of no special form, on which a wrong gate or gradient shows."""
    steps = [Step("U3", (wire,)) for wire in wires]
    return steps + [Step("CRX", pair) for pair in pairwise(wires)]


_LABELS = [0, 1, 2, 3, 4, 17, -1, "a", "b", "aux", "0", 2.5]


@st.composite
def _labels(draw, count):
    if draw(st.booleans()):
        return draw(st.permutations(range(count)))
    return draw(st.permutations(_LABELS))[:count]


@st.composite
def _steps(draw, table, wires, modifies=False, conditions=(None,)):
    name = draw(st.sampled_from([name for name in table if table[name].width <= len(wires)]))
    width, modifiers = table[name].width, []
    for _ in range(draw(st.sampled_from([0, 0, 0, 1, 1, 2])) if modifies else 0):
        fitting = [name for name, (count, _) in MODIFIERS.items() if width + count <= len(wires)]
        modifiers.append(draw(st.sampled_from(fitting)))
        width += MODIFIERS[modifiers[-1]][0]
    chosen = tuple(draw(st.permutations(wires))[:width])
    source = draw(st.sampled_from(sources_of(table[name])))
    return Step(name, chosen, source, tuple(modifiers), draw(st.sampled_from(conditions)))


def _unitaries(wires, conditions=(None,)):
    return st.one_of(_steps(table, wires, True, conditions) for table in (GATES, TEMPLATES))


@st.composite
def circuits(draw, kind="unitary"):
    """The ``kind`` is "unitary", "noisy" or "dynamic", which has mid-circuit measurements."""
    labels = draw(_labels(draw(st.sampled_from([3, 4, 2, 5, 1, 4 if kind == "noisy" else 8]))))
    # Gates leave the last label idle in some circuits, and measurements may still ask for it.
    wires = labels[: max(1, len(labels) - draw(st.integers(0, 1)))]
    steps, fresh = [], wires
    for _ in range(draw(st.sampled_from([0, 0, 1, 2]))):
        if fresh:
            steps.append(draw(_steps(PREPARATIONS, fresh)))
            fresh = [wire for wire in fresh if wire not in steps[-1].wires]
    steps += entangled(draw(st.permutations(wires))[draw(st.integers(0, 1)) :])
    steps += draw(st.lists(_unitaries(wires), min_size=1, max_size=4))
    # PennyLane differentiates a sparse observable by the shift rule, which is wrong with
    # postselection and with some channels.
    measurements = {name: each for name, each in MEASUREMENTS.items() if "Sparse" not in name}
    rows, statistic, spare = draw(st.sampled_from([3, None, 1])), None, []
    if kind == "noisy":
        for _ in range(draw(st.integers(1, 3))):
            steps += [draw(_steps(CHANNELS, wires)), draw(_unitaries(wires))]
    if kind == "dynamic":
        # PennyLane postselects in no batch.
        outcomes = st.none() if rows else st.sampled_from([0, 1, None])
        for number in range(draw(st.integers(1, 2))):
            steps.append(
                draw(st.builds(MidMeasure, st.sampled_from(wires), st.booleans(), outcomes))
            )
            steps.append(draw(_unitaries(wires, (*CONDITIONS, None))))
            spare.append(max(label for label in [-1, *labels] if type(label) is int) + number + 1)
        # PennyLane defers no measurement of all wires.
        measurements = {name: each for name, each in measurements.items() if each.width}
        statistic = draw(st.sampled_from([None, *STATISTICS]))
    measured = draw(st.lists(_steps(measurements, labels), min_size=1, max_size=3))
    device_wires = draw(st.none() | st.permutations(labels + spare))
    return RandomCircuit(steps, measured, device_wires, rows, statistic)


@contextmanager
def double_by_default():
    """default.mixed rounds constant Kraus operators to torch's default precision."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


def assert_same(found, expected, tolerance, exact_types=False, may_stay_single=False):
    """Compare nested results. NumPy's scalars and arrays count as one type unless it is exact."""
    if exact_types or isinstance(expected, tuple | list | dict | torch.Tensor):
        assert type(found) is type(expected)
    if isinstance(expected, dict):
        assert found.keys() == expected.keys()
        found, expected = [found[key] for key in expected], list(expected.values())
    if isinstance(expected, tuple | list):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair, tolerance, exact_types, may_stay_single)
        return
    assert torch.is_tensor(found) == torch.is_tensor(expected)
    if torch.is_tensor(expected):
        assert found.requires_grad or not expected.requires_grad
        found, expected = found.numpy(force=True), expected.numpy(force=True)
    if may_stay_single:
        found = found.astype(np.promote_types(found.dtype, expected.real.dtype))
    np.testing.assert_allclose(
        np.asarray(found), np.asarray(expected), tolerance, tolerance, equal_nan=False, strict=True
    )
