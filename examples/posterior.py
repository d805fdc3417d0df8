"""One model of the theophylline study by maximum likelihood, by `sample` and by NUTS, in one forest plot.

python examples/posterior.py [--plot FILE] [--quick]
"""

import argparse
import time
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import pymc_saem

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--plot", default="posterior.png")
parser.add_argument("--quick", action="store_true", help="too few draws to trust")
arguments = parser.parse_args()

data = pd.read_csv(Path(__file__).parent / "data" / "theophylline.csv")
subject, ids = pd.factorize(data.id)

with pm.Model(coords={"subject": ids}) as model:

    def individual(name, start):
        typical = pm.LogNormal(f"{name}_pop", np.log(start))
        return pm.LogNormal(name, pm.math.log(typical), pm.HalfNormal(f"omega_{name}"), dims="subject")[subject]

    ka = individual("ka", 1)
    V = individual("V", 20)
    k = individual("CL", 1) / V
    t = data.time.values
    prediction = data.dose.values * ka / (V * (ka - k)) * (pm.math.exp(-k * t) - pm.math.exp(-ka * t))
    pm.Normal("conc", prediction, pm.HalfNormal("sigma"), observed=data.conc.values)

options = {"model": model, "chains": 4, "draws": 25 if arguments.quick else 1000, "random_seed": 1}
methods = {
    "fit": lambda: pymc_saem.fit(**options),
    "sample": lambda: pymc_saem.sample(**options),
    "NUTS": lambda: pm.sample(**options, tune=options["draws"], cores=1),
}
results = {}
for name, method in methods.items():
    began = time.perf_counter()
    results[name] = method()
    print(f"{name}: {time.perf_counter() - began:.1f} s, with compilation")

shown = {"var_names": ["ka_pop", "CL_pop", "omega_ka", "omega_V", "omega_CL", "sigma"], "combined": True}
if az.__version__.startswith("0."):
    az.plot_forest(list(results.values()), model_names=list(results), **shown)
else:
    az.plot_forest(results, **shown).add_legend("model")
plt.savefig(arguments.plot, bbox_inches="tight", dpi=80)
