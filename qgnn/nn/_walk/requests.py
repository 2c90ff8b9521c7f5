"""What a walk of particles asks of a backend: where they end, from each starting set."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from qgnn.backends._backend import Backend
from qgnn.backends._bases import Listed
from qgnn.backends._request import Request
from qgnn.circuits._program import Program
from qgnn.nn._walk.circuit import Particles
from qgnn.sim._outcomes import squared

_MOST_READ_QUBITS = 62


def covariance(
    backend: Backend,
    walk: Particles,
    time: Tensor,
    simulated_steps: int | None,
    gate_steps: Callable[[], int],
    diff_method: str,
) -> Tensor:
    """Return the mean over the starts of ⟨n_i·n_j⟩ - ⟨n_i⟩·⟨n_j⟩."""
    size, bits = walk.num_nodes, walk.occupations
    if size > _MOST_READ_QUBITS and backend._runs_every_gate:
        raise ValueError(
            f"The walk has {size} qubits, and this backend reads at most {_MOST_READ_QUBITS}. Use "
            "a smaller graph, or the default Simulator."
        )

    def chances(readout_error: float) -> Tensor:
        if simulated_steps is None and not backend._is_exact:
            backend._note("Where no gate is run, the walk is ideal, and not the product formula.")
        ideal = squared(walk.evolution(time, simulated_steps))
        if not readout_error:
            return ideal
        # To be read as another placement, as many zeros must flip as ones.
        flips = 2 * (walk.count - bits @ bits.T)
        return ideal @ (readout_error**flips * (1 - readout_error) ** (size - flips))

    def program() -> Program:
        return walk.program(time, gate_steps(), bits)

    # Finding the number of steps is slower than the shortcut, so it waits until gates are needed.
    lazy = Program({"node": size}, lambda: program().stages())
    lazy = replace(lazy, outline=lambda: program().outline())  # type: ignore[misc]
    values = torch.from_numpy(1 << walk.placements.clip(max=_MOST_READ_QUBITS - 1)).sum(1)
    request = Request(
        "the walk",
        lazy,
        range(size),
        Listed(size, values),
        n_angle_rows=len(bits),
        chances=chances,
        diff_method=diff_method,
    )
    shares = backend._run(request).double().clamp(min=0)
    kept = shares.sum(1, keepdim=True)
    runs = backend._runs(request)
    counts = kept.detach() * (runs or torch.inf)
    if not (counts > 1.5).all():
        raise ValueError(
            "From some start, fewer than two runs ended with all their particles. Use more shots, "
            "less noise, or fewer trotter_steps."
        )
    # Bessel's correction takes out the bias of a covariance from counts.
    weights = 1 / (1 - 1 / counts) / len(bits)
    shares = shares / kept
    means = shares @ bits
    return bits.T @ ((weights * shares).sum(0)[:, None] * bits) - means.T @ (weights * means)
