"""Quantum locally linear embedding by linear algebra: Algorithm 1 of He et al."""

from dataclasses import replace
from random import Random

import numpy as np
import scipy.sparse as sp
import torch
from qiskit import QuantumCircuit
from torch import Tensor

from qgnn._support.checks import check_choice, check_optional_count, check_range
from qgnn._support.memory import require_memory
from qgnn._support.messages import DEFAULT_SIMULATOR, Message, either
from qgnn._support.random import checked_seed, seed_or_drawn
from qgnn.backends import Backend
from qgnn.backends._holders import simulated_exactly
from qgnn.backends._rehearsal import depends_on_counts
from qgnn.backends._spending import without_spending
from qgnn.circuits._readings import check_clock
from qgnn.circuits._resources import Resources
from qgnn.costs import CostOptions, CostReport
from qgnn.nn._lle import components, problem, requests
from qgnn.nn._lle.circuit import DensityByHHL, DensityByTrace, PrincipalComponents, WeightSolver
from qgnn.nn._lle.grover_neighbors import nearest
from qgnn.nn._lle.result import QLLEResult, quantised
from qgnn.nn._lle.weights import summing_to_one
from qgnn.nn._method import QuantumMethod, method_argument

_CLASSICAL = "The local systems, ρ_M and their exponentials are computed classically."
_CLASSICAL_WITH_COPIES = "The local systems and their exponentials are computed classically."
_FEWER_POINTS = either("Embed a sample of them", "Embed a sample of them, use `method='vqe'`")


