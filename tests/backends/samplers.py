"""Samplers that wrap Aer's, to watch, spoil or interrupt what it returns."""

import numpy as np
from qiskit.primitives import BaseSamplerV2, BitArray, DataBin, SamplerPubResult
from qiskit_aer.primitives import SamplerV2

from tests.sampling import SEED


class Watched(BaseSamplerV2):
    """Keeps each job's pubs and shots, and fails the calls whose numbers are in ``failing``."""

    def __init__(self, failing=()):
        self.calls, self.jobs, self.failing = 0, [], failing
        self.random = np.random.default_rng(SEED)

    def run(self, pubs, *, shots=None):
        self.calls += 1
        if self.calls in self.failing:
            raise ConnectionError("the device went away")
        self.jobs.append((pubs, shots))
        # Aer counts on from a seed, so consecutive ones would give jobs the same shots.
        return SamplerV2(seed=int(self.random.integers(2**31))).run(pubs, shots=shots)

    @property
    def shots(self):
        return [shots * sum(len(p[1]) if p[1:] else 1 for p in pubs) for pubs, shots in self.jobs]


class Scrambling(Watched):
    """Reports each bit at random."""

    def run(self, pubs, *, shots=None):
        results = super().run(pubs, shots=shots).result()
        for result in results:
            for bits in result.data.values():
                noise = self.random.random((*bits.shape, bits.num_shots, bits.num_bits)) < 0.5
                bits.array[:] = BitArray.from_bool_array(noise).array
        return _Done(results)


class _Done:
    def __init__(self, results):
        self.results = results

    def result(self):
        return self.results


class Instant(BaseSamplerV2):
    """Runs nothing and reports random bits, for tests of what is sent. Keeps each job's shots."""

    def __init__(self):
        self.shots, self.random = [], np.random.default_rng(SEED)

    def run(self, pubs, *, shots=None):
        results = []
        for circuit, *values in pubs:
            shape = len(values[0]) if values else 1, shots, circuit.num_clbits
            # Mostly zeros, so that post-selection succeeds, with some ones for a calibration.
            is_set = circuit.count_ops().keys() == {"x", "measure"}
            bits = BitArray.from_bool_array((self.random.random(shape) < 0.2) ^ is_set)
            results.append(SamplerPubResult(DataBin(outcome=bits, shape=bits.shape)))
        self.shots.append(shots * sum(result.data.size for result in results))
        return _Done(results)
