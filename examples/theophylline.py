"""Fit a one-compartment model to the theophylline study, and print the estimates and the likelihood."""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_saem

data = pd.read_csv(Path(__file__).parent / "data" / "theophylline.csv")
subject, ids = pd.factorize(data.id)

with pm.Model(coords={"subject": ids}):

    def individual(name, start):
        typical, omega = pm.LogNormal(f"{name}_pop", np.log(start)), pm.HalfNormal(f"omega_{name}")
        return pm.LogNormal(name, pm.math.log(typical), omega, dims="subject")[subject]

    ka, V, CL = individual("ka", 1), individual("V", 20), individual("CL", 1)
    k, t = CL / V, data.time.values
    prediction = data.dose.values * ka / (V * (ka - k)) * (pm.math.exp(-k * t) - pm.math.exp(-ka * t))
    pm.Normal("conc", prediction, pm.HalfNormal("sigma"), observed=data.conc.values)
    idata = pymc_saem.fit(random_seed=1)

print(pymc_saem.summary(idata))
