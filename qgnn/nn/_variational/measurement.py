"""Energies and overlaps from shots on Σ|i⟩|ψᵢ⟩/√d, as in appendix B of Thabet and Hullo."""

from functools import cache, reduce
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qgnn._memory import require_memory
from qgnn.circuits._amplitudes import pad_to, qubits_for
from qgnn.circuits._trial_states import TrialStates
from qgnn.nn._variational.costs import overlaps
from qgnn.operators._pauli import PauliSum
from qgnn.sim._kernels import apply_matrix
from qgnn.sim._outcomes import squared
from qgnn.sim._shift import with_multiplexed_shift_gradient
from qgnn.sim._shots import sample_counts
from qgnn.sim._unroll import walsh_hadamard

# What turns each measured Pauli into Z: nothing for Z itself, H for X and RX(π/2) for Y.
_TO_Z = np.array(
    [np.eye(2), np.array([[1, 1], [1, -1]]) / 2**0.5, np.array([[1, -1j], [-1j, 1]]) / 2**0.5]
)


class Estimate(NamedTuple):
    """Unbiased estimates from ``circuits`` measurement settings.

    Attributes:
        energies: ⟨ψᵢ|H|ψᵢ⟩ for each state.
        overlaps: |⟨ψᵢ|ψⱼ⟩|² for each pair.
        trivial_overlaps: The same with the trivial vector, or zeros if it is not dropped.
    """

    energies: Tensor
    overlaps: Tensor
    trivial_overlaps: Tensor
    circuits: int


class Measurement:
    """Pauli terms that agree on every qubit they share are read from the same shots."""

    def __init__(self, terms: PauliSum, known: Tensor) -> None:
        require_memory(
            4 * len(terms) ** 2 * terms.num_qubits,
            f"Grouping {len(terms):,} Pauli terms",
            "Set threshold to drop the small ones, or leave shots unset",
        )
        self.n_wires, self.known = terms.num_qubits, known
        groups = terms.to_qiskit().group_commuting(qubit_wise=True)
        bases = np.zeros((len(groups), self.n_wires), dtype=int)
        coefficients = np.zeros((len(groups), 2**self.n_wires))
        for row, group in enumerate(groups):
            x, z = group.paulis.x, group.paulis.z
            bases[row] = (x.any(0).astype(int) + (x & z).any(0))[::-1]
            coefficients[row, (x | z) @ 2 ** np.arange(self.n_wires)] = group.coeffs.real
        self._rotations = torch.from_numpy(_TO_Z[bases])
        # What each outcome adds to the energy: the group's coefficients, signed by parity.
        self._values = walsh_hadamard(torch.from_numpy(coefficients))

    def estimate(
        self, trial: TrialStates, values: Tensor, shots: int, generator: torch.Generator | None
    ) -> Estimate:
        """Measure each restart of ``values``; gradients are shifted circuits, measured likewise."""
        count = trial.count
        per_setting = 100 * count * self._values.numel() + 100 * 12 ** qubits_for(count)

        def sample(angles: Tensor) -> Tensor:
            require_memory(len(angles) * per_setting, "Measuring", "Use fewer restarts or nodes")
            return self._sample(trial.from_gate_angles(angles.detach()), shots, generator)

        rows = []
        for angles in trial.gate_angles(values):
            row = sample(angles[None])[0]
            if torch.is_grad_enabled() and angles.requires_grad:
                shape = (-1, *angles.shape)
                row = with_multiplexed_shift_gradient(
                    row,
                    angles.flatten(),
                    lambda factors, shape=shape: lambda moved: sample(moved.view(shape)) @ factors,  # type: ignore[misc]
                    per_setting,
                )
            rows.append(row)
        energies, with_known, parts = torch.stack(rows).split([count, count, 4 * count**2], -1)
        # Squaring one estimate would add its variance, so two independent ones are multiplied.
        first, second = parts.view(-1, 2, count, count, 2).unbind(1)
        circuits = len(self._values) + 2 * 3 ** qubits_for(count) + len(self.known)
        return Estimate(energies, (first * second).sum(-1), with_known, circuits)

    def _sample(self, states: Tensor, shots: int, generator: torch.Generator | None) -> Tensor:
        settings, count, _ = states.shape

        def frequencies(probabilities: Tensor) -> Tensor:
            return sample_counts(probabilities, shots, generator) / shots

        turned = pad_to(states, 2**self.n_wires).to(torch.complex128)
        turned = turned.reshape(1, -1, *[2] * self.n_wires)
        for wire in range(self.n_wires):
            turned = apply_matrix(turned, self._rotations[:, wire].to(states.device), (wire,))
        joint = frequencies(squared(turned).reshape(len(self._values), settings, -1) / count)
        values = self._values.to(states.device)
        energies = count * torch.einsum("gsix,gx->si", joint.unflatten(-1, (count, -1)), values)

        # Undoing the preparation of a known state leaves zero as often as the overlap says.
        with_known = count * frequencies(squared(overlaps(states, self.known)).mT / count).sum(1)

        bases, inverses = (part.to(states.device) for part in _ancilla_bases(qubits_for(count)))
        reduced = overlaps(states, states).to(bases) / count
        chances = torch.einsum(
            "bxi,sij,bxj->sbx", bases[..., :count], reduced, bases[..., :count].conj()
        )
        twice = frequencies(chances.real[:, None].expand(-1, 2, -1, -1)).to(bases)
        mutual = count * torch.einsum("stbx,bxij->stij", twice, inverses[..., :count, :count])
        return torch.cat([energies, with_known, torch.view_as_real(mutual).flatten(1)], -1)


@cache
def _ancilla_bases(n_wires: int) -> tuple[Tensor, Tensor]:
    """Return every Pauli basis ``[B, X, D]``, and what each outcome adds to the density matrix."""
    require_memory(
        16 * 24**n_wires, f"Measuring overlaps on {n_wires} ancillas", "Use fewer states"
    )
    one = np.einsum("bxi,bxj->bxij", _TO_Z.conj(), _TO_Z) - np.eye(2) / 3
    choices = list(product(range(3), repeat=n_wires))
    bases, inverses = (
        np.array([reduce(np.kron, table[list(choice)]) for choice in choices])
        for table in (_TO_Z, one)
    )
    return torch.from_numpy(bases), torch.from_numpy(inverses)
