import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_saem
from pymc_saem import ConvergenceWarning, ModelError
from pymc_saem.studies.base import Base
from pymc_saem.studies.journal import Journal
from pymc_saem.studies.refit import Fitter


@pytest.fixture
def samples(monkeypatch):
    """The subjects of each replicate."""
    seen, fit = [], Fitter.fit

    def spy(self, seed, problem):
        seen.append(problem.subjects)
        return fit(self, seed, problem)

    monkeypatch.setattr(Fitter, "fit", spy)
    return seen


def test_each_replicate_is_the_exact_estimate_of_its_sample(base, layout, quiet, samples):
    result = pymc_saem.bootstrap(*base.args, n=30, ci_prob=0.8, **quiet)
    exact = np.array([layout.estimates(base.y[sample]) for sample in samples])
    assert len({tuple(sample) for sample in samples}) == 30
    assert np.all(np.abs(result.replicates.to_numpy() - exact) < 0.1 * exact.std(0))
    np.testing.assert_allclose(result.summary[["ci_lower", "ci_upper"]].T, np.quantile(exact, [0.1, 0.9], 0), rtol=0.01)
    np.testing.assert_allclose(result.summary["std_error"], exact.std(0, ddof=1), rtol=0.02)
    assert "30 replicates, 0 failed" in repr(result)


def test_replicates_leave_a_bound_at_which_the_fit_ended(layout, quiet, samples):
    noise = layout.data(omega=0)
    means = noise.mean(1, keepdims=True)
    y = noise - means + 0.97 * np.sqrt(noise.var(1, ddof=1).mean() / 4) * (means - means.mean()) / means.std()
    result = pymc_saem.bootstrap(*layout.fitted(y).args, n=12, **quiet)
    exact = np.array([layout.estimates(y[sample]) for sample in samples])[:, 1]
    assert layout.estimates(y)[1] == 0 and exact.max() > 0.15
    np.testing.assert_allclose(result.replicates["omega"] ** 2, exact**2, atol=0.008)


def test_parametric_replicates_are_the_exact_estimates_of_new_data(base, layout, quiet, monkeypatch):
    seen, read = [], Base.read

    def spy(self, initvals, **changes):
        seen.extend(x.reshape(base.y.shape) for x in changes.get("observed", {}).values())
        return read(self, initvals, **changes)

    monkeypatch.setattr(Base, "read", spy)
    result = pymc_saem.bootstrap(*base.args, n=30, method="parametric", **quiet)
    exact = np.array([layout.estimates(y) for y in seen])
    assert np.all(np.abs(result.replicates.to_numpy() - exact) < 0.1 * exact.std(0))
    # All the simulated subjects together recover the fit, to four standard errors.
    errors = np.array([float(base.idata["std_error"][name]) for name in result.summary.index])
    assert np.all(np.abs(layout.estimates(np.vstack(seen)) - result.summary["estimate"]) < 4 * errors / np.sqrt(30))


def test_strata_keep_their_sizes_however_they_are_given(base, quiet, samples):
    arm = np.where(np.arange(24) % 4 == 1, "placebo", "active")
    by_label = pd.Series(arm, [f"s{k}" for k in range(24)]).iloc[::-1]
    model = base.model.copy()
    with model:
        pm.Data("arm", arm == "active")
    for strata in (arm, pd.Series(arm), by_label, by_label.to_dict(), pd.Series(np.repeat(arm, 4)), "arm"):
        pymc_saem.bootstrap(base.idata, model, n=2, strata=strata, **quiet)
    assert [np.sum(arm[sample] == "placebo") for sample in samples] == [6] * 12
    assert all(np.array_equal(sample, samples[k % 2]) for k, sample in enumerate(samples))


