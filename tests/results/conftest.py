"""A balanced one-way layout, in which every figure has a closed form."""

from functools import cache

import numpy as np
import pymc as pm
import pytest

import pymc_saem


class OneWay:
    n, m = 24, 4
    ids = tuple(f"s{k}" for k in range(n))

    def __init__(self):
        rng = np.random.default_rng(1)
        self.x = np.tile([-1.0, 1.0], self.n // 2)
        self.y = 5 + 0.3 * self.x[:, None] + 0.7 * rng.normal(size=(self.n, 1)) + rng.normal(size=(self.n, self.m))

    def model(self, y=None, centred=True, slope=True):
        with pm.Model(coords={"subject": self.ids, "term": ["one", "x"][: 1 + slope]}) as model:
            mean = np.c_[np.ones(self.n), self.x][:, : 1 + slope] @ pm.Normal("beta", 0, 10, dims="term")
            omega = pm.HalfNormal("omega", 1)
            pm.Deterministic("variance", omega**2)
            if centred:
                level = pm.Normal("level", mean, omega, dims="subject")
            else:
                level = mean + omega * pm.Normal("z", dims="subject")
            pm.Normal("y", level[:, None], pm.HalfNormal("sigma", 1), observed=self.y if y is None else y)
        return model

    @cache  # noqa: B019 - one instance lives for the whole run
    def fitted(self, **options):
        return pymc_saem.fit(self.model(**options), random_seed=0, progressbar=False)

    def exact(self, slope=True):
        design, means = np.c_[np.ones(self.n), self.x][:, : 1 + slope], self.y.mean(1)
        beta = design.T @ means / self.n
        within, between = self.y.var(1, ddof=1).mean(), np.mean((means - design @ beta) ** 2)
        deviance = self.n * (
            (self.m - 1) * np.log(within) + np.log(self.m * between) + self.m * np.log(2 * np.pi * np.e)
        )
        return {
            "beta": beta,
            "error": np.sqrt(between / self.n),
            "omega": np.sqrt(between - within / self.m),
            "between": between,
            "deviance": deviance,
        }


@pytest.fixture(scope="session")
def one_way():
    return OneWay()
