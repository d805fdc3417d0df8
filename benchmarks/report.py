"""The time of `report` beside that of the fit. The aim is less than the fit's, or under 3 s.

Each case runs in a new process, so both times include the imports and the compilation that a first call pays for.
"""

import argparse
import json
import runpy
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import problems
import pymc as pm
import pytensor.tensor as pt

import pymc_saem
from pymc_saem import pk

ALLOWED = 3.0  # seconds, however quick the fit
EXAMPLES = Path(__file__).parents[1] / "examples"


def orange():
    return problems.build("orange", pd.read_csv(problems.SHIPPED / "orange.csv"))


def theophylline():
    """Weight on volume and clearance, and correlated effects."""
    data = pd.read_csv(problems.SHIPPED / "theophylline.csv")
    i, ids = pd.factorize(data["id"])
    with pm.Model(coords={"subject": ids, "effect": ["V", "CL"]}) as model:
        size = pt.log(pm.Data("weight", data.groupby("id", sort=False)["weight"].first(), dims="subject") / 70)
        factor, _, _ = pm.LKJCholeskyCov("Omega", n=2, eta=1, sd_dist=pm.HalfNormal.dist(0.3, shape=2))
        eta = pm.MvNormal("eta", np.zeros(2), chol=factor, dims=("subject", "effect"))
        ka = pm.LogNormal("ka", pt.log(pm.LogNormal("ka_pop", 0.4)), pm.HalfNormal("omega_ka"), dims="subject")
        V, CL = (
            pm.Deterministic(
                name,
                pm.LogNormal(f"{name}_pop", np.log(start), 0.3) * pt.exp(pm.Normal(f"beta_{name}") * size + eta[:, k]),
                dims="subject",
            )
            for k, (name, start) in enumerate({"V": 30, "CL": 3}.items())
        )
        f = problems.concentration(pt, data["dose"].values, pm.Data("time", data["time"]), ka[i], V[i], (CL / V)[i])
        pm.Normal("conc", f, pm.HalfNormal("sigma"), observed=data["conc"])
    return model


def counts():
    rng = np.random.default_rng(0)
    treated = np.arange(200) % 2
    visits = np.arange(6.0)
    y = rng.poisson(np.exp(rng.normal(1.5 - 0.4 * treated, 0.6)[:, None] - 0.1 * visits))
    with pm.Model(coords={"subject": range(200), "visit": visits}) as model:
        mean = pm.Normal("base") + pm.Normal("drug") * pm.Data("treated", treated, dims="subject")
        rate = pm.LogNormal("rate", mean, pm.HalfNormal("omega"), dims="subject")
        pm.Poisson("y", rate[:, None] * pt.exp(pm.Normal("trend") * visits), observed=y, dims=("subject", "visit"))
    return model


def turnover():
    """An ODE with two endpoints and six random effects."""
    example = runpy.run_path(str(EXAMPLES / "turnover.py"))
    events = example["simulate"](32, np.random.default_rng(0))
    with pm.Model(coords={"subject": events.subjects}) as model:
        parameters = {name: example["individual"](name, start) for name, start in example["TYPICAL"].items()}
        f = example["predict"](events, parameters, lag=pm.HalfNormal("lag", 0.5))
        error = {"additive": pm.HalfNormal("a_cp", 0.5), "proportional": pm.HalfNormal("b_cp", 0.2)}
        pk.error_model("cp", events, f, **error, endpoint="cp")
        pk.error_model("pca", events, f, additive=pm.HalfNormal("a_pca", 5.0), endpoint="pca")
    return model


CASES = {
    "orange": orange,
    "theophylline": theophylline,
    "counts": counts,
    "turnover": turnover,
    "1,000 subjects": lambda: problems.build("warfarin", problems.simulated_warfarin(1000)),
    "10,000 subjects": lambda: problems.build("warfarin", problems.simulated_warfarin(10_000)),
}


def measure(name, folder):
    warnings.simplefilter("ignore")
    model = CASES[name]()
    start = time.perf_counter()
    idata = pymc_saem.fit(model, random_seed=0, progressbar=False)
    fitted = time.perf_counter()
    path = pymc_saem.report(idata, Path(folder) / f"{name}.html", model, title=name)
    return {"fit": fitted - start, "report": time.perf_counter() - fitted, "megabytes": path.stat().st_size / 1e6}


def main(options):
    print("| model | fit (s) | report (s) | file (MB) | within the aim |\n|---|--:|--:|--:|---|")
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.cases:
            command = [sys.executable, __file__, "--one", name, "--keep", options.keep or scratch]
            runs = [json.loads(subprocess.check_output(command)) for _ in range(options.repeats)]
            fit, report, size = pd.DataFrame(runs).median()
            print(
                f"| {name} | {fit:.1f} | {report:.1f} | {size:.1f} | {'yes' if report < max(fit, ALLOWED) else 'no'} |"
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--repeats", type=int, default=3, help="the median is shown")
    parser.add_argument("--keep", help="a folder in which to leave the reports")
    parser.add_argument("--one", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        print(json.dumps(measure(options.one, options.keep)))
    else:
        main(options)
