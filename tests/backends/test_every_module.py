"""Every module on every kind of backend, against its exact result."""

import pytest
import torchquantum as tq

from qgnn.backends import QiskitBackend, Simulator
from qgnn.sim import Noise
from tests.backends.modules import MODULES, errors
from tests.backends.samplers import Scrambling, Watched
from tests.sampling import SEED, rms, student_bound

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.usefixtures("reliable_searches"),
]

# Few circuits, or few shots that post-selection keeps, call for more shots.
SHOTS = dict.fromkeys(MODULES, 2500) | {"QLLE": 5000}
SHOTS |= dict.fromkeys(["convolution", "one circuit", "filters", "equivariant"], 100_000)
SHOTS |= dict.fromkeys(["per node", "light cones", "whole graph", "own layer", "QSC"], 10_000)
# These two draw measurements even from exact values.
NAMES = [
    pytest.param(name, marks=[pytest.mark.sampling] * (name in ("QSC", "QLLE"))) for name in MODULES
]


@pytest.mark.parametrize("name", NAMES)
def test_the_exact_simulator_takes_no_shots(name):
    backend = Simulator()
    assert max(errors(name, backend).values()) < 1e-12
    assert backend.usage.circuits > 0 == backend.usage.shots


@pytest.mark.parametrize("name", NAMES)
def test_torchquantum_applies_the_gates(name, monkeypatch):
    rotations, real = [], tq.QuantumDevice.ry
    monkeypatch.setattr(
        tq.QuantumDevice, "ry", lambda *a, **k: rotations.append(1) or real(*a, **k)
    )
    assert max(errors(name, Simulator("torchquantum")).values()) < 1e-4 and rotations


@pytest.mark.sampling
@pytest.mark.parametrize("name", MODULES)
def test_errors_fall_with_the_shots(name):
    backends = (Simulator(shots=shots, seed=SEED) for shots in (10**4, 10**10))
    few, many = ([errors(name, backend) for _ in range(5)] for backend in backends)
    for key in few[0]:
        coarse, fine = (rms([found[key] for found in repeats]) for repeats in (few, many))
        # The ratio is about 1000, and by F(5, 5) under 20 with a probability of 2e-8.
        assert fine < 1e-3 and (coarse > 20 * fine or key == "count")


@pytest.mark.long
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("kind", ["depolarizing", "readout"])
def test_errors_grow_with_the_noise(name, kind):
    faint, strong = (errors(name, Simulator(noise=Noise(**{kind: rate}))) for rate in (1e-7, 2e-3))
    assert max(faint.values()) < 1e-3 and max(strong.values()) > 100 * max(faint.values()) > 0


@pytest.mark.long
@pytest.mark.sampling
@pytest.mark.parametrize("name", MODULES)
def test_aer_agrees_and_scrambled_bits_spoil_every_result(name):
    sampler, simulator = Watched(), Simulator(shots=SHOTS[name], seed=SEED)
    backend = QiskitBackend(sampler, SHOTS[name])
    honest = errors(name, backend)
    try:
        spoiled = errors(name, QiskitBackend(Scrambling(), SHOTS[name]))
    except ValueError as error:
        # Scrambled amplitudes can sum to exactly zero, which spoils the weights outright.
        assert "The counts give no weights" in str(error)
        spoiled = dict.fromkeys(honest, float("inf"))
    assert backend.usage.shots == sum(sampler.shots) > 0
    repeats = [errors(name, simulator) for _ in range(20)]
    for key in honest:
        # The RMS of a result's largest error is at least the standard error of each entry.
        bound = student_bound(rms([found[key] for found in repeats]), len(repeats), checks=16)
        assert honest[key] <= bound + 1e-9 < spoiled[key], key
