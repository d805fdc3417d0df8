from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest

import pymc_saem


class Layout:
    """The balanced one-way layout, whose maximum likelihood has a closed form."""

    @staticmethod
    def data(subjects=24, visits=4, omega=2.0, seed=0):
        rng = np.random.default_rng(seed)
        return 10 + omega * rng.normal(size=(subjects, 1)) + rng.normal(size=(subjects, visits))

    @staticmethod
    def model(y):
        with pm.Model(coords={"subject": [f"s{k}" for k in range(len(y))]}) as model:
            level = pm.Normal("level", pm.Normal("mean", 5, 10), pm.HalfNormal("omega", 1), dims="subject")
            pm.Normal(
                "y", level[np.repeat(np.arange(len(y)), y.shape[1])], pm.HalfNormal("sigma", 1), observed=y.ravel()
            )
        return model

    @classmethod
    def fitted(cls, y, seed=0, **arguments):
        model = cls.model(y)
        idata = pymc_saem.fit(model, random_seed=seed, draws=0, progressbar=False, **arguments)
        return SimpleNamespace(y=y, model=model, idata=idata, args=(idata, model))

    @staticmethod
    def estimates(y):
        within = y.var(1, ddof=1).mean()
        between = y.mean(1).var() - within / y.shape[1]
        return np.array([y.mean(), np.sqrt(max(between, 0)), np.sqrt(within) if between > 0 else y.std()])

    @staticmethod
    def deviance(y, mean, omega, sigma):
        (n, m), total = y.shape, sigma**2 + y.shape[1] * omega**2
        squares = m * y.var(1).sum() / sigma**2 + m * np.square(y.mean(1) - mean).sum() / total
        return n * (m - 1) * np.log(sigma**2) + n * np.log(total) + squares


@pytest.fixture(scope="session")
def layout():
    return Layout


@pytest.fixture(scope="session")
def base():
    return Layout.fitted(Layout.data())


@pytest.fixture
def quiet():
    return {"cores": 1, "random_seed": 3, "progressbar": False}
