"""Samson, Lavielle and Mentré (2006), "Extension of the SAEM algorithm to left-censored data"."""

from pathlib import Path

import numpy as np
import pymc as pm
import reproduction as r
from loky import get_reusable_executor
from scipy import stats

import pymc_saem
from pymc_saem.methods.interface import Start, solve
from pymc_saem.methods.saem.method import Saem
from pymc_saem.model.reading import Reading

NAMES, HEADER = ["mu", "omega2", "sigma2"], ["ln P₁", "ln P₂", "ln λ₁", "ln λ₂", "ω₁²", "ω₂²", "ω₃²", "ω₄²", "σ²"]
TRUTH = np.array([12, 8, np.log(0.5), np.log(0.05), 0.3, 0.3, 0.3, 0.3, 0.065**2])
DAYS, LIMIT, GROUP = np.array([1.0, 3, 7, 14, 28, 56]), np.log10(400), np.arange(40) % 2
# Table 1, in per cent. It prints the size of each bias without its sign.
PUBLISHED = {
    "all data": (
        [0.01, 0.01, 0.98, 0.04, 0.28, 2.20, 1.97, 0.88, 0.51],
        [0.77, 1.29, 12.47, 3.09, 24.17, 26.65, 22.48, 25.66, 16.34],
    ),
    "omitted": (
        [0.03, 2.64, 2.67, 10.46, 3.69, 12.67, 6.85, 47.13, 10.31],
        [0.78, 3.22, 12.55, 11.45, 26.55, 37.15, 23.03, 55.98, 26.24],
    ),
    "LOQ/2": (
        [0.32, 10.71, 12.94, 22.88, 37.51, 24.81, 12.53, 98.33, 440.77],
        [0.93, 10.88, 19.76, 23.36, 49.60, 58.31, 31.01, 113.53, 453.24],
    ),
    "censored": (
        [0.03, 0.23, 0.57, 0.62, 4.26, 6.21, 1.67, 6.59, 0.63],
        [0.77, 1.63, 12.36, 3.98, 26.30, 37.70, 23.05, 36.85, 19.34],
    ),
}
# "Half the limit" may be half of 400 copies/ml, or half of its logarithm.
HALVES = {"LOQ/2 = 2.3": np.log10(200), "LOQ/2 = 1.3": LIMIT / 2}


def log_load(phi):
    first, second = (np.exp(phi[:, k, None] - np.exp(phi[:, k + 2, None]) * DAYS) for k in (0, 1))
    return np.log10(first + second)


def simulate(replicate):
    rng = np.random.default_rng([1, replicate])
    return rng.normal(log_load(rng.normal(TRUTH[:4], np.sqrt(TRUTH[4:8]), (40, 4))), np.sqrt(TRUTH[8]))


def viral_model(y, limit=None, group=None, slopes=()):
    """``y`` is (subjects, days), with NaN for what is left out. The group changes the rates in ``slopes``."""
    with pm.Model() as model:
        mean = pm.Normal("mu", [11, 7, -1, -3.5], 5)
        for k in slopes:
            mean = mean + pm.Normal(f"beta{k}", 0, 1) * np.outer(group, np.arange(4) == k + 1)
        omega, sigma = r.positive("omega", np.ones(4)), r.positive("sigma", 0.5)
        pm.Deterministic("omega2", omega**2)
        pm.Deterministic("sigma2", sigma**2)
        kept = np.nonzero(~np.isnan(y))
        f = log_load(pm.Normal("phi", mean, omega, shape=(len(y), 4)))[kept]
        if limit is None:
            pm.Normal("y", f, sigma, observed=y[kept])
        else:
            pm.Censored("y", pm.Normal.dist(f, sigma), lower=limit, upper=None, observed=np.maximum(y[kept], limit))
    return model


def imputed(y, value):
    """Each subject's first censored value is replaced, and the later ones are left out."""
    below = y < LIMIT
    return np.where(below, np.where(below.cumsum(1) == 1, value, np.nan), y)


def model_for(method, y):
    if method == "censored":
        return viral_model(y, limit=LIMIT)
    return viral_model(y if method == "all data" else imputed(y, HALVES.get(method, np.nan)))


