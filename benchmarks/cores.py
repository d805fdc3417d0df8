"""Where a large fit spends its time, on one core and on two.

python benchmarks/cores.py [--subjects 10000] [--repeats 15]
"""

import argparse
import multiprocessing
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import numpy as np
import pandas as pd
import problems

import pymc_saem
from pymc_saem.fitting.building import Drawn
from pymc_saem.methods.saem import method
from pymc_saem.methods.survey import Survey
from pymc_saem.model.reading import Reading

# Each stage, by the functions that do it. One that is called from another is not counted twice.
STAGES = {
    "reading the model": [(Reading, "__init__")],
    "the start and the pilot": [(method.Saem, "begin")],
    "SAEM on all subjects": [(method, "iteration")],
    "proposals, score and likelihood": [(Survey, name) for name in ("at", "sharpened", "roughness", "likelihoods")],
    "the information": [(Survey, "evidence")],
    "stored draws": [(Drawn, "at")],
}


def profile(n, cores, seed):
    seconds, running = Counter(), ["the rest"]

    def timed(name, function):
        def stage(*args, **kwargs):
            running.append(name)
            began = time.perf_counter()
            result = function(*args, **kwargs)
            spent = time.perf_counter() - began
            seconds[running.pop()] += spent
            seconds[running[-1]] -= spent
            return result

        return stage

    model = problems.build("warfarin", problems.simulated_warfarin(n))
    for name, functions in STAGES.items():
        for owner, attribute in functions:
            mock.patch.object(owner, attribute, timed(name, getattr(owner, attribute))).start()
    began = time.perf_counter()
    pymc_saem.fit(model, random_seed=seed, cores=cores, progressbar=False)
    total = time.perf_counter() - began
    mock.patch.stopall()
    return pd.Series({name: seconds[name] for name in STAGES} | {"the rest": total + seconds["the rest"], "all": total})


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--subjects", type=int, default=10_000)
    parser.add_argument("--repeats", type=int, default=15)
    options = parser.parse_args()
    n, runs = options.subjects, []
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as other:
        # The three kinds take turns, so that a change in the machine's load falls on all. The first round compiles.
        for seed in range(1 + options.repeats):
            one, two, beside = profile(n, 1, seed), profile(n, 2, seed), other.submit(profile, n, 1, seed)
            runs.append([one, two, (profile(n, 1, seed) + beside.result()) / 2])
    one, two, shared = np.array(runs[1:]).transpose(1, 2, 0)
    print("| stage | one core (s) | two cores (s) | times faster |\n|---|--:|--:|--:|")
    for name, a, b in zip(runs[0][0].index, one, two, strict=True):
        print(f"| {name} | {np.median(a):.2f} | {np.median(b):.2f} | {np.median(a / b):.2f} |")
    print(
        f"\nTwo processes, each with a fit of its own, do {np.median(2 * one[-1] / shared[-1]):.2f} times one's work."
    )


if __name__ == "__main__":
    main()
