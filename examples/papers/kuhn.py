"""Kuhn and Lavielle (2005), "Maximum likelihood estimation in nonlinear mixed effects models"."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import reproduction as r
from scipy import optimize, stats

TREES = pd.read_csv(r.DATA / "orange.csv").pivot(index="id", columns="age", values="circumference")
AGE, GIRTH = TREES.columns.to_numpy(float), TREES.to_numpy(float)
ORANGE, HEADER = ["beta1", "beta2", "mu", "tau2", "sigma2"], ["β₁", "β₂", "μ", "τ²", "σ²"]


def growth(beta1, beta2):
    return 1 / (1 + np.exp(-(AGE - beta1) / beta2))


def variance(name, start):
    """A standard deviation to fit, whose square is reported as in the paper."""
    sd = r.positive(name, np.sqrt(start))
    pm.Deterministic(f"{name}2", sd**2)
    return sd


def orange_model(start, proportional=False):
    with pm.Model() as model:
        beta1, beta2, mu = (pm.Normal(name, x, 500) for name, x in zip(ORANGE[:3], start[:3], strict=True))
        f = pm.Normal("phi", mu, variance("tau", start[3]), shape=len(GIRTH))[:, None] * growth(beta1, beta2)
        pm.Normal("y", f, variance("sigma", start[4]) * (abs(f) if proportional else 1), observed=GIRTH)
    return model


def exact_log_likelihood(theta):
    """With constant error the model is linear in its random effect, so each tree's girths are jointly normal."""
    g = growth(*theta[:2])
    return stats.multivariate_normal(theta[2] * g, theta[3] * np.outer(g, g) + theta[4] * np.eye(7)).logpdf(GIRTH).sum()


def complete_log_likelihood(theta, at):
    """Equation 14, averaged over the random effects' conditional distribution (15) under the parameters ``at``."""
    g = growth(*at[:2])
    v = 1 / (g @ g / at[4] + 1 / at[3])
    u, g = v * (GIRTH @ g / at[4] + at[2] / at[3]), growth(*theta[:2])
    rows = stats.norm.logpdf(GIRTH, np.outer(u, g), np.sqrt(theta[4])) - v * g**2 / (2 * theta[4])
    return rows.sum() + np.sum(stats.norm.logpdf(u, theta[2], np.sqrt(theta[3])) - v / (2 * theta[3]))


def standard_errors(f, at):
    steps = np.diag(1e-3 * at)
    bends = [[f(at + a - b) + f(at - a + b) - f(at + a + b) - f(at - a - b) for a in steps] for b in steps]
    return np.sqrt(np.linalg.inv(bends).diagonal()) * 2e-3 * at


