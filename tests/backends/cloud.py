"""A provider that queues jobs, bills those that run, and fails wherever a test says.

It has three faces: a sampler with IBM's tags and service, a plain backend with ``retrieve_job``,
and a client for the provider that the manual writes on Cirq.
"""

import hashlib
import re
from collections import Counter
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from qiskit.primitives import BaseSamplerV2, BitArray, DataBin, SamplerPubResult
from qiskit.providers import BackendV2, Options
from qiskit.quantum_info import Statevector
from qiskit.result import Result
from qiskit.transpiler import Target
from qiskit_ibm_runtime.exceptions import RuntimeInvalidStateError, RuntimeJobFailureError

from qgnn.backends import Provider, ProviderBackend, QiskitBackend
from tests.sampling import SEED

REASONS = {
    "transient": "Error code 9701; Temporary Internal Error",
    "charged": "Error code 9999; Internal error, try again",
    "permanent": "Error code 1517; The instruction is not supported",
}


class Killed(BaseException):
    """Stands for the end of the process. The provider hears nothing more from it."""


class Cloud:
    """``faults`` maps the number of an event to what goes wrong there.

    Each call is two events, one on its way there and one on its way back. A key such as
    ``("result", 2)`` stands for the first event of the second call of that name. The client makes
    ``copies`` of each job.
    """

    def __init__(self, faults=None, rounds_up_to=1, copies=1, usage_is_a_call=False):
        self.copies, self.usage_is_a_call = copies, usage_is_a_call
        self.faults, self.rounds_up_to = dict(faults or {}), rounds_up_to
        self.jobs, self.calls, self.finished = [], [], Counter()
        self.events, self.is_dead, self.on_kill = 0, False, tuple

    @property
    def billed(self):
        """A job that is still queued will run, and be billed too."""
        return sum(job.shots for job in self.jobs if job.state in ("QUEUED", "DONE") or job.charged)

    def event(self, job=None):
        if self.is_dead:
            raise Killed
        self.events += 1
        fault = self.faults.pop(self.events, None)
        if fault == "kill":
            self.is_dead = True
            self.on_kill()
        if fault in ("kill", "interrupt", "drop"):
            raise {"kill": Killed, "interrupt": KeyboardInterrupt, "drop": ConnectionError}[fault]
        if fault and job is not None and job.state == "QUEUED":
            job.state, job.reason = ("ERROR", fault) if fault in REASONS else ("CANCELLED", None)
            job.charged = fault == "charged"

    def call(self, name, action, job=None):
        self.calls.append(name)
        if fault := self.faults.pop((name, self.calls.count(name)), None):
            self.faults[self.events + 1] = fault
        self.event(job)
        result = action()
        self.event(job)
        return result

    def submit(self, groups, shots, tags, wrap, kind=None):
        def accept():
            taken = -(-shots // self.rounds_up_to) * self.rounds_up_to
            for _ in range(self.copies):
                self.jobs.append((kind or Job)(self, groups, taken, tags, wrap))
            return self.jobs[-1]

        return self.call("run", accept)

    def job(self, job_id):
        return self.call("retrieve", lambda: self.jobs[int(job_id)])

    def search(self, job_tags):
        return self.call("search", lambda: [j for j in self.jobs if set(job_tags) <= set(j.tags)])


class Job:
    def __init__(self, cloud, groups, each, tags, wrap):
        self.cloud, self.groups, self.each, self.tags, self.wrap = cloud, groups, each, tags, wrap
        self.number, self.shots = len(cloud.jobs), each * sum(map(len, groups))
        self.state, self.reason, self.charged = "QUEUED", None, False

    def job_id(self):
        return str(self.number)

    def status(self):
        return self.cloud.call("status", lambda: self.state, self)

    def usage(self):
        if self.cloud.usage_is_a_call:
            return self.cloud.call("usage", lambda: 3.0 * self.charged)
        return 3.0 * self.charged

    def cancel(self):
        def stop():
            if self.state != "QUEUED":
                raise RuntimeInvalidStateError("Job cannot be cancelled")
            self.state = "CANCELLED"

        self.cloud.call("cancel", stop, self)

    def result(self):
        return self.cloud.call("result", self._finish, self)

    def _finish(self):
        if self.state == "QUEUED":
            self.state, self.outcomes = "DONE", [[*map(self._run, each)] for each in self.groups]
        if self.state == "ERROR":
            raise RuntimeJobFailureError(REASONS[self.reason])
        if self.state == "CANCELLED":
            raise RuntimeInvalidStateError("Job was cancelled")
        return self.wrap(self.groups, self.outcomes)

    def _run(self, circuit):
        steps = [(s.name, [circuit.find_bit(q).index for q in s.qubits], s.params) for s in circuit]
        measured = [qubits[0] for name, qubits, _ in steps if name == "measure"]
        order = np.argsort([circuit.find_bit(s.clbits[0]).index for s in circuit if s.clbits])
        state = Statevector(circuit.remove_final_measurements(inplace=False))
        weights = state.probabilities(np.array(measured)[order].tolist())
        return self._generator_for(repr(steps)).choice(len(weights), self.each, p=weights)

    def _generator_for(self, content):
        """The shots follow from the circuit, and from how often it has run before."""
        self.cloud.finished[content] += 1
        digest = hashlib.sha256(f"{SEED} {self.cloud.finished[content]} {content}".encode())
        return np.random.default_rng(list(digest.digest()))


class CirqJob(Job):
    def _run(self, circuit):
        seed = int(self._generator_for(repr(circuit)).integers(2**31))
        return manual().cirq.Simulator(seed=seed).run(circuit, repetitions=self.each)


class CloudSampler(BaseSamplerV2):
    def __init__(self, cloud):
        self.cloud, self.options = cloud, SimpleNamespace(environment=SimpleNamespace(job_tags=[]))
        self.service = SimpleNamespace(job=cloud.job, jobs=cloud.search)

    def run(self, pubs, *, shots=None):
        groups = [[p[0].assign_parameters(row) for row in p[1]] if p[1:] else [*p] for p in pubs]
        return self.cloud.submit(groups, shots, self.options.environment.job_tags, _pub_results)


class CloudDevice(BackendV2):
    target = Target.from_configuration(["rx", "ry", "rz", "cx", "measure"], 4)
    max_circuits = None

    def __init__(self, cloud):
        super().__init__(name="cloud")
        self.cloud, self.retrieve_job = cloud, cloud.job

    @classmethod
    def _default_options(cls):
        return Options(shots=1024)

    def run(self, circuits, shots, **options):
        return self.cloud.submit([circuits], shots, [], _backend_result)


class CloudClient:
    """Takes the place of the manual's ``MockClient``."""

    def __init__(self, cloud):
        self.cloud = cloud

    def post(self, circuits, shots, label):
        job = self.cloud.submit([circuits], shots, [label], lambda _, found: found[0], CirqJob)
        return job.job_id()

    def state(self, job_id):
        words = {"QUEUED": "PENDING", "DONE": "SUCCESS", "ERROR": "FAILURE", "CANCELLED": "ABORTED"}
        return words[self.cloud.jobs[int(job_id)].status()]

    def wait(self, job_id):
        return self.cloud.jobs[int(job_id)].result()

    def abort(self, job_id):
        self.cloud.jobs[int(job_id)].cancel()

    def search(self, label):
        return [job.job_id() for job in self.cloud.search([label])]

    def seconds(self, job_id):
        return self.cloud.jobs[int(job_id)].usage()


@cache
def manual():
    """Return the names that the manual's provider and its mock client define."""
    page, names = (Path(__file__).parents[2] / "docs/providers.md").read_text("utf-8"), {}
    for block in re.findall(r"^```python\n(.*?)^```", page, re.M | re.S)[:2]:
        exec(block, names)
    return SimpleNamespace(**names)


def cirq_provider(cloud):
    return manual().CirqProvider(CloudClient(cloud))


def backend_on(device, *arguments, **options):
    kind = ProviderBackend if isinstance(device, Provider) else QiskitBackend
    return kind(device, *arguments, **options)


def _pub_results(groups, outcomes):
    results = []
    for (circuit, *_), rows in zip(groups, outcomes, strict=True):
        bits = BitArray(np.array(rows, np.uint8)[..., None], circuit.num_clbits)
        results.append(SamplerPubResult(DataBin(**{circuit.cregs[0].name: bits}, shape=bits.shape)))
    return results


def _backend_result(groups, outcomes):
    experiments = [
        {
            "shots": len(shots),
            "success": True,
            "data": {"counts": Counter(map(hex, shots))},
            "header": {"memory_slots": circuit.num_clbits},
        }
        for circuit, shots in zip(groups[0], outcomes[0], strict=True)
    ]
    return Result.from_dict({"success": True, "results": experiments})
