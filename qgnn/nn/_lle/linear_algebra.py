"""Quantum locally linear embedding by linear algebra: Algorithm 1 of He et al."""

import math
from random import Random

import numpy as np
import torch
from qiskit import QuantumCircuit
from torch import Tensor

from qgnn._checks import check_choice, check_optional_count
from qgnn._memory import require_memory
from qgnn._solvers.linear import summing_to_one
from qgnn._warnings import warn
from qgnn.backends import Backend
from qgnn.backends._owner import OnBackend
from qgnn.circuits._lle import DensityByHHL, DensityByTrace, PrincipalComponents, WeightSolver
from qgnn.circuits._readings import check_clock
from qgnn.circuits._resources import Resources
from qgnn.nn._lle import problem, requests
from qgnn.nn._lle.grover_neighbors import find_smallest
from qgnn.nn._lle.result import QLLEResult, quantised

# A vector takes about 1/distance of the amplitude of another whose reading is that far off.
_RESOLVED = 16
_PROBES = 8
_CLASSICAL = "The local systems, ρ_M and their exponentials are computed classically."


class QLLE(OnBackend):
    """Embeds points by Grover search, HHL and quantum PCA, with a clock of finite precision.

    The whole algorithm fits in no register, so each step is a circuit of its own, and states pass
    from one to the next by tomography. The default simulator computes each step's exact effect,
    leakage included, by diagonalising. Calling the module gives ``[N, n_components]``, and
    :meth:`run` the rest.

    Args:
        n_components: The dimension of the embedding.
        n_neighbors: Neighbours per point.
        clock_qubits: The precision of every phase estimation, at most 48.
        density: How ρ_M is made: by partial ``"trace"`` (eq. 21) or by ``"hhl"`` (eq. 18).
        bits: Round coordinates to integers of this many bits, and take their differences with the
            QFT subtractor. None subtracts amplitude vectors by interference.
        shots: Runs of the overlap test behind each distance, in place of the backend's. The
            other steps are left as they are.
        reg: Added to the diagonal of each point's system, as a share of its trace.
        seed: Seeds measurements and probe states. None draws one from torch's generator.
        backend: What runs every step. One that runs each gate needs a clock of a few qubits.

    >>> line = torch.arange(8.0)[:, None] * torch.tensor([1.0, 2.0])
    >>> QLLE(1, 2)(line)[:, 0].argsort(descending=True)
    tensor([0, 1, 2, 3, 4, 5, 6, 7])
    """

    def __init__(
        self,
        n_components: int = 2,
        n_neighbors: int = 10,
        *,
        clock_qubits: int = 44,
        density: str = "trace",
        bits: int | None = None,
        shots: int | None = None,
        reg: float = 1e-3,
        seed: int | None = 0,
        backend: Backend | None = None,
    ) -> None:
        super().__init__()
        self._attach(backend)
        self.n_components, self.n_neighbors, self.reg = n_components, n_neighbors, reg
        self.clock_qubits, self.density = clock_qubits, density
        self.bits, self.shots, self.seed = bits, shots, seed
        self._check_settings()

    def forward(self, points: Tensor | np.ndarray) -> Tensor:
        return self.run(points).embedding

    @torch.no_grad()
    def run(self, points: Tensor | np.ndarray) -> QLLEResult:
        """Embed ``points`` ``[N, D]``, and warn if the clock cannot tell the vectors apart."""
        self._check_settings()
        values = problem.checked_points(points, self.n_components, self.n_neighbors)
        what = f"QLLE on {len(values):,} points"
        require_memory(80 * len(values) ** 2, what, "Embed a sample of them")
        seed, backend, before = self._start_run(self.seed), self.backend, self.backend.usage
        random = np.random.default_rng(seed)
        if self.bits is None:
            # Centring keeps the distances of eq. 8 from drowning in the lengths.
            values = values - values.mean(0)
            values /= np.abs(values).max() or 1
        else:
            values = quantised(values, self.bits).astype(float)

        neighbors, oracle_calls = self._neighbors(values, Random(seed))
        problem.warn_if_apart(neighbors)
        systems = problem.local_systems(values[:, None] - values[neighbors], self.reg)
        solver = WeightSolver(self.reg, self.clock_qubits)
        amplitudes = requests.weight_amplitudes(backend, solver, systems).double()
        weights = summing_to_one(amplitudes).numpy()
        misfit = problem.misfit_matrix(neighbors, weights)
        source = (
            DensityByTrace(misfit)
            if self.density == "trace"
            else DensityByHHL(misfit, self.clock_qubits)
        )
        analysis = PrincipalComponents(source.density(), source.bound, self.clock_qubits)
        vectors, probes, readings = self._components(analysis, random)

        device = points.device if isinstance(points, Tensor) else None
        trace = float((misfit.data**2).sum())
        return QLLEResult(
            embedding=torch.tensor(vectors.T, dtype=problem.output_dtype(points), device=device),
            eigenvalues=torch.tensor(
                [trace * analysis.eigenvalue(r) for r in readings], dtype=torch.float64
            ),
            neighbors=torch.from_numpy(neighbors),
            weights=torch.from_numpy(weights),
            reconstruction_error=float(((misfit @ vectors.T) ** 2).sum()),
            success_probabilities=amplitudes.square().sum(1),
            oracle_calls=oracle_calls,
            usage=backend.usage - before,
            summary=f"{backend.summary(before)} {_CLASSICAL}",
            _points=values,
            _bits=self.bits,
            _systems=systems,
            _solver=solver,
            _source=source,
            _analysis=analysis,
            _probes=probes,
        )

    def to_qiskit(
        self, points: Tensor | np.ndarray, circuit: str = "weights", index: int = 0
    ) -> QuantumCircuit:
        """Short for ``run(points).to_qiskit(circuit, index)``."""
        return self.run(points).to_qiskit(circuit, index)

    def resources(
        self, points: Tensor | np.ndarray, circuit: str = "weights", index: int = 0
    ) -> Resources:
        """Short for ``run(points).resources(circuit, index)``."""
        return self.run(points).resources(circuit, index)

    def extra_repr(self) -> str:
        return f"{self.n_components}, {self.n_neighbors}, clock_qubits={self.clock_qubits}"

    def _check_settings(self) -> None:
        problem.check_options(self.n_components, self.n_neighbors, self.reg)
        check_clock("clock_qubits", self.clock_qubits)
        check_choice("density", self.density, ("trace", "hhl"))
        check_optional_count("shots", self.shots)
        if self.bits is not None:
            check_clock("bits", self.bits, most=24)

    def _neighbors(self, points: np.ndarray, draws: Random) -> tuple[np.ndarray, int]:
        rows, calls = [], 0
        for index, others in enumerate(
            requests.squared_distances(self.backend, points, self.shots)
        ):
            found, own_calls = find_smallest(self.backend, others, self.n_neighbors, draws)
            rows.append(found + (found >= index))
            calls += own_calls
        return np.array(rows), calls

    def _components(
        self, analysis: PrincipalComponents, random: np.random.Generator
    ) -> tuple[np.ndarray, list[np.ndarray], list[int]]:
        """Send pure states through phase estimation, and keep what comes out at each reading.

        Diagonalising the mixed state at a reading would give exact vectors from any clock, by a
        classical eigensolver. A pure probe shows the leakage that a device would have.
        """
        size = len(analysis.density)
        readings = [
            requests.median_reading(self.backend, analysis, rank)
            for rank in range(1, min(self.n_components + 2, size))
        ]
        found, probes = np.full((1, size), size**-0.5), []
        for reading in readings[: self.n_components]:
            options = random.standard_normal((_PROBES, size))
            options -= options @ found.T @ found
            options /= np.linalg.norm(options, axis=1, keepdims=True)
            outputs = [
                requests.filtered_probe(self.backend, analysis, probe, reading) for probe in options
            ]
            best = int(np.argmax(np.linalg.norm(outputs, axis=1)))
            state = outputs[best] - found @ outputs[best] @ found
            if not np.linalg.norm(state):
                raise ValueError(
                    "No run of the PCA gave the wanted reading. Use more shots, or fewer points."
                )
            vector = (state * np.exp(-0.5j * np.angle(state @ state))).real
            vector *= np.sign(vector[np.argmax(abs(vector) >= 0.99 * abs(vector).max())])
            found = np.vstack([found, vector / np.linalg.norm(vector)])
            probes.append(options[best])
        if len(readings) > self.n_components and (gap := readings[-2] - readings[-1]) < _RESOLVED:
            more = math.ceil(math.log2(_RESOLVED / max(gap, 1)))
            warn(
                f"The last wanted eigenvalue and the next are {gap} reading(s) apart, so the "
                f"embedding mixes their vectors. Raise clock_qubits to {self.clock_qubits + more} "
                "or more; if they are equal, change n_components or n_neighbors."
            )
        return found[1:], probes, readings[: self.n_components]
