"""The benchmark's models, their data and their exact answers. rivals.R has the same models, from the same starts."""

import compileall
import importlib.util
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

SHIPPED = Path(__file__).parents[1] / "examples" / "data"
TRUTH = {"ka_pop": 0.6, "V_pop": 7.6, "k_pop": 0.018, "omega_ka": 0.68, "omega_V": 0.2, "omega_k": 0.25, "sigma": 1.09}
TIMES = np.array([0.5, 1, 2, 6, 12, 24, 48, 72, 96, 120])

# An installed package has its bytecode, and a checkout may not.
compileall.compile_dir(Path(importlib.util.find_spec("pymc_saem").origin).parent, quiet=2)


def find_table(name, directory):
    """The path of a data set, or None for one that does not ship and was not supplied."""
    paths = [Path(place) / f"{name}.csv" for place in (SHIPPED, directory) if place]
    return next((path for path in paths if path.exists()), None)


def concentration(m, dose, t, ka, V, k):
    return dose * ka / (V * (ka - k)) * (m.exp(-k * t) - m.exp(-ka * t))


def simulated_warfarin(n):
    """Ten samples from each of n subjects, at `TRUTH`."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=(n, 3))
    each = [TRUTH[f"{x}_pop"] * np.exp(TRUTH[f"omega_{x}"] * z[:, [j]]) for j, x in enumerate(("ka", "V", "k"))]
    y = concentration(np, 100, TIMES, *each) + TRUTH["sigma"] * rng.normal(size=(n, len(TIMES)))
    return pd.DataFrame(
        {"id": np.arange(n).repeat(len(TIMES)) + 1, "time": np.tile(TIMES, n), "dose": 100.0, "conc": y.ravel()}
    )


def _positive(name, start):
    return pm.LogNormal(name, np.log(start), 1, initval=start)


def _lognormal(name, start):
    return pm.LogNormal(name, pt.log(_positive(f"{name}_pop", start)), _positive(f"omega_{name}", 1), dims="subject")


def _warfarin(table, i):
    each = [_lognormal(name, start)[i] for name, start in (("ka", 1), ("V", 10), ("k", 0.1))]
    mean = concentration(pt, table.dose.values, table.time.values, *each)
    pm.Normal("y", mean, _positive("sigma", 1), observed=table.conc.values)


def _orange(table, i):
    size = pm.Normal("phi", pm.Normal("mu", 100, 100), _positive("tau", 50**0.5), dims="subject")[i]
    growth = pm.math.invlogit((table.age.values - pm.Normal("beta1", 650, 500)) / pm.Normal("beta2", 250, 500))
    pm.Normal("y", size * growth, _positive("sigma", 10**0.5), observed=table.circumference.values)


def _weibull(table, i):
    scale, shape = _lognormal("scale", 15)[i], _lognormal("shape", 2)[i]
    age = table.time.values / scale
    pm.Potential("y", pt.switch(table.event.values, pt.log(shape / scale) + (shape - 1) * pt.log(age), -(age**shape)))


def _toenail(table, i):
    design = np.column_stack([table.month, table.treated, table.month * table.treated])
    u = pm.Normal("u", pm.Normal("intercept", 0, 5), pm.HalfNormal("omega"), dims="subject")
    pm.Bernoulli("y", logit_p=u[i] + design @ pm.Normal("beta", shape=3), observed=table.infected.values)


MODELS = {"warfarin": _warfarin, "orange": _orange, "weibull": _weibull, "toenail": _toenail}


def build(name, table):
    subject, labels = pd.factorize(table.id)
    with pm.Model(coords={"subject": labels}) as model:
        MODELS[name](table, subject)
    return model