def percentage(events):
    share = np.mean(events)
    return f"{100 * share:.1f} ± {100 * np.sqrt(share * (1 - share) / len(events)):.1f}"


def print_errors(estimates):
    """Relative bias and RMSE, from (data sets, parameters) for each method, below the paper's."""
    for k, (title, statistic) in enumerate({"bias, %": r.mean_and_error, "RMSE, %": r.rmse_and_error}.items()):
        rows = []
        for name, published in PUBLISHED.items():
            methods = [method for method in estimates if method.startswith(name)]
            rows += [[f"{name}: paper", *published[k]]] if methods else []
            for method in methods:
                rows.append([method, *r.with_error(*statistic(100 * (estimates[method] - TRUTH) / np.abs(TRUTH)))])
        r.print_table([title, *HEADER], rows)


def censored(options):
    """The censored likelihood: bias and RMSE, the coverage of 95% intervals, and the size of the Wald test."""
    # One fit serves all three. With groups coded as -1/2 and 1/2, ln λ₁ remains the mean of all subjects.
    model = viral_model(simulate(0), limit=LIMIT, group=GROUP - 0.5, slopes=[1])
    truth = {"mu": TRUTH[:4], "omega": np.sqrt(TRUTH[4:8]), "sigma": np.sqrt(TRUTH[8]), "beta1": 0}
    settings = {
        "n": len(r.replicates(options, 1000)),
        "checkpoint": options.checkpoint,
        "cores": 1,
        "progressbar": False,
    }
    study = pymc_saem.simulation_study(r.fit(model, 0), model, truth=truth, random_seed=1, **settings)
    labels = [f"{name}[{k}]" for name in NAMES[:2] for k in range(4)] + ["sigma2"]
    fitted = study.replicates.dropna()
    print(f"\n{len(fitted)} of {len(study.replicates)} fits converged.")
    print_errors({"censored": fitted[labels].to_numpy()})
    coverage = (100 * study.summary.loc[labels, name].to_numpy() for name in ("coverage", "coverage_mcse"))
    r.print_table(["", *HEADER], [["coverage, %", *r.with_error(*coverage)]])
    rejected = (fitted.beta1 / study.std_errors.beta1[fitted.index]).abs() > stats.norm.ppf(0.975)
    print(f"\nThe Wald test's type I error is {percentage(rejected)}%. The paper has 4.1%.")


METHODS = ["all data", "omitted", *HALVES, "censored"]


def rough_fit(model, seed, precision):
    """Thousands of fits need less accuracy than `fit` gives, so this uses the internals, as the studies do."""
    reading = Reading(model)
    found = solve(Saem(precision=precision, probe=False), reading.problem, Start(np.random.SeedSequence(seed)))
    return dict(zip(reading.labels, found.theta, strict=True)), found


def one_data_set(replicate):
    """Each method's estimates and whether it converged, and the p-values of the two tests."""
    y, rows = simulate(replicate), []
    for method in METHODS:
        theta, null = rough_fit(model_for(method, y), replicate, 4 if method == "censored" else 10)
        logs = [*(theta[f"omega[{k}]"] for k in range(4)), theta["sigma"]]
        rows.append([*(theta[f"mu[{k}]"] for k in range(4)), *np.exp(logs) ** 2, not null.doubtful])
    theta, full = rough_fit(viral_model(y, limit=LIMIT, group=GROUP, slopes=[1]), replicate, 4)
    k = list(theta).index("beta1")
    wald = theta["beta1"] ** 2 / full.marginal.information.covariance[k, k]
    ratio = 2 * (full.marginal.log_likelihoods.sum() - null.marginal.log_likelihoods.sum())
    return rows, stats.chi2.sf([wald, ratio], 1)


