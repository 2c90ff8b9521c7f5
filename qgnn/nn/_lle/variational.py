"""Variational quantum locally linear embedding."""

from dataclasses import replace
from typing import Any, Self

import scipy.sparse as sp
import torch
import torchquantum as tq
from numpy import ndarray, ones
from qiskit import QuantumCircuit
from torch import Tensor

from qgnn._support.checks import check_choice
from qgnn._support.messages import Message
from qgnn._support.points import as_points, nearest, neighbor_matrix
from qgnn._support.random import seed_or_drawn
from qgnn.backends import Backend, Simulator
from qgnn.circuits._amplitudes import qubits_for
from qgnn.circuits._program import Program
from qgnn.circuits._resources import Resources
from qgnn.circuits._tree import Tree
from qgnn.costs import CostOptions, CostReport
from qgnn.nn._eigen.cost import descent_cost
from qgnn.nn._eigen.eigensolver import USE_DEFAULTS, known_vectors, trial_states
from qgnn.nn._eigen.embedding import EmbeddingSolver
from qgnn.nn._eigen.solvers.problem import Eigenproblem
from qgnn.nn._lle import problem
from qgnn.nn._lle.circuit import squared_norm_bound
from qgnn.nn._lle.weights import solve_weights, weights_of
from qgnn.operators._observable import Observable


