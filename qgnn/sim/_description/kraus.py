"""Check the Kraus operators of a channel, which maps ρ to Σ_k K_k·ρ·K_k†."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from qgnn._support.autograd import is_constant, lasting, unwrapped
from qgnn._support.caches import cached

# A channel on k wires acts on a density matrix as a matrix of 16**k entries.
_MOST_WIRES = 4
_TOLERANCE = 1e-4


def checked_kraus(kraus: Any, n_wires: int, device: torch.device) -> Tensor:
    """Return the operators as a complex tensor ``[K, 2**n_wires, 2**n_wires]``."""
    if not 1 <= n_wires <= _MOST_WIRES:
        raise ValueError(
            f"A channel acts on one to four wires, but was given {n_wires}. Write it as several "
            "narrower channels."
        )
    size, operators = 2**n_wires, _stacked(kraus, device)
    if operators is None or operators.shape[1:] != (size, size):
        given = "no array of numbers" if operators is None else list(operators.shape)
        raise ValueError(
            f"The Kraus operators are {given}, but a channel on {n_wires} wire(s) takes "
            f"[K, {size}, {size}]. All rows share one channel. For one from Qiskit, pass "
            "Kraus(channel).data, and its qubits as wires in reverse order."
        )
    if isinstance(operators, np.ndarray):
        return _constant(operators.tobytes(), size)
    _check_channel(unwrapped(operators))
    return operators


def _stacked(kraus: Any, device: torch.device) -> Tensor | np.ndarray | None:
    """Return a complex copy, which is a tensor only if it may need a gradient."""
    try:
        if not isinstance(kraus, Tensor):
            if not any(isinstance(each, Tensor) for each in kraus):
                return np.array(kraus, complex)
            kraus = torch.stack([torch.as_tensor(each, device=device) for each in kraus])
    except (TypeError, ValueError, RuntimeError):
        return None
    if is_constant(kraus):
        return kraus.numpy(force=True).astype(complex)
    return kraus.to(torch.promote_types(kraus.dtype, torch.complex64), copy=True)


@cached(256)
def _constant(entries: bytes, size: int) -> Tensor:
    """A circuit applies the same few channels again and again, and checking one is slow."""
    with lasting():
        operators = torch.tensor(np.frombuffer(entries, complex).reshape(-1, size, size))
        _check_channel(operators)
    return operators


def _check_channel(kraus: Tensor) -> None:
    identity = torch.eye(kraus.shape[-1], device=kraus.device)
    if not (deviation := float(((kraus.mH @ kraus).sum(-3) - identity).abs().max())) <= _TOLERANCE:
        raise ValueError(
            "The Kraus operators are no channel: the sum of K†K differs from the identity by "
            f"{deviation:.2g}. Multiply each operator by the square root of its probability, and "
            "include the one for no error."
        )