def comparison(options):
    """Table 1 and section 4.3: every method on the same data sets, and both tests of a group effect that is absent."""
    replicates = r.replicates(options, 1000)
    each = map if options.quick else get_reusable_executor().map
    rows, pvalues = map(np.array, zip(*each(one_data_set, replicates), strict=True))
    estimates = {method: rows[:, k, :-1] for k, method in enumerate(METHODS)}
    below = np.mean([simulate(k) < LIMIT for k in replicates], (0, 1))
    print("\nCensored at each day, %:", ", ".join(f"{100 * x:.1f}" for x in below))
    print(f"Converged, of {len(rows)}:", ", ".join(f"{x} {rows[:, k, -1].sum():.0f}" for k, x in enumerate(METHODS)))
    print_errors(estimates)
    wald, ratio = np.transpose(pvalues)
    rows = [["Wald", 4.1, percentage(wald < 0.05)], ["likelihood ratio", 5.4, percentage(ratio < 0.05)]]
    r.print_table(["type I error, %", "paper", "here"], rows)
    figure, axes = r.panels(1, 2)
    for ax, k in zip(axes, (3, 7), strict=True):
        ax.boxplot([x[:, k] for x in estimates.values()], flierprops={"marker": "."})
        ax.set_xticks(range(1, len(METHODS) + 1), [name.replace(" = ", "\n= ") for name in METHODS], fontsize="small")
        ax.axhline(TRUTH[k], color="black", ls=":")
        ax.set_title(HEADER[k])
    r.save(figure, "samson-comparison", options)


def schedule(options):
    """Figure 1: the paper's Gibbs sampler and 3,000 + 1,000 iterations on one data set, against the default fit."""
    lengths = (40, 10) if options.quick else (3000, 1000)
    plan = r.papers_schedule(*lengths, kernels=("prior", "block", "component"), censoring="gibbs")
    model = model_for("censored", simulate(0))
    r.fit(model, 0)  # so that neither time includes compiling
    fits = {"paper's schedule": r.timed(r.fit, model, 0, plan), "default": r.timed(r.fit, model, 0)}
    best, least = fits["default"]
    rows = [
        [name, *(f"{x:.4g}" for x in r.values(idata, NAMES)), f"{r.log_likelihood(idata):.2f}", f"{cost / least:.0f}"]
        for name, (idata, cost) in fits.items()
    ]
    rows.append(["standard error", *(f"{x:.2g}" for x in r.values(best, NAMES, "std_error")), "", ""])
    r.print_table(["", *HEADER, "log-likelihood", "CPU time"], rows)


def trial(options):
    """Section 5's analysis, on SIMULATED data: the trial's are not public.

    The groups have the trial's sizes and its estimated effect, -0.277 on ln λ₂. The rest is as in the simulation study.
    """
    rng, group = np.random.default_rng(2), np.repeat([0, 1], (15, 15) if options.quick else (71, 73))
    phi = rng.normal(TRUTH[:4] + np.outer(group, [0, 0, 0, -0.277]), np.sqrt(TRUTH[4:8]))
    y = rng.normal(log_load(phi), np.sqrt(TRUTH[8]))
    print(f"\n{np.sum(y < LIMIT)} of {y.size} values are below the limit.")
    hypotheses = {"λ₂": [2]} if options.quick else {"λ₁": [1], "λ₂": [2], "both": [1, 2]}
    analyses = {"censored": (y, LIMIT), "LOQ/2 = 1.3": (imputed(y, LIMIT / 2), None)}
    rows = []
    for method, (data, lower) in list(analyses.items())[: 1 if options.quick else None]:
        null = r.fit(viral_model(data, lower), 0)
        for name, slopes in hypotheses.items():
            full, betas = r.fit(viral_model(data, lower, group, slopes), 0), [f"beta{k}" for k in slopes]
            effects = r.with_error(r.values(full, betas), r.values(full, betas, "std_error"))
            tests = pymc_saem.wald_test(full, betas), pymc_saem.likelihood_ratio_test(full, null)
            rows.append(
                [method, name, ", ".join(effects), *(f"{x.pvalue:.2g}" for x in tests), r.converged([null, full])]
            )
    r.print_table(["analysis", "effect on", "estimate", "p, Wald", "p, likelihood ratio", "converged"], rows)


if __name__ == "__main__":
    experiments = {f.__name__: f for f in (censored, comparison, schedule, trial)}
    parser = r.parser_for(experiments, __doc__)
    parser.add_argument("--checkpoint", type=Path, help="a file from which the experiment 'censored' can resume")
    r.run(experiments, parser.parse_args())
