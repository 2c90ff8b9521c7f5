"""Optimisers that see only the cost: SPSA, and SciPy's COBYLA and Nelder-Mead.

The restarts' evaluations are gathered into one batch. SciPy's optimisers call the cost themselves,
so each of their restarts runs in a thread that waits for the batch's result.
"""

from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from qgnn.nn._eigen.solvers.first_order import REPORT_EVERY, Objective, Steps

REPORT_CHEAP_STEPS_EVERY = 5 * REPORT_EVERY


class _StoppedError(Exception):
    pass


class _Restart:
    def __init__(self) -> None:
        self.questions: SimpleQueue[np.ndarray | None] = SimpleQueue()
        self.answers: SimpleQueue[float | None] = SimpleQueue()

    def run(self, method: str, start: np.ndarray) -> None:
        options = {
            "cobyla": {"maxiter": 10**7, "tol": 1e-8},
            "nelder-mead": {"maxiter": 10**7, "xatol": 1e-8, "fatol": 1e-14, "adaptive": True},
        }
        try:
            minimize(self._ask, start, method=method, options=options[method])
        except _StoppedError:
            pass
        finally:
            self.questions.put(None)

    def _ask(self, point: np.ndarray) -> float:
        self.questions.put(point.copy())
        if (answer := self.answers.get()) is None:
            raise _StoppedError
        return answer


def spsa(objective: Objective, angles: Tensor, max_steps: int, lr: float) -> Steps:
    """Spall's method: estimate the gradient from two values, along a random ±1 direction Δ.

    θ ← θ - a·Δ·(C(θ + cΔ) - C(θ - cΔ))/2c, where a and c decay as Spall recommends.
    """
    # The seed comes from the starting angles, so that the solver's seed fixes the whole fit.
    random = torch.Generator().manual_seed(int(angles.abs().sum() * 1e9) % 2**62)
    for step in range(1, max_steps + 1):
        gain, shift = lr / (1 + step / 100) ** 0.602, 0.3 / step**0.101
        signs = (2 * torch.randint(2, angles.shape, generator=random) - 1).to(angles)
        pair = torch.cat([angles + shift * signs, angles - shift * signs])
        above, below = objective(pair).view(2, -1, 1, 1)
        # The estimate's variance grows with the number of angles.
        angles = angles - gain / angles[0].numel() ** 0.5 * signs * (above - below) / (2 * shift)
        if step % REPORT_CHEAP_STEPS_EVERY == 0 or step == max_steps:
            yield step, angles


def search(method: str, objective: Objective, angles: Tensor, max_steps: int) -> Steps:
    """A step is one evaluation for each restart. The angles yielded are the best seen."""
    restarts = [_Restart() for _ in angles]
    best, lowest = angles.clone(), angles.new_full((len(angles),), torch.inf)
    active, step = list(range(len(angles))), 0
    with ThreadPoolExecutor(len(restarts)) as pool:
        starts = angles.flatten(1).cpu().numpy()
        futures = [
            pool.submit(r.run, method, start) for r, start in zip(restarts, starts, strict=True)
        ]
        try:
            while step < max_steps:
                asked = {i: p for i in active if (p := restarts[i].questions.get()) is not None}
                if not (active := list(asked)):
                    break
                points = torch.tensor(np.stack(list(asked.values()))).to(angles)
                points = points.view(-1, *angles.shape[1:])
                for index, point, value in zip(active, points, objective(points), strict=True):
                    restarts[index].answers.put(float(value))
                    if value < lowest[index]:
                        best[index], lowest[index] = point, value
                if (step := step + 1) % REPORT_CHEAP_STEPS_EVERY == 0:
                    yield step, best
        finally:
            for restart in restarts:
                restart.answers.put(None)
    for future in futures:
        future.result()
    yield step, best
