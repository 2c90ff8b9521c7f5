"""The variational Laplacian eigenmap of Thabet and Hullo."""

import torchquantum as tq

from qgnn._checks import check_count, check_range
from qgnn.nn._variational.embedding import EmbeddingSolver, check_components, dtype_of
from qgnn.nn._variational.module import trial_states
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
            ``"multiplexed"`` or a ``tq.QuantumModule``. ``"paper"`` is layered, and also sets the
            paper's defaults: 2 layers, equal weights, a penalty of 100, COBYLA and 5 restarts.
        layers: The depth of an ansatz other than the tree; by default enough for any state.
        optimizer: ``"natural"``, ``"newton"``, ``"lbfgs"``, ``"adam"``, ``"adagrad"``, ``"cobyla"``
            or ``"nelder-mead"``. ``"auto"`` is the natural gradient on a tree, Adam with shots, and
            otherwise L-BFGS.
        penalty: The paper's λ; by default just enough to keep the vectors apart.
        threshold: Drop Pauli terms of the Laplacian whose coefficient is smaller.
        restarts: Starts that run as one batch; by default 1 on a tree and else 5.
        shots: Runs per measurement setting behind ``loss()`` and ``fit()``. None is exact.
        drop_first: Whether to leave out the trivial vector, which the degrees give.
        seed: Seeds starts and shots. None draws from torch's generator.
        engine: ``"fused"``, or ``"torchquantum"`` for one gate at a time.

    >>> import networkx as nx
    >>> ring = VariationalEigenmap(nx.cycle_graph(6), 2, normalization=None).fit()
    >>> ring().shape, [round(value, 6) for value in ring.eigenvalues.tolist()]
    (torch.Size([6, 2]), [1.0, 1.0])
    """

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
    ) -> None:
        weights = undirected_weights(graph)
        size = weights.shape[0]
        check_count("n_components", n_components)
        besides = ", besides the trivial one," * drop_first
        check_components(n_components, size - drop_first, f"{size} node(s) give{besides}")
        matrix = laplacian(weights, normalization)
        warn_if_disconnected(weights)
        if ansatz == "paper":
            layers = 2 if layers is None else layers
            penalty = 100.0 if penalty is None else penalty
            optimizer = "cobyla" if optimizer == "auto" else optimizer
        if penalty is not None:
            check_range("penalty", penalty)
            # With weights 1/d, the paper's sum over ordered pairs comes to this for each state.
            penalty = 2 * penalty / n_components
        super().__init__(
            Observable(matrix, 0.0, 2.0 if normalization else float("inf")),
            trial_states(ansatz, n_components, size, layers, engine),
            known=null_vector(weights, normalization) if drop_first else None,
            optimizer=optimizer,
            restarts=restarts,
            shots=shots,
            seed=seed,
            dtype=dtype_of(graph),
            threshold=threshold,
            penalty=penalty,
            equal_weights=ansatz == "paper",
        )
        self.num_nodes, self.n_components, self.normalization = size, n_components, normalization

    def extra_repr(self) -> str:
        return f"{self.num_nodes}, {self.n_components}, normalization={self.normalization!r}"
