"""Single shots of one circuit, for algorithms that decide after each what to run next."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

# Given a number of shots, returns each one's index among the listed outcomes, or -1 if unlisted.
Sampler = Callable[[int], np.ndarray]
# The probabilities may sum to just under 1 from rounding. That is not failed post-selection.
_ROUNDING_GAP = 1e-3


def drawing_from(listed: Tensor, random: np.random.Generator) -> Sampler:
    """Return a sampler of shots from the probabilities of the ``listed`` outcomes."""
    weights = listed.double().clamp(min=0).numpy()
    weights = np.append(weights, max(0.0, 1 - weights.sum() - _ROUNDING_GAP))

    def draw(shots: int) -> np.ndarray:
        drawn = random.choice(len(weights), shots, p=weights / weights.sum())
        return np.where(drawn < len(listed), drawn, -1)

    return draw


def shots_with(frequencies: Tensor, shots: int) -> np.ndarray:
    """Return shots that have these frequencies of the listed outcomes, in no particular order."""
    counts = (frequencies.double().clamp(min=0) * shots).round().long().numpy()
    outcomes = np.repeat(np.arange(len(counts)), counts)[:shots]
    return np.pad(outcomes, (0, shots - len(outcomes)), constant_values=-1)
