"""Several starts, Ctrl-C and checkpoints."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_saem
from pymc_saem import ConvergenceWarning, ModelError, Schedule
from pymc_saem._util.progress import Progress
from pymc_saem.core import shards
from pymc_saem.fitting import checkpoint
from pymc_saem.model.compat import result_groups
from tests.exact import assert_matches, linear, maximise

ROOT = Path(__file__).parents[2]
FIXTURE = Path(__file__).parent / "fixtures" / "checkpoint-1.npz"
TIME = np.array([0.5, 1, 2, 4, 8, 16])
NOISE = np.random.default_rng(0).normal(size=(16, 7))
Y = (10 + NOISE[:, :1]) * (np.exp(-0.2 * TIME) - np.exp(-1.5 * TIME)) + 0.3 * NOISE[:, 1:]
LONG = Schedule(exploration=15, smoothing=15)


def oral(y=Y, time=TIME, limit=None):
    """Swapping ka and k, and scaling the amplitude, gives the same likelihood."""
    with pm.Model() as model:
        ka, k = pm.HalfNormal("ka", 1.0), pm.HalfNormal("k", 0.4)
        size = pm.Normal("size", pm.HalfNormal("typical", 10), pm.HalfNormal("omega", 1), shape=len(y))
        f = size[:, None] * ka / (ka - k) * (pm.math.exp(-k * time) - pm.math.exp(-ka * time))
        if limit is None:
            pm.Normal("y", f, pm.HalfNormal("sigma", 1), observed=y)
        else:
            pm.Censored("y", pm.Normal.dist(f, pm.HalfNormal("sigma", 1)), limit, None, observed=np.maximum(y, limit))
    return model


def fit(model=None, **options):
    return pymc_saem.fit(model or oral(), **{"random_seed": 0, "progressbar": False, "draws": 5} | options)


@pytest.fixture(scope="module")
def answer():
    def log_likelihood(ka, k, typical, omega, sigma):
        shape = np.tile(ka / (ka - k) * (np.exp(-k * TIME) - np.exp(-ka * TIME)), len(Y))
        return linear(Y.ravel(), np.repeat(range(len(Y)), 6), typical * shape, shape[:, None], omega**2, sigma)

    return maximise(log_likelihood, {"ka": 1.5, "k": 0.2, "typical": 9, "omega": 1, "sigma": 0.3})


def assert_identical(one, other):
    assert result_groups(one).keys() == result_groups(other).keys()
    for name, group in result_groups(one).items():
        xr.testing.assert_identical(group, result_groups(other)[name])


def press_ctrl_c():
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
    try:
        signal.raise_signal(signal.SIGINT)
    finally:
        signal.signal(signal.SIGINT, previous)


def interrupt(patch, when, action=press_ctrl_c):
    """Act at the first report of progress for which ``when(phase, iteration, start)`` holds. Returns those reports."""
    seen = []

    def update(self, phase, iteration, total, theta, last=False, start=(0, 1)):
        seen.append((phase, iteration, start[0]))
        if not last and when(*seen[-1]):
            action()

    patch.setattr(Progress, "update", update)
    patch.setattr(checkpoint, "_INTERVAL", 0)
    patch.setattr(checkpoint, "_WORK_PER_WRITE", 0)
    return seen


def test_the_bar_counts_the_shards_of_a_long_stage(monkeypatch):
    monkeypatch.setattr(shards, "shard_count", lambda problem: 2)
    seen = interrupt(monkeypatch, lambda *_: False)
    fit()
    phases = [phase for phase, _, _ in seen]
    for stage in ("refining: proposals", "refining: information", "refining: likelihood", "drawing: subjects"):
        assert phases[phases.index(f"{stage} 50%") + 1] == f"{stage} 100%"


def test_scattered_starts_find_the_swapped_optimum(answer):
    idata = fit(starts=8)
    optima, exact = idata["optima"], answer.estimate
    assert_matches(idata, answer)  # the two are equally high, so the model's own start decides
    np.testing.assert_allclose(optima["ka"], [exact["ka"], exact["k"]], rtol=0.005)
    np.testing.assert_allclose(optima["k"], [exact["k"], exact["ka"]], rtol=0.005)
    np.testing.assert_allclose(optima["log_likelihood"], answer.log_likelihood, atol=0.1)
    assert optima["n_starts"].sum() == 8 == optima.sizes["start"] and "elsewhere" in idata["fit"]["status"].item()


def test_listed_starts_keep_the_best():
    starts = [{"ka": 0.2, "k": 1.5}, {"ka": 1, "k": 1}, {}, {"ka": 2}]
    options = {"fixed": {"omega": 1.0}, "initvals": {"sigma": 0.5}}
    idata = fit(starts=starts, **options)
    optima = idata["optima"]
    assert list(optima["start_optimum"]) == [1, -1, 0, 0]  # ka = k gives 0/0
    np.testing.assert_allclose(optima["start_value"].sel(quantity=["ka", "sigma"]).T, [[0.2, 1, 1, 2], [0.5] * 4])
    assert float(idata["fit"]["log_likelihood"]) == optima["log_likelihood"][0] > optima["log_likelihood"][1] + 1
    assert float(idata["saem_trace"]["ka"][0, 0]) == 1
    assert fit(starts=[idata], **options)["optima"]["ka"][0] == pytest.approx(optima["ka"][0].item(), rel=0.005)


def test_the_first_start_is_the_ordinary_fit():
    xr.testing.assert_identical(*(result_groups(x)["posterior"] for x in (fit(), fit(starts=1))))


@pytest.mark.parametrize(
    ("starts", "error", "message"),
    [
        (0, ValueError, "at least 1"),
        ([], ValueError, "at least 1"),
        (10**6, ValueError, "limit"),
        ({"ka": 1}, TypeError, "list of dicts"),
        ([{}, {"kaa": 1}], ModelError, "Did you mean 'ka'"),
        ([{"ka": 1, "k": 1}], ModelError, "at the start"),
    ],
)
def test_bad_starts(starts, error, message):
    with pytest.raises(error, match=message):
        fit(starts=starts)


@pytest.mark.parametrize("phase", ["exploring", "smoothing", "refining", "drawing"])
def test_ctrl_c_returns_what_there_is(monkeypatch, tmp_path, phase):
    seen = interrupt(monkeypatch, lambda now, *_: now == phase)
    with pytest.warns(ConvergenceWarning, match="Interrupted"):
        idata = fit()
    assert idata["fit"]["interrupted"] and not idata["fit"]["converged"]
    assert idata["saem_trace"].sizes["draw"] == seen[-1][1] + 1
    table = pymc_saem.summary(idata)
    assert table["estimate"].notna().all() and table["std_error"].notna().all() == (phase == "drawing")
    assert "Interrupted" in repr(table)
    if phase == "exploring":
        pymc_saem.save(idata, tmp_path / "fit.nc")
        with pytest.raises(ValueError, match="no likelihood"):
            pymc_saem.compare({"a": pymc_saem.load(tmp_path / "fit.nc")})
        monkeypatch.undo()
        assert fit(initvals=idata)["fit"]["converged"]


def test_ctrl_c_keeps_the_starts_that_have_finished(monkeypatch, answer):
    interrupt(monkeypatch, lambda phase, iteration, start: start == 2)
    with pytest.warns(ConvergenceWarning, match="Interrupted"):
        idata = fit(starts=5)
    assert idata["optima"].sizes["start"] == 2
    assert float(idata["fit"]["log_likelihood"]) == pytest.approx(answer.log_likelihood, abs=0.1)


def killed(path):
    interrupt(pytest.MonkeyPatch(), lambda _, k, __: k == 20, lambda: os.kill(os.getpid(), signal.SIGKILL))
    fit(schedule=LONG, checkpoint=path, random_seed=None)


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_resuming_after_a_kill(monkeypatch, tmp_path):
    path = tmp_path / "fit.npz"
    script = f"import runpy; runpy.run_path({__file__!r})['killed']({str(path)!r})"
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT).returncode == -signal.SIGKILL
    seen = interrupt(monkeypatch, lambda *_: False)
    resumed = fit(schedule=LONG, checkpoint=path, random_seed=None)
    assert seen[0][1] == 20 and os.listdir(tmp_path) == ["fit.npz"]
    assert_identical(resumed, fit(schedule=LONG, random_seed=int(resumed["fit"].attrs["random_seed"])))


@pytest.mark.parametrize(
    ("model", "options", "stop"),
    [
        ({}, {}, ("refining", 0)),
        ({}, {"method": "saem", "schedule": Schedule(exploration=6, smoothing=6, m_step="em")}, ("smoothing", 0)),
        ({}, {"starts": 3}, ("smoothing", 1)),
        ({"limit": 2}, {"schedule": Schedule(censoring="gibbs", exploration=6, smoothing=6)}, ("smoothing", 0)),
        ({"y": np.tile(Y, (70, 1))}, {"cores": 2}, ("smoothing", 0)),
        ({"y": np.tile(Y, (70, 1))}, {"initvals": {"sigma": 10}}, ("exploring", 0)),
    ],
    ids=["refining", "em", "starts", "gibbs", "shards", "piloted"],
)
def test_resuming_gives_the_same_bits(monkeypatch, tmp_path, model, options, stop):
    model, path = oral(**model), tmp_path / "fit.npz"
    whole = fit(model, **options)
    before = interrupt(monkeypatch, lambda phase, iteration, start: (phase, start) == stop)
    with pytest.warns(ConvergenceWarning, match="Interrupted"):
        fit(model, checkpoint=path, **options)
    after = interrupt(monkeypatch, lambda *_: False)
    assert_identical(fit(model, checkpoint=path, **options), whole)
    assert after[0][1:] == before[-2][1:]


def test_another_fits_checkpoint_is_refused_and_kept(tmp_path):
    path = tmp_path / "fit.npz"
    path.touch()
    fit(checkpoint=path)
    kept = path.read_bytes()
    for options, message in [
        ({"model": oral(Y + 1e-3)}, "other data"),
        ({"model": oral(Y[::-1])}, "model, its covariates"),
        ({"model": oral(time=TIME * 1.001)}, "model, its covariates"),
        ({"random_seed": 1}, r"settings \(random_seed\)"),
        ({"schedule": LONG}, r"settings \(exploration, smoothing\)"),
        ({"fixed": {"sigma": 1}}, r"settings \(fixed\)"),
        ({"starts": 2}, r"settings \(starts\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(checkpoint=path, **options)
    assert path.read_bytes() == kept
    assert fit(checkpoint=path, draws=7, cores=1)["posterior"].sizes["draw"] == 7
    for contents in (kept[:1000], b"ID,TIME,DV\n"):
        path.write_bytes(contents)
        with pytest.raises(ValueError, match="not the checkpoint of a fit, or is damaged"):
            fit(checkpoint=path)
        assert path.read_bytes() == contents
    with pytest.raises(FileNotFoundError, match="no directory"):
        fit(checkpoint=tmp_path / "absent" / "fit.npz")


def test_a_full_disk_costs_neither_the_fit_nor_the_last_checkpoint(monkeypatch, tmp_path):
    def full(file, **arrays):
        file.write(b"PK")
        raise OSError("No space left on device")

    interrupt(monkeypatch, lambda _, k, __: k == 2, lambda: monkeypatch.setattr(np, "savez", full))
    with pytest.warns(UserWarning, match="could not be updated"):
        assert fit(checkpoint=tmp_path / "fit.npz")["fit"]["converged"]
    with np.load(tmp_path / "fit.npz") as arrays:
        assert json.loads(arrays["header"].tobytes())["iteration"] == 2 and os.listdir(tmp_path) == ["fit.npz"]


def test_a_checkpoint_of_format_1_keeps_its_history(tmp_path, answer):
    """Never write the fixtures again: they stand for those that users have kept."""
    with pytest.warns(UserWarning, match="another build"):
        idata = fit(checkpoint=shutil.copy(FIXTURE, tmp_path))
    trace = idata["saem_trace"].isel(chain=0)
    with np.load(FIXTURE) as arrays:
        np.testing.assert_allclose(trace["ka"][:4], np.exp(arrays["state.run.phases.thetas"][:, 0]))
        np.testing.assert_allclose(trace["acceptance_imh"][1:4], arrays["state.run.acceptance"][:, 0])
        assert float(trace["ka"][3]) == pytest.approx(np.exp(arrays["theta"][0]))
    assert_matches(idata, answer)


def test_a_checkpoint_of_format_1_keeps_its_finished_starts(monkeypatch, tmp_path, answer):
    """The first start had ended at the swapped optimum, the second had no density, and the third was under way."""
    fixture = FIXTURE.with_name("checkpoint-1-starts.npz")
    seen = interrupt(monkeypatch, lambda *_: False)
    with pytest.warns(UserWarning, match="another build"):
        idata = fit(
            starts=[{"ka": 0.2, "k": 1.5}, {"ka": 1, "k": 1}, {"ka": 2}], checkpoint=shutil.copy(fixture, tmp_path)
        )
    optima = idata["optima"]
    assert seen[0][1:] == (4, 2) and list(optima["start_optimum"]) == [0, -1, 1]
    with np.load(fixture) as arrays:
        assert float(optima["ka"][0]) == np.exp(arrays["state.search.outcomes.0.theta"][0])
    assert float(optima["ka"][1]) == pytest.approx(answer.estimate["ka"], rel=0.005)
    np.testing.assert_allclose(optima["log_likelihood"], answer.log_likelihood, atol=0.1)


def test_another_builds_state_and_later_formats(tmp_path):
    path = tmp_path / "fit.npz"

    def edit(old, new):
        with np.load(path) as file:
            arrays = dict(file)
        assert old in arrays["header"].tobytes()
        np.savez(path, **arrays | {"header": np.frombuffer(arrays["header"].tobytes().replace(old, new), np.uint8)})

    first = fit(checkpoint=path)["saem_trace"]["ka"]
    with np.load(path) as file:
        assert b"pymc_saem." not in file["header"].tobytes()  # no module or class is named
    for old, new in (b'"phases":', b'"stages":'), (b'"peak":', b'"top":'), (b'"release": "', b'"release": "9'):
        edit(old, new)
        with pytest.warns(UserWarning, match="another build"):
            idata = fit(checkpoint=path)
        assert idata["fit"]["converged"]
        np.testing.assert_array_equal(idata["saem_trace"]["ka"][:, : first.size], first)
    edit(b'"version": 2', b'"version": 3')
    with pytest.raises(ValueError, match="its format is 3"):
        fit(checkpoint=path)