def orange_schedule(iterations, options):
    """The paper draws from the exact conditional distribution. With constant error, so does nlme-IMH."""
    lengths = (5, iterations // 100) if options.quick else (100, iterations - 100)
    return r.papers_schedule(*lengths, kernels=("imh",), transitions=1)


def random_starts(centre, options):
    """Normal, with a standard deviation of 60%. The paper does not say what it does with a negative one."""
    return [np.abs(np.random.default_rng([1, k]).normal(centre, 0.6 * centre)) for k in r.replicates(options, 50)]


def orange(options):
    """Tables 1 and 2, and Figures 3 to 5: orange trees with constant error."""
    start = np.array([650.0, 250, 100, 50, 10])
    search = optimize.minimize(lambda x: -exact_log_likelihood(np.exp(x)), np.log(start * [1, 1, 2, 10, 5]), tol=1e-8)
    exact, model = np.exp(search.x), orange_model(start)
    fits = {f"SAEM, {k} iterations": r.fit(model, 0, orange_schedule(k, options)) for k in (100, 200, 1000)}
    path = r.trace(fits["SAEM, 1000 iterations"], ORANGE)
    fits["default"] = r.fit(model, 0)
    rows = [
        ["paper: EM, 1000 iterations", 727.91, 348.07, 192.05, 1001.49, 61.51, "", ""],
        ["paper: SAEM, 1000 iterations", 727.36, 347.67, 191.93, 1003.76, 61.52, "", ""],
        ["exact maximum", *exact, "", f"{-search.fun:.3f}"],
    ]
    for name, idata in fits.items():
        theta = r.values(idata, ORANGE)
        rows.append([name, *theta, f"{r.log_likelihood(idata):.3f}", f"{exact_log_likelihood(theta):.3f}"])
    r.print_table(["estimate", *HEADER, "log-likelihood", "exact, at that estimate"], rows)
    errors = {
        "paper": [13.51, 13.04, 14.15, 633.40, 14.70],
        "exact, of the complete data": standard_errors(lambda x: complete_log_likelihood(x, exact), exact),
        "exact, of the observed data": standard_errors(exact_log_likelihood, exact),
    } | {name: r.values(idata, ORANGE, "std_error") for name, idata in fits.items()}
    r.print_table(["standard error", *HEADER], [[name, *(f"{x:.1f}" for x in row)] for name, row in errors.items()])

    models, rows = [orange_model(x) for x in random_starts(exact, options)], []
    for name, schedule in {"SAEM, 100 iterations": orange_schedule(100, options), "default": None}.items():
        runs = [r.fit(model, seed, schedule) for seed, model in enumerate(models)]
        deviation = 100 * np.abs([r.values(idata, ORANGE) / exact - 1 for idata in runs])
        reached = sum(r.log_likelihood(idata) > -search.fun - 2 for idata in runs)
        rows.append([name, *(f"{x:.2g}" for x in np.median(deviation, 0)), f"{reached} of {len(runs)}"])
    r.print_table(["median distance from the maximum, %", *HEADER, "within 2 of its log-likelihood"], rows)

    figure, axes = r.panels(2, 3, sharex=True)
    curves = [*path.T, [exact_log_likelihood(theta) for theta in path]]
    for ax, curve, limit, name in zip(
        axes.flat, curves, [*exact, -search.fun], [*HEADER, "log-likelihood"], strict=True
    ):
        ax.plot(curve, lw=0.9)
        ax.axhline(limit, color="black", ls=":")
        ax.set(xscale="symlog", xlim=(0, len(path)), title=name)
    axes[1, 2].set_ylim(-search.fun - 10, -search.fun + 1)
    figure.supxlabel("iteration", fontsize="medium")
    r.save(figure, "kuhn-orange", options)


def proportional(options):
    """Table 3: orange trees with proportional error, from random starts. Each cell is a mean (standard deviation)."""
    published = np.array([[757.29, 378.78, 197.50, 722.48, 8.5e-3], [11.80, 4.96, 2.18, 17.61, 3e-5]])
    models = [orange_model(x, proportional=True) for x in random_starts(published[0], options)]
    summaries = {"paper, 50 starts": published}
    # A thousand iterations are dear, so that schedule runs from the first few starts.
    plans = {"SAEM": (orange_schedule(1000, options), models[:8]), "default": (None, models)}
    runs = {name: [r.fit(model, k, plan) for k, model in enumerate(started)] for name, (plan, started) in plans.items()}
    least = np.nanmax([r.log_likelihood(idata) for idata in runs["default"]]) - 2
    for name, fits in runs.items():
        near, far = ([x for x in fits if (r.log_likelihood(x) > least) == wanted] for wanted in (True, False))
        estimates = pd.DataFrame([r.values(idata, ORANGE) for idata in near], columns=ORANGE)
        summaries[f"{name}, {len(near)} of {len(fits)} starts"] = estimates.mean(), estimates.std()
        print(f"\n{name}: of the fits more than 2 below the maximum, {r.converged(far)} are reported as converged.")
    rows = [[name, *(f"{m:.5g} ({s:.2g})" for m, s in zip(*x, strict=True))] for name, x in summaries.items()]
    r.print_table(["", *HEADER], rows)


def simulation_study(models, names, published, options):
    """``published`` has each parameter's true value, mean and root mean squared error, and a factor for display."""
    truth, mean, rmse, factor = np.array(list(published.values())).T
    # Section 2.2.2: proposals from the population distribution, five at each iteration.
    schedule = r.papers_schedule(*(5, 5) if options.quick else (100, 200), kernels=("prior",), transitions=5)
    fits = {"SAEM": [], "default": []}
    for seed, model in enumerate(models):
        fits["SAEM"].append(r.fit(model, seed, schedule))
        fits["default"].append(r.fit(model, seed))
    columns = {"": published, "true": truth, "mean: paper": mean, "RMSE: paper": rmse}
    for method, runs in fits.items():
        estimates = factor * [r.values(idata, names) for idata in runs]
        columns[f"mean: {method}"] = r.with_error(*r.mean_and_error(estimates))
        columns[f"RMSE: {method}"] = r.with_error(*r.rmse_and_error(estimates - truth))
    errors = pd.DataFrame(factor * [r.values(idata, names, "std_error") for idata in fits["default"]])
    columns["median standard error"] = [f"{x:.2g}" for x in errors.median()]
    order = sorted(columns, key=lambda name: name.startswith("RMSE") + 2 * name.startswith("median"))
    r.print_table(order, zip(*(columns[name] for name in order), strict=True))
    gain = np.subtract(*([r.log_likelihood(idata) for idata in fits[method]] for method in ("default", "SAEM")))
    bound = sum("boundary" in idata["fit"]["quantity_status"].values for idata in fits["default"])
    print(f"\nThe default's log-likelihood is higher by {np.median(gain):.2f} (median; least {gain.min():.2f}).")
    print(f"Its maximum is at a bound in {bound} of {len(gain)}.")
    print("Reported as converged:", ", ".join(f"{method} {r.converged(runs)}" for method, runs in fits.items()))


def dose_response(options):
    """Table 4: blood pressure against dose, fitted from the true values."""
    dose, mean, variances = np.array([0.0, 5, 10, 20, 40, 80]), np.array([105.0, 12, 10]), np.array([64, 36, 12.25])

    def pressure(phi):
        return phi[:, 0, None] - phi[:, 1, None] * dose / (phi[:, 2, None] + dose)

    def simulated(rng):
        y = rng.normal(pressure(rng.normal(mean, np.sqrt(variances), (30, 3))), 2)
        with pm.Model() as model:
            phi = pm.Normal("phi", pm.Normal("mu", mean, 100), variance("tau", variances), shape=(30, 3))
            pm.Normal("y", pressure(phi), variance("sigma", 4), observed=y)
        return model

    published = {
        "μ₁": (105, 104.7, 1.5, 1),
        "μ₂": (12, 11.8, 1.3, 1),
        "μ₃": (10, 10.1, 0.9, 1),
        "τ₁²": (64, 62.1, 16.6, 1),
        "τ₂²": (36, 34.4, 10.8, 1),
        "τ₃²": (12.25, 11.2, 3.0, 1),
    }
    models = (simulated(np.random.default_rng([2, k])) for k in r.replicates(options, 50))
    simulation_study(models, ["mu", "tau2"], published, options)


def infusion(options):
    """Table 5: concentration during an infusion, with correlated effects, fitted from the true values."""
    t, mean, covariance = np.arange(1.0, 8), np.array([20, 0.5]), np.array([[4, 0.0574], [0.0574, 0.00328]])
    start = np.linalg.cholesky(covariance)[np.tril_indices(2)]

    def concentration(phi):
        return phi[:, 0, None] * (1 - np.exp(-phi[:, 1, None] * t))

    def simulated(rng):
        y = rng.normal(concentration(rng.multivariate_normal(mean, covariance, 30)), 4)
        with pm.Model() as model:
            chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=1, sd_dist=pm.HalfNormal.dist(1), initval=start)
            pm.Deterministic("Gamma", pt.dot(chol, chol.T)[np.tril_indices(2)])
            phi = pm.MvNormal("phi", pm.Normal("mu", mean, 100), chol=chol, shape=(30, 2))
            pm.Normal("y", concentration(phi), variance("sigma", 16), observed=y)
        return model

    published = {
        "μ₁": (20, 20.01, 0.52, 1),
        "μ₂": (0.5, 0.50, 0.01, 1),
        "Γ₁₁": (4, 3.33, 1.64, 1),
        "Γ₁₂ × 100": (5.74, 5.67, 3.67, 100),
        "Γ₂₂ × 1000": (3.28, 3.40, 1.11, 1000),
        "σ²": (16, 16.46, 1.78, 1),
    }
    models = (simulated(np.random.default_rng([3, k])) for k in r.replicates(options, 20))
    simulation_study(models, ["mu", "Gamma", "sigma2"], published, options)


if __name__ == "__main__":
    experiments = {f.__name__: f for f in (orange, proportional, dose_response, infusion)}
    r.run(experiments, r.parser_for(experiments, __doc__).parse_args())
