"""The entry point to every block encoding."""

import inspect
from collections.abc import Callable
from typing import Any

import scipy.sparse as sp

from qgnn._support.checks import check_choice, check_range
from qgnn.operators._encoding import BlockEncoding
from qgnn.operators._matrices import Matrix, as_csr
from qgnn.operators._pauli_encoding import encode_pauli
from qgnn.operators._permutation_encoding import encode_permutation
from qgnn.operators._search import encode_by_search
from qgnn.operators._walk_encoding import UnsuitedMatrixError, encode_walk


def _encode_any(matrix: sp.csr_array, max_residual: float) -> BlockEncoding:
    try:
        return encode_walk(matrix, max_residual)
    except UnsuitedMatrixError:
        encode = encode_pauli if matrix.dtype.kind == "c" else encode_permutation
        return encode(matrix, max_residual)


METHODS: dict[str, Callable[..., BlockEncoding]] = {
    "auto": _encode_any,
    "pauli": encode_pauli,
    "permutation": encode_permutation,
    "walk": encode_walk,
    "search": encode_by_search,
}


def block_encode(
    matrix: Matrix, method: str = "auto", *, max_residual: float = 0.0, **options: Any
) -> BlockEncoding:
    """Build a circuit that multiplies a quantum state by ``matrix``, up to a known factor.

    The circuit U acts on a register of nodes (the rows of the matrix) and on extra qubits, called
    ancillas. If the ancillas start at zero and are measured as zero afterwards, the circuit has
    applied ``matrix / alpha`` to the nodes::

        (⟨0| ⊗ I) U (|0⟩ ⊗ I) = matrix / α

    Keeping only those shots is called post-selection. It succeeds with a probability that falls as
    1/α², so a smaller α needs fewer shots.

    Args:
        matrix: A square SciPy, NumPy or torch matrix ``[N, N]``, dense or sparse.
        method: The construction, with the ``options`` that it takes.

            - ``"auto"`` uses the first of ``"walk"``, ``"permutation"`` and ``"pauli"`` that suits
              the matrix.
            - ``"walk"`` encodes the normalised adjacency of an undirected graph by Szegedy's
              quantum walk, with α = 1.
            - ``"permutation"`` writes a real matrix as a weighted sum of signed permutations. Its
              ``strategy`` is ``"birkhoff"`` (the least α, for up to 256 nodes), ``"matchings"``
              (few gates), ``"shifts"`` (one cyclic shift for each diagonal) or ``"auto"``, the
              default. That compares all three for up to 32 nodes, and otherwise uses matchings.
            - ``"pauli"`` writes any matrix as a weighted sum of Pauli strings. ``threshold`` drops
              the terms with smaller coefficients, and cannot be combined with ``max_residual``.
              ``form="hadamard"`` ends the circuit with Hadamard gates as Chen et al. do, at a
              larger α than the default ``form="prepare"``.
            - ``"search"`` improves on those constructions with the genetic algorithm NSGA-II, for a
              real matrix of up to 64 nodes. It takes ``population`` (32), ``generations`` (25) and
              ``seed`` (0). The result is the cheapest encoding within ``max_residual``, and its
              ``front`` holds the other trade-offs that were found.

        max_residual: The largest error to accept in return for a smaller circuit, as the Frobenius
            norm of the part of the matrix that is left out. The default asks for an exact encoding.
        **options: The options of the method, as listed above.

    Returns:
        A :class:`BlockEncoding`.

    >>> encoding = block_encode([[1.0, 1.0], [1.0, 1.0]], "permutation")
    >>> encoding.alpha, encoding.num_terms, encoding.residual
    (2.0, 2, 0.0)
    """
    check_choice("method", method, METHODS)
    check_range("max_residual", max_residual)
    known = list(inspect.signature(METHODS[method]).parameters)[2:]
    if unknown := sorted(options.keys() - known):
        remedy = f"Its options are {known}" if known else "It takes no options, so leave that out"
        raise TypeError(f"Method {method!r} has no option {unknown[0]!r}. {remedy}.")
    checked = as_csr(matrix)
    if not checked.nnz:
        raise ValueError(
            "The matrix is all zeros, so post-selection could never succeed. If it is a graph's "
            "adjacency, add self-loops to it."
        )
    return METHODS[method](checked, max_residual, **options)
