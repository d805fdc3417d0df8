"""Any label and any name that PyMC takes survives a fit and a file."""

import datetime
import decimal
import enum

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr

import pymc_saem
from pymc_saem.model.coords import label_array, label_index
from pymc_saem.results.labels import match_labels
from pymc_saem.results.reopening import earlier_estimates, reopen
from pymc_saem.results.saving import _storable

Arm = enum.Enum("Arm", "placebo low high")
LABELS = {
    "words": ["b", "a", "ü/ß"],
    "numbers": [30, 10, 20],
    "reals": [0.1, np.nan, 2.0],
    "half precision": np.array([0.5, 1, 2], np.float16),
    "single precision": np.array([0.1, 0.2, 0.3], np.float32),
    "complex": [1j, 2, 3],
    "huge": [2**70, 1, 2],
    "tuples": [("north", 1), ("north", 2), ("south", 1)],
    "ragged tuples": [("north",), ("north", 2), ()],
    "multiindex": pd.MultiIndex.from_arrays([["n", "n", None], [1, 2, 1]]),
    "rows": np.array([[1, 2], [1, 3], [2, 2]]),
    "lists": [["a", 1], ["a", 2], ["b", 1]],
    "dicts": [{"a": 1}, {"a": 2}, {}],
    "intervals": pd.interval_range(0, 3),
    "mixed intervals": [pd.Interval(0, 1), pd.Interval(1, 2.5), pd.Interval(2.5, np.inf)],
    "timestamps": pd.date_range("2020-01-01", periods=3),
    "missing timestamp": pd.to_datetime(["2020-01-01", None, "2021-01-01"]),
    "zoned": pd.date_range("2020-01-01", periods=3, tz="Europe/Paris"),
    "days": np.array(["1500-01-01", "2020-01-02", "2020-01-03"], "datetime64[D]"),
    "dates": [datetime.date(2020, 1, k) for k in (1, 2, 3)],
    "durations": pd.to_timedelta([1, 2, 36], "h"),
    "periods": pd.period_range("2020", periods=3, freq="Q"),
    "categorical": pd.Categorical(["low", "high", None]),
    "mixed": [1, "a", 2.5],
    "none": ["a", None, "b"],
    "none among numbers": [1, None, 2],
    "nullable": pd.array([1, None, 3], "Int64"),
    "truth": [True, False, None],
    "bytes": [b"a", b"\xff", b"c\0"],
    "unprintable": ["a\0b", "\udcff", ""],
    "decimals": [decimal.Decimal(k) / 10 for k in range(3)],
    "enum": list(Arm),
}


@pytest.mark.filterwarnings("ignore:DatetimeIndex.values")
@pytest.mark.parametrize("kind", LABELS)
def test_labels_are_found_before_and_after_saving(kind, tmp_path):
    labels = tuple(LABELS[kind])
    assert label_array(labels).shape == (3,)
    group = xr.Dataset(coords={"x": label_index(labels)})
    _storable(group).to_netcdf(tmp_path / "x.nc", engine="h5netcdf")
    for stored in (group["x"], xr.load_dataset(tmp_path / "x.nc", engine="h5netcdf")["x"]):
        # With pandas 2, xarray gives zoned times as bare integers, except in the index.
        bare = kind == "zoned" and pd.__version__.startswith("2.")
        for form in [stored.to_index()] if bare else [stored.values, stored.to_index()]:
            assert match_labels(form, labels).tolist() == [0, 1, 2]
            assert match_labels(form, [labels[k] for k in (2, 0, 1, 0)]).tolist() == [2, 0, 1, 0]
            assert match_labels(form[:2], labels).tolist() == [0, 1, -1]
            assert match_labels(form, [labels[0], "new"]).tolist() == [0, -1]


def test_repeated_labels_are_matched_in_order():
    assert match_labels(["a", "b", "a"], ["a", "a", "b", "a"]).tolist() == [0, 2, 1, -1]
    assert match_labels(["1", "1"], [1, "1"]).tolist() == [0, 1]


def test_numpy_scalars_in_a_saved_tuple():
    assert match_labels(["('a', np.int64(1))", "('a', 2)"], [("a", np.int64(2)), ("a", 1)]).tolist() == [1, 0]