def test_a_replicate_that_cannot_estimate_a_parameter_is_counted(base, quiet, samples):
    with pm.Model():
        mean = pm.Normal("mean", 5, 10) + pm.Normal("rare", 0, 1) * (np.arange(24) == 0)
        level = pm.Normal("level", mean, pm.HalfNormal("omega", 1))
        pm.Normal("y", level[:, None], pm.HalfNormal("sigma", 1), observed=base.y)
        idata = pymc_saem.fit(random_seed=0, draws=0, progressbar=False)
        with pytest.warns(ConvergenceWarning, match=r"of 10 replicates failed \(unidentified"):
            result = pymc_saem.bootstrap(idata, n=10, **quiet)
    lacking = np.array([0 not in sample for sample in samples])
    assert result.n_failed == lacking.sum() > 0
    np.testing.assert_array_equal(result.replicates["rare"].isna(), lacking)


def test_an_interrupt_returns_what_is_finished(base, quiet, monkeypatch, capsys):
    add = Journal.add

    def interrupting(self, key, record):
        add(self, key, record)
        if key == "2":
            raise KeyboardInterrupt

    monkeypatch.setattr(Journal, "add", interrupting)
    with pytest.warns(ConvergenceWarning, match="interrupted: 7"):
        result = pymc_saem.bootstrap(*base.args, n=10, **(quiet | {"progressbar": True}))
    assert result.replicates["mean"].count() == 3
    assert "2/10" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n": 1}, "n must be a whole number"),
        ({"n": 10**7}, "the limit is 1,000,000"),
        ({"ci_prob": 95}, "between 0 and 1"),
        ({"method": "rows"}, "method must be one of"),
        ({"cores": 0}, "cores must be"),
        ({"client": "a scheduler"}, "must be a dask.distributed.Client"),
        ({"checkpoint": True}, "must be a path"),
        ({"method": "parametric", "strata": np.zeros(24)}, "takes no strata"),
        ({"strata": [0, 1]}, "each of the 24 subjects or each of the 96 observations"),
        ({"strata": np.arange(24)}, "alone in their stratum"),
        ({"strata": np.arange(96) < 5}, "varies, within the subjects s1"),
        ({"strata": [np.nan] + [0] * 23}, "missing, or varies, within the subjects s0"),
        ({"strata": {"s0": 1}}, "no value for the subjects s1, s2"),
        ({"strata": "omega"}, "not a pm.Data"),
    ],
)
def test_bad_arguments(base, quiet, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pymc_saem.bootstrap(*base.args, **(quiet | arguments))


def test_other_data_are_refused(base, layout, quiet):
    with pytest.raises(ModelError, match="not those of the fit"):
        pymc_saem.bootstrap(base.idata, layout.model(base.y + 1), **quiet)


def test_a_potential_can_be_resampled_but_not_simulated(base, quiet):
    with pm.Model():
        level = pm.Normal("level", pm.Normal("mean", 5, 10), pm.HalfNormal("omega", 1), shape=24)
        pm.Potential("rows", pm.logp(pm.Normal.dist(level[:, None], pm.HalfNormal("sigma", 1)), base.y))
        idata = pymc_saem.fit(random_seed=0, draws=0, progressbar=False)
        with pytest.raises(ModelError, match="Potential rows"):
            pymc_saem.bootstrap(idata, method="parametric", **quiet)
        ours = pymc_saem.bootstrap(idata, n=3, **quiet)
    np.testing.assert_allclose(ours.replicates, pymc_saem.bootstrap(*base.args, n=3, **quiet).replicates, rtol=0.01)


def test_subjects_and_strata_may_be_tuples(layout, quiet, samples):
    labels = [(site, k) for site in ("north", "south") for k in range(4)]
    with pm.Model(coords={"subject": labels}) as model:
        level = pm.Normal("level", pm.Normal("mean", 5, 10), pm.HalfNormal("omega"), dims="subject")
        pm.Normal("y", level[:, None], pm.HalfNormal("sigma"), observed=layout.data(8))
    idata = pymc_saem.fit(model, draws=0, **quiet)
    pymc_saem.bootstrap(idata, model, n=4, strata={label: (label[0], label[1] // 2) for label in labels[::-1]}, **quiet)
    assert len(samples) >= 4 and all(np.bincount(sample // 2).tolist() == [2] * 4 for sample in samples)
