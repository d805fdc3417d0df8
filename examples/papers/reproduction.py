"""What the three reproductions share: the command line, quiet fits, Monte Carlo errors, tables and figures."""

import argparse
import inspect
import time
import warnings
from pathlib import Path

import numpy as np
import pymc as pm
from matplotlib.figure import Figure

import pymc_saem

DATA = Path(__file__).parents[1] / "data"


def parser_for(experiments, description):
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("experiment", nargs="?", choices=experiments, help="by default, all in turn")
    parser.add_argument("--quick", action="store_true", help="few data sets and iterations: checks that it runs")
    parser.add_argument("--replicates", type=_at_least_two, help="simulated data sets, or random starts")
    parser.add_argument("--figures", type=Path, help="a folder to write the figures to")
    return parser


def _at_least_two(text):
    if int(text) < 2:
        raise argparse.ArgumentTypeError("a Monte Carlo error needs at least 2")
    return int(text)


def run(experiments, options):
    if options.quick:
        print("Quick mode: the runs are too few and too short for their figures to mean anything.")
    for name in [options.experiment] if options.experiment else experiments:
        started = time.process_time()
        print(f"\n## {name}\n\n{inspect.getdoc(experiments[name])}", flush=True)
        experiments[name](options)
        print(f"\nCPU time: {time.process_time() - started:.0f} s", flush=True)


def replicates(options, full):
    return range(options.replicates or (2 if options.quick else full))


def papers_schedule(exploration, smoothing, **settings):
    """One chain, the closed-form M-step, no annealing and no averaging."""
    plain = {"m_step": "em", "chains": 1, "annealing": 0, "averaging": False, "step_exponent": 1}
    return pymc_saem.Schedule(exploration=exploration, smoothing=smoothing, **plain | settings)


def fit(model, seed, schedule=None, **arguments):
    """The default fit, or with a schedule SAEM's own estimate. Studies count ``converged`` in place of warnings."""
    with warnings.catch_warnings(action="ignore", category=pymc_saem.ConvergenceWarning):
        arguments |= {"schedule": schedule, "refine": schedule is None, "random_seed": seed}
        return pymc_saem.fit(model, draws=0, cores=1, progressbar=False, **arguments)


def timed(function, *args, **arguments):
    started = time.process_time()
    return function(*args, **arguments), time.process_time() - started


def positive(name, start):
    start = np.asarray(start, float)
    return pm.LogNormal(name, np.log(start), 1.0, initval=start)


def values(idata, names, group="estimate"):
    return np.concatenate([idata[group][name].values.ravel() for name in names])


def trace(idata, names):
    """(iterations + 1, parameters); the first row is the start."""
    return np.column_stack([idata["saem_trace"][name].values[0] for name in names])


def log_likelihood(idata):
    return float(idata["fit"]["log_likelihood"])


def converged(fits):
    return f"{sum(bool(idata['fit']['converged']) for idata in fits)} of {len(fits)}"


def mean_and_error(x):
    return np.mean(x, 0), np.std(x, 0, ddof=1) / np.sqrt(len(x))


def rmse_and_error(errors):
    square, error = mean_and_error(np.square(errors))
    return np.sqrt(square), error / (2 * np.sqrt(square))


def with_error(value, error):
    """Both, to the digits that the error warrants."""
    if np.ndim(value):
        return [with_error(*pair) for pair in zip(value, error, strict=True)]
    digits = int(np.clip(-np.floor(np.log10(error / 2.5)), 0, 6)) if error > 0 else 0
    return f"{value:.{digits}f} ± {error:.{digits}f}"


def print_table(header, rows):
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print("|", " | ".join(f"{x:.5g}" if isinstance(x, float) else str(x) for x in row), "|", flush=True)


def panels(rows, columns, **sharing):
    figure = Figure(figsize=(8, 0.5 + 2.3 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **sharing)


def save(figure, name, options):
    if options.figures:
        options.figures.mkdir(parents=True, exist_ok=True)
        figure.savefig(options.figures / f"{name}.png", dpi=90)
