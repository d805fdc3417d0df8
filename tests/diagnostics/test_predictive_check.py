from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pymc_saem.diagnostics.binning import bin_numbers
from pymc_saem.diagnostics.fitted import Fitted
from pymc_saem.diagnostics.kaplan_meier import Records
from pymc_saem.diagnostics.predictive_check import check_table, compare, model_sample
from pymc_saem.pk.hazards.follow_up import curve, follow_up


def inside(table):
    return table["observed"].between(table["lower"], table["upper"])


def test_bands_cover_as_stated_and_miss_under_a_wrong_model(decay):
    """Each stratum of 15 subjects is a study of its own."""
    studies = {str(k): rows for k, rows in enumerate(np.split(np.arange(decay.y.size), 100))}
    fits = [Fitted(*x) for x in (decay.true, decay.wrong)]
    samples = [model_sample(x, x.outcome("y"), None, 300, np.random.default_rng(0)) for x in fits]
    pool, x = samples[0].pool, samples[0].x
    assert x.label == "hour"
    table, _ = check_table(pool, x.values, studies, None, (0.1, 0.5, 0.9), {}, 0.9)
    # A percentile at the limit ties with its band, which then covers more.
    assert inside(table[table["lower"] > decay.limit]).mean() == pytest.approx(0.9, abs=0.04)
    true, wrong = (compare(x, s).table for x, s in zip(fits, samples, strict=True))
    assert inside(true).mean() > 0.8 and inside(wrong).mean() < 0.6
    fractions = true.loc[true["panel"] == "fraction below limit", "observed"]
    assert fractions.to_numpy() == pytest.approx((decay.y == decay.limit).mean(0))


@pytest.mark.parametrize("form", ["proportional", "additive"])
def test_prediction_correction_removes_what_the_design_explains(form):
    typical, noise = np.array([1.0, 2, 4, 8, 16]), np.random.default_rng(0).uniform(1, 2, (30, 5))
    pool, level = (typical * noise, 4 * noise) if form == "proportional" else (typical + noise, 4 + noise)
    table, shown = check_table(pool, np.zeros(5), {"": np.arange(5)}, None, [0.5], {}, 0.9, (form, typical))
    assert shown == pytest.approx(level[0])
    assert table["median"].item() == pytest.approx(np.median(np.median(level[1:], axis=1)))


@given(st.lists(st.integers(-50, 50), min_size=1, max_size=300), st.none() | st.integers(1, 30))
def test_bins_are_ordered_and_none_is_empty(values, count):
    x = np.array(values) / 7
    numbers = bin_numbers(x, count)
    groups = [x[numbers == k] for k in range(numbers.max() + 1)]
    assert all(map(len, groups)) and len(groups) <= (count or 20)
    assert all(a.max() < b.min() for a, b in pairwise(groups))


def test_automatic_bins_follow_the_planned_times_and_given_edges_are_kept():
    planned = np.tile(np.arange(10), 1000)
    x = np.array([0.5, 1, 2, 6, 12, 24, 48, 72, 96, 120])[planned] * np.random.default_rng(0).uniform(0.93, 1.07, 10000)
    assert np.array_equal(bin_numbers(x), planned)
    assert bin_numbers(np.array([-1, 0, 1, 2, 3.0]), [0, 1, 2]).tolist() == [-1, 0, 1, 1, -1]


@given(st.lists(st.tuples(st.integers(1, 9), st.booleans()), min_size=1, max_size=30))
def test_kaplan_meier_is_scipys(rows):
    time, event = (np.array(x) for x in zip(*rows, strict=True))
    times, levels = curve(time, event)
    assert levels == pytest.approx(stats.ecdf(stats.CensoredData.right_censored(time, ~event)).sf.evaluate(times))


def test_repeated_events_are_counted_within_each_subject():
    table = {"subject": list("abaabc"), "time": [5, 2, 1, 9, 8, 7], "event": [1, 1, 1, 0, 0, 0]}
    second = Records.of(table, np.array(list("abc")), "observed").to_event(2)
    assert (second.time.tolist(), second.event.tolist()) == ([5, 8, 7], [True, False, False])


def test_hidden_ends_of_follow_up_are_drawn_with_their_true_distribution():
    rng = np.random.default_rng(0)
    time, end = rng.exponential(1, 4000), rng.uniform(0, 2, 4000)
    seen, event = np.minimum(time, end), time < end
    [drawn] = follow_up(seen, event, np.where(event, np.inf, end), 1, rng)
    assert (drawn >= seen).all() and stats.kstest(drawn, stats.uniform(0, 2).cdf).statistic < 0.03
