"""The variational Laplacian eigenmap of Thabet and Hullo."""

import torch
import torchquantum as tq

from qgnn._support.checks import check_count, check_range
from qgnn.backends import Backend
from qgnn.nn._eigen.eigensolver import known_vectors, trial_states
from qgnn.nn._eigen.embedding import EmbeddingSolver, check_components, dtype_of
from qgnn.nn._eigen.solvers.problem import Eigenproblem
from qgnn.nn._eigen.trial_states import JointStates
from qgnn.operators._graphs import Graph
from qgnn.operators._laplacian import (
    laplacian,
    null_vector,
    undirected_weights,
    warn_if_disconnected,
)
from qgnn.operators._observable import Observable


class VariationalEigenmap(EmbeddingSolver):
    """The lowest eigenvectors of a graph's Laplacian, held in the state Σ|i⟩|vᵢ⟩/√d.

    ``fit()`` minimises the vectors' energies ⟨v|L|v⟩ plus a penalty on their overlaps. Calling the
    module then gives ``[N, n_components]``, with each column's largest entry positive.

    Args:
        graph: An undirected PyG ``Data``, NetworkX graph or adjacency matrix. Self-loops are
            ignored.
        n_components: The number of vectors, d.
        normalization: ``"sym"`` for I - D^-1/2 A D^-1/2, or None for D - A.
        ansatz: ``"tree"`` of multiplexed RY gates, which ``"auto"`` takes unless ``layers`` is set;
            ``"layered"`` RY and CNOT gates; or one unitary for all vectors: ``"ring"``,
            ``"multiplexed"`` or a ``tq.QuantumModule``. ``"thabet-hullo"`` is the paper's one
            circuit over ancillas and nodes, and ``"paper"`` a layered one for each vector. Both set
            the paper's defaults: 2 layers, equal weights, a penalty of 100, Pauli groups, COBYLA.
        layers: The depth of an ansatz other than the tree; by default enough for any state.
        optimizer: ``"natural"``, ``"newton"``, ``"lbfgs"``, ``"adam"``, ``"adagrad"``, ``"spsa"``,
            ``"cobyla"`` or ``"nelder-mead"``. ``"auto"`` is the natural gradient on a tree, and
            otherwise L-BFGS, or Adam from counts.
        penalty: The paper's λ; by default just enough to keep the vectors apart.
        threshold: Drop Pauli terms of the Laplacian whose coefficient is smaller.
        restarts: Starts that run as one batch; by default 1 on a tree and else 5.
        shots, engine: Short for a ``backend`` that is a ``Simulator`` of these.
        drop_first: Whether to leave out the trivial vector, which the degrees give.
        seed: Seeds the starts, and the draws of ``shots``. None takes torch's generator. A
            ``backend`` draws its shots from a seed of its own.
        backend: What runs the circuits. Its shots are for each measurement setting.
        measurement: The settings behind an energy: one for each value of row ``"xor"`` column, or
            the paper's groups of ``"pauli"`` terms.

    >>> import networkx as nx
    >>> ring = VariationalEigenmap(nx.cycle_graph(6), 2, normalization=None).fit()
    >>> ring().shape, [round(value, 6) for value in ring.eigenvalues.tolist()]
    (torch.Size([6, 2]), [1.0, 1.0])
    """

    n_components: int
    normalization: str | None
    _fixed = (
        *("graph", "n_components", "normalization", "layers", "penalty", "threshold"),
        *("drop_first", "measurement"),
    )

    @torch.inference_mode(False)
    def __init__(
        self,
        graph: Graph,
        n_components: int = 2,
        normalization: str | None = "sym",
        *,
        ansatz: str | tq.QuantumModule = "auto",
        layers: int | None = None,
        optimizer: str = "auto",
        penalty: float | None = None,
        threshold: float = 0.0,
        restarts: int | None = None,
        shots: int | None = None,
        drop_first: bool = True,
        seed: int | None = None,
        engine: str = "fused",
        backend: Backend | None = None,
        measurement: str | None = None,
    ) -> None:
        weights = undirected_weights(graph)
        size = weights.shape[0]
        check_count("n_components", n_components)
        besides = ", besides the trivial one," * drop_first
        check_components(n_components, size - drop_first, f"{size} node(s) give{besides}")
        matrix = laplacian(weights, normalization)
        warn_if_disconnected(weights)
        published = ansatz in ("paper", "thabet-hullo")
        if published:
            layers = 2 if layers is None else layers
            penalty = 100.0 if penalty is None else penalty
            optimizer = "cobyla" if optimizer == "auto" else optimizer
        if penalty is not None:
            check_range("penalty", penalty)
            # With weights 1/d, the paper's sum over ordered pairs comes to this for each state.
            penalty = 2 * penalty / n_components
        observable = Observable(matrix, 0.0, 2.0 if normalization else float("inf"))
        problem = Eigenproblem(
            JointStates(n_components, size, layers)
            if ansatz == "thabet-hullo" and layers is not None
            else trial_states(ansatz, n_components, size, layers),
            observable,
            observable,
            known_vectors(size, null_vector(weights, normalization) if drop_first else None),
            threshold=threshold,
            penalty=penalty,
            equal_weights=published,
            measurement=measurement or ("pauli" if published else "xor"),
        )
        super().__init__(
            problem,
            backend=backend,
            optimizer=optimizer,
            restarts=restarts,
            seed=seed,
            dtype=dtype_of(graph),
            engine=engine,
            shots=shots,
        )
        self.num_nodes = size
        self._fix(n_components=n_components, normalization=normalization)

    def extra_repr(self) -> str:
        return f"{self.num_nodes}, {self.n_components}, normalization={self.normalization!r}"
