"""The variational Laplacian eigenmap of Thabet and Hullo."""

import scipy.sparse as sp
import torch
import torchquantum as tq

from qgnn._support.checks import check_count, check_range
from qgnn._support.messages import Message
from qgnn.backends import Backend
from qgnn.nn._eigen.eigensolver import known_vectors, trial_states
from qgnn.nn._eigen.embedding import EmbeddingSolver, check_components, dtype_of
from qgnn.nn._eigen.solvers.per_component import ComponentProblem
from qgnn.nn._eigen.solvers.problem import Eigenproblem
from qgnn.nn._eigen.trial_states import JointStates
from qgnn.operators._components import Component, component_numbers, distinct_components
from qgnn.operators._graphs import Graph
from qgnn.operators._laplacian import (
    laplacian,
    null_vector,
    undirected_weights,
    warn_if_disconnected,
)
from qgnn.operators._observable import Observable


class VariationalEigenmap(EmbeddingSolver):
    """Embeds the nodes of a graph by training a circuit to prepare its Laplacian's eigenvectors.

    A Laplacian eigenmap gives each node d coordinates, such that neighbours lie close together. The
    coordinates are the d lowest eigenvectors ``vᵢ`` of the Laplacian L. Following Thabet and Hullo,
    one state ``Σᵢ |i⟩|vᵢ⟩/√d`` holds them all, and :meth:`fit` minimises::

        Σᵢ wᵢ·⟨vᵢ|L|vᵢ⟩ + β·Σ_{j<i} |⟨vⱼ|vᵢ⟩|²

    The expectation value ``⟨v|L|v⟩`` is the *energy* of v. The weights w decrease, which sorts the
    vectors, and the penalty β keeps them orthogonal. Calling the module then returns the embedding
    ``[N, n_components]``. Its columns have length 1, and the largest entry of each is positive.

    On a backend with shots or noise, the output and properties such as :attr:`eigenvalues` are
    measured again on each access. The angles are always kept in double precision.

    Args:
        graph: An undirected PyG ``Data``, NetworkX graph or adjacency matrix. Self-loops are
            ignored.
        n_components: The number of eigenvectors, d.
        normalization: ``"sym"`` for ``L = I - D^-1/2·A·D^-1/2``, or None for ``L = D - A``.
        ansatz: The circuit that prepares the vectors.

            - ``"auto"``: ``"layered"`` if ``layers`` is given, and otherwise ``"tree"``.
            - ``"tree"``: a binary tree of multiplexed RY gates for each vector. It can prepare any
              real state.
            - ``"layered"``: layers of RY and CNOT gates for each vector.
            - ``"ring"``, ``"multiplexed"`` or a ``tq.QuantumModule``: one unitary for all vectors,
              which is applied to the first d basis states.
            - ``"thabet-hullo"``: the paper's single circuit over ancillas and nodes.
            - ``"paper"``: a layered circuit for each vector.

            The last two also take the paper's defaults: 2 layers, equal weights w, ``penalty=100``,
            ``measurement="pauli"`` and ``optimizer="cobyla"``.
        layers: The depth of any named ansatz but the tree. By default it is enough for any state.
        optimizer: ``"natural"`` (the natural gradient), ``"newton"``, ``"lbfgs"``, ``"adam"``,
            ``"adagrad"``, ``"spsa"``, ``"cobyla"`` or ``"nelder-mead"``. ``"auto"`` takes the
            natural gradient on the tree. On another ansatz it takes L-BFGS, or Adam if the backend
            has shots or noise.
        penalty: The paper's λ, which sets β. By default β is just large enough to keep the vectors
            orthogonal.
        threshold: Pauli terms of the Laplacian with a coefficient smaller than this are dropped.
        restarts: The number of random starts, which are trained as one batch. The best is kept. The
            default is 1 on the tree, and otherwise 5.
        shots: Shorthand for ``backend=Simulator(shots=shots)``. None gives exact values.
        drop_first: Whether to leave out the trivial eigenvector, whose eigenvalue is 0 and which
            depends only on the degrees.
        seed: The seed of the random starts, and of the sampling that ``shots`` asks for. None uses
            torch's global generator. A given ``backend`` samples with its own seed.
        engine: Shorthand for ``backend=Simulator(engine)``.
        backend: The backend that runs the circuits. It takes its shots for each measurement
            setting.
        measurement: How an energy is divided into measurement settings. ``"xor"``, the default,
            has one for each value of row XOR column among the entries of L. ``"pauli"`` has one for
            each group of commuting Pauli terms, as in the paper.
        per_component: Give each connected component its own lowest eigenvectors, from a circuit of
            its own. The components are found classically. One with n of the N nodes has its vectors
            scaled to the length √(n/N), and gets zeros in the columns for which it is too small.
            :attr:`eigenvalues`, their errors, :attr:`residuals` and the results of :meth:`measure`
            then have a row for each component, with the same zeros.

    Attributes:
        component: The number of each node's connected component ``[N]``, where 0 is the largest.
        converged: Whether the last :meth:`fit` showed that its result is right.
        history: One dictionary for each check in the last :meth:`fit`, with the ``"step"`` and the
            values of :meth:`diagnostics`.
        usage: The circuits and shots that the last :meth:`fit` took.

    >>> import networkx as nx
    >>> ring = VariationalEigenmap(nx.cycle_graph(6), 2, normalization=None).fit()
    >>> ring().shape, [round(value, 6) for value in ring.eigenvalues.tolist()]
    (torch.Size([6, 2]), [1.0, 1.0])
    """

    n_components: int
    normalization: str | None
    per_component: bool = False
    _fixed = (
        *("graph", "n_components", "normalization", "layers", "penalty", "threshold"),
        *("drop_first", "measurement", "per_component"),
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
        per_component: bool = False,
    ) -> None:
        weights = undirected_weights(graph)
        size = weights.shape[0]
        check_count("n_components", n_components)
        if not per_component:
            besides = ", besides the trivial one," if drop_first else ""
            check_components(n_components, size - drop_first, f"{size} node(s) give{besides}")
        published = ansatz in ("paper", "thabet-hullo")
        if published:
            layers = 2 if layers is None else layers
            penalty = 100.0 if penalty is None else penalty
            optimizer = "cobyla" if optimizer == "auto" else optimizer
        if penalty is not None:
            check_range("penalty", penalty)

        def problem_of(weights: sp.csr_array) -> Eigenproblem:
            size = weights.shape[0]
            count = min(n_components, size - drop_first)
            observable = _observable(weights, normalization)
            return Eigenproblem(
                JointStates(count, size, layers)
                if ansatz == "thabet-hullo" and layers is not None
                else trial_states(ansatz, count, size, layers),
                observable,
                observable,
                known_vectors(size, null_vector(weights, normalization) if drop_first else None),
                threshold=threshold,
                # The paper sums over ordered pairs, and weighs each state by 1/d.
                penalty=None if penalty is None else 2 * penalty / count,
                equal_weights=published,
                measurement=measurement or ("pauli" if published else "xor"),
            )

        if per_component:
            components = _embeddable_components(weights, drop_first, ansatz)
            problem: Eigenproblem = ComponentProblem.joining(
                [problem_of(component.weights) for component in components],
                components,
                component_numbers(weights),
                _observable(weights, normalization),
                n_components,
            )
        else:
            problem = problem_of(weights)
            warn_if_disconnected(weights)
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
        self.component = torch.from_numpy(component_numbers(weights))
        self._fix(
            n_components=n_components, normalization=normalization, per_component=per_component
        )

    def extra_repr(self) -> str:
        text = f"{self.num_nodes}, {self.n_components}, normalization={self.normalization!r}"
        return f"{text}, per_component=True" if self.per_component else text


def _observable(weights: sp.csr_array, normalization: str | None) -> Observable:
    upper = 2.0 if normalization else float("inf")
    return Observable(laplacian(weights, normalization), 0.0, upper)


def _embeddable_components(
    weights: sp.csr_array, drop_first: bool, ansatz: str | tq.QuantumModule
) -> list[Component]:
    """Return the distinct components that have at least one vector."""
    if not isinstance(ansatz, str):
        raise ValueError(
            Message(
                "With `per_component=True` each component needs a circuit of its own width, so one "
                "module cannot be the ansatz. Pass the name of an `ansatz` instead."
            )
        )
    components = [each for each in distinct_components(weights) if each.size > drop_first]
    if not components:
        raise ValueError(
            "The graph has no edges, so no component has a vector besides the trivial one. Pass a "
            "graph with edges."
        )
    return components
