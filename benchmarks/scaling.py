"""How a fit scales with subjects; the cost of one row of the density; and the cost of the import.

python benchmarks/scaling.py [--largest 100000]
"""

import argparse
import resource
import subprocess
import sys
import time
import timeit

import numpy as np
import problems

import pymc_saem
from pymc_saem.model.reading import Reading


def fits(n):
    """Run in a process of its own, so that the peak memory is theirs. A small fit compiles the kernels first."""
    pymc_saem.fit(problems.build("warfarin", problems.simulated_warfarin(30)), random_seed=0, progressbar=False)
    seconds, off, statuses = zip(*(one_fit(n, seed) for seed in range(5)), strict=True)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    print(f"| {n:,} | {np.median(seconds):.2f} | {peak:.2f} | {max(off):.1f} | {' '.join(set(statuses))} |", flush=True)


def one_fit(n, seed):
    model, start = problems.build("warfarin", problems.simulated_warfarin(n)), time.perf_counter()
    idata = pymc_saem.fit(model, random_seed=seed, progressbar=False)
    seconds = time.perf_counter() - start
    off = max(abs(float((idata["estimate"][k] - x) / idata["std_error"][k])) for k, x in problems.TRUTH.items())
    return seconds, off, idata["fit"]["status"].item()


def nanoseconds_a_row(kernel, backend):
    problem = Reading(problems.build("warfarin", problems.simulated_warfarin(64)), backend=backend).problem
    phi = problem.phi[:, :, None] + 0.2 * np.random.default_rng(0).normal(size=(*problem.phi.shape, 128))
    best = min(timeit.repeat(lambda: problem.evaluate(kernel, problem.theta, phi), number=10, repeat=9)) / 10
    return 1e9 * best / (64 * 128 * len(problems.TIMES))


def import_seconds():
    script = "from time import perf_counter as now; a = now(); import pymc; b = now(); "
    script += "from pymc_saem import fit; print(b - a, now() - b)"
    runs = [subprocess.check_output([sys.executable, "-c", script], text=True).split() for _ in range(5)]
    return np.median(np.array(runs, float), axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--largest", type=int, default=100_000)
    parser.add_argument("--run", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.run:
        return fits(options.run)
    print("| subjects | seconds | peak memory (GiB) | furthest from the truth (SE) | status |")
    print("|--:|--:|--:|--:|---|", flush=True)
    for n in (options.largest // 10, options.largest):
        subprocess.run([sys.executable, __file__, "--run", str(n)], check=True)
    print("\n| back end | value (ns a row) | with gradient (ns a row) |\n|---|--:|--:|")
    for backend in ("numba", "numpy"):
        print(
            f"| {backend} | {nanoseconds_a_row('value', backend):.1f} | {nanoseconds_a_row('gradient', backend):.1f} |"
        )
    print("\nImporting PyMC takes {:.2f} s, and `fit` then takes {:.3f} s more.".format(*import_seconds()))


if __name__ == "__main__":
    main()
