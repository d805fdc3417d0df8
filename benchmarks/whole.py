"""Effective samples of the whole posterior for each CPU second: `sample`, nutpie, and two steps of `pm.sample`.

    python benchmarks/whole.py [DIRECTORY ...] [--cases warfarin toenail] [--seeds 3] [--steps]
    python benchmarks/whole.py [DIRECTORY ...] --cold
    python benchmarks/whole.py [DIRECTORY ...] --agreement

The directories hold the data that do not ship; a case whose file is in none is skipped. Every sampler runs four chains
of 1,000 draws on one core, after its default tuning. A rate is the worst ESS of the population parameters over the CPU
time, with tuning and our start, and without compilation. A rival gets whichever spelling gives it the better rate.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings

import arviz as az
import numpy as np
import nutpie
import pymc as pm
from posteriors import CASES, build, population

import pymc_saem

QUIET = {"chains": 4, "cores": 1, "progressbar": False}
IN_PYMC = {"chains": 4, "cores": 1, "quiet": True, "compute_convergence_checks": False}
ENOUGH = {"r_hat": 1.01, "ess": 400}


def ours(model):
    return lambda seed, draws=1000: pymc_saem.sample(model, draws=draws, random_seed=seed, **QUIET)


def by_nutpie(model):
    compiled = nutpie.compile_pymc_model(model)
    options = {"chains": 4, "cores": 1, "progress_bar": False, "save_warmup": False}
    return lambda seed, draws=1000: nutpie.sample(compiled, draws=draws, seed=seed, **options)


def by_step(make):
    def sampler(model):
        with model:
            step = make(model)
        return lambda seed, draws=1000: pm.sample(draws, step=step, model=model, random_seed=seed, **IN_PYMC)

    return sampler


def flat(dataset):
    return np.concatenate([np.ravel(dataset[name]) for name in dataset.data_vars])


def worst(result, model):
    """The bulk ESS, the tail ESS and R-hat."""
    draws = result["posterior"]
    draws = (draws.to_dataset() if hasattr(draws, "to_dataset") else draws)[population(model)]
    tail = az.ess(draws, method="tail", prob=(0.05, 0.95))
    return flat(az.ess(draws)).min(), flat(tail).min(), flat(az.rhat(draws)).max()


def rates(sampler, model, seeds, warm):
    """Medians over the seeds: bulk and tail ESS a second, the seconds, and R-hat."""
    sample = sampler(model)
    if warm:
        sample(0, 10)
    runs = []
    for seed in range(1, seeds + 1):
        began = time.process_time()
        result = sample(seed)
        seconds = time.process_time() - began
        bulk, tail, r_hat = worst(result, model)
        runs.append([bulk / seconds, tail / seconds, seconds, r_hat])
    return np.median(runs, axis=0)


def speed(options):
    pair = (by_step(lambda m: pymc_saem.NlmeIMH(m.free_RVs)), by_step(lambda m: pm.NUTS()))
    own, rival = pair if options.steps else (ours, by_nutpie)
    print("| case | bulk ESS a second | CPU s | R-hat | rival's | its CPU s | its spelling | times | in the tails |")
    ratios = []
    for case in options.cases:
        models = {centred: build(case, options.directories, centred) for centred in (True, False)}
        if models[True] is None:
            continue
        found = rates(own, models[True], options.seeds, warm=True)
        theirs = {centred: rates(rival, model, options.seeds, warm=False) for centred, model in models.items()}
        centred = max(theirs, key=lambda centred: theirs[centred][0])
        best = theirs[centred]
        ratios.append(found[:2] / best[:2])
        print(
            f"| {case} | {found[0]:,.0f} | {found[2]:.2f} | {found[3]:.3f} | {best[0]:,.0f} | {best[2]:.1f} | "
            f"{'centred' if centred else 'non-centred'} | {ratios[-1][0]:.1f} | {ratios[-1][1]:.1f} |",
            flush=True,
        )
    print("geometric means, bulk and tail:", np.exp(np.log(ratios).mean(0)).round(1))


def until_enough(name, directories):
    """In this process: the CPU time, with compilation, of the shortest run that is enough."""
    model = build("warfarin", directories)
    began = time.process_time()
    sample = {"sample": ours, "nutpie": by_nutpie}[name](model)
    compiling = time.process_time() - began
    for draws in (250, 500, 1000, 2000):
        began = time.process_time()
        result = sample(1, draws)
        seconds = time.process_time() - began + compiling + sum(os.times()[2:4])
        bulk, _, r_hat = worst(result, model)
        if r_hat < ENOUGH["r_hat"] and bulk > ENOUGH["ess"]:
            print(f"{name}: {seconds:.2f} s for 4 × {draws} draws; ESS {bulk:.0f}, R-hat {r_hat:.4f}")
            return
        compiling = seconds if name == "sample" else compiling  # ours compiles in its first run, which so counts


def cold(directories):
    for name in ("sample", "nutpie"):
        with tempfile.TemporaryDirectory() as cache:
            caches = {"PYMC_SAEM_CACHE": cache, "NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
            subprocess.run([sys.executable, __file__, *directories, "--one", name], env=os.environ | caches, check=True)


def agreement(options):
    """Each difference from NUTS, over its Monte Carlo error, should be standard normal."""
    print("| case | figures | rms z | largest |")
    for case in options.cases:
        model = build(case, options.directories, centred=case != "toenail")
        if model is None:
            continue
        runs = [sampler(model)(1, 5000)["posterior"] for sampler in (ours, by_nutpie)]
        runs = [(x.to_dataset() if hasattr(x, "to_dataset") else x)[population(model)] for x in runs]
        z = []
        for method, prob in (("mean", None), ("sd", None), ("quantile", 0.05), ("quantile", 0.95)):
            figure = {"mean": "mean", "sd": "std"}.get(method)
            dims = ["chain", "draw"]
            a, b = (flat(getattr(x, figure)(dims) if figure else x.quantile(prob, dims)) for x in runs)
            z += list((a - b) / np.hypot(*(flat(az.mcse(x, method=method, prob=prob)) for x in runs)))
        print(f"| {case} | {len(z)} | {np.sqrt(np.mean(np.square(z))):.2f} | {np.abs(z).max():.1f} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("directories", nargs="*")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--steps", action="store_true", help="pm.sample with the joint NlmeIMH, against its own NUTS")
    parser.add_argument("--cold", action="store_true", help="warfarin in a new process with empty caches")
    parser.add_argument("--agreement", action="store_true", help="means, sds and quantiles against a long NUTS run")
    parser.add_argument("--one", help=argparse.SUPPRESS)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.one:
        until_enough(options.one, options.directories)
    elif options.cold:
        cold(options.directories)
    else:
        (agreement if options.agreement else speed)(options)


if __name__ == "__main__":
    main()
