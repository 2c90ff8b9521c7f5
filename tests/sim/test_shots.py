import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multinomial
from torch.testing import assert_close

from qgnn.sim._shots import sample_counts


def test_counts_have_the_multinomial_mean_and_covariance():
    probabilities = torch.tensor([0.3, 0.0, 0.1, 0.25, 0.05], dtype=torch.float64)
    counts = sample_counts(probabilities.expand(40_000, -1), 50)
    reference = multinomial(50, [*probabilities.tolist(), 1 - probabilities.sum().item()])
    assert_close(counts.mean(0), torch.tensor(reference.mean()[:5]), atol=0.06, rtol=0)
    assert_close(counts.T.cov(), torch.tensor(reference.cov()[:5, :5]), atol=0.25, rtol=0)


@given(st.integers(1, 70), st.integers(1, 10**12))
def test_no_shot_is_lost_or_misplaced_without_post_selection(size, shots):
    weights = torch.randint(0, 3, (size,)).double()
    weights[0] = 2**8 - weights[1:].sum()
    counts = sample_counts(weights / 2**8, shots)
    assert counts.sum() == shots
    assert not counts[weights == 0].any()
