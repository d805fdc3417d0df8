"""Published analyses, from their own starting values: the time, the likelihood, and the agreement between seeds.

    python benchmarks/published.py DIRECTORY [--cases tumour tmdd] [--seeds 3] [--method focei] [--unrefined]
        [--cores 2]

DIRECTORY has models.py, whose dict CASES holds a function that builds each model, and published.json, which has each
run's tool, cpu_seconds and log_likelihood. Every fit is the first of a new process with an empty cache.
"""

import argparse
import json
import os
import runpy
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import pymc_saem

THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def one_fit(directory, case, options):
    model = runpy.run_path(str(directory / "models.py"))["CASES"][case]()
    warnings.simplefilter("ignore")
    cpu = time.process_time()
    wall = time.perf_counter()
    fit = pymc_saem.fit(model, progressbar=False, **options)["fit"]
    figures = {"cpu": time.process_time() - cpu, "wall": time.perf_counter() - wall}
    figures |= {key: fit[key].item() for key in ("log_likelihood", "log_likelihood_mcse", "converged")}
    errors = np.sqrt(fit["covariance"].values.diagonal())
    return figures | {"estimate": fit["quantity_estimate"].values.tolist(), "error": errors.tolist()}


def apart(directory, case, **options):
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | dict.fromkeys(THREADS, "1") | {"PYMC_SAEM_CACHE": cache}
        command = [sys.executable, __file__, str(directory), "--cases", case, "--one", json.dumps(options)]
        return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)


def spread(runs):
    """The largest range of an estimate, in standard errors, among those that have one in every run."""
    errors = np.mean([run["error"] for run in runs], axis=0)
    known = errors > 0
    return np.max(np.ptp([np.array(run["estimate"])[known] for run in runs], axis=0) / errors[known])


def row(directory, case, published, options):
    settings = {"method": options.method, "cores": 1}
    runs = [apart(directory, case, random_seed=seed, **settings) for seed in range(1, options.seeds + 1)]
    seconds, heights, errors = ([run[key] for run in runs] for key in ("cpu", "log_likelihood", "log_likelihood_mcse"))
    cells = [
        f"{published['cpu_seconds']}",
        f"{min(seconds):.2f} to {max(seconds):.2f}",
        f"{published['log_likelihood']:.3f}",
        f"{min(heights):.3f} to {max(heights):.3f}",
        f"{max(errors):.3f}",
        f"{spread(runs):.2f}",
        "converged" if all(run["converged"] for run in runs) else "NOT CONVERGED",
    ]
    if options.unrefined:
        alone = apart(directory, case, random_seed=1, refine=False, **settings)
        cells.append(f"SAEM alone: {spread([runs[0], alone]):.2f} SE away, in {alone['cpu']:.1f} s")
    if options.cores > 1:
        shared = apart(directory, case, random_seed=1, **settings | {"cores": options.cores})
        cells.append(f"{options.cores} cores: {runs[0]['wall'] / shared['wall']:.2f} times as fast")
    return f"| {case} | {published['tool']} | {' | '.join(cells)} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("directory", type=Path)
    parser.add_argument("--cases", nargs="+")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--method", default="fsaem")
    parser.add_argument("--unrefined", action="store_true", help="also fit with refine=False")
    parser.add_argument("--cores", type=int, default=1, help="also fit on so many")
    parser.add_argument("--one", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        print(json.dumps(one_fit(options.directory, options.cases[0], json.loads(options.one))))
        return
    published = json.loads((options.directory / "published.json").read_text())
    print("| case | published with | its CPU s | ours | its log-likelihood | ours | MCSE | seeds' range (SE) |")
    for case in options.cases or published:
        print(row(options.directory, case, published[case], options), flush=True)


if __name__ == "__main__":
    main()
