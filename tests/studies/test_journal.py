import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_saem
from pymc_saem.core import executors

STORED = Path(__file__).with_name("bootstrap_v1.jsonl")
TABLE = [[9.1, 8.2, 9.9], [12.3, 11.1, 13.0], [7.4, 8.8, 7.0], [10.2, 11.9, 10.4], [14.0, 12.7, 13.1], [6.1, 5.2, 6.9]]


@pytest.fixture
def fits(monkeypatch):
    """Grows with each job that is run."""
    made, run = [], executors._run
    monkeypatch.setattr(executors, "_run", lambda *args: made.append(1) or run(*args))
    return made


@pytest.mark.parametrize(
    ("name", "arguments", "table"),
    [
        ("bootstrap", {"n": 6}, "replicates"),
        ("simulation_study", {"n": 3, "reduced": {"mean": 9}}, "statistics"),
        ("profile", {"var_names": ["mean", "sigma"]}, "points"),
        ("select_covariates", {"candidates": "mean", "screen": False}, "path"),
    ],
)
def test_a_killed_study_resumes_to_the_same_result(base, quiet, tmp_path, fits, name, arguments, table):
    path = tmp_path / "study.jsonl"

    def run(seed):
        fits.clear()
        result = getattr(pymc_saem, name)(*base.args, checkpoint=path, **arguments, **(quiet | {"random_seed": seed}))
        return getattr(result, table), len(fits)

    whole, cost = run(None)
    text = path.read_bytes()
    path.write_bytes(text[:-20])  # a kill in the middle of the last line
    resumed, rest = run(None)
    pd.testing.assert_frame_equal(resumed, whole, check_exact=True)
    assert 0 < rest < cost
    assert path.read_bytes() == text
    assert run(json.loads(text.splitlines()[0])["random_seed"])[1] == 0


def test_a_file_of_the_first_format_is_extended(layout, quiet, tmp_path, fits):
    """The base fit has another seed than the file's had, as when a script is run again."""
    path = shutil.copy(STORED, tmp_path)
    result = pymc_saem.bootstrap(*layout.fitted(np.array(TABLE), seed=5).args, n=4, checkpoint=path, **quiet)
    stored = np.array([json.loads(line)["result"]["theta"] for line in STORED.read_text().splitlines()[1:]])
    np.testing.assert_allclose(result.replicates[:3], np.c_[stored[:, 0], np.exp(stored[:, 1:])], rtol=1e-12)
    assert len(fits) == 1 and result.n_failed == 0


def test_another_study_is_refused_and_its_file_kept(layout, quiet, tmp_path):
    y, path = np.array(TABLE), Path(shutil.copy(STORED, tmp_path))
    same, edited = layout.fitted(y).args, y + 1e-4 * (y == 7.0)
    with pm.Model() as heavy:
        level = pm.Normal("level", pm.Normal("mean", 5, 10), pm.HalfNormal("omega", 1), shape=6)
        pm.StudentT("y", nu=200, mu=level[:, None], sigma=pm.HalfNormal("sigma", 1), observed=y)
    other = pymc_saem.fit(heavy, random_seed=0, draws=0, progressbar=False), heavy
    for function, args, changes, reason in [
        (pymc_saem.profile, same, {}, "written by bootstrap"),
        (pymc_saem.bootstrap, same, {"random_seed": 4}, "random_seed=3"),
        (pymc_saem.bootstrap, same, {"method": "parametric"}, "other values of method"),
        (pymc_saem.bootstrap, same, {"strata": [0, 0, 0, 1, 1, 1]}, "other values of strata"),
        (pymc_saem.bootstrap, layout.fitted(edited).args, {}, "another model or data set"),
        (pymc_saem.bootstrap, other, {}, "another model or data set"),
        (pymc_saem.bootstrap, layout.fitted(y, fixed={"sigma": 1}).args, {}, "other parameters were fixed"),
    ]:
        with pytest.raises(ValueError, match=reason):
            function(*args, checkpoint=path, **(quiet | changes))
    assert path.read_bytes() == STORED.read_bytes()


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("ID,TIME,DV\n1,0,3.2", "not the checkpoint of a study"),
        ('{"format": "pymc_saem study", "version": 2}\n', "version 2"),
        ('{"format": "pymc_saem study", "version": 1}\n', "first line is damaged"),
        ('{"format": "pymc_saem study", "version": 1}\n{"job": "0", "res\n', "Line 2 .* is damaged"),
    ],
)
def test_other_files_are_left_alone(base, quiet, tmp_path, text, reason):
    path = tmp_path / "file"
    path.write_text(text)
    with pytest.raises(ValueError, match=reason):
        pymc_saem.bootstrap(*base.args, checkpoint=path, **quiet)
    assert path.read_text() == text
