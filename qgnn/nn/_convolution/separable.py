"""Fit a model's convolutions to a gate filter that admits only gates on one qubit."""

import warnings
from collections.abc import Iterable

import torch

from qgnn.circuits._ansatz import _BlockAnsatz
from qgnn.nn._convolution.layer import QGCLConv
from qgnn.sim._description.gate_filter import GateFilter, UnfilteredError, filtering
from qgnn.sim._description.gates import Gate, gate


class ProductAnsatz(_BlockAnsatz):
    """An RY rotation of each wire."""

    @staticmethod
    def _block(n_wires: int) -> Iterable[Gate]:
        return (gate("ry", wire) for wire in range(n_wires))


def adapt(convs: list[QGCLConv], gate_filter: GateFilter) -> int:
    """Prepare each untrained convolution, and return how many dense ansätze were replaced."""
    dense = [conv for conv in convs if conv._is_dense and conv.in_channels != -1]
    if dense and any(conv.readout == "amplitude" for conv in convs):
        raise UnfilteredError(
            "A dense ansatz is one entangling gate, and a product of rotations would not fit the "
            "register that it shares with another layer."
        )
    for conv in dense:
        _replace_dense_ansatz(conv)
    for conv in convs:
        _centre_again(conv, gate_filter)
    return len(dense)


def _replace_dense_ansatz(conv: QGCLConv) -> None:
    """Its outputs have qubits of their own, which the features reach only by entanglement.

    The counterpart acts on the features' qubits, in the registers that the ring ansatz has.
    """
    conv._is_dense, conv.discard = False, "trace"
    conv._design = 1, "ring", conv._design[2]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The ring ansatz has")
        like = conv.ansatz.angles
        conv._lay_out(conv.in_channels)
    conv.ansatz = ProductAnsatz(conv.num_qubits, 1).to(like).requires_grad_(like.requires_grad)
    conv._reset_readout()


@torch.no_grad()
def _centre_again(conv: QGCLConv, gate_filter: GateFilter) -> None:
    """The bias starts where zero features give zero, which depends on the gates."""
    if conv.scale is None or conv.bias is None:
        return
    scale, bias = conv.scale.clone(), conv.bias.clone()
    conv._reset_readout()
    # Whatever the user has added to the usual start stays.
    bias -= conv.bias
    with filtering(gate_filter):
        conv._reset_readout()
    conv.scale.copy_(scale)
    conv.bias.add_(bias)
