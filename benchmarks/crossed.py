"""Crossed and nested effects: four data sets of lme4, and the growth of the time with the rows.

    python benchmarks/crossed.py DIRECTORY [--cases InstEval VerbAgg] [--method laplace] [--runs 3]
    python benchmarks/crossed.py --scaling [--subjects 1000]

DIRECTORY has penicillin.csv, verbagg.csv, grouseticks.csv and insteval.csv.gz, as R's write.csv makes them from lme4's
tables (with r2 as 0 or 1). If it also has reference.json, with the fits of lme4 and glmmTMB, they are compared.
Each run is the first fit of a new process with an empty cache, on one core. Its time is the CPU time of `fit`.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_saem

FILES = {
    "Penicillin": "penicillin.csv",
    "grouseticks": "grouseticks.csv",
    "VerbAgg": "verbagg.csv",
    "InstEval": "insteval.csv.gz",
}
ITEMS = 200  # in the simulated tables, of which each subject has...
ROWS_EACH = 20
THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def predictor(table, covariates, groups):
    """With an intercept, and a random one for each grouping. The names are lme4's."""
    design = pd.DataFrame({"(Intercept)": np.ones(len(table)), **covariates}, dtype=float)
    pm.modelcontext(None).add_coord("term", design.columns)
    total = design.to_numpy() @ pm.Normal("beta", 0, 10, dims="term")
    for group in groups:
        index, levels = pd.factorize(table[group])
        total = total + pm.Normal(f"u_{group}", 0, pm.HalfNormal(f"sd_{group}", 1), shape=len(levels))[index]
    return total


def build(name, t):
    with pm.Model() as model:
        if name == "Penicillin":
            mean = predictor(t, {}, ["plate", "sample"])
            pm.Normal("y", mean, pm.HalfNormal("sd_residual", 1), observed=t["diameter"].to_numpy(float))
        elif name == "InstEval":
            mean = predictor(t, {"service": t["service"]}, ["s", "d", "dept"])
            pm.Normal("y", mean, pm.HalfNormal("sd_residual", 1), observed=t["y"].to_numpy(float))
        elif name == "VerbAgg":
            levels = [("Gender", "M"), ("btype", "scold"), ("btype", "shout"), ("situ", "self")]
            covariates = {"Anger": t["Anger"]} | {column + level: t[column] == level for column, level in levels}
            pm.Bernoulli("y", logit_p=predictor(t, covariates, ["id", "item"]), observed=t["r2"].to_numpy())
        elif name == "grouseticks":
            covariates = {f"factor(YEAR){year}": t["YEAR"] == year for year in (96, 97)}
            covariates["I(cHEIGHT/100)"] = t["cHEIGHT"] / 100
            rate = pm.math.exp(predictor(t, covariates, ["LOCATION", "BROOD", "INDEX"]))
            pm.Poisson("y", rate, observed=t["TICKS"].to_numpy())
        elif name == "binary":
            pm.Bernoulli("y", logit_p=predictor(t, {"x": t["x"]}, ["subject", "item"]), observed=t["y"].to_numpy() > 0)
        else:
            mean = predictor(t, {"x": t["x"]}, ["subject", "item"])
            pm.Normal("y", mean, pm.HalfNormal("sd_residual", 1), observed=t["y"].to_numpy())
    return model


def simulated(subjects):
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(subjects), ROWS_EACH)
    item = rng.integers(ITEMS, size=len(subject))
    x = rng.normal(size=len(subject))
    y = 0.5 * x + rng.normal(0, 1, subjects)[subject] + rng.normal(0, 0.6, ITEMS)[item] + rng.logistic(size=len(x))
    return pd.DataFrame({"subject": subject, "item": item, "x": x, "y": y})


def one_fit(name, source, method):
    table = pd.read_csv(Path(source) / FILES[name]) if name in FILES else simulated(int(source))
    model = build(name, table)
    began = time.process_time()
    idata = pymc_saem.fit(model, method=method, cores=1, random_seed=1, progressbar=False)
    seconds = time.process_time() - began
    fit = idata["fit"]
    return {
        "rows": len(table),
        "seconds": seconds,
        "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        **{key: fit[key].item() for key in ("log_likelihood", "log_likelihood_mcse", "likelihood_kind")},
        "estimate": fit["quantity_estimate"].to_series().to_dict(),
        "error": dict(zip(fit["quantity"].values, np.sqrt(fit["covariance"].values.diagonal()), strict=True)),
    }


def measured(name, source, options):
    """The run with the median time."""
    runs = []
    for _ in range(options.runs):
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | dict.fromkeys(THREADS, "1") | {"PYMC_SAEM_CACHE": cache}
            command = [sys.executable, __file__, str(source), "--one", name, "--method", options.method]
            runs.append(json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout))
    run = sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]
    print(
        f"{name}: {run['rows']:,} rows, {run['seconds']:.2f} s, {run['megabytes']:.0f} MB; log-likelihood "
        f"{run['log_likelihood']:.3f} ± {run['log_likelihood_mcse']:.3f} ({run['likelihood_kind']})"
    )
    return run


def compare(run, peer, reference):
    theirs = {f"beta[{term}]": value for term, value in reference["estimate"].items()}
    theirs |= {f"sd_{group}": value for group, value in reference["sd"].items()}
    apart = max(abs(run["estimate"][name] - value) / run["error"][name] for name, value in theirs.items())
    print(
        f"    {peer}: {reference['cpu_seconds']:.2f} s, {reference['cpu_seconds'] / run['seconds']:.1f} times as long; "
        f"estimates within {apart:.3f} SE, log-likelihood {run['log_likelihood'] - reference['log_likelihood']:+.4f}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("directory", nargs="?")
    parser.add_argument("--cases", nargs="+", choices=FILES, default=list(FILES))
    parser.add_argument("--method", choices=["fsaem", "laplace"], default="fsaem")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--scaling", action="store_true", help="simulated tables, and ones with ten times the subjects")
    parser.add_argument("--subjects", type=int, default=1000)
    parser.add_argument("--one", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        print(json.dumps(one_fit(options.one, options.directory, options.method)))
    elif options.scaling:
        for name in ("normal", "binary"):
            small, large = (measured(name, count * options.subjects, options)["seconds"] for count in (1, 10))
            print(f"    ten times the rows take {large / small:.1f} times as long")
    elif options.directory is None:
        parser.error("give the directory of the data, or --scaling")
    else:
        path = Path(options.directory) / "reference.json"
        references = json.loads(path.read_text()) if path.exists() else {}
        for name in options.cases:
            run = measured(name, options.directory, options)
            for peer in ("lme4", "glmmTMB") if name in references else ():
                compare(run, peer, references[name][peer])


if __name__ == "__main__":
    main()
