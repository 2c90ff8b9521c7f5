"""The seed of the test run, and bounds that hold for any seed.

A correct result breaks a bound with the probability ``FALSE_ALARM``. That is divided among the
entries of an array, and among the ``checks`` that one test makes.
"""

import os
from contextlib import contextmanager

import numpy as np
import pytest
import torch
from scipy import stats

FALSE_ALARM = 1e-6


def _read_seed():
    text = os.environ.get("QGNN_TEST_SEED") or "0"
    # Tests add small numbers to it, and NumPy takes seeds of 32 bits.
    if not (text.isdecimal() and int(text) <= 10**9):
        raise pytest.UsageError(
            f"QGNN_TEST_SEED is {text!r}; set it to a whole number from 0 to 1000000000."
        )
    return int(text)


SEED = _read_seed()


def trial_seeds(count):
    """Return seeds for repeated trials, which those of another ``SEED`` do not overlap."""
    return np.random.default_rng(SEED).integers(2**31, size=count).tolist()


@contextmanager
def fixed_input(seed=0):
    """Draw the same input for any seed, where a bound rests on its size or its variance."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        yield


def _array(values):
    return values.numpy(force=True) if torch.is_tensor(values) else np.asarray(values)


def rms(errors, axis=None):
    return np.sqrt(np.mean(abs(_array(errors)) ** 2, axis))


def normal_bound(standard_error, checks=1):
    """Return how far normal estimates may lie from their means."""
    return float(stats.norm.isf(FALSE_ALARM / 2 / checks)) * standard_error


def student_bound(standard_error, repeats, checks=1):
    """Return the same for a standard error that is estimated from so many repeats."""
    return float(stats.t.isf(FALSE_ALARM / 2 / checks, repeats)) * standard_error


def most_failures(trials, probability, checks=1):
    """Return how many independent trials may fail, if each does with this probability."""
    return int(stats.binom.isf(FALSE_ALARM / checks, trials, probability))


def rms_range(repeats, checks=1):
    """Return the range of the RMS of normal errors over their standard error (chi-squared)."""
    return np.sqrt(np.array(stats.chi2.interval(1 - FALSE_ALARM / checks, repeats)) / repeats)


def frequencies_fit(frequencies, probabilities, shots, checks=1):
    """Return whether every count lies within its binomial interval."""
    counts = np.rint(_array(frequencies).astype(float) * shots)
    level = 1 - FALSE_ALARM / checks / counts.size
    low, high = stats.binom.interval(level, shots, _array(probabilities).astype(float).clip(0, 1))
    return bool(((low <= counts) & (counts <= high)).all())


def assert_unbiased(estimates, expected, checks=1):
    """Apply Student's t-test to independent, nearly normal ``estimates`` ``[repeats, ...]``."""
    errors = _array(estimates) - _array(expected)
    standard_error = errors.std(0, ddof=1) / len(errors) ** 0.5
    bound = student_bound(standard_error, len(errors) - 1, checks * errors[0].size)
    np.testing.assert_array_less(abs(errors.mean(0)), bound + 1e-12)


def assert_error_ratio(first, second, expected, checks=1):
    """Apply the F-test to the RMS of two sets of normal errors ``[repeats, ...]``.

    The entries of one repeat may be correlated, so they count as one degree of freedom.
    """
    low, high = np.sqrt(stats.f.interval(1 - FALSE_ALARM / checks, len(first), len(second)))
    ratio = rms(first) / rms(second)
    assert low < ratio / expected < high, f"the errors' ratio is {ratio:.3g}, not {expected:.3g}"