class QLLE(QuantumMethod):
    """Locally linear embedding by Grover search, HHL and quantum principal component analysis.

    Locally linear embedding (LLE) flattens points that lie on a curved surface. It writes each
    point as a weighted sum of its neighbours, with weights W, and then finds the coordinates Y that
    minimise ``‖Y - WY‖²``. This is Algorithm 1 of He et al., and nothing in it is trained:

    1. Overlap tests measure the distances, and Grover search finds each point's neighbours.
    2. HHL, the quantum algorithm for linear systems, solves for each point's weights.
    3. Quantum principal component analysis (PCA) finds the lowest eigenvectors of the density
       matrix ``ρ_M = M/Tr M``, where ``M = (I - W)ᵀ(I - W)``. They are the columns of Y.

    Steps 2 and 3 use phase estimation, which writes an eigenvalue into a register called the
    *clock*. A clock of t qubits has 2^t outcomes, so it limits the precision.

    The whole algorithm is too large for one register. Each step is therefore a separate circuit,
    and states pass from one step to the next by tomography. The default simulator computes the
    exact effect of each circuit by diagonalisation, including the error of the finite clock.
    Calling the module returns the embedding ``[N, n_components]``, and :meth:`run` returns the
    intermediate results too.

    Args:
        n_components: The dimension of the embedding.
        n_neighbors: The number of neighbours of each point.
        clock_qubits: The number of qubits in every clock, at most 48. By default each clock has the
            fewest that reach ``precision``.
        density: How ``ρ_M`` is prepared: ``"trace"`` takes a partial trace (the paper's eq. 21),
            and ``"hhl"`` uses HHL (eq. 18).
        bits: If given, coordinates are rounded to integers of this many bits, at most 24, and a
            circuit based on the quantum Fourier transform subtracts them. With None, the points are
            amplitude encoded and subtracted by interference.
        shots: The number of shots for each distance, in place of the backend's. The other steps
            still take the backend's shots.
        reg: The regularisation of the weights. This fraction of the trace is added to the diagonal
            of each point's linear system.
        seed: The seed of the measurements, and of the random states that the PCA starts from. None
            draws a seed from torch's global generator. A given ``backend`` samples with its own
            seed.
        backend: The backend that runs every step. If it runs every gate, as a Qiskit device does,
            ``clock_qubits`` must be given and small.
        precision: The approximate size of three errors: the relative error of the weights, the
            amplitude that leaks into an eigenvector from the next one, and the probability that any
            search misses a neighbour.
        copies: If given, each exponential of ``ρ_M`` in the PCA is built from this many copies of
            that state, and is not an ideal gate. One shot then uses
            ``copies·(2^clock_qubits - 1)`` copies. This needs ``clock_qubits`` and
            ``density="trace"``.
        distances: The circuit that measures a distance: the ``"overlap"`` test, or the paper's
            ``"swap"`` test.

    >>> line = torch.arange(8.0)[:, None] * torch.tensor([1.0, 2.0])
    >>> QLLE(n_components=1, n_neighbors=2)(line)[:, 0].argsort(descending=True)
    tensor([0, 1, 2, 3, 4, 5, 6, 7])
    """

    shots, seed = method_argument("shots"), method_argument("seed")

    def __init__(
        self,
        n_components: int = 2,
        n_neighbors: int = 10,
        *,
        clock_qubits: int | None = None,
        density: str = "trace",
        bits: int | None = None,
        shots: int | None = None,
        reg: float = 1e-3,
        seed: int | None = 0,
        backend: Backend | None = None,
        precision: float = 1e-2,
        copies: int | None = None,
        distances: str = "overlap",
    ) -> None:
        super().__init__()
        self._attach(backend)
        self.n_components, self.n_neighbors, self.reg = n_components, n_neighbors, reg
        self.clock_qubits, self.density = clock_qubits, density
        self.bits, self.shots, self.seed = bits, shots, seed
        self.precision, self.copies, self.distances = precision, copies, distances
        self._check_settings()
        # The default seed of 0 is not the user's choice, so it draws no warning.
        self._warn_if_seed_misses_shots(seed or None)

    def forward(self, points: Tensor | np.ndarray) -> Tensor:
        """Return the embedding ``[N, n_components]`` of ``points`` ``[N, D]``, with no gradient."""
        return self.run(points).embedding

    @torch.no_grad()
    def run(self, points: Tensor | np.ndarray) -> QLLEResult:
        """Embed ``points`` ``[N, D]``, and return a :class:`QLLEResult` with every step's result.

        A warning is given if the clock is too coarse to separate the eigenvectors.
        """
        self._check_settings()
        if self.clock_qubits is None and not self.backend.capabilities.skips_gates:
            raise ValueError(
                "This backend runs every gate, and each clock qubit doubles the number of gates. "
                + Message(
                    "Pass `clock_qubits` of about 4 and a `reg` of about 0.5, or use {}.",
                    DEFAULT_SIMULATOR,
                )
            )
        values = problem.checked_points(points, self.n_components, self.n_neighbors)
        what = f"QLLE on {len(values):,} points"
        require_memory(80 * len(values) ** 2, what, _FEWER_POINTS)
        seed, backend, before = seed_or_drawn(self.seed), self.backend, self.backend.usage
        self._default_simulator.seed = seed
        depends_on_counts()
        random = np.random.default_rng(seed)
        if self.bits is None:
            # Eq. 8 gets distances from lengths, so centring avoids a cancellation there.
            values = values - values.mean(0)
            values /= np.abs(values).max() or 1
        else:
            values = quantised(values, self.bits).astype(float)

        distances = requests.squared_distances(backend, values, self.shots, self.distances)
        # Only a point's last four or so searches have so few marked items that they can miss.
        failure = self.precision / (4 * len(values))
        neighbors, oracle_calls = nearest(
            backend, distances, self.n_neighbors, Random(seed), failure
        )
        problem.warn_if_disconnected(neighbors)
        systems = problem.local_systems(self._differences(values, neighbors), self.reg)
        solver = self._solver()
        amplitudes = requests.weight_amplitudes(backend, solver, systems).double()
        weights = summing_to_one(amplitudes).numpy()
        misfit = problem.misfit_matrix(neighbors, weights)
        analysis, readings = self._resolved(misfit)
        readings = readings[: self.n_components]
        vectors, probes = components.probed(backend, analysis, readings, random)

        device = points.device if isinstance(points, Tensor) else None
        trace = float((misfit.data**2).sum())
        classical = _CLASSICAL_WITH_COPIES if self.copies else _CLASSICAL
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
            clock_qubits={"weights": solver.clock_qubits, "pca": analysis.clock_qubits},
            usage=backend.usage - before,
            summary=backend.summary(before) + f" {classical}",
            _points=values,
            _test=self.distances,
            _bits=self.bits,
            _systems=systems,
            _solver=solver,
            _analysis=analysis,
            _probes=probes,
        )

    def to_qiskit(
        self,
        points: Tensor | np.ndarray,
        circuit: str = "weights",
        index: int = 0,
        work_qubits: bool = False,
    ) -> QuantumCircuit:
        """Return the circuit of one step in embedding ``points`` ``[N, D]``.

        The other arguments are those of :meth:`QLLEResult.to_qiskit`. The circuit depends on the
        earlier steps, so this calls :meth:`run`, but it sends nothing to a device.
        """
        return self._run_without_spending(points).to_qiskit(circuit, index, work_qubits=work_qubits)

    def resources(
        self,
        points: Tensor | np.ndarray,
        circuit: str = "weights",
        index: int = 0,
        work_qubits: bool = False,
    ) -> Resources:
        """Return the qubits, gates and depth of the circuit that :meth:`to_qiskit` gives."""
        return self._run_without_spending(points).resources(circuit, index, work_qubits)

    def cost(self, data: Tensor | np.ndarray, options: CostOptions) -> CostReport:
        """Return the cost of embedding the points ``data``. ``qgnn.costs.estimate`` calls this.

        The clock sizes and success probabilities come from an exact simulation of :meth:`run`.
        """
        with simulated_exactly(self):
            return self.run(data).cost(None, options)

    def _run_without_spending(self, points: Tensor | np.ndarray) -> QLLEResult:
        return without_spending(self.backend, lambda: self.run(points))

    def extra_repr(self) -> str:
        return f"{self.n_components}, {self.n_neighbors}, clock_qubits={self.clock_qubits}"

    def _check_settings(self) -> None:
        problem.check_options(self.n_components, self.n_neighbors, self.reg)
        if self.clock_qubits is not None:
            check_clock("clock_qubits", self.clock_qubits)
        check_range("precision", self.precision, 1e-12, 0.5)
        check_choice("distances", self.distances, ("overlap", "swap"))
        check_optional_count("copies", self.copies)
        if self.copies and (self.clock_qubits is None or self.density != "trace"):
            raise ValueError(
                Message(
                    "copies works only with density='trace' and a fixed clock. Pass "
                    "`clock_qubits`, and leave density at its default."
                )
            )
        check_choice("density", self.density, ("trace", "hhl"))
        check_optional_count("shots", self.shots)
        checked_seed(self.seed)
        if self.bits is not None:
            check_clock("bits", self.bits, most=24)

    def _differences(self, points: np.ndarray, neighbors: np.ndarray) -> np.ndarray:
        if self.bits is None:
            return points[:, None] - points[neighbors]
        pairs = zip(points, points[neighbors], strict=True)
        return np.stack([requests.subtracted(self.backend, *pair, self.bits) for pair in pairs])

    def _solver(self) -> WeightSolver:
        if self.clock_qubits is None:
            return WeightSolver.within(self.reg, self.precision)
        return WeightSolver(self.reg, self.clock_qubits)

    def _resolved(self, misfit: sp.csr_array) -> tuple[PrincipalComponents, list[int]]:
        """Return the PCA, and the readings of the wanted eigenvalues and of the next."""
        trace = None
        if self.density == "trace":
            trace = PrincipalComponents.of(DensityByTrace(misfit), 2, self.copies)

        def with_clock(qubits: int) -> PrincipalComponents:
            if trace is None:
                return PrincipalComponents.of(DensityByHHL(misfit, qubits), qubits)
            return replace(trace, clock_qubits=qubits)

        return components.resolved(
            self.backend, with_clock, self.n_components, self.clock_qubits, self.precision
        )
