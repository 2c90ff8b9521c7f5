"""The operator that a layer applies to its node register, and the cache that holds it."""

from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from qgnn._memory import require_memory
from qgnn.circuits._amplitudes import pad_to, qubits_for
from qgnn.operators._adjacency import Adjacency, build_adjacency, edge_list
from qgnn.operators._block_encode import block_encode
from qgnn.operators._encoding import BlockEncoding, EncodingCircuit
from qgnn.operators._matrices import is_hermitian
from qgnn.operators._polynomial import WalkPolynomial, polynomial_alpha
from qgnn.operators._walk_encoding import WalkEncoding
from qgnn.sim._circuit import Circuit
from qgnn.sim._engine import run
from qgnn.sim._noise import Noise, evolve, misread

_FAST_PATH = "Use full_register=False, which gives the same post-selected state"


class GraphOperator:
    """A block encoding's exact action. Its circuit is only worked out when something needs it."""

    def __init__(
        self,
        adjacency: Adjacency,
        encoding: str | BlockEncoding,
        powers: tuple[float, ...] | None = None,
    ) -> None:
        self.adjacency, self._source, self._powers = adjacency, encoding, powers
        if powers is not None and not _has_walk(adjacency):
            raise ValueError(
                "powers are those of a random walk, and this graph is directed or has negative "
                "weights. Make it undirected, as PyG's to_undirected does, or leave powers unset."
            )

    def __matmul__(self, x: Tensor) -> Tensor:
        if self._powers is None:
            return self.adjacency @ x
        result = self._powers[-1] * x
        for weight in self._powers[-2::-1]:
            result = (self.adjacency @ result).add(x, alpha=weight)
        return result

    @cached_property
    def encoding(self) -> EncodingCircuit:
        single = self._source
        if isinstance(single, str):
            single = block_encode(self.adjacency.to_scipy(), "walk" if self._powers else single)
        return single if self._powers is None else WalkPolynomial(single, self._powers)

    def alphas(self, batch: Tensor | None) -> Tensor:
        """Return the alpha of each graph's own circuit; without a batch there is one graph."""
        count = 1 if batch is None else int(batch.max()) + 1
        alphas = torch.ones(count, dtype=torch.float64)
        if self._powers is not None:
            return alphas * polynomial_alpha(self._powers)
        if isinstance(self._source, BlockEncoding) or (batch is None and self._has_entries):
            return alphas * self.encoding.alpha
        if batch is None or not self._has_entries:
            return alphas
        if self._source in ("auto", "walk") and isinstance(self.encoding, WalkEncoding):
            return alphas
        matrix = self.adjacency.to_scipy()
        for graph in range(count):
            nodes = (batch == graph).nonzero()[:, 0].cpu().numpy()
            if (own := matrix[nodes][:, nodes]).count_nonzero():
                alphas[graph] = block_encode(own, self._source).alpha
        return alphas

    def run_on_full_register(self, x: Tensor, engine: str) -> Tensor:
        """Return what ``self @ x`` does, from the gates on ancilla, node and feature wires."""
        states = self._full_states(x, density=False)
        final = run(self._widened(x), states, engine, "adjoint")
        kept = final.view(*x.shape[:-2], -1, x.shape[-1])[..., : x.shape[-2], :]
        return self.encoding.alpha * kept

    def noisy_node_states(self, x: Tensor, noise: Noise) -> Tensor:
        """Return the feature register's density matrix ``[N, D, D]`` for each reading of the node.

        Their traces are the chances of reading that node, with the ancillas read as zero.
        """
        state, size = self._full_states(x, density=True), x.shape[-1]
        final = evolve(state[:, :, None] * state.conj()[:, None], self._widened(x), noise)
        blocks = final.reshape(-1, size, state.shape[-1] // size, size).diagonal(0, 0, 2)
        return misread(blocks, noise.readout)[..., : len(x)].permute(2, 0, 1)

    @cached_property
    def _has_entries(self) -> bool:
        return bool(self.adjacency.weights.any())

    @cached_property
    def _circuit(self) -> Circuit:
        return self.encoding._program().circuit()

    def _widened(self, x: Tensor) -> Circuit:
        circuit = self._circuit
        return Circuit(circuit.n_wires + qubits_for(x.shape[-1]), circuit.gates, circuit.angles)

    def _full_states(self, x: Tensor, density: bool) -> Tensor:
        if self.adjacency.weights.requires_grad:
            raise ValueError(f"The full register has no gradient for edge_weight. {_FAST_PATH}.")
        n_wires = self.encoding._program().n_wires + qubits_for(x.shape[-1])
        flat = x.reshape(-1, x.shape[-2] * x.shape[-1])
        require_memory(
            8 * len(flat) * x.element_size() * 2.0 ** (n_wires * (1 + density)),
            f"The full register of {n_wires} qubits" + " with noise" * density,
            _FAST_PATH,
        )
        return pad_to(flat, 2**n_wires)


class GraphOptions(NamedTuple):
    encoding: str | BlockEncoding
    normalize: bool
    add_self_loops: bool
    powers: tuple[float, ...] | None


class GraphCache:
    """Holds the operator of the last graph. Graphs are compared by value, so edits are noticed."""

    def __init__(self) -> None:
        self._entry: tuple[Any, list[Tensor], GraphOperator] | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return GraphCache, ()

    def get(
        self,
        edge_index: Any,
        edge_weight: Tensor | None,
        num_nodes: int | None,
        like: Tensor,
        options: GraphOptions,
    ) -> GraphOperator:
        tensors, size = _given_graph(edge_index, edge_weight, num_nodes, options.encoding)
        settings = (size, like.dtype, like.device, options)
        reusable = not any(tensor.requires_grad for tensor in tensors)
        entry = self._entry
        if reusable and entry and entry[0] == settings and _all_equal(entry[1], tensors):
            return entry[2]
        if not reusable:
            return _operator(tensors, size, like, *options)
        # What is built while validating is used again for training.
        with torch.inference_mode(False):
            tensors = [tensor.clone() for tensor in tensors]
            operator = _operator(tensors, size, like, *options)
        self._entry = settings, tensors, operator
        return operator


def _given_graph(
    edge_index: Any,
    edge_weight: Tensor | None,
    num_nodes: int | None,
    encoding: str | BlockEncoding,
) -> tuple[list[Tensor], int]:
    sizes = {} if num_nodes is None else {"x": num_nodes}
    if isinstance(encoding, BlockEncoding):
        sizes["the encoding"] = encoding.num_nodes
    if edge_index is None:
        if "the encoding" not in sizes or edge_weight is not None:
            raise ValueError("edge_index is missing. Pass it, unless a BlockEncoding is the graph.")
        tensors = []
    else:
        edges, weights, size = edge_list(edge_index, edge_weight)
        tensors = [edges] if weights is None else [edges, weights]
        if size >= 0:
            sizes["the sparse adjacency"] = size
    if len(set(sizes.values())) > 1:
        stated = " but ".join(f"{name} has {size} nodes" for name, size in sizes.items())
        raise ValueError(f"{stated}. Give every node one row of features.")
    if sizes:
        return tensors, next(iter(sizes.values()))
    return tensors, int(tensors[0].max()) + 1 if tensors[0].numel() else 1


def _all_equal(stored: list[Tensor], given: list[Tensor]) -> bool:
    return len(stored) == len(given) and all(
        a.dtype == b.dtype and a.device == b.device and torch.equal(a, b)
        for a, b in zip(stored, given, strict=True)
    )


def _operator(
    tensors: list[Tensor],
    num_nodes: int,
    like: Tensor,
    encoding: str | BlockEncoding,
    normalize: bool,
    add_self_loops: bool,
    powers: tuple[float, ...] | None,
) -> GraphOperator:
    if tensors:
        weights = tensors[1] if len(tensors) > 1 else None
        adjacency = build_adjacency(tensors[0], weights, num_nodes, like, normalize, add_self_loops)
    if isinstance(encoding, str):
        return GraphOperator(adjacency, encoding, powers)
    if tensors:
        _check_encodes(encoding, adjacency)
    return GraphOperator(Adjacency.from_scipy(encoding.encoded_matrix, like), encoding, powers)


def _has_walk(adjacency: Adjacency) -> bool:
    matrix = adjacency.to_scipy()
    return not matrix.nnz or (matrix.min() >= 0 and is_hermitian(matrix))


def _check_encodes(encoding: BlockEncoding, adjacency: Adjacency) -> None:
    if adjacency.weights.requires_grad:
        raise ValueError(
            "A BlockEncoding is fixed, so edge_weight would get no gradient. Pass the method's "
            "name as encoding instead."
        )
    difference = abs(adjacency.to_scipy() - encoding.matrix).max()
    if difference > 1e-5 * abs(encoding.matrix).max():
        raise ValueError(
            f"The layer's encoding is not of this graph's matrix (off by {difference:.2g}). "
            "Encode normalized_adjacency(graph), or leave out edge_index to apply the encoding as "
            "it is."
        )
