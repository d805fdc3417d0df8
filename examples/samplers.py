"""nlme-IMH beside its competitors and NUTS, as in sections 6.1.2 and 6.2.2 of Karimi, Lavielle and Moulines.

    python examples/samplers.py [--warfarin FILE] [--figures DIRECTORY] [--quick]

FILE is a CSV with the columns id, time, dose and conc. Without it, a study of the same design is simulated.
"""

import argparse
import importlib.util
import itertools
import time
import warnings
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_saem

LABELS = {"auto": "default", "imh": "nlme-IMH", "reference": "random walks", "mala": "MALA", "advi": "ADVI proposal"}
HAS_NUTPIE = importlib.util.find_spec("nutpie") is not None


def simulated_warfarin():
    """32 patients. As in the real study, most have no sample in the first day."""
    rng, tables = np.random.default_rng(0), []
    for patient in range(1, 33):
        t = np.array([0.5, 1, 2, 6, 12] * (patient <= 13) + [24, 36, 48, 72, 96, 120.0])
        ka, V, k = [0.6, 7.6, 0.018] * np.exp(rng.normal(0, [0.7, 0.2, 0.25]))
        conc = 100 * ka / (V * (ka - k)) * (np.exp(-k * t) - np.exp(-ka * t)) + rng.normal(0, 1.1, len(t))
        tables.append(pd.DataFrame({"id": patient, "time": t, "dose": 100.0, "conc": conc}))
    return pd.concat(tables)


def log_normal_effect(name, typical):
    typical = pm.LogNormal(f"{name}_pop", np.log(typical), 1)
    return pm.LogNormal(name, pt.log(typical), pm.HalfNormal(f"omega_{name}", 1), dims="subject")


def warfarin(path=None):
    data = simulated_warfarin() if path is None else pd.read_csv(path)
    (index, ids), t = pd.factorize(data["id"]), data["time"].values
    with pm.Model(coords={"subject": ids}) as model:
        ka, V, k = (log_normal_effect(name, x)[index] for name, x in {"ka": 1, "V": 10, "k": 0.1}.items())
        f = data["dose"].values * ka / (V * (ka - k)) * (pt.exp(-k * t) - pt.exp(-ka * t))
        pm.Normal("y", f, pm.HalfNormal("sigma", 2), observed=data["conc"].values)
    return model


def repeated_events():
    data = pd.read_csv(Path(__file__).parent / "data" / "weibull.csv")
    index, ids = pd.factorize(data["id"])
    with pm.Model(coords={"subject": ids}) as model:
        scale, shape = log_normal_effect("scale", 15)[index], log_normal_effect("shape", 2)[index]
        z = data["time"].values / scale
        log_hazard = pt.log(shape / scale) + (shape - 1) * pt.log(z)
        pm.Potential("events", pt.where(data["event"].values == 1, log_hazard, -(z**shape)))
    return model


def at_the_estimate(model):
    fit = pymc_saem.fit(model, draws=0, random_seed=0, progressbar=False)
    return pm.do(model, {name: value.values for name, value in fit["estimate"].items()})


def nuts(model):
    """A function from the draws and a seed to four chains on one core. nutpie is compiled once."""
    if not HAS_NUTPIE:
        options = {"chains": 4, "cores": 1, "model": model, "quiet": True, "compute_convergence_checks": False}
        return lambda draws, seed: pm.sample(draws, tune=min(draws, 1000), random_seed=seed, **options)
    import nutpie

    compiled = nutpie.compile_pymc_model(model)
    return lambda draws, seed: nutpie.sample(compiled, draws=draws, chains=4, cores=1, seed=seed, progress_bar=False)


def direct(model, kernel):
    def sample(draws, seed):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pymc_saem.ConvergenceWarning)  # the table shows who mixes badly
            return pymc_saem.sample_conditional(model=model, kernel=kernel, draws=draws, cores=1, random_seed=seed)

    return sample


def timed(sample, *arguments):
    began = time.process_time()
    return sample(*arguments), time.process_time() - began


