"""Models on data that ship with the project, or that are simulated here."""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

DATA = Path(__file__).parents[1] / "examples" / "data"


def positive(name, start):
    return pm.LogNormal(name, np.log(start), 1.0, initval=start)


def lognormal(name, start, **shape):
    return pm.LogNormal(name, pt.log(positive(f"{name}_pop", start)), positive(f"omega_{name}", 0.5), **shape)


def orange():
    table = pd.read_csv(DATA / "orange.csv")
    with pm.Model() as model:
        height = pm.Normal("phi", pm.Normal("mu", 100, 100), positive("tau", 50**0.5), shape=5)
        growth = pm.math.invlogit((table.age.values - pm.Normal("beta1", 650, 500)) / pm.Normal("beta2", 250, 500))
        pm.Normal("y", height[pd.factorize(table.id)[0]] * growth, positive("sigma", 3), observed=table.circumference)
    return model


def theophylline(table=None, order=("ka", "V", "k"), volume=30.0, sigma=1.0):
    table = pd.read_csv(DATA / "theophylline.csv") if table is None else table
    subject, labels = pd.factorize(table.id)
    t, starts = table.time.values, {"ka": 1.0, "V": volume, "k": 0.1}
    with pm.Model(coords={"subject": labels}) as model:
        each = {name: lognormal(name, starts[name], dims="subject")[subject] for name in order}
        ka, V, k = each["ka"], each["V"], each["k"]
        mean = table.dose.values * ka / (V * (ka - k)) * (pt.exp(-k * t) - pt.exp(-ka * t))
        pm.Normal("y", mean, positive("sigma", sigma), observed=table.conc.values)
    return model


THREE_COMPARTMENTS = {"CL": 5.0, "V": 10.0, "Q2": 20.0, "V2": 20.0, "Q3": 3.0, "V3": 80.0}


def three_compartment_curve(m, t, CL, V, Q2, V2, Q3, V3):
    """The concentration after a unit bolus, from the roots of the characteristic cubic. ``m`` is NumPy or PyTensor."""
    k10, k12, k21, k13, k31 = CL / V, Q2 / V, Q2 / V2, Q3 / V, Q3 / V3
    a2 = k10 + k12 + k13 + k21 + k31
    a1 = k10 * k31 + k21 * k31 + k21 * k13 + k10 * k21 + k31 * k12
    p, q = a1 - a2**2 / 3, 2 * a2**3 / 27 - a1 * a2 / 3 + k10 * k21 * k31
    radius = m.sqrt(-p / 3)
    angle = m.arccos(-q / (2 * radius**3)) / 3
    rates = [a2 / 3 - 2 * radius * m.cos(angle + 2 * np.pi * j / 3) for j in range(3)]
    return sum(
        (k21 - a) * (k31 - a) / ((a - b) * (a - c) * V) * m.exp(-a * t)
        for a, b, c in (rates, rates[1:] + rates[:1], rates[2:] + rates[:2])
    )


def three_compartments(n=30):
    rng = np.random.default_rng(5)
    t = np.array([0.05, 0.15, 0.3, 0.6, 1, 2, 4, 8, 16, 30, 50, 80])
    true = {name: value * np.exp(0.25 * rng.normal(size=(n, 1))) for name, value in THREE_COMPARTMENTS.items()}
    y = three_compartment_curve(np, t, **true) * np.exp(0.1 * rng.normal(size=(n, len(t))))
    with pm.Model() as model:
        each = {name: lognormal(name, value, shape=n)[:, None] for name, value in THREE_COMPARTMENTS.items()}
        pm.LogNormal("y", pt.log(three_compartment_curve(pt, t, **each)), positive("sigma", 0.1), observed=y)
    return model
