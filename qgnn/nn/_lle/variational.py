"""Variational quantum locally linear embedding."""

from typing import Any

import scipy.sparse as sp
import torch
import torchquantum as tq
from numpy import ndarray, ones
from qiskit import QuantumCircuit
from torch import Tensor

from qgnn._checks import check_choice
from qgnn._neighbors import as_points, nearest, neighbor_matrix
from qgnn.circuits._program import Program
from qgnn.circuits._resources import Resources
from qgnn.circuits._tree import Tree
from qgnn.circuits._trial_states import TreeStates
from qgnn.nn._lle import problem
from qgnn.nn._lle.linear_solver import solve_weights, weights_of
from qgnn.nn._variational.embedding import EmbeddingSolver
from qgnn.nn._variational.module import trial_states
from qgnn.operators._observable import Observable


class VQLLE(EmbeddingSolver):
    """Embeds points so that each stays the same weighted sum of its neighbours.

    Construction finds the neighbours, and the weights W by a variational linear solver. ``fit()``
    then minimises ‖Y - WY‖², after which calling the module gives Y ``[N, n_components]``, whose
    columns are centred, orthogonal and of length one.

    Args:
        points: ``[N, D]``.
        n_components: The dimension of the embedding.
        n_neighbors: Neighbours per point.
        design: ``"vqe"`` finds one column after another by deflation (eq. 29). ``"end-to-end"``
            trains them as one state, with centring and whitening as penalties (eqs. 28 and 5).
        reg: Added to the diagonal of each point's system, as a share of its trace.
        optimizer: As for :class:`VariationalEigenmap`; the paper's is ``"adagrad"``. ``"auto"`` is
            Newton's method on the tree, since the eigenproblem is very badly conditioned.
        weight_optimizer: ``"newton"``, ``"lbfgs"``, ``"adam"`` or ``"adagrad"``, for the weights.
        ansatz, layers, restarts, seed, engine: As for :class:`VariationalEigenmap`.

    Attributes:
        neighbors: Each point's neighbours ``[N, k]``, nearest first.

    >>> line = torch.arange(8.0)[:, None] * torch.tensor([1.0, 2.0])
    >>> VQLLE(line, 1, 2).fit()()[:, 0].argsort(descending=True)
    tensor([0, 1, 2, 3, 4, 5, 6, 7])
    """

    neighbors: Tensor
    weight_angles: Tensor
    _remedy = "Raise max_steps, use the default ansatz and optimizer, or raise n_neighbors or reg"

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
    ) -> None:
        check_choice("design", design, ("vqe", "end-to-end"))
        check_choice("weight_optimizer", weight_optimizer, ("newton", "lbfgs", "adam", "adagrad"))
        problem.check_options(n_components, n_neighbors, reg)
        values = problem.checked_points(points, n_components, n_neighbors)
        trial = trial_states(ansatz, n_components, len(values), layers, engine)
        if optimizer == "auto" and isinstance(trial, TreeStates):
            optimizer = "newton"
        neighbors = nearest(values, n_neighbors)
        problem.warn_if_apart(neighbors)
        self._points, self._reg, self._weight_optimizer = values, reg, weight_optimizer
        self._weight_seed = int(torch.randint(2**62, ())) if seed is None else seed
        angles = self._solve_weights(values, neighbors)
        super().__init__(
            _observable(neighbors, angles),
            trial,
            known=ones(len(values)),
            optimizer=optimizer,
            restarts=restarts,
            seed=seed,
            dtype=problem.output_dtype(points),
            deflate=design == "vqe",
            relative=True,
        )
        self.n_components, self.n_neighbors, self.design = n_components, n_neighbors, design
        self.register_buffer("neighbors", torch.from_numpy(neighbors))
        self.register_buffer("weight_angles", angles)
        self.register_load_state_dict_post_hook(_follow_loaded_weights)

    @property
    def weights(self) -> Tensor:
        """The weights ``[N, k]`` of each point's ``neighbors``; each row sums to one."""
        return weights_of(self.weight_angles)

    @property
    def weight_matrix(self) -> sp.csr_array:
        """The same as a SciPy sparse array ``[N, N]``."""
        return neighbor_matrix(self.neighbors.numpy(force=True), self.weights.numpy(force=True))

    @property
    def reconstruction_error(self) -> float:
        """‖Y - WY‖², as in scikit-learn."""
        return float(self.eigenvalues.sum())

    def transform(self, points: Tensor | ndarray) -> Tensor:
        """Embed new points ``[M, D]``, each as the weighted sum of its neighbours among the old."""
        values = as_points(points)
        if values.shape[1] != self._points.shape[1]:
            raise ValueError(
                f"points has {values.shape[1]} columns, but the embedding was made from "
                f"{self._points.shape[1]}. Pass the same columns."
            )
        neighbors, embedding = nearest(self._points, self.n_neighbors, values), self()
        weights = weights_of(self._solve_weights(values, neighbors)).to(embedding)
        return torch.einsum("mk,mkd->md", weights, embedding[torch.from_numpy(neighbors)])

    def to_qiskit(self, decompose: bool = False, point: int | None = None) -> QuantumCircuit:
        """Return the circuit of :meth:`state`, or the one that prepares a ``point``'s weights."""
        return self._program_of(point).to_qiskit(decompose)

    def resources(self, point: int | None = None) -> Resources:
        """Count the circuit of :meth:`to_qiskit`."""
        return self._program_of(point).resources()

    def extra_repr(self) -> str:
        return f"{len(self._points)}, {self.n_components}, {self.n_neighbors}, {self.design!r}"

    def _program_of(self, point: int | None) -> Program:
        if point is None:
            return self._program()
        circuit = Tree(self.n_neighbors).circuit(self.weight_angles[point])
        return Program({"neighbor": circuit.n_wires}, lambda: iter([("WEIGHTS", circuit)]))

    def _solve_weights(self, points: ndarray, neighbors: ndarray) -> Tensor:
        systems = problem.local_systems(points[:, None] - self._points[neighbors], self._reg)
        return solve_weights(systems, self._reg, self._weight_optimizer, self._weight_seed)

    def _default_tolerance(self, optimizer: str) -> float:
        """Residuals are relative to each eigenvalue, which is about as large as the gaps."""
        return 1e-3 if optimizer == "newton" else 1e-2


def _observable(neighbors: ndarray, angles: Tensor) -> Observable:
    misfit = problem.misfit_matrix(neighbors, weights_of(angles).numpy(force=True))
    return Observable(sp.csr_array(misfit.T @ misfit), 0.0, problem.squared_norm_bound(misfit))


def _follow_loaded_weights(module: VQLLE, _: Any) -> None:
    module._pose(_observable(module.neighbors.numpy(force=True), module.weight_angles))
