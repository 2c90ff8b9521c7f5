"""Single shots of one circuit, for algorithms that decide after each what to run next."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from qgnn._support.random import apart_in_each_process
from qgnn.backends._accounting import count_circuits, with_settings
from qgnn.backends._contract import Contract
from qgnn.backends._executing import executed
from qgnn.backends._plan import is_simulated
from qgnn.backends._request import Request
from qgnn.backends._running import measured
from qgnn.backends._simulation import Simulation
from qgnn.backends._simulator.answers import exact_answer

# Given a number of shots, returns each one's index among the listed outcomes, or -1 if unlisted.
Sampler = Callable[[int], np.ndarray]
# The probabilities may sum to just under 1 from rounding. That is not failed post-selection.
_ROUNDING_GAP = 1e-3


def single_shot_source(backend: Contract, request: Request, random: np.random.Generator) -> Sampler:
    """Return a sampler of single shots of one circuit. An exact backend uses ``random``."""
    request, simulation = with_settings(backend, request), Simulation(backend)
    if is_simulated(request, simulation.capabilities):
        with torch.no_grad():
            answer = exact_answer(request, simulation)
    elif simulation.has_shots:
        return partial(_measured_shots, backend, request)
    else:
        (answer,) = executed(backend, [request])
    draw = drawing_from(answer[0], apart_in_each_process(random) if backend.shots else random)

    def drawn(shots: int) -> np.ndarray:
        count_circuits(backend, 1, shots)
        return draw(shots)

    return drawn


def _measured_shots(backend: Contract, request: Request, shots: int) -> np.ndarray:
    request = replace(request, shots=shots)
    if (raw := backend._raw_shots_of(request)) is not None:
        return raw
    (answer,) = measured(backend, [request])
    return shots_with(answer[0], shots)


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