Y = np.random.default_rng(0).normal(size=(6, 3)) + np.arange(0, 12, 2)[:, None] + np.arange(3)


def two_way(*, beta="beta", u="u", subject="subject", term="term", subjects=range(6), terms=range(3), order=range(3)):
    """``order`` lists the terms that the model has."""
    with pm.Model(coords={subject: subjects, term: [terms[k] for k in order]}) as model:
        columns = pm.Normal(beta, 0, 5, dims=term)
        rows = pm.Normal(u, 0, pm.HalfNormal("omega"), dims=subject)
        pm.Deterministic("spread", pt.outer(columns, columns), dims=(term, term))
        pm.Normal("y", rows[:, None] + columns, pm.HalfNormal("sigma"), observed=Y[:, list(order)])
    return model


def fit(model, **options):
    return pymc_saem.fit(model, random_seed=0, cores=1, draws=5, backend="numpy", progressbar=False, **options)


def saved_and_loaded(idata, folder):
    pymc_saem.save(idata, folder / "fit.nc")
    return pymc_saem.load(folder / "fit.nc")


@pytest.mark.parametrize(
    "names",
    [
        {"beta": "draw", "u": "chain", "subject": "status", "term": "step_size"},
        {"beta": "chain", "u": "statistic", "subject": "parameter", "term": "start"},
        {"beta": "step_size", "u": "draw", "subject": "statistic", "term": "spread_dim_1"},
        {"beta": "part::beta", "subject": "site/patient", "term": "site_patient"},
        {"subjects": [("a", 1), ("a", 1), None, 2.5, b"x", "y"], "terms": ["a", "a", "b"]},
    ],
)
def test_a_fit_with_awkward_names_is_whole(names, tmp_path):
    model = two_way(**names)
    beta, u = names.get("beta", "beta"), names.get("u", "u")
    idata = saved_and_loaded(fit(model, starts=2 if "term" in names else None), tmp_path)
    # In a balanced design the estimates of the terms are their means.
    np.testing.assert_allclose(pymc_saem.summary(idata, beta)["estimate"], Y.mean(0), atol=0.02)
    assert idata["posterior"][beta].shape == (4, 5, 3)
    assert idata["posterior"][u].shape == (4, 5, 6)
    assert idata["individual"][u].shape == (3, 6)
    assert idata["fit"]["status"].item().startswith("Converged.")
    assert pymc_saem.wald_test(idata, beta).df == 3
    np.testing.assert_array_equal(earlier_estimates(idata, model)[beta], idata["estimate"][beta])


@pytest.mark.parametrize("kind", ["words", "intervals", "tuples"])
def test_estimates_follow_their_labels_into_another_model(kind, tmp_path):
    terms = list(LABELS[kind])
    idata = saved_and_loaded(fit(two_way(terms=terms), fixed={"beta": [np.nan, 6, np.nan]}), tmp_path)
    beta = idata["estimate"]["beta"].values
    reading = reopen(idata, two_way(terms=terms, order=[1, 2, 0]))
    np.testing.assert_array_equal(reading.problem.full_theta[:3], beta[[1, 2, 0]])
    assert reading.held[:3].tolist() == [True, False, False]
    other = two_way(terms=[terms[2], "new", terms[0]])
    np.testing.assert_array_equal(earlier_estimates(idata, other)["beta"], [beta[2], np.nan, beta[0]])
    with pytest.raises(pymc_saem.ModelError, match="no estimate of some elements of beta"):
        reopen(idata, other)


def test_a_repeated_label_names_no_element():
    with pytest.raises(pymc_saem.ModelError, match=r"beta\[a\].*several"):
        fit(two_way(terms=["a", "a", "b"]), fixed={"beta[a]": 1})


@pytest.mark.parametrize("names", [{"beta": "."}, {"term": "."}, {"u": "a\0b"}])
def test_a_name_that_no_file_can_hold_is_refused_before_the_fit(names):
    with pytest.raises(pymc_saem.ModelError, match="Rename"):
        fit(two_way(**names))
