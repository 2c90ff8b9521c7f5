"""Chains and image grids, on which a graph convolution is an ordinary convolution."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from qgnn._support.checks import check_choice, check_count
from qgnn._support.memory import require_memory
from qgnn.circuits._amplitudes import qubits_for
from qgnn.operators._block_encode import block_encode
from qgnn.operators._encoding import BlockEncoding
from qgnn.operators._matrices import as_csr
from qgnn.operators._permutation_encoding import PermutationEncoding
from qgnn.operators._signed_permutations import SignedPermutations


def chain_encoding(
    length: int, kernel: ArrayLike = (1, 1, 1), border: str = "zeros"
) -> BlockEncoding:
    """Block-encode the convolution of a one-dimensional signal with ``kernel``.

    The samples are the nodes of a chain, and each entry of the kernel becomes one shift along it.
    As in torch's ``conv1d``, the kernel is not flipped: with a kernel of length 2r + 1, sample i of
    the output is Σ kernel[k]·x[i + k - r].

    Args:
        length: The number of samples.
        kernel: The weights of the filter. Their number must be odd, so that they have a centre.
        border: What happens at the ends. ``"zeros"`` pads the signal with zeros, and ``"circular"``
            wraps it round. ``"keep"`` leaves a sample unchanged if the kernel would reach past an
            end from it.

    Returns:
        A :class:`BlockEncoding` of a matrix ``[length, length]``.

    >>> chain_encoding(3).encoded_matrix.toarray()
    array([[1., 1., 0.],
           [1., 1., 1.],
           [0., 1., 1.]])
    """
    check_count("length", length)
    return _encode((length,), np.asarray(kernel, dtype=float), border)


def grid_encoding(
    height: int, width: int, kernel: ArrayLike | None = None, border: str = "zeros"
) -> BlockEncoding:
    """Block-encode the convolution of an image with ``kernel``.

    The pixels are the nodes of a grid, numbered row by row. As in torch's ``conv2d``, the kernel is
    not flipped. The default kernel with ``border="keep"`` gives eq. 18 of Chen et al.

    Args:
        height: The number of rows of pixels.
        width: The number of columns of pixels.
        kernel: A matrix of weights whose sides are both odd. The default is 3×3 ones.
        border: ``"zeros"``, ``"circular"`` or ``"keep"``, as in :func:`chain_encoding`.

    Returns:
        A :class:`BlockEncoding` of a matrix with ``height * width`` rows.

    >>> grid_encoding(4, 4).alpha
    9.0
    """
    check_count("height", height)
    check_count("width", width)
    taps = np.ones((3, 3)) if kernel is None else np.asarray(kernel, dtype=float)
    return _encode((height, width), taps, border)


def _encode(shape: tuple[int, ...], kernel: np.ndarray, border: str) -> BlockEncoding:
    check_choice("border", border, ("zeros", "circular", "keep"))
    if kernel.ndim != len(shape) or any(side % 2 == 0 for side in kernel.shape):
        raise ValueError(
            f"kernel has shape {list(kernel.shape)}; pass {len(shape)} dimension(s) of odd "
            "length, so that it has a centre."
        )
    size = int(np.prod(shape, dtype=float))
    what = f"A convolution of {size:,} samples with {kernel.size} weights"
    require_memory(120 * size * kernel.size, what, "Use a smaller signal or kernel")
    places = np.indices(shape).reshape(len(shape), -1)
    sides, reach = np.array(shape)[:, None], np.array(kernel.shape)[:, None] // 2
    filtered = ((places >= reach) & (places < sides - reach)).all(0) | (border != "keep")
    matrix = sp.diags_array((~filtered).astype(float), format="csr")
    images = np.tile(np.arange(2 ** qubits_for(size)), (kernel.size, 1))
    for image, (tap, weight) in zip(images, np.ndenumerate(kernel), strict=True):
        sources = places + np.array(tap)[:, None] - reach
        inside = ((sources >= 0) & (sources < sides)).all(0) | (border == "circular")
        rows = np.flatnonzero(filtered & inside)
        columns = np.ravel_multi_index(tuple(sources[:, rows]), shape, mode="wrap")
        matrix += sp.csr_array((np.full(len(rows), weight), (rows, columns)), shape=matrix.shape)
        image[columns] = rows
    if border != "circular" or not matrix.count_nonzero():
        return block_encode(matrix, "permutation", strategy="shifts")
    # On a torus each tap is a permutation as it stands, though no shift of the pixels' numbers.
    used = np.flatnonzero(kernel)
    positive = np.zeros(images[used].shape, dtype=bool)
    terms = SignedPermutations(kernel.ravel()[used], images[used], np.arange(len(used)), positive)
    return PermutationEncoding(as_csr(matrix), terms)
