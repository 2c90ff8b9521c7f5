import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multinomial

from qgnn.sim._engines.shots import sample_counts
from tests.sampling import assert_unbiased, frequencies_fit

pytestmark = pytest.mark.sampling


def test_counts_have_the_multinomial_mean_and_covariance():
    probabilities = torch.tensor([0.3, 0.0, 0.1, 0.25, 0.05], dtype=torch.float64)
    counts = sample_counts(probabilities.expand(100_000, -1), 50)
    reference = multinomial(50, [*probabilities.tolist(), 1 - probabilities.sum().item()])
    assert frequencies_fit(counts.mean(0) / 50, probabilities, 50 * len(counts), checks=2)
    centred = counts - 50 * probabilities
    assert_unbiased(centred[:, :, None] * centred[:, None], reference.cov()[:5, :5], checks=2)


@given(st.integers(1, 70), st.integers(1, 10**12))
def test_no_shot_is_lost_or_misplaced_without_post_selection(size, shots):
    weights = torch.randint(0, 3, (size,)).double()
    weights[0] = 2**8 - weights[1:].sum()
    counts = sample_counts(weights / 2**8, shots)
    assert counts.sum() == shots
    assert not counts[weights == 0].any()
