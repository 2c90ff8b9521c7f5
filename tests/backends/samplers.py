"""Samplers that wrap Aer's, to watch, spoil or interrupt what it returns."""

import numpy as np
from qiskit.primitives import BaseSamplerV2, BitArray
from qiskit_aer.primitives import SamplerV2


class Watched(BaseSamplerV2):
    """Keeps each job's pubs and shots, and fails the calls whose numbers are in ``failing``."""

    def __init__(self, failing=()):
        self.calls, self.jobs, self.failing = 0, [], failing

    def run(self, pubs, *, shots=None):
        self.calls += 1
        if self.calls in self.failing:
            raise ConnectionError("the device went away")
        self.jobs.append((pubs, shots))
        return SamplerV2(seed=self.calls).run(pubs, shots=shots)

    @property
    def shots(self):
        return [shots * sum(len(p[1]) if p[1:] else 1 for p in pubs) for pubs, shots in self.jobs]


class Scrambling(Watched):
    """Reports each bit at random."""

    def run(self, pubs, *, shots=None):
        results, random = super().run(pubs, shots=shots).result(), np.random.default_rng(self.calls)
        for result in results:
            for bits in result.data.values():
                noise = random.random((*bits.shape, bits.num_shots, bits.num_bits)) < 0.5
                bits.array[:] = BitArray.from_bool_array(noise).array
        return _Done(results)


class _Done:
    def __init__(self, results):
        self.results = results

    def result(self):
        return self.results