def effective_sizes(result, names, **options):
    sizes = az.ess(result, var_names=names, **options)
    return np.stack([sizes[name].values for name in names])


def table(header, rows):
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(row) + " |", flush=True)
    print()


def proposals(results, names, subject):
    """The paper's Tables 1 to 3, for the logarithms of one subject's parameters."""
    draws = np.log([results["NUTS"]["posterior"][name].values[..., subject].ravel() for name in names])
    gaussians = {"NUTS draws": (draws.mean(1), np.cov(draws))}
    for label in ("nlme-IMH", "ADVI proposal", "default"):
        proposal = results[label]["proposal"].isel(subject=subject).sel(element=names, element_bis=names)
        gaussians[label] = proposal["mean"].values, proposal["covariance"].values
    pairs, rows = list(itertools.combinations(range(len(names)), 2)), []
    for label, (mean, covariance) in gaussians.items():
        sd = np.sqrt(covariance.diagonal())
        correlations = [covariance[i, j] / sd[i] / sd[j] for i, j in pairs]
        rows.append([label, *(f"{x:.3f}" for x in (*mean, *sd)), *(f"{x:.2f}" for x in correlations)])
    columns = [f"{what} {name}" for what in ("mean", "sd") for name in names]
    table(["", *columns, *(f"corr {names[i]}, {names[j]}" for i, j in pairs)], rows)


def figure(results, names, subject):
    """The running quantiles and the autocorrelation of one subject's first chain."""
    fig, axes = plt.subplots(2, len(names), figsize=(3.6 * len(names), 6), layout="constrained")
    for (above, below), name in zip(axes.T, names, strict=True):
        for k, (label, result) in enumerate(results.items()):
            chain = result["posterior"][name].values[0, :, subject]
            ends = np.unique(np.geomspace(10, len(chain), 80).astype(int))
            above.plot(ends, [np.quantile(chain[:end], [0.1, 0.5, 0.9]) for end in ends], color=f"C{k}", linewidth=1)
            x = chain - chain.mean()
            below.plot([x[lag:] @ x[: len(x) - lag] / (x @ x) for lag in range(21)], color=f"C{k}", label=label)
        above.set(xscale="log", xlabel="iteration", title=name)
        below.set(xlabel="lag", xticks=range(0, 21, 5))
    axes[0, 0].set_ylabel("10%, 50% and 90% quantiles")
    axes[1, 0].set_ylabel("autocorrelation")
    axes[1, -1].legend()
    return fig


def compare(model, draws):
    model = at_the_estimate(model)
    names = [rv.name for rv in model.free_RVs]
    samplers = {label: direct(model, kernel) for kernel, label in LABELS.items()} | {"NUTS": nuts(model)}
    results, rows = {}, []
    for label, sample in samplers.items():
        sample(10, 0)  # so that everything is compiled
        results[label], seconds = timed(sample, draws, 1)
        sizes = effective_sizes(results[label], names)
        shares = (f"{x / (4 * draws):.3f}" for x in (np.median(sizes), sizes.min()))
        rows.append([label, *shares, f"{sizes.min() / seconds:,.0f}"])
    table(["sampler", "ESS per iteration, median", "worst", "worst ESS per second"], rows)
    proposals(results, names, subject=0)
    return figure(results, names, subject=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--warfarin", type=Path, metavar="FILE")
    parser.add_argument("--figures", type=Path, metavar="DIRECTORY", help="save the figures, in place of showing them")
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    for name, model in {"warfarin": warfarin(arguments.warfarin), "events": repeated_events()}.items():
        print(f"## {name}\n")
        fig = compare(model, 50 if arguments.quick else 2000)
        if arguments.figures:
            arguments.figures.mkdir(parents=True, exist_ok=True)
            fig.savefig(arguments.figures / f"samplers-{name}.png", dpi=90)
    if not arguments.figures:
        plt.show()


if __name__ == "__main__":
    main()
