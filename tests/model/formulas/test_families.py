"""Each of Bambi's families, against quadrature of a likelihood that is written out here."""

import bambi as bmb
import numpy as np
import pytest
from scipy.special import betaln, expit, gammaln, log_expit, ndtr

from tests import exact
from tests.model.formulas.tables import TABLE, fit

pytestmark = pytest.mark.filterwarnings("ignore:The intercept is omitted", "ignore:DataTree.ds")

SORTED = TABLE.sort_values("number")
C = {name: SORTED[name].to_numpy()[:, None] for name in SORTED}
GRADE = SORTED["grade"].cat.codes.to_numpy()


def bernoulli(eta):
    return log_expit(np.where(C["answer"] == "agree", eta, -eta))


def complementary(eta):
    return np.where(C["answer"] == "agree", np.log(-np.expm1(-np.exp(eta))), -np.exp(eta))


def binomial(eta):
    k, n = C["successes"], C["trials"]
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1) + k * eta + n * log_expit(-eta)


def poisson(eta):
    log_rate = eta + np.log(C["exposure"])
    return C["count"] * log_rate - np.exp(log_rate) - gammaln(C["count"] + 1)


def negative_binomial(eta, alpha):
    k = C["spread"]
    ways = gammaln(k + alpha) - gammaln(alpha) - gammaln(k + 1)
    return ways + alpha * np.log(alpha) + k * eta - (k + alpha) * np.log(alpha + np.exp(eta))


def gamma_of(y, rate, alpha):
    return alpha * np.log(rate) + (alpha - 1) * np.log(y) - rate * y - gammaln(alpha)


def gamma(eta, alpha):
    return gamma_of(C["size"], alpha * np.exp(-eta), alpha)


def inverse_gamma(eta, alpha):
    return gamma_of(C["wait"], alpha * np.maximum(eta, 1e-300), alpha)


def beta(eta, kappa):
    a, b = kappa * expit(eta), kappa * expit(-eta)
    return (a - 1) * np.log(C["share"]) + (b - 1) * np.log1p(-C["share"]) - betaln(a, b)


def cumulative(cdf):
    def rows(eta, t0, t1, t2):
        cuts = np.array([-np.inf, t0, t1, t2, np.inf])
        return np.log(np.maximum(cdf(cuts[GRADE + 1, None] - eta) - cdf(cuts[GRADE, None] - eta), 1e-300))

    return rows


CUTS = {"t0": -0.5, "t1": 0.5, "t2": 1.5}
# The left side and further terms, Bambi's family and link, the rows' log density, its own parameters, and their mean.
FAMILIES = {
    "bernoulli": ("answer['agree'] ~", "bernoulli", None, bernoulli, {}, expit),
    "cloglog": ("answer['agree'] ~", "bernoulli", "cloglog", complementary, {}, lambda x: -np.expm1(-np.exp(x))),
    "binomial": ("p(successes, trials) ~", "binomial", None, binomial, {}, expit),
    "poisson": ("count ~ offset(np.log(exposure)) +", "poisson", None, poisson, {}, None),
    "negative binomial": ("spread ~", "negativebinomial", None, negative_binomial, {"alpha": 2}, np.exp),
    "gamma": ("size ~", "gamma", "log", gamma, {"alpha": 3}, np.exp),
    "gamma, inverse link": ("wait ~", "gamma", None, inverse_gamma, {"alpha": 6, "Intercept": 3}, np.reciprocal),
    "beta": ("share ~", "beta", None, beta, {"kappa": 8}, expit),
    "cumulative": ("grade ~", "cumulative", None, cumulative(expit), CUTS, None),
    "ordered probit": ("grade ~", "cumulative", "probit", cumulative(ndtr), CUTS, None),
}
NAMES = {"omega": ("1|g_sigma", ())} | {f"t{k}": ("threshold", k) for k in range(3)}


@pytest.mark.parametrize("case", FAMILIES)
def test_a_family_has_the_exact_answer_and_bambi_predicts_from_it(case):
    left, family, link, rows, own, mean = FAMILIES[case]

    def log_likelihood(x, omega, Intercept=0, **others):
        fixed = Intercept + x * C["x"]
        return exact.normal_effect(lambda u: rows(fixed + u, **others), C["number"][:, 0], 0, omega, points=81)

    start = {"x": 0.3, "omega": 0.7} | ({} if own is CUTS else {"Intercept": -0.5}) | own
    answer = exact.maximise(log_likelihood, start, positive=["alpha", "kappa"])
    model = bmb.Model(f"{left} x + (1 | g)", TABLE, family=family, link=link)
    idata = fit(model, draws=10)
    exact.assert_matches(idata, answer, NAMES)

    new = TABLE.head(4)
    draw = model.predict(idata, data=new, inplace=False)["posterior"].isel(chain=0, draw=0)
    eta = float(draw["x"]) * new["x"].to_numpy() + draw["1|g"].sel(g__factor_dim=list(new["g"])).values
    predicted = draw[model.family.likelihood.parent].values
    if own is CUTS:
        below = (ndtr if link else expit)(draw["threshold"].values - eta[:, None])
        np.testing.assert_allclose(predicted.cumsum(1)[:, :-1], below)
    elif family == "poisson":
        np.testing.assert_allclose(predicted, np.exp(eta + float(draw["Intercept"])) * new["exposure"])
    else:
        np.testing.assert_allclose(predicted, mean(eta + float(draw["Intercept"])))
