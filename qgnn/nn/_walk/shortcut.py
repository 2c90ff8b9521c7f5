"""The simulator's quick way through a walk: on the particles' placements, and not on all qubits."""

from torch import Tensor

from qgnn.backends import Request
from qgnn.backends._shortcuts import Simulation
from qgnn.nn._walk.circuit import Particles
from qgnn.sim._outcomes import squared


def placement_probabilities(
    walk: Particles, time: Tensor, steps: int | None, _: Request, simulation: Simulation
) -> Tensor:
    """Return the probability ``[start, end]`` of reading each placement."""
    if steps is None and not simulation.is_exact:
        simulation.note("Where no gate is run, the walk is ideal, and not the product formula.")
    ideal, error = squared(walk.evolution(time, steps)), simulation.noise.readout
    if not error:
        return ideal
    # To be read as another placement, as many zeros must flip as ones.
    flips = 2 * (walk.count - walk.occupations @ walk.occupations.T)
    return ideal @ (error**flips * (1 - error) ** (walk.num_nodes - flips))
