"""Simulation-based calibration of `sample` (Talts, Betancourt, Simpson, Vehtari and Gelman, 2018).

    python benchmarks/calibration.py [--replicates 500] [--cases funnel binary oral]

Parameters are drawn from the prior with NumPy, and data from those. If the sampler is exact, the rank of each true
value among thinned posterior draws is uniform. The script exits with 1 if some rank's test fails at a level of 1% over
all the tests.
"""

import argparse
import sys
import warnings

import numpy as np
import pymc as pm
from scipy import special, stats

import pymc_saem

DRAWS = 99  # after thinning, so that the ranks fill the bins evenly
THINNING = 8
BINS = 10
TIMES = np.array([0.5, 2, 6, 16])


def funnel(rng):
    """Eight schools, whose posterior reaches a variance of zero."""
    error = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
    truth = {"mu": rng.normal(0, 5), "tau": abs(rng.normal(0, 10))}
    truth["effect"] = rng.normal(truth["mu"], truth["tau"], 8)
    effect = pm.Normal("effect", pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 10), shape=8)
    pm.Normal("y", effect, error, observed=rng.normal(truth["effect"], error))
    return truth


def binary(rng):
    truth = {"mu": rng.normal(0, 1.5), "tau": abs(rng.normal(0, 2))}
    truth["effect"] = rng.normal(truth["mu"], truth["tau"], 8)
    effect = pm.Normal("effect", pm.Normal("mu", 0, 1.5), pm.HalfNormal("tau", 2), shape=8)
    pm.Binomial("y", 6, logit_p=effect, observed=rng.binomial(6, special.expit(truth["effect"])))
    return truth


def oral(rng):
    """One compartment, with log-normal absorption and elimination."""

    def curve(ka, k):
        return 10 * ka[:, None] / (ka - k)[:, None] * (np.exp(-k[:, None] * TIMES) - np.exp(-ka[:, None] * TIMES))

    truth = {"sigma": rng.lognormal(-0.7, 0.4)}
    rates = {}
    for name, centre in {"ka": 0.3, "k": -2.3}.items():
        truth[f"mu_{name}"] = rng.normal(centre, 0.3)
        truth[f"omega_{name}"] = abs(rng.normal(0, 0.4))
        truth[name] = rng.lognormal(truth[f"mu_{name}"], truth[f"omega_{name}"], 10)
        rates[name] = pm.LogNormal(
            name, pm.Normal(f"mu_{name}", centre, 0.3), pm.HalfNormal(f"omega_{name}", 0.4), shape=10
        )
    y = rng.normal(curve(truth["ka"], truth["k"]), truth["sigma"])
    pm.Normal("y", curve(**rates), pm.LogNormal("sigma", -0.7, 0.4), observed=y)
    return truth


CASES = {case.__name__: case for case in (funnel, binary, oral)}


def ranks(case, seed):
    """Of each variable, or of its first element."""
    rng = np.random.default_rng(seed)
    with pm.Model():
        truth = case(rng)
        posterior = pymc_saem.sample(draws=25 * THINNING, random_seed=rng, progressbar=False)["posterior"]
    thinned = {name: posterior[name].values[:, ::THINNING].reshape(100, -1)[:DRAWS, 0] for name in truth}
    return {name: int(np.sum(thinned[name] < np.ravel(value)[0])) for name, value in truth.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    options = parser.parse_args()
    warnings.simplefilter("ignore", pymc_saem.ConvergenceWarning)  # so short a run has few effective draws
    p_values = []
    for label in options.cases:
        found = [ranks(CASES[label], seed) for seed in range(options.replicates)]
        for name in found[0]:
            counts = np.bincount([x[name] * BINS // (DRAWS + 1) for x in found], minlength=BINS)
            p_values.append(stats.chisquare(counts).pvalue)
            print(f"{label:8}{name:10}{counts} p = {p_values[-1]:.3f}", flush=True)
    sys.exit(int(min(p_values) < 0.01 / len(p_values)))


if __name__ == "__main__":
    main()
