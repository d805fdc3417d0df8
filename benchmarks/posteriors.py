"""The models on which whole posteriors are compared. Each has a centred and a non-centred spelling."""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from problems import concentration, simulated_warfarin

from pymc_saem import pk

SHIPPED = Path(__file__).parents[1] / "examples" / "data"


def positive(name, start):
    return pm.LogNormal(name, np.log(start), 1)


def normal(name, mean, sd, centred, dims="subject"):
    if centred:
        return pm.Normal(name, mean, sd, dims=dims)
    return mean + sd * pm.Normal(name, 0, 1, dims=dims)


def log_normal(name, start, centred, shift=0):
    mean = pt.log(positive(f"{name}_pop", start)) + shift
    return pt.exp(normal(f"effect_{name}", mean, positive(f"omega_{name}", 1), centred))


def warfarin(table, i, centred):
    each = [log_normal(name, start, centred)[i] for name, start in {"ka": 1, "V": 10, "k": 0.1}.items()]
    mean = concentration(pt, table.dose.values, table.time.values, *each)
    pm.Normal("y", mean, positive("sigma", 1), observed=table.conc.values)


def theophylline(table, i, centred):
    weight = np.log(table.groupby("id", sort=False).weight.first().to_numpy() / 70)
    ka = log_normal("ka", 1, centred)[i]
    V = log_normal("V", 20, centred)[i]
    CL = log_normal("CL", 1, centred, pm.Normal("beta_CL", 0, 1) * weight)[i]
    mean = concentration(pt, table.dose.values, table.time.values, ka, V, CL / V)
    pm.Normal("y", mean, positive("sigma", 1), observed=table.conc.values)


def toenail(table, i, centred):
    design = np.column_stack([table.month, table.treated, table.month * table.treated])
    u = normal("effect", pm.Normal("intercept", 0, 5), pm.HalfNormal("omega", 1), centred)
    pm.Bernoulli("y", logit_p=u[i] + design @ pm.Normal("beta", shape=3), observed=table.infected.values)


def sleepstudy(table, i, centred):
    pm.modelcontext(None).add_coord("term", ["intercept", "slope"])
    mu = pm.Normal("mu", [200, 0], 100, dims="term")
    packed = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.HalfNormal.dist(20), compute_corr=False)
    chol = pm.expand_packed_triangular(2, packed)
    if centred:
        b = pm.MvNormal("effect", mu, chol=chol, dims=("subject", "term"))
    else:
        b = mu + pm.Normal("effect", 0, 1, dims=("subject", "term")) @ chol.T
    pm.Normal("y", b[i, 0] + b[i, 1] * table.day.values, pm.HalfNormal("sigma", 50), observed=table.reaction.values)


def weibull(table, i, centred):
    scale = log_normal("scale", 15, centred)[i]
    shape = log_normal("shape", 2, centred)[i]
    age = table.time.values / scale
    pm.Potential("y", pt.switch(table.event.values, pt.log(shape / scale) + (shape - 1) * pt.log(age), -(age**shape)))


def hiv(table, i, centred):
    pm.modelcontext(None).add_coord("term", ["lnP1", "lnP2", "lnl1", "lnl2"])
    mu = pm.Normal("mu", [11.0, 7.0, -1.0, -3.5], 5, dims="term")
    phi = pt.exp(normal("effect", mu, pm.HalfNormal("omega", 1, dims="term"), centred, ("subject", "term")))[i]
    t = table.day.values
    f = pt.log10(phi[:, 0] * pt.exp(-phi[:, 2] * t) + phi[:, 1] * pt.exp(-phi[:, 3] * t))
    load = pm.Normal.dist(f, pm.HalfNormal("sigma", 0.5))
    pm.Censored("y", load, lower=2.6, upper=None, observed=table.log10_load.values)


def warfarin_lag(path, centred):
    table = pk.read_events(path).table
    events = pk.read_events(table[table["DVID"] != 2].drop(columns="DVID"))
    female = 1.0 - events.covariate("sex")
    with pm.Model(coords={"subject": events.subjects}) as model:
        lag = log_normal("lag", 1, centred)
        ka = log_normal("ka", 1, centred)
        V = log_normal("V", 5, centred, pm.Normal("female_V") * female)
        CL = log_normal("CL", 0.1, centred, pm.Normal("female_CL") * female)
        # As a formula, since NUTS would call `compartment_model` through Python. Each subject has one dose, at time 0.
        i = events.observation_subject
        dose = events.table.groupby("ID", sort=False)["AMT"].max().to_numpy()
        since = pt.maximum(events.observations["TIME"].to_numpy() - lag[i], 0)
        f = concentration(pt, dose[i], since, ka[i], V[i], (CL / V)[i])
        pk.error_model("y", events, f, additive=positive("a", 1) + positive("b", 0.3) * f)
    return model


# Each case's file and model.
CASES = {
    "warfarin": ("warfarin", warfarin),
    "theophylline": ("theophylline", theophylline),
    "toenail": ("toenail", toenail),
    "sleepstudy": ("sleepstudy", sleepstudy),
    "weibull": ("weibull", weibull),
    "hiv_censored": ("hiv", hiv),
    "simulated_1000": (None, warfarin),
    "warfarin_lag": ("warfarin_lag", warfarin_lag),
}


def build(case, directories, centred=True):
    """None if the case's file does not ship and is in none of the directories."""
    file, declare = CASES[case]
    paths = [Path(place) / f"{file}.csv" for place in (SHIPPED, *directories)]
    path = next((path for path in paths if path.exists()), None)
    if file and not path:
        return None
    if declare is warfarin_lag:
        return warfarin_lag(path, centred)
    table = pd.read_csv(path) if file else simulated_warfarin(1000)
    subject, labels = pd.factorize(table.id)
    with pm.Model(coords={"subject": labels}) as model:
        declare(table, subject, centred)
    return model


def population(model):
    return [rv.name for rv in model.free_RVs if not rv.name.startswith("effect")]
