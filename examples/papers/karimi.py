"""Karimi, Lavielle and Moulines (2019), "f-SAEM: a fast stochastic approximation of the EM algorithm".

SAEM and f-SAEM take the same closed-form M-step here, so they differ only in their kernels.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import reproduction as r

COLOURS = {"SAEM": "tab:blue", "f-SAEM": "tab:red", "both": "tab:orange", "MALA": "black", "default": "tab:green"}
REFERENCE = ("prior", "component", "block")
KERNELS = {"SAEM": REFERENCE, "f-SAEM": ("imh",), "both": (*REFERENCE, "imh"), "MALA": ("mala",)}
PK = ["ka_pop", "V_pop", "k_pop", "omega_ka", "omega_V", "omega_k", "sigma"]
EVENTS = ["scale_pop", "shape_pop", "omega_scale", "omega_shape"]


def schedule(method, options, exploration=50, smoothing=0):
    """Section 6.1.4: the new kernel serves for 20 iterations, and the reference kernels afterwards.

    The studies count iterations, so they stop after the first 50 of the paper's 100 with step size 1.
    """
    lengths = (6, smoothing // 20) if options.quick else (exploration, smoothing)
    # The paper tunes MALA's step by hand. Ours adapts, and until it has, unmoved chains would zero the variances.
    annealing = 0.6 if method == "MALA" else 0
    kernels = KERNELS[method]
    return r.papers_schedule(*lengths, step_exponent=0.7, kernels=kernels, kernel_iterations=20, annealing=annealing)


def log_normal(name, start, n):
    return pm.LogNormal(name, pt.log(r.positive(f"{name}_pop", start)), r.positive(f"omega_{name}", 1), shape=n)


def concentration(table, ka, V, k):
    t = table.time.to_numpy()
    return table.dose.to_numpy() * ka / (V * (ka - k)) * (np.exp(-k * t) - np.exp(-ka * t))


def pk_model(table, start):
    subject, ids = pd.factorize(table.id)
    with pm.Model() as model:
        individual = [log_normal(name, x, len(ids))[subject] for name, x in zip(["ka", "V", "k"], start, strict=True)]
        pm.Normal("y", concentration(table, *individual), r.positive("sigma", 1), observed=table.conc.to_numpy())
    return model


def pk_design(options):
    """The trial, or without its file a design like it: 13 subjects sampled from the first hours, and 19 from 24 h."""
    if options.warfarin:
        return pd.read_csv(options.warfarin)
    late = [24.0, 36, 48, 72, 96, 120]
    rows = [(i, t, 100.0) for i in range(32) for t in ([1.0, 3, 6, 9, 12, *late] if i < 13 else late)]
    return pd.DataFrame(rows, columns=["id", "time", "dose"])


def simulate_pk(design, rng, k_pop):
    subject, ids = pd.factorize(design.id)
    individual = [1, 8, k_pop] * np.exp([0.5, 0.2, 0.3] * rng.normal(size=(len(ids), 3)))
    return design.assign(conc=rng.normal(concentration(design, *individual[subject].T), np.sqrt(0.5)))


def events_model(rng):
    """Repeated Weibull events until time 20, in 100 subjects: each has a row per event, and one at the end."""
    scale, shape = ([10, 3] * np.exp(0.3 * rng.normal(size=(100, 2)))).T
    subject = np.repeat(np.arange(100), rng.poisson((20 / scale) ** shape))
    times = 20 * rng.uniform(size=len(subject)) ** (1 / shape[subject])
    # The log hazard is linear in log time, so each subject's events enter through their number and their sum.
    count, log_times = np.bincount(subject, minlength=100), np.bincount(subject, np.log(times), 100)
    with pm.Model() as model:
        scale, shape = log_normal("scale", 15, 100), log_normal("shape", 2, 100)
        log_hazards = count * (pt.log(shape) - shape * pt.log(scale)) + (shape - 1) * log_times
        pm.Potential("events", log_hazards - (20 / scale) ** shape)
    return model


def bumps_model(rng, d):
    """A sum of ``d`` overlapping bumps, whose heights share one log-normal distribution. Each has three samples."""
    bumps = np.exp(-0.5 * (np.arange(d)[:, None] - (np.arange(3 * d) - 1) / 3) ** 2 / 0.6**2)
    y = rng.normal(np.exp(np.log(10) + 0.3 * rng.normal(size=(32, d))) @ bumps, 0.7)
    with pm.Model() as model:
        typical, omega = r.positive("typical", 20), r.positive("omega", 1)
        height = pm.LogNormal("height", pt.log(typical), omega, shape=(32, d))
        pm.Normal("y", height @ bumps, r.positive("sigma", 1), observed=y)
    return model


def iterations_needed(squares):
    """The first iteration at which the mean over data sets of a squared distance is within twice its floor.

    The floor is the noise of simulation: the mean over the last fifth of the iterations, for the method that has least.
    ``squares`` has (data sets, iterations, parameters) for each method. Returns counts and their bootstrap errors.
    """
    x = np.array(list(squares.values()))
    _, n, length, _ = x.shape
    counts = []
    for sample in [np.arange(n), *np.random.default_rng(0).integers(n, size=(200, n))]:
        mean = x[:, sample].mean(1)
        floor = mean[[name != "default" for name in squares], -length // 5 :].mean(1).min(0)
        within = mean <= 2 * floor
        counts.append(np.where(within.any(1), within.argmax(1), np.inf))
    return dict(zip(squares, zip(counts[0], np.minimum(counts[1:], length).std(0), strict=True), strict=True))


def describe(needed):
    return [f"{k:.0f} ± {error:.0f}" if k < np.inf else "not reached" for k, error in zip(*needed, strict=True)]


def iteration_costs(model, best, methods, options):
    """CPU time of an iteration over that of SAEM's, from runs of two lengths that start at the maximum."""
    seconds = np.zeros((len(methods), 2, 1 if options.quick else 3))
    for repeat, k, m in np.ndindex(seconds.shape[::-1]):
        length = (2, 30)[k] if options.quick else (20, 320)[k]
        plan = r.papers_schedule(0, length, kernels=KERNELS[methods[m]])
        seconds[m, k, repeat] = r.timed(r.fit, model, 0, plan, initvals=best)[1]
    costs = np.diff(seconds.min(2))[:, 0]
    return dict(zip(methods, costs / costs[methods.index("SAEM")], strict=True))


