import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.model_selection import KFold, ShuffleSplit

from qgnn.cli._comparison.verdicts import Judge
from tests.sampling import SEED

N_ROWS, N_RUNS, N_OTHERS = 200, 10, 7
scores = st.lists(st.floats(0, 1), min_size=N_RUNS, max_size=N_RUNS)


def judge(runs=N_RUNS, overlap=0.25, n_comparisons=1, margin=0.01, higher=True, **options):
    return Judge(range(runs), overlap, n_comparisons, margin, higher, **options)


def differences(mean, spread, count=N_RUNS):
    """Return scores whose differences from zeros have exactly this mean and deviation."""
    return mean + spread * stats.zscore(np.arange(count), ddof=1), np.zeros(count)


def accuracies_of_equal_models(random, splitter):
    """Each model is a nearest-mean classifier with features of its own, all equally telling."""
    y = random.choice([-1, 1], N_ROWS)
    x = 0.3 * y[:, None, None] + random.normal(size=(N_ROWS, 1 + N_OTHERS, 3))
    found = []
    for train, test in splitter.split(y):
        direction = np.mean(x[train] * y[train, None, None], axis=0)
        found.append(np.mean(np.sign((x[test] * direction).sum(2)) == y[test, None], axis=0))
    return np.transpose(found)


@pytest.mark.sampling
@pytest.mark.parametrize(
    ("splitter", "overlap"),
    [(ShuffleSplit(N_RUNS, test_size=0.2), 1 / 4), (KFold(N_RUNS), 1 / 9)],
    ids=["random splits", "folds"],
)
def test_at_most_one_in_twenty_comparisons_of_equal_models_reports_a_win(splitter, overlap):
    random = np.random.default_rng(SEED)
    tables = [accuracies_of_equal_models(random, splitter) for _ in range(1000)]

    def with_a_win(rules):
        return sum(any(rules(t[0], row).verdict == "win" for row in t[1:]) for t in tables)

    # At the nominal rate of 2.5%, the probability of more than 50 is 2e-6.
    assert with_a_win(judge(overlap=overlap, n_comparisons=N_OTHERS, most_runs=0)) <= 50
    # Plain t-tests find a win in over a tenth of the tables, which is six deviations from 50.
    assert with_a_win(judge(overlap=0, most_runs=0)) > 50


@given(scores, scores, st.integers(1, 9))
def test_on_one_test_set_the_interval_is_scipys(model, other, count):
    found = Judge([0] * N_RUNS, 0, count, 0.01, True)(model, other)
    if np.std(np.subtract(model, other)) > 1e-6:
        expected = stats.ttest_rel(model, other).confidence_interval(1 - 0.05 / count)
        assert found.interval == pytest.approx(expected)
    assert found.difference == pytest.approx(np.mean(model) - np.mean(other))


def test_overlap_widens_the_interval_as_nadeau_and_bengio_give_it():
    # The table value of t for 9 degrees of freedom is 2.2622, and sqrt(1/10 + 1/4) is 0.59161.
    reach = 2.2622 * 0.02 * 0.59161
    found = judge()(*differences(0.05, 0.02))
    assert found.interval == pytest.approx((0.05 - reach, 0.05 + reach), abs=1e-6)


@pytest.mark.parametrize(
    ("mean", "spread", "higher", "verdict"),
    [
        (0.05, 0.02, True, "win"),
        (0.05, 0.02, False, "loss"),
        (-0.05, 0.02, False, "win"),
        (0.0, 0.005, True, "tie"),
        (0.005, 0.001, True, "tie"),
        (0.0, 0.02, True, "undecided"),
        (0.02, 0.02, True, "undecided"),
    ],
)
def test_verdicts(mean, spread, higher, verdict):
    assert judge(higher=higher)(*differences(mean, spread)).verdict == verdict


@given(scores, scores)
def test_a_win_of_one_model_is_a_loss_of_the_other(model, other):
    opposite = {"win": "loss", "loss": "win", "tie": "tie", "undecided": "undecided"}
    assert judge()(other, model).verdict == opposite[judge()(model, other).verdict]


@pytest.mark.parametrize(("mean", "spread", "settled"), [(0.022, 0.02, "win"), (0, 0.009, "tie")])
def test_the_runs_needed_are_the_fewest_that_settle_it(mean, spread, settled):
    runs = judge()(*differences(mean, spread)).runs_needed
    assert judge(runs)(*differences(mean, spread, runs)).verdict == settled
    assert judge(runs - 1)(*differences(mean, spread, runs - 1)).verdict == "undecided"
    assert judge(most_runs=runs - 1)(*differences(mean, spread)).runs_needed is None


def test_if_no_number_of_runs_would_do_more_data_is_named():
    found = judge()(*differences(0.01, 0.05))
    assert found.runs_needed is None
    spread = 0.05 / np.sqrt(found.data_needed)
    assert judge()(*differences(0.01, 0.99 * spread)).verdict == "win"
    assert judge()(*differences(0.01, 1.01 * spread)).verdict == "undecided"


def test_repeating_the_splits_adds_no_confidence():
    model, other = differences(0.02, 0.02)
    again = Judge([*range(N_RUNS)] * 3, 0.25, 1, 0.01, True)(np.tile(model, 3), np.tile(other, 3))
    assert again.interval == pytest.approx(judge()(model, other).interval)


def test_two_runs_that_differ_by_one_test_row_prove_nothing():
    found = judge(2, least_spread=0.05 / np.sqrt(6))([0.85, 0.9], [0.8, 0.85])
    assert found.verdict == "undecided"


def test_a_single_run_has_no_interval():
    found = judge(1)([0.9], [0.1])
    assert (found.interval, found.verdict) == (None, "undecided")


def test_an_interval_of_fractions_stays_possible_and_few_runs_do_not_inflate_the_data_needed():
    few = judge(2, largest=1)(*differences(0.01, 0.2, 2))
    assert few.interval == (-1, 1)
    assert few.data_needed == pytest.approx(judge()(*differences(0.01, 0.2)).data_needed)
