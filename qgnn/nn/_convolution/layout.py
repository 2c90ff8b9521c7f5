"""Choose a layer's ansatz, registers and reference amplitude from its widths."""

from typing import Any, NamedTuple

import torch
import torchquantum as tq
from torch import Tensor
from torch.nn.parameter import UninitializedParameter, is_lazy

from qgnn._support.checks import check_choice
from qgnn._support.warnings import warn
from qgnn.circuits._amplitudes import qubits_for
from qgnn.circuits._ansatz import resolve_ansatz
from qgnn.nn._convolution.dense_ansatz import DenseAnsatz
from qgnn.nn._convolution.outcomes import Outcomes
from qgnn.sim._engines.simulate import simulate
from qgnn.sim._tracing.trace import wires_of

# From this width on, the reference may use the last feature's amplitude, which saves a qubit.
_SHARED_FROM = 16
# Outputs are linear in the features until they reach about this size.
_DENSE_REFERENCE = 4.0
_WIDEST_CHOSEN_RING, _WIDEST_TRAINED_RING = 5, 7


class Layout(NamedTuple):
    ansatz: tq.QuantumModule
    num_qubits: int
    reference: float


def is_dense(ansatz: str | tq.QuantumModule, readout: str) -> bool:
    """Stored weights depend on what ``"auto"`` picks, so its rules must never change."""
    return ansatz == "dense" or (ansatz == "auto" and readout == "magnitude")


def layout_of(
    in_channels: int,
    out_channels: int,
    n_outcomes: int,
    blocks: int,
    ansatz: str | tq.QuantumModule,
    reference: float | None,
    readout: str,
) -> Layout:
    if isinstance(ansatz, str):
        check_choice("ansatz", ansatz, ("ring", "multiplexed", "dense", "auto"))
    if is_dense(ansatz, readout):
        ansatz = DenseAnsatz(in_channels, out_channels, n_outcomes)
        if reference is None:
            reference = _DENSE_REFERENCE if readout == "magnitude" else 0.0
    declared = wires_of(ansatz, qubits_for(max(in_channels, n_outcomes)))
    if reference is None:
        room = 2 ** (declared or qubits_for(max(in_channels, n_outcomes))) > in_channels
        reference = float(readout == "magnitude" and (isinstance(ansatz, str) or room))
    apart = bool(reference) and in_channels < _SHARED_FROM
    needed = qubits_for(max(in_channels + apart, n_outcomes))
    if declared and declared < needed:
        inputs = f"{in_channels} inputs, a reference" if apart else f"{in_channels} inputs"
        raise ValueError(
            f"The ansatz has {declared} wire(s), but {inputs} and {n_outcomes} outcomes need "
            f"{needed}. Build it on {needed} wires."
        )
    if ansatz == "auto":
        ansatz, blocks = ("ring", blocks) if needed <= _WIDEST_CHOSEN_RING else ("multiplexed", 2)
    narrows = in_channels > 4 * out_channels and needed > _WIDEST_TRAINED_RING
    if ansatz == "ring" and narrows and readout == "magnitude":
        warn(
            f"The ring ansatz has {2 * needed * blocks} angles for {in_channels:,} input channels, "
            "which is too few to learn well. Pass ansatz='auto'."
        )
    n_wires = declared or needed
    return Layout(resolve_ansatz(ansatz, n_wires, blocks), n_wires, float(reference))


def reference_probabilities(
    ansatz: tq.QuantumModule, in_channels: int, outcomes: Outcomes, device: torch.device
) -> Tensor:
    """Return the outcome probabilities of a node whose features are all zero."""
    state = torch.zeros(2**outcomes.n_wires, device=device)
    state[min(in_channels, len(state) - 1)] = 1
    return outcomes.given_node(simulate(ansatz, state)[:: outcomes.rows.step])


class LazyAnsatz(tq.QuantumModule):
    """A placeholder for the ansatz's angles until the first input gives the number of features."""

    def __init__(self) -> None:
        super().__init__()
        self.angles: Any = UninitializedParameter()

    def hand_over(self, ansatz: Any) -> None:
        """Give ``ansatz`` the same parameter object, since an optimiser may already hold it."""
        if is_lazy(self.angles):
            self.angles.materialize(ansatz.angles.shape)
            with torch.no_grad():
                self.angles.copy_(ansatz.angles)
        elif self.angles.shape != ansatz.angles.shape:
            raise ValueError(
                "The loaded state_dict is for another number of features than x has. Pass "
                "features of the width that the layer was trained on."
            )
        ansatz.angles = self.angles

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        kept = keep_vars or is_lazy(self.angles)
        destination[f"{prefix}angles"] = self.angles if kept else self.angles.detach()

    def _load_from_state_dict(self, state: Any, prefix: str, *rest: Any) -> None:
        stored = state.get(f"{prefix}angles")
        if stored is not None and is_lazy(stored):
            return
        if stored is not None and is_lazy(self.angles):
            self.angles.materialize(stored.shape)
        super()._load_from_state_dict(state, prefix, *rest)
