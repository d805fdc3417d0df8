"""How many fits reach the optimum from starts with every parameter off by up to ten times.

python -m benchmarks.starts [--data DIRECTORY] [--starts 100]
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import pymc_saem
from benchmarks import problems
from tests.problems import theophylline, three_compartments


def count(label, model, n):
    best = pymc_saem.fit(model, random_seed=0, draws=0, progressbar=False)
    optimum = {name: float(value) for name, value in best["estimate"].data_vars.items()}
    rng, outcomes = np.random.default_rng(0), []
    while len(outcomes) < n:
        start = {name: value * 10 ** rng.uniform(-1, 1) for name, value in optimum.items()}
        if start.get("ka_pop", 1) > start.get("k_pop", 0):
            with warnings.catch_warnings(action="ignore"):
                fit = pymc_saem.fit(model, initvals=start, random_seed=len(outcomes), draws=0, progressbar=False)["fit"]
            reached = abs(fit["log_likelihood"] - best["fit"]["log_likelihood"]) < 0.15
            outcomes.append((bool(reached), bool(fit["converged"]), int(fit["iterations"])))
    reached, converged, iterations = np.array(outcomes).T
    print(
        f"| {label} | {reached.sum()} of {n} | {(converged > reached).sum()} | {np.median(iterations):.0f} |",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data")
    parser.add_argument("--starts", type=int, default=100)
    options = parser.parse_args()
    print("| model | reach the optimum | end elsewhere with no warning | median iterations |\n|---|--:|--:|--:|")
    if path := problems.find_table("warfarin", options.data):
        count("warfarin", problems.build("warfarin", pd.read_csv(path)), options.starts)
    count("theophylline", theophylline(), options.starts)
    count("three compartments, simulated", three_compartments(), options.starts)


if __name__ == "__main__":
    main()
