"""Extrapolate results at the noise factors λ_i to no noise.

Richardson's estimate is the polynomial through the results, at λ = 0:

    f(0) ≈ Σ_i c_i·f(λ_i),   c_i = Π_{j≠i} λ_j/(λ_j - λ_i).

Its difference to the estimate without the noisiest level is taken as its own error.
"""

import math
from collections.abc import Sequence

import numpy as np


def coefficients(factors: Sequence[int]) -> np.ndarray:
    return np.array([math.prod(b / (b - a) for b in factors if b != a) for a in factors])


def error_coefficients(factors: Sequence[int]) -> np.ndarray:
    """Return the weights of each factor's result that give the extrapolation's error."""
    if len(factors) == 1:
        return np.zeros(1)
    return coefficients(factors) - np.append(coefficients(factors[:-1]), 0)
