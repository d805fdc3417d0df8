"""One simulated table with a response of each family, its rows in no order."""

import numpy as np
import pandas as pd
from scipy.special import expit

import pymc_saem

GROUPS, EACH = 30, 5
GRADES = ["none", "mild", "bad", "awful"]  # not in the order of the alphabet


def simulated():
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(GROUPS), EACH)
    n = len(g)
    x = rng.normal(2, 1, n)
    f = rng.choice(list("abc"), n)
    exposure = rng.uniform(0.5, 2, n)
    trials = rng.integers(3, 9, n)
    eta = -1 + 0.4 * x + 0.5 * (f == "b") + rng.normal(0, 1, GROUPS)[g]
    grade = np.digitize(eta + rng.logistic(size=n), [-1, 0.3, 1.5])
    columns = {
        "g": [f"g{k}" for k in g],
        "number": g,
        "x": x,
        "f": f,
        "arm": np.where(g % 2, "drug", "placebo"),
        "exposure": exposure,
        "trials": trials,
        "y": eta + rng.normal(0, 0.5, GROUPS)[g] * (x - 2) + np.sin(2 * x) + rng.normal(0, 0.6, n),
        "answer": np.where(rng.random(n) < expit(eta), "agree", "refuse"),
        "successes": rng.binomial(trials, expit(eta)),
        "count": rng.poisson(np.exp(eta) * exposure),
        "spread": rng.negative_binomial(2, 2 / (2 + np.exp(eta + 1))),
        "size": rng.gamma(3, np.exp(eta) / 3),
        "wait": rng.gamma(6, 1 / (6 * (3 + 0.4 * eta))),
        "share": rng.beta(8 * expit(eta), 8 * expit(-eta)).clip(1e-4, 1 - 1e-4),
        "grade": pd.Categorical.from_codes(grade, GRADES, ordered=True),
    }
    return pd.DataFrame(columns).sample(frac=1, random_state=0)


TABLE = simulated()


def fit(model, **options):
    return pymc_saem.fit(model, **{"cores": 1, "random_seed": 0, "progressbar": False} | options)
