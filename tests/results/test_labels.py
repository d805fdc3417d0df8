"""Any label and any name that PyMC takes survives a fit and a file."""

import datetime
import decimal
import enum

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pymc_saem.model.coords import label_array, label_index
from pymc_saem.results.labels import match_labels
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
        for form in (stored.values, stored.to_index()):
            assert match_labels(form, labels).tolist() == [0, 1, 2]
            assert match_labels(form, [labels[k] for k in (2, 0, 1, 0)]).tolist() == [2, 0, 1, 0]
            assert match_labels(form[:2], labels).tolist() == [0, 1, -1]
            assert match_labels(form, [labels[0], "new"]).tolist() == [0, -1]


def test_repeated_labels_are_matched_in_order():
    assert match_labels(["a", "b", "a"], ["a", "a", "b", "a"]).tolist() == [0, 2, 1, -1]
    assert match_labels(["1", "1"], [1, "1"]).tolist() == [0, 1]


def test_numpy_scalars_in_a_saved_tuple():
    assert match_labels(["('a', np.int64(1))", "('a', 2)"], [("a", np.int64(2)), ("a", 1)]).tolist() == [1, 0]