def warfarin(options):
    """Figure 8: one data set, from three starts."""
    table = pk_design(options)
    if not options.warfarin:
        print("\nThe data are SIMULATED. Pass --warfarin for the real ones.")
        table = simulate_pk(table, np.random.default_rng(0), k_pop=0.02)
    starts = [(1, 10, 0.1), (3, 20, 0.05), (0.5, 4, 0.01)][: 1 if options.quick else None]
    figure, axes = r.panels(1, 2)
    methods, rows, seconds = ["SAEM", "f-SAEM", "MALA"], [], []
    for seed, start in enumerate(starts):
        model = pk_model(table, start)
        plans = {method: schedule(method, options, 100, 100) for method in methods} | {"default": None}
        fits = {method: r.fit(model, seed, plan) for method, plan in plans.items()}
        best = fits["default"]
        seconds.append([r.timed(r.fit, model, seed, plans[method])[1] for method in ("SAEM", "default")])
        row = [", ".join(map(str, start))]
        for method, idata in fits.items():
            distance = np.abs(r.trace(idata, PK) - r.values(best, PK)) / r.values(best, PK, "std_error")
            near = np.flatnonzero(distance.max(1) < 2)
            row.append(f"{near[0] if len(near) else 'never'}; {r.log_likelihood(idata):.2f}")
            for ax, name in zip(axes, ["V_pop", "omega_V"], strict=True):
                ax.plot(r.trace(idata, [name]), color=COLOURS[method], lw=0.9, label=None if seed else method)
                ax.set(xscale="symlog", xlim=(0, 200), xlabel="iteration", title=name)
        rows.append(row)
    print(
        "\nThe first iteration with every parameter within 2 standard errors of the maximum; the last log-likelihood."
    )
    r.print_table(["start: ka, V, k", *plans], rows)
    print(f"\nSAEM's whole fit takes {np.divide(*np.sum(seconds, 0)):.1f} times the CPU time of the default's.")
    axes[0].legend(loc="upper right")
    r.save(figure, "karimi-warfarin", options)


