"""Effective samples per second on warfarin's conditional distributions, or agreement with NUTS on whole posteriors.

    python benchmarks/samplers.py [--warfarin FILE] [--quick]
    python benchmarks/samplers.py --agreement [--warfarin FILE] [--toenail FILE] [--quick]

Warfarin has the columns id, time, dose and conc; toenail has id, month, treated and infected. A file that is not given
is simulated. Every sampler runs four chains on one core. The second form takes several minutes.
"""

import argparse
import sys
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from scipy import special

import pymc_saem

sys.path.insert(0, str(Path(__file__).parents[1]))
from examples.samplers import HAS_NUTPIE, at_the_estimate, direct, effective_sizes, nuts, table, timed, warfarin


def toenail(path):
    if path is None:
        rng, ids = np.random.default_rng(0), np.repeat(np.arange(294), 7)
        data = pd.DataFrame({"id": ids, "month": np.tile([0, 1, 2, 3, 6, 9, 12], 294), "treated": ids % 2})
        logit = rng.normal(-1.6, 4, 294)[ids] - (0.4 + 0.14 * data.treated) * data.month
        data["infected"] = rng.binomial(1, special.expit(logit))
    else:
        data = pd.read_csv(path)
    index, ids = pd.factorize(data["id"])
    design = np.column_stack([data.month, data.treated, data.month * data.treated])
    with pm.Model(coords={"subject": ids}) as model:
        u = pm.Normal("u", pm.Normal("intercept", 0, 5), pm.HalfNormal("omega", 1), dims="subject")
        pm.Bernoulli("y", logit_p=u[index] + design @ pm.Normal("beta", 0, 1, shape=3), observed=data.infected.values)
    return model


def stepped(model, tune):
    step = pymc_saem.NlmeIMH(model=model)
    options = {"chains": 4, "cores": 1, "quiet": True, "compute_convergence_checks": False}
    return lambda draws, seed: pm.sample(draws, tune=tune, step=step, model=model, random_seed=seed, **options)


def speed(model, quick):
    """The samplers take turns, so that a change in the machine's load falls on all of them."""
    model = at_the_estimate(model)
    baseline = "nutpie" if HAS_NUTPIE else "PyMC's NUTS, with its compilation"
    samplers = {baseline: nuts(model), "`sample_conditional`": direct(model, "auto")}
    for sample in (through := stepped(model, 100), *samplers.values()):
        sample(200 if quick else 1000, 0)  # at full size, since a long run compiles more than a short one
    names, rows = ["ka", "V", "k"], []
    for draws, seeds in {200: 1}.items() if quick else {1000: 11, 5000: 5}.items():
        chosen = samplers | ({"`pm.sample` with `NlmeIMH`": through} if draws <= 1000 else {})
        runs = np.empty((len(chosen), seeds, 3))
        for seed in range(seeds):
            for k, sample in enumerate(chosen.values()):
                result, seconds = timed(sample, draws, seed + 1)
                bulk = effective_sizes(result, names)
                tail = effective_sizes(result, names, method="tail", prob=(0.05, 0.95))
                runs[k, seed] = bulk.min(), tail.min(), seconds
        rates = runs[..., :2] / runs[..., 2:]
        for label, (bulk, tail, seconds), rate in zip(chosen, np.median(runs, 1), rates, strict=True):
            figures = f"{bulk:,.0f}", f"{tail:,.0f}", f"{seconds:.3f}", f"{np.median(rate[:, 0]):,.0f}"
            rows.append([f"4 × {draws:,}", label, *figures, *(f"{x:.1f}" for x in np.median(rate / rates[0], 0))])
    sizes = ["worst bulk ESS", "worst tail ESS"]
    table(["draws", "sampler", *sizes, "CPU seconds", "bulk ESS a second", "against NUTS", "in the tails"], rows)


def agreement(name, model, draws):
    """Each difference of posterior means or sds, over its Monte Carlo standard error, should be standard normal."""
    names, runs = [rv.name for rv in model.free_RVs], {}
    for label, sample in {"NUTS": nuts(model), "NlmeIMH and NUTS": stepped(model, min(draws, 1000))}.items():
        runs[label] = timed(sample, draws, 1)

    def flat(dataset):
        return np.concatenate([dataset[name].values.ravel() for name in names])

    scores = []
    for method, statistic in (("mean", "mean"), ("sd", "std")):
        a, b = (
            flat({n: getattr(r["posterior"][n], statistic)(["chain", "draw"]) for n in names}) for r, _ in runs.values()
        )
        scores.append((a - b) / np.hypot(*(flat(az.mcse(r, var_names=names, method=method)) for r, _ in runs.values())))
    z = np.concatenate(scores)
    for label, (result, seconds) in runs.items():
        size, r_hat = flat(az.ess(result, var_names=names)).min(), flat(az.rhat(result, var_names=names)).max()
        differences = f"{np.sqrt(np.mean(z**2)):.2f}, {np.abs(z).max():.1f} of {len(z)}" if label != "NUTS" else ""
        yield [name, label, f"4 × {draws:,}", f"{r_hat:.4f}", f"{size:,.0f}", f"{size / seconds:.0f}", differences]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--warfarin", type=Path, metavar="FILE")
    parser.add_argument("--toenail", type=Path, metavar="FILE")
    parser.add_argument("--agreement", action="store_true")
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    if not arguments.agreement:
        return speed(warfarin(arguments.warfarin), arguments.quick)
    cases = ("warfarin", warfarin(arguments.warfarin), 5000), ("toenail", toenail(arguments.toenail), 8000)
    rows = (row for name, model, draws in cases for row in agreement(name, model, 100 if arguments.quick else draws))
    table(["model", "sampler", "draws", "worst R-hat", "worst ESS", "per CPU second", "z: rms, largest"], rows)


if __name__ == "__main__":
    main()
