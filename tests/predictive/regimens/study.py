"""One fit of an oral model with covariates and occasions, and its closed form. Other spellings share the fit."""

import functools
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_saem
from pymc_saem import pk

SUBJECTS = [31, 7, 12, 5, 44, 2, 19, 8, 23, 60]
WEIGHT = dict(zip(SUBJECTS, [61.5, 80.2, 55.0, 92.3, 70.4, 66.6, 74.9, 58.1, 85.7, 77.3], strict=True))
SEX = dict(zip(SUBJECTS, "FMMFMFFMMF", strict=True))
KA = 1.3
V = 30.0


def oral(t, amount, CL, lag=0.0, interval=np.inf):
    """After one dose, or at steady state."""
    k = CL / V
    since = np.maximum(t - lag, 0) if np.isinf(interval) else (t - lag) % interval
    parts = [np.exp(-rate * since) / -np.expm1(-rate * interval) for rate in (k, KA)]
    return amount * KA / (V * (KA - k)) * (parts[0] - parts[1])


@functools.cache
def events():
    rng = np.random.default_rng(0)
    times = np.array([1.5, 2.5, 5, 9, 20])
    rows = []
    for subject in SUBJECTS:
        own = 3 * (WEIGHT[subject] / 70) ** 0.75 * rng.lognormal(0, 0.3)
        lag = 0.5 * rng.lognormal(0, 0.3)
        for occasion, start in [(1, 0), (2, 100)]:
            dv = oral(times, 100, own * rng.lognormal(0, 0.2), lag) + rng.normal(0, 0.04, len(times))
            shared = {"ID": subject, "OCC": occasion, "WT": WEIGHT[subject], "SEX": SEX[subject], "DOSE": 100}
            shared["AGE"] = 20 + subject % 17
            rows.append({"TIME": start, "EVID": 4, "AMT": 100, "CRCL": rng.uniform(60, 120), **shared})
            for t, y in zip(times, dv, strict=True):
                rows.append({"TIME": start + t, "EVID": 0, "DV": y, "CRCL": rng.uniform(60, 120), **shared})
    return pk.read_events(pd.DataFrame(rows))


def allometric(table):
    return (table.covariate("WT") / 70) ** 0.75


def solution(table, CL, lag):
    return pk.compartment_model(table, CL=CL, V=V, ka=KA, lag={1: lag})


def with_error(table, f, a):
    pk.error_model("y", table, f, additive=a)


def build(factor=allometric, solve=solution, observe=with_error, table=None):
    """``factor`` multiplies the clearance, by subject or by row."""
    table = table or events()
    occasion, pairs = pd.factorize(pd.MultiIndex.from_frame(table.table[["ID", "OCC"]]))
    with pm.Model(coords={"subject": table.subjects}) as model:
        eta = pm.Normal("eta", 0, pm.HalfNormal("omega", 0.3), dims="subject")
        kappa = pm.Normal("kappa", 0, pm.HalfNormal("gamma", 0.2), shape=len(pairs))
        lag = pm.LogNormal("lag", pm.Normal("log_lag", -0.7), pm.HalfNormal("omega_lag", 0.3), dims="subject")
        own = pm.Deterministic("CL", pm.HalfNormal("CL_pop", 3) * pt.exp(eta), dims="subject")
        by = factor(table)
        by = by if by.shape == (len(table.table),) else by[table.row_subject]
        f = solve(table, own[table.row_subject] * pt.exp(kappa[occasion]) * by, lag)
        observe(table, pm.Deterministic("f", f), pm.HalfNormal("a", 0.05))
    return model


@functools.cache
def fit():
    """With omega held at the truth: these ten subjects would put it at zero, and so hide its effects."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # only the result's values are used
        return pymc_saem.fit(build(), fixed={"omega": 0.3}, random_seed=0, draws=200, progressbar=False)


def estimate(name):
    return float(fit()["estimate"][name])


def modes(subject, occasion=None):
    """The clearance at a factor of 1, and the lag."""
    found = fit()["individual"].sel(statistic="mode")
    kappa = 0 if occasion is None else found["kappa"].values[2 * SUBJECTS.index(subject) + occasion - 1]
    own = found.sel(subject=subject)
    return estimate("CL_pop") * np.exp(float(own["eta"]) + kappa), float(own["lag"])


def typical(t, amount, factor, **keywords):
    return oral(t, amount, estimate("CL_pop") * factor, np.exp(estimate("log_lag")), **keywords)


TIMES = np.array([0.9, 3.0, 11.0])


def regimen(subject="new", amount=250, **columns):
    return pd.DataFrame({"ID": subject, "TIME": [0, *TIMES], "AMT": [amount, 0, 0, 0], **columns})