class VQLLE(EmbeddingSolver):
    """Locally linear embedding, with trained circuits for the weights and for the coordinates.

    Locally linear embedding (LLE) flattens points that lie on a curved surface. It writes each
    point as a weighted sum of its neighbours, and then finds the coordinates Y that best keep those
    sums. This is the variational algorithm of He et al.

    The constructor finds the neighbours classically, and the weights W with a variational linear
    solver. :meth:`fit` then minimises ``‖Y - WY‖²``, by finding the lowest eigenvectors of
    ``M = (I - W)ᵀ(I - W)`` other than the constant one. Calling the module returns Y
    ``[N, n_components]``, whose columns are centred, orthogonal and of length 1.

    On a backend with shots or noise, the output and properties such as :attr:`weights` are measured
    again on each access.

    Args:
        points: The points ``[N, D]``.
        n_components: The dimension of the embedding.
        n_neighbors: The number of neighbours of each point.
        design: ``"vqe"`` finds one column of Y after another, each orthogonal to the earlier ones
            (the paper's eq. 29). ``"end-to-end"`` trains all columns as one state, with penalties
            that centre and whiten them (eqs. 28 and 5).
        reg: The regularisation of the weights. This fraction of the trace is added to the diagonal
            of each point's linear system.
        optimizer: The optimiser of :meth:`fit`, as in :class:`VariationalEigenmap`. The paper uses
            ``"adagrad"``. On the tree ansatz ``"auto"`` takes Newton's method, since M is very
            badly conditioned, but with shots or noise only up to 64 points.
        weight_optimizer: The optimiser for the weights: ``"newton"``, ``"lbfgs"``, ``"adam"`` or
            ``"adagrad"``. With shots or noise it must be ``"newton"``.
        ansatz, layers, restarts, seed, engine, backend: As in :class:`VariationalEigenmap`, but
            there is no ``ansatz="thabet-hullo"``.

    Attributes:
        neighbors: The indices ``[N, n_neighbors]`` of each point's neighbours, nearest first.
        weight_angles: The angles ``[N, n_neighbors - 1]`` that prepare each point's weights.
        converged: Whether the last :meth:`fit` showed that its result is right.
        history: One dictionary for each check in the last :meth:`fit`, with the ``"step"`` and the
            values of :meth:`diagnostics`.
        usage: The circuits and shots that the last :meth:`fit` took.

    >>> line = torch.arange(8.0)[:, None] * torch.tensor([1.0, 2.0])
    >>> lle = VQLLE(line, n_components=1, n_neighbors=2).fit()
    >>> lle()[:, 0].argsort(descending=True)
    tensor([0, 1, 2, 3, 4, 5, 6, 7])
    """

    neighbors: Tensor
    weight_angles: Tensor
    n_components: int
    n_neighbors: int
    design: str
    _fixed = (
        "points",
        "n_components",
        "n_neighbors",
        "design",
        "reg",
        "weight_optimizer",
        "layers",
    )
    _remedy = Message(
        "Raise `max_steps`, `n_neighbors` or `reg`, raise `shots` if you sample, or {}",
        USE_DEFAULTS,
    )

    @torch.inference_mode(False)
    def __init__(
        self,
        points: Tensor | ndarray,
        n_components: int = 2,
        n_neighbors: int = 10,
        design: str = "vqe",
        *,
        reg: float = 1e-3,
        optimizer: str = "auto",
        weight_optimizer: str = "newton",
        ansatz: str | tq.QuantumModule = "auto",
        layers: int | None = None,
        restarts: int | None = None,
        seed: int | None = None,
        engine: str = "fused",
        backend: Backend | None = None,
    ) -> None:
        check_choice("design", design, ("vqe", "end-to-end"))
        check_choice("weight_optimizer", weight_optimizer, ("newton", "lbfgs", "adam", "adagrad"))
        problem.check_options(n_components, n_neighbors, reg)
        values = problem.checked_points(points, n_components, n_neighbors)
        trial = trial_states(ansatz, n_components, len(values), layers)
        neighbors = nearest(values, n_neighbors)
        problem.warn_if_disconnected(neighbors)
        self._points, self._reg, self._weight_optimizer = values, reg, weight_optimizer
        self._weight_seed = seed_or_drawn(seed)
        placeholder = Observable(sp.eye_array(len(values), format="csr"))
        super().__init__(
            Eigenproblem(
                trial,
                placeholder,
                placeholder,
                known_vectors(len(values), ones(len(values))),
                relative=True,
                deflate=design == "vqe",
                second_order=True,
            ),
            backend=backend,
            optimizer=optimizer,
            restarts=restarts,
            seed=seed,
            dtype=problem.output_dtype(points),
            engine=engine,
        )
        self._fix(n_components=n_components, n_neighbors=n_neighbors, design=design)
        self.register_buffer("neighbors", torch.from_numpy(neighbors))
        self.register_buffer("weight_angles", None)
        self.register_load_state_dict_post_hook(_follow_loaded_weights)
        self.measure_again()

    def fit_weights(self) -> Self:
        """Solve for the weights again on the current backend, and return the module."""
        self._fit_weights_on(self._weight_backend)
        self._must_measure_weights = False
        return self

    def measure_again(self) -> None:
        """Solve for the weights again, as the constructor does.

        Unlike :meth:`fit_weights`, this sends nothing to a Qiskit device. There the weights are
        only simulated, and the next :meth:`fit` measures them.
        """
        self._must_measure_weights = not self._weight_backend.capabilities.is_free
        self._fit_weights_on(Simulator() if self._must_measure_weights else self._weight_backend)

    @property
    def weights(self) -> Tensor:
        """The weights ``[N, n_neighbors]`` of each point's ``neighbors``. Each row sums to 1."""
        return weights_of(self.weight_angles, self._weight_backend)

    @property
    def weight_matrix(self) -> sp.csr_array:
        """The matrix W of the :attr:`weights`, as a SciPy sparse array ``[N, N]``."""
        return neighbor_matrix(self.neighbors.numpy(force=True), self.weights.numpy(force=True))

    @property
    def reconstruction_error(self) -> float:
        """The cost ``‖Y - WY‖²`` of the embedding Y, as scikit-learn defines it."""
        return float(self.eigenvalues.sum())

    def transform(self, points: Tensor | ndarray) -> Tensor:
        """Embed new ``points`` ``[M, D]``, and return their coordinates ``[M, n_components]``.

        Each new point is written as a weighted sum of its neighbours among the original points. Its
        coordinates are the same weighted sum of theirs.
        """
        values = as_points(points)
        if values.shape[1] != self._points.shape[1]:
            raise ValueError(
                f"points has {values.shape[1]} columns, but the embedding was made from "
                f"{self._points.shape[1]}. Pass the same columns."
            )
        neighbors, embedding = nearest(self._points, self.n_neighbors, values), self()
        backend = self._weight_backend
        weights = weights_of(self._solve_weights(values, neighbors, backend), backend).to(embedding)
        return torch.einsum("mk,mkd->md", weights, embedding[torch.from_numpy(neighbors)])

    def to_qiskit(
        self, decompose: bool = False, point: int | None = None, *, work_qubits: bool = False
    ) -> QuantumCircuit:
        """Return the circuit that prepares the embedding's :meth:`state`, or one point's weights.

        Args:
            decompose: Replace every gate on three or more qubits by CNOTs and one-qubit gates.
            point: The index of a point, for the circuit of its weights on the register
                ``"neighbor"``. None gives the embedding's, on ``"ancilla"`` and ``"node"``.
            work_qubits: Use extra qubits where they lower the number of gates.
        """
        return self._program_of(point).with_work(work_qubits).to_qiskit(decompose)

    def resources(self, point: int | None = None, *, work_qubits: bool = False) -> Resources:
        """Return the qubits, gates and depth of the circuit that :meth:`to_qiskit` gives."""
        return self._program_of(point).with_work(work_qubits).resources()

    def cost(self, data: None, options: CostOptions) -> CostReport:
        """Return the cost of fitting weights and embedding. ``qgnn.costs.estimate`` calls this."""
        embedding, (size, k) = super().cost(data, options), self.neighbors.shape
        state = Tree(k).circuit(self.weight_angles[0])
        # A local system's trace is about 1, which bounds the variance of its measurement.
        shots = size * options.steps / options.precision**2
        weights = descent_cost("weights", state, 2 ** qubits_for(k), shots, options)
        note = (
            "The neighbours, the weights' linear systems and the matrix M = (I - W)ᵀ(I - W) are "
            "computed classically, and are not counted."
        )
        return replace(
            embedding, stages=(*weights, *embedding.stages), notes=(*embedding.notes, note)
        )

    def extra_repr(self) -> str:
        return f"{len(self._points)}, {self.n_components}, {self.n_neighbors}, {self.design!r}"

    def _program_of(self, point: int | None) -> Program:
        if point is None:
            return self._program()
        circuit = Tree(self.n_neighbors).circuit(self.weight_angles[point])
        return Program({"neighbor": circuit.n_wires}, lambda: iter([("WEIGHTS", circuit)]))

    def _prepare_fit(self) -> None:
        if self._must_measure_weights:
            self.fit_weights()

    def _fit_weights_on(self, backend: Backend) -> None:
        angles = self._solve_weights(self._points, self.neighbors.numpy(force=True), backend)
        self._set_weights(weights_of(angles, backend), angles.to(self.neighbors.device))

    def _solve_weights(self, points: ndarray, neighbors: ndarray, backend: Backend) -> Tensor:
        systems = problem.local_systems(points[:, None] - self._points[neighbors], self._reg)
        settings = self._reg, self._weight_optimizer, self._weight_seed
        return solve_weights(systems, *settings, backend)

    @property
    def _weight_backend(self) -> Backend:
        """Exact weights ignore ``engine``, since single precision would spoil them."""
        if self._given_backend is not None:
            return self._given_backend
        default = self._default_simulator
        return Simulator() if default.capabilities.is_exact else default

    def _set_weights(self, weights: Tensor, angles: Tensor) -> None:
        """Make M = (I - W)ᵀ(I - W) the matrix to solve. ``angles`` prepare the ``weights``."""
        self.weight_angles = angles
        misfit = problem.misfit_matrix(self.neighbors.numpy(force=True), weights.numpy(force=True))
        matrix = Observable(sp.csr_array(misfit.T @ misfit), 0.0, squared_norm_bound(misfit))
        self._problem = replace(self._problem, matrix=matrix, lowest=matrix)
        self._state_of_matrix = self._weight_state()

    def _weight_state(self) -> tuple[list[Any], list[Any]]:
        return self.neighbors.tolist(), self.weight_angles.tolist()


def _follow_loaded_weights(module: VQLLE, _: Any) -> None:
    """Update M after ``load_state_dict``, without taking shots.

    If the angles are unchanged, M stays as it was measured. Otherwise it is computed exactly.
    """
    if module._weight_state() != module._state_of_matrix:
        module._set_weights(weights_of(module.weight_angles, Simulator()), module.weight_angles)
        module._must_measure_weights = False
