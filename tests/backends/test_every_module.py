"""Every module on every kind of backend, against its exact result."""

import pytest
import torchquantum as tq

from qgnn.backends import QiskitBackend, Simulator
from qgnn.sim import Noise
from tests.backends.modules import MODULES, errors
from tests.backends.samplers import Scrambling, Watched
from tests.sampling import SEED, rms

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.usefixtures("reliable_searches"),
]

SHOTS = 5000


@pytest.mark.parametrize("name", MODULES)
def test_the_exact_simulator_takes_no_shots(name):
    backend = Simulator()
    assert max(errors(name, backend).values()) < 1e-12
    assert backend.usage.circuits > 0 == backend.usage.shots


@pytest.mark.parametrize("name", MODULES)
def test_torchquantum_applies_the_gates(name, monkeypatch):
    rotations, real = [], tq.QuantumDevice.ry
    monkeypatch.setattr(
        tq.QuantumDevice, "ry", lambda *a, **k: rotations.append(1) or real(*a, **k)
    )
    assert max(errors(name, Simulator("torchquantum")).values()) < 1e-4 and rotations


@pytest.mark.parametrize("name", MODULES)
def test_errors_fall_with_the_shots(name):
    backends = (Simulator(shots=shots, seed=SEED) for shots in (10**4, 10**10))
    few, many = ([errors(name, backend) for _ in range(5)] for backend in backends)
    for key in few[0]:
        coarse, fine = (rms([found[key] for found in repeats]) for repeats in (few, many))
        # The ratio is about 1000, and by F(5, 5) under 20 with a probability of 2e-8.
        assert fine < 1e-3 and (coarse > 20 * fine or key == "count")


@pytest.mark.parametrize("name", MODULES)
@pytest.mark.parametrize("kind", ["depolarizing", "readout"])
def test_errors_grow_with_the_noise(name, kind):
    faint, strong = (errors(name, Simulator(noise=Noise(**{kind: rate}))) for rate in (1e-7, 2e-3))
    assert max(faint.values()) < 1e-3 and max(strong.values()) > 100 * max(faint.values()) > 0


@pytest.mark.parametrize("name", MODULES)
def test_aer_agrees_and_scrambled_bits_spoil_every_result(name):
    sampler = Watched()
    backend = QiskitBackend(sampler, SHOTS)
    honest = errors(name, backend)
    assert max(honest.values()) < 0.08
    assert backend.usage.shots == sum(sampler.shots) > 0
    spoiled = errors(name, QiskitBackend(Scrambling(), SHOTS))
    assert all(spoiled[key] > max(0.08, 3 * honest[key]) for key in honest), (honest, spoiled)