def squared_distances(models, names, methods, options, standardised=False):
    """Equation 39, with the maximum itself in place of the last iterate. Also returns the last model and its fit."""
    plans = {method: schedule(method, options) for method in methods}
    length, squares = plans["SAEM"].exploration + 1, {method: [] for method in [*methods, "default"]}
    for seed, model in enumerate(models):
        best = r.fit(model, seed)
        maximum, unit = r.values(best, names), r.values(best, names, "std_error") if standardised else 1
        for method in squares:
            path = r.trace(best if method == "default" else r.fit(model, seed, plans[method]), names)
            path = np.vstack([path, np.tile(maximum, (length, 1))])[:length]  # the default fit stops by itself
            squares[method].append(np.square((path - maximum) / unit))
    return {method: np.array(x) for method, x in squares.items()}, model, best


def convergence_study(models, names, methods, axes, options):
    """``axes`` has one for each parameter to plot."""
    squares, model, best = squared_distances(models, names, methods, options)
    costs = iteration_costs(model, best, methods, options)
    rows = [
        [method, *describe(needed), f"{costs[method]:.1f}" if method in costs else ""]
        for method, needed in iterations_needed(squares).items()
    ]
    r.print_table(["iterations needed", *names, "CPU time of one"], rows)
    for name, ax in axes.items():
        for method in methods:
            ax.semilogy(squares[method][:, :, names.index(name)].mean(0), color=COLOURS[method], label=method)
        ax.set(xlabel="iteration", ylabel="mean squared distance", title=name)
    ax.legend()


def pk(options):
    """Figure 9: data sets simulated on the warfarin design, fitted from twice the true typical values."""
    design, (figure, axes) = pk_design(options), r.panels(2, 2)
    # The paper gives both values.
    for k_pop, row in zip((0.01, 0.1), axes, strict=True):
        print(f"\nWith k_pop = {k_pop}:")
        tables = (simulate_pk(design, np.random.default_rng([1, k]), k_pop) for k in r.replicates(options, 50))
        models = (pk_model(table, (2, 16, 2 * k_pop)) for table in tables)
        convergence_study(models, PK, ["SAEM", "f-SAEM", "both"], {"V_pop": row[0], "omega_V": row[1]}, options)
        for ax in row:
            ax.set_title(f"{ax.get_title()}, with k_pop = {k_pop}")
    r.save(figure, "karimi-pk", options)


def events(options):
    """Figure 12: simulated repeated events, fitted from a scale of 15 and a shape of 2."""
    figure, axes = r.panels(1, 2)
    models = (events_model(np.random.default_rng([2, k])) for k in r.replicates(options, 50))
    shown = {"scale_pop": axes[0], "omega_scale": axes[1]}
    convergence_study(models, EVENTS, ["SAEM", "f-SAEM"], shown, options)
    r.save(figure, "karimi-events", options)


def dimension(options):
    """The paper's open question: how the gain changes with the number of random effects."""
    methods, rows = ["SAEM", "f-SAEM"], []
    for d in (2,) if options.quick else (2, 5, 10):
        models = (bumps_model(np.random.default_rng([3, d, k]), d) for k in r.replicates(options, 40))
        squares, model, best = squared_distances(models, ["typical", "omega", "sigma"], methods, options, True)
        needed = iterations_needed({method: np.nanmean(x, 2, keepdims=True) for method, x in squares.items()})
        gain = (needed["SAEM"][0] / needed["f-SAEM"][0]).item()
        cost = iteration_costs(model, best, methods, options)["f-SAEM"]
        acceptance = r.trace(best, ["acceptance_imh"])[-1, 0]
        counts = [describe(x)[0] for x in needed.values()]
        rows.append([d, *counts, f"{acceptance:.2f}", f"{gain:.1f}", f"{gain / cost:.1f}"])
    r.print_table(["random effects", *needed, "acceptance", "gain in iterations", "gain in CPU time"], rows)


if __name__ == "__main__":
    experiments = {f.__name__: f for f in (warfarin, pk, events, dimension)}
    parser = r.parser_for(experiments, __doc__)
    parser.add_argument("--warfarin", type=Path, help="a CSV file of the trial, with columns id, time, dose and conc")
    r.run(experiments, parser.parse_args())
