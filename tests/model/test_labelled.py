"""Models written with pymc.dims."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_saem
from pymc_saem.model.labelled import plain_model
from tests.methods.test_answers import fit

pytestmark = pytest.mark.filterwarnings("ignore:.*experimental", "ignore:RandomVariables .* were found")
pmd = pytest.importorskip("pymc.dims")

N, VISITS = 15, 4
COORDS = {"subject": [f"s{k}" for k in range(N)], "visit": range(VISITS), "row": range(N * VISITS)}
COORDS |= {"effect": ["level", "slope"], "effect_bis": ["level", "slope"], "arm": ["a", "b", "c"]}
_rng = np.random.default_rng(0)
Y = 10 + 2 * _rng.normal(size=(N, 1)) + _rng.normal(size=(N, VISITS))
WIDE = xr.DataArray(Y, dims=("subject", "visit"))


def level():
    return pmd.Normal("u", pmd.Normal("mu", 8, 5), pmd.HalfNormal("omega", 3), dims="subject")


def observe(mean, y=WIDE, **keywords):
    pmd.Normal("y", mean, pmd.HalfNormal("sigma", 2), observed=y, **keywords)


def wide():
    observe(level(), dims=("subject", "visit"))


def subjects_last():
    observe(level())


def long():
    index = pmd.Data("index", np.repeat(np.arange(N), VISITS), dims=("row",))
    observe(level().isel(subject=index), pmd.Data("response", Y.ravel(), dims=("row",)))


def non_centred():
    z = pmd.Normal("z", dims="subject")
    observe(pmd.Deterministic("u", pmd.Normal("mu", 8, 5) + pmd.Uniform("omega", 0, 9) * z))


def mixed_with_tensors():
    u = pm.Normal("u", pmd.Normal("mu", 8, 5).values, pm.HalfNormal("omega", 3), dims="subject")
    observe(pmd.as_xtensor(u, dims=("subject",)))


def potential():
    z = (pmd.as_xtensor(WIDE) - level()) / (sigma := pmd.HalfNormal("sigma", 2))
    pmd.Potential("y", -(z**2) / 2 - pmd.math.log(sigma * np.sqrt(2 * np.pi)))


def censored():
    law = pmd.Normal.dist(level(), pmd.HalfNormal("sigma", 2))
    limit = xr.DataArray([8.0, 9, 9, 10], dims="visit")
    pmd.Censored("y", law, lower=pmd.as_xtensor(limit), observed=np.maximum(WIDE, limit), dims=("subject", "visit"))


def transposed_weibull():
    pmd.Weibull("y", pmd.HalfNormal("shape", 9), pmd.math.exp(level() / 4), observed=WIDE, dims=("subject", "visit"))


def variance_shares():
    shares = pmd.Dirichlet("shares", pmd.as_xtensor(np.ones(2), dims=("effect",)), core_dims="effect")
    sd = pmd.HalfNormal("total") * pmd.math.sqrt(shares)
    u = pmd.Normal("u", pmd.Normal("mu", 8), sd.isel(effect=0), dims="subject")
    pmd.Normal("y", u, sd.isel(effect=1), observed=WIDE)


def multivariate():
    sd = pmd.HalfNormal("omega", dims="effect")
    cov = sd * sd.rename(effect="effect_bis") * pmd.as_xtensor([[1, 0.3], [0.3, 1]], dims=("effect", "effect_bis"))
    mean = pmd.Normal("mu", 5, 5, dims="effect")
    u = pmd.MvNormal("u", mean, cov, core_dims=("effect", "effect_bis"), dims=("subject", "effect"))
    observe(u.isel(effect=0) + u.isel(effect=1) * pmd.as_xtensor(np.arange(VISITS), dims=("visit",)))


def constrained():
    arm = pmd.as_xtensor(np.arange(N) % 3, dims=("subject",))
    shift = pmd.ZeroSumNormal("shift", core_dims="arm").isel(arm=arm)
    observe(level() + shift + pmd.Beta("share", 2, 2, initval=0.2) * pmd.as_xtensor(np.arange(VISITS), dims=("visit",)))


ONE_WAY = [wide, subjects_last, long, non_centred, mixed_with_tensors, potential]


def built(spelling):
    with pm.Model(coords=COORDS) as model:
        spelling()
    return model


@pytest.mark.parametrize("spelling", ONE_WAY)
def test_the_fit_is_the_closed_form(spelling):
    within = Y.var(1, ddof=1).mean()
    between = Y.mean(1).var() - within / VISITS
    idata = fit(built(spelling))
    for name, value in {"mu": Y.mean(), "omega": between**0.5, "sigma": within**0.5}.items():
        assert abs(float(idata["estimate"][name]) - value) < 0.05 * float(idata["std_error"][name])
    exact = stats.multivariate_normal(np.full(VISITS, Y.mean()), between + within * np.eye(VISITS)).logpdf(Y).sum()
    assert float(idata["fit"]["log_likelihood"]) == pytest.approx(exact, abs=0.05)
    assert idata["individual"]["u"]["subject"].values.tolist() == COORDS["subject"]


@pytest.mark.parametrize(
    "spelling", [non_centred, censored, transposed_weibull, variance_shares, multivariate, constrained]
)
def test_the_copy_has_pymcs_density_and_is_compiled(spelling):
    model = built(spelling)
    plain, start = plain_model(model), model.initial_point()
    point = {name: x + np.random.default_rng(1).normal(size=x.shape) / 3 for name, x in start.items()}
    assert plain.compile_logp(mode="FAST_COMPILE")(point) == pytest.approx(
        model.compile_logp(mode="FAST_COMPILE")(point)
    )
    assert all(np.allclose(x, start[name]) for name, x in plain.initial_point().items())
    assert fit(model)["fit"].attrs["backend"] == "numba"


def test_what_follows_a_fit_reads_the_model_as_it_is_now():
    model = built(long)
    idata = fit(model)
    modes = idata["individual"]["u"].sel(statistic="mode").values
    with model:
        assert len(pymc_saem.residuals(idata, random_seed=1)) == Y.size
        assert pymc_saem.simulate(idata, n=3)["y"].dims == ("replicate", "row")
        np.testing.assert_allclose(pymc_saem.predict(idata)["y"].sel(statistic="prediction"), modes.repeat(VISITS))
        pm.set_data({"response": Y[::-1].ravel()})
        draws = pymc_saem.sample_conditional(idata, random_seed=1)["posterior"]["u"]
    np.testing.assert_allclose(draws.mean(["chain", "draw"]), modes[::-1], atol=0.05)


def test_the_step_method_refuses():
    with built(wide), pytest.raises(pymc_saem.ModelError, match=r"mu comes from pymc\.dims"):
        pymc_saem.NlmeIMH(["u"])
