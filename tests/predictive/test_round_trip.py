"""Data simulated from a fit are censored as its data were, and give that fit back, for every form of censoring."""

from dataclasses import dataclass

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_saem
from pymc_saem import pk
from pymc_saem.diagnostics.fitted import Fitted
from pymc_saem.diagnostics.predictive_check import model_sample
from pymc_saem.model.reading import Reading
from pymc_saem.model.recensoring import censored_afresh

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

N, INF = 300, np.inf
SUBJECT, TIME = np.repeat(np.arange(N), 4), np.tile([0.0, 1, 2, 3], N)
TRUTH = {"mean": 1.5, "omega": 0.4, "slope": -0.4, "sigma": 0.25}
ERRORS = {  # the arguments of pk.error_model, and SciPy's distribution
    "additive": (lambda s: {"additive": 3 * s}, lambda f, s: stats.norm(f, 3 * s)),
    "proportional": (lambda s: {"proportional": s}, lambda f, s: stats.norm(f, s * f)),
    "combined": (lambda s: {"additive": s, "proportional": s}, lambda f, s: stats.norm(f, s * np.hypot(1, f))),
    "exponential": (lambda s: {"exponential": s}, lambda f, s: stats.lognorm(s, scale=f)),
}
DISTRIBUTIONS = {
    "normal": (lambda f, s: pm.Normal.dist(f, 3 * s), ERRORS["additive"][1]),
    "weibull": (lambda f, s: pm.Weibull.dist(1 / s, f), lambda f, s: stats.weibull_min(1 / s, scale=f)),
    "poisson": (lambda f, s: pm.Poisson.dist(f), lambda f, s: stats.poisson(f)),
}
TWO_ASSAYS = np.where(SUBJECT % 2, 1.5, 2.5)


@dataclass(frozen=True)
class Form:
    error: str
    lower: object = -INF
    upper: object = INF
    floor: float = -INF  # a LIMIT for the values below the lower limit
    ceiling: float = INF
    lloq_column: bool = False

    def true_values(self, at, rng, size=()):
        level = rng.normal(at["mean"], at["omega"], (*size, N))[..., SUBJECT]
        distribution = (ERRORS | DISTRIBUTIONS)[self.error][1]
        return distribution(np.exp(level + at["slope"] * TIME), at.get("sigma")).rvs(random_state=rng)

    def table(self, y):
        """A value beyond its LIMIT is censored there, as at a limit of detection."""
        beyond = [y <= self.floor, y >= self.ceiling]
        dv = np.select(beyond, [self.floor, self.ceiling], np.clip(y, self.lower, self.upper))
        cens = np.select([y <= self.lower, y >= self.upper], [1, -1], 0)
        limit = np.select([*beyond, cens == 1, cens == -1], [np.nan, np.nan, self.floor, self.ceiling], np.nan)
        table = pd.DataFrame({"ID": SUBJECT, "TIME": TIME, "DV": dv, "CENS": cens})
        table["LIMIT"] = np.where(np.isfinite(limit), limit, np.nan)
        return table.assign(LLOQ=self.lower) if self.lloq_column else table

    def model(self, y):
        with pm.Model() as model:
            level = pm.Normal("level", pm.Normal("mean", 1), pm.HalfNormal("omega", 0.5), shape=N)
            f = pt.exp(level[SUBJECT] + pm.Normal("slope") * TIME)
            sigma = None if self.error == "poisson" else pm.HalfNormal("sigma", 0.3)
            if self.error in ERRORS:
                pk.error_model("y", pk.read_events(self.table(y)), f, **ERRORS[self.error][0](sigma))
            else:
                seen = np.clip(y, self.lower, self.upper)
                pm.Censored("y", DISTRIBUTIONS[self.error][0](f, sigma), self.lower, self.upper, observed=seen)
        return model


FORMS = {
    "left": Form("normal", lower=2),
    "right, by row": Form("weibull", upper=TWO_ASSAYS + 1),
    "both, discrete": Form("poisson", lower=1, upper=5),
    "table, both": Form("combined", lower=1.5, upper=5),
    "table, several limits": Form("exponential", lower=TWO_ASSAYS, lloq_column=True),
    "LIMIT of zero": Form("proportional", lower=2, floor=0),
    "limit of detection": Form("additive", lower=2, floor=1),
    "LIMIT on both sides": Form("exponential", lower=2, floor=1.2, upper=4, ceiling=6),
    "LIMIT and several limits": Form("combined", lower=TWO_ASSAYS, floor=0.8, lloq_column=True),
}


def in_table_order(simulated):
    parts = [simulated[name] for name in ("y", "y_interval") if name in simulated]
    order = np.argsort(np.concatenate([x[x.dims[1]] for x in parts]))
    return np.hstack(parts)[:, order]


@pytest.mark.parametrize("name", FORMS)
def test_round_trip(name, fit):
    form, rng = FORMS[name], np.random.default_rng(0)
    y = form.true_values(TRUTH, rng)
    model = form.model(y)
    idata = fit(model, draws=0)
    table = pymc_saem.summary(idata)
    at, se = table["estimate"], table["std_error"]

    # Every row is censored as often as NumPy's simulations are, whether or not it was censored in the data.
    true = form.true_values(at, rng, (100,))
    simulated = in_table_order(pymc_saem.simulate(idata, model, n=100, random_seed=1))
    fitted = Fitted(idata, model)
    sample = model_sample(fitted, fitted.outcome(None), TIME, 100, rng)
    assert sample.pool[0] == pytest.approx(np.clip(y, form.lower, form.upper))
    censored = (y <= form.lower) | (y >= form.upper)
    for rows in (censored, ~censored):
        for found in (simulated, sample.pool[1:]):
            assert (found <= form.lower)[:, rows].mean() == pytest.approx(
                (true <= form.lower)[:, rows].mean(), abs=0.015
            )
            assert (found >= form.upper)[:, rows].mean() == pytest.approx(
                (true >= form.upper)[:, rows].mean(), abs=0.015
            )
        assert (simulated == form.floor)[:, rows].mean() == pytest.approx(
            (true <= form.floor)[:, rows].mean(), abs=0.015
        )
    assert not ((simulated < form.lower) & (simulated != form.floor)).any()

    study = pymc_saem.bootstrap(idata, model, n=2, method="parametric", cores=1, random_seed=1, progressbar=False)
    assert study.n_failed == 0
    assert (study.summary["bias"].abs() < 3.5 * se / np.sqrt(2)).all()
    npde = pymc_saem.residuals(idata, model, n=200)["NPDE"]
    assert npde.mean() == pytest.approx(0, abs=0.1) and npde.std() == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize("name", [name for name in FORMS if "LIMIT" in name or "detection" in name])
def test_simulated_data_have_the_likelihood_of_a_table_that_holds_them(name):
    form, rng = FORMS[name], np.random.default_rng(1)
    first, second = form.true_values(TRUTH, rng, (2,))
    model = cloudpickle.loads(cloudpickle.dumps(form.model(first).copy()))
    dv = form.table(second)["DV"].to_numpy()
    observed = {rv.name: dv[list(model.coords[f"{rv.name}_observation"])] for rv in model.observed_RVs}
    options = {"backend": "numpy", "initvals": TRUTH}
    replaced = censored_afresh(Reading(model, observed=observed, **options)).problem
    rebuilt = Reading(form.model(second), **options).problem
    phi = rng.normal(1.5, 0.4, (N, 1, 3))
    assert replaced.value(replaced.theta, phi) == pytest.approx(rebuilt.value(rebuilt.theta, phi), rel=1e-10)
