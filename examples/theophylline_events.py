"""Theophylline from an event table: one compartment with first-order absorption, fitted and used to predict.

The data are Upton's, through Boeckmann, Sheiner and Beal and R's `datasets`: 12 subjects after one oral dose.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_saem
from pymc_saem import pk


def event_table():
    """The file has a row for each sample. An event table also has one for each dose."""
    samples = pd.read_csv(Path(__file__).parent / "data" / "theophylline.csv")
    doses = samples.drop_duplicates("id").assign(time=0.0, conc=np.nan, amt=lambda rows: rows.dose)
    return pk.read_events(pd.concat([doses, samples]).sort_values(["id", "time"], kind="stable"))


def individual(name, start, covariate_effect=0.0):
    typical = pm.LogNormal(f"{name}_pop", np.log(start), 1.0)
    return pm.LogNormal(name, pt.log(typical) + covariate_effect, pm.HalfNormal(f"omega_{name}", 0.5), dims="subject")


def main(quick):
    events = event_table()
    print(events)
    with pm.Model(coords={"subject": events.subjects}):
        size = np.log(events.covariate("weight") / 70)
        CL, V, ka = individual("CL", 2.0, 0.75 * size), individual("V", 30.0, size), individual("ka", 1.0)
        conc = pk.compartment_model(events, CL=CL, V=V, ka=ka)
        pk.error_model("y", events, conc, additive=pm.HalfNormal("a", 1.0))
        idata = pymc_saem.fit(random_seed=0, progressbar=not quick)
        print(pymc_saem.summary(idata))
        if not quick:
            bayes = pm.sample(chains=2, random_seed=0)  # the same model, by NUTS
            print(f"Posterior mean of CL_pop: {float(bayes['posterior']['CL_pop'].mean()):.2f}")

    # A table with no DV asks for predictions: 300 mg twice a day, at steady state, for a typical 70 kg subject.
    times = [0, 0, 1, 2, 4, 8, 12]
    regimen = pk.read_events(pd.DataFrame({"ID": 1, "TIME": times, "AMT": [300] + [0] * 6, "SS": 1, "II": 12}))
    typical = {name: float(idata["estimate"][f"{name}_pop"]) for name in ("CL", "V", "ka")}
    print(regimen.observations[["TIME"]].assign(conc=pk.compartment_model(regimen, **typical).eval().round(2)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="leave out NUTS")
    main(parser.parse_args().quick)
