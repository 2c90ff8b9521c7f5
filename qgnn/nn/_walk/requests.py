"""The walk's requests, which ask where the particles end from each starting set."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from qgnn.backends import Backend, Request
from qgnn.backends._accounting import shots_per_estimate
from qgnn.backends._bases import ListedOutcomes
from qgnn.backends._running import run_requests
from qgnn.backends._shortcuts import Shortcut
from qgnn.circuits._program import Program
from qgnn.nn._walk.circuit import Particles
from qgnn.nn._walk.shortcut import placement_probabilities
from qgnn.sim._engines.outcomes import nonnegative

# Backends refuse to measure more wires, so higher bits never matter.
_HIGHEST_BIT = 61


def covariances(backend: Backend, walk: Particles, requests: Sequence[Request]) -> list[Tensor]:
    """Return the mean over the starts of ⟨n_i·n_j⟩ - ⟨n_i⟩·⟨n_j⟩, for each request."""
    pairs = zip(requests, run_requests(backend, requests), strict=True)
    return [_covariance(walk.occupations, a, shots_per_estimate(backend, r)) for r, a in pairs]


def placements_at(
    walk: Particles,
    time: Tensor,
    simulated_steps: int | None,
    gate_steps: Callable[[], int],
    diff_method: str,
) -> Request:
    size, bits = walk.num_nodes, walk.occupations

    def program() -> Program:
        return walk.program(time, gate_steps(), bits)

    # Finding the number of steps is slower than the shortcut, so it waits until gates are needed.
    lazy = Program({"node": size}, lambda: program().stages(), outline=lambda: program().outline())  # type: ignore[misc]
    placements = torch.from_numpy(1 << walk.placements.clip(max=_HIGHEST_BIT)).sum(1)
    simulated = partial(placement_probabilities, walk, time, simulated_steps)
    return Request(
        "the walk",
        lazy,
        range(size),
        ListedOutcomes(size, placements),
        n_angle_rows=len(bits),
        shortcut=Shortcut(simulated, gives_probabilities=True),
        diff_method=diff_method,
    )


def _covariance(bits: Tensor, answer: Tensor, shots: int | None) -> Tensor:
    probabilities = nonnegative(answer.double())
    kept = probabilities.sum(1, keepdim=True)
    counts = kept.detach() * (shots or torch.inf)
    if not (counts > 1.5).all():
        raise ValueError(
            "For some starting set, fewer than two shots ended with the right number of particles, "
            "so there is no covariance. Use more shots, less noise, or fewer trotter_steps."
        )
    # Bessel's correction takes out the bias of a covariance from counts.
    weights = 1 / (1 - 1 / counts) / len(bits)
    probabilities = probabilities / kept
    means = probabilities @ bits
    together = bits.T @ ((weights * probabilities).sum(0)[:, None] * bits)
    return together - means.T @ (weights * means)
