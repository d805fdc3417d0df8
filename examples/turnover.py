"""A PK/PD model with two endpoints: warfarin's concentration, and the clotting activity whose production it inhibits.

Given the path of O'Reilly's data (`warfarin` in the R package nlmixr2data, as CSV) it fits them. Otherwise it simulates
a study of that design.
"""

import argparse

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_saem
from pymc_saem import pk

TYPICAL = {"ka": 1.0, "CL": 0.13, "V": 8.0, "R0": 96.0, "kout": 0.05, "IC50": 1.2}
OMEGA = {"ka": 0.6, "CL": 0.25, "V": 0.2, "R0": 0.08, "kout": 0.15, "IC50": 0.4}


def rhs(t, y, p):
    depot, central, activity = y
    absorbed, conc = p["ka"] * depot, central / p["V"]
    production = p["kout"] * p["R0"] * p["IC50"] / (p["IC50"] + conc)
    return [-absorbed, absorbed - p["CL"] * conc, production - p["kout"] * activity]


def output(t, y, p):
    return {"cp": y[1] / p["V"], "pca": y[2]}


def predict(events, parameters, lag):
    return pk.ode(events, rhs, initial=[0, 0, parameters["R0"]], parameters=parameters, output=output, lag={1: lag})


def simulate(n_subjects, rng):
    rows = [(0, 100, "cp")] + [(t, 0, "cp") for t in (1, 1.5, 2, 3, 6, 12, 24, 48, 72, 96, 120)]
    rows += [(t, 0, "pca") for t in (0, 24, 36, 48, 72, 96, 120, 144)]
    design = pd.DataFrame(rows, columns=["TIME", "AMT", "DVID"]).sort_values("TIME", kind="stable")
    events = pk.read_events(pd.concat([design.assign(ID=i + 1) for i in range(n_subjects)]))
    parameters = {name: x * rng.lognormal(0, OMEGA[name], n_subjects) for name, x in TYPICAL.items()}
    f = predict(events, parameters, lag=0.7).eval()
    sd = np.where(events.observations.DVID == "cp", np.hypot(0.3, 0.1 * f), 4.0)
    table = events.table.copy()
    table.loc[table.MDV == 0, "DV"] = rng.normal(f, sd)
    return pk.read_events(table)


def individual(name, start):
    typical = pm.LogNormal(f"{name}_pop", np.log(start), 1.0, initval=start)
    return pm.LogNormal(name, pt.log(typical), pm.HalfNormal(f"omega_{name}", 0.5), dims="subject")


def main(path, quick):
    events = pk.read_events(path) if path else simulate(12 if quick else 32, np.random.default_rng(0))
    print(events)
    starts = {"ka": 2.0, "CL": 0.1, "V": 10.0, "R0": 100.0, "kout": 0.1, "IC50": 1.0}
    with pm.Model(coords={"subject": events.subjects}):
        parameters = {name: individual(name, start) for name, start in starts.items()}
        f = predict(events, parameters, lag=pm.HalfNormal("lag", 0.5))
        a, b = pm.HalfNormal("a_cp", 0.5), pm.HalfNormal("b_cp", 0.2)
        pk.error_model("cp", events, f, additive=a, proportional=b, endpoint="cp")
        pk.error_model("pca", events, f, additive=pm.HalfNormal("a_pca", 5.0), endpoint="pca")
        idata = pymc_saem.fit(random_seed=0, progressbar=not quick)
    print(pymc_saem.summary(idata))
    if not path:
        print("Simulated with the typical values", TYPICAL)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", help="an event table whose DVID is cp or pca")
    parser.add_argument("--quick", action="store_true", help="simulate fewer subjects")
    options = parser.parse_args()
    main(options.path, options.quick)
