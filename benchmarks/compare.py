"""Time pymc_saem beside saemix, lme4, nlme, pynlme and NUTS, with each one's distance from the exact answer.

    python benchmarks/compare.py [--data DIRECTORY] [--seeds 3] [--plot FILE]

The directory supplies warfarin.csv (id, time, dose, conc) and toenail.csv (id, month, treated, infected), which do not
ship. Every run is a new process with empty caches. A tool that is not installed, or that fails, is reported as such.
"""

import argparse
import importlib.util
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import problems

HERE = Path(__file__).parent
EXACT = json.loads((HERE / "exact.json").read_text())
# The order in which the other tools print their estimates.
ORDER = {
    "warfarin": list(problems.TRUTH),
    "orange": ["mu", "beta1", "beta2", "tau", "sigma"],
    "weibull": ["scale_pop", "shape_pop", "omega_scale", "omega_shape"],
    "toenail": ["intercept", "beta", "omega"],
}
RIVALS = {
    "warfarin": ["saemix", "nlme", "pynlme", "NUTS"],
    "orange": ["saemix", "lme4", "nlme", "NUTS"],
    "weibull": ["saemix", "NUTS"],
    "toenail": ["saemix", "lme4 nAGQ=50", "lme4 nAGQ=1", "NUTS"],
}


def flat(values, case):
    return np.concatenate([np.ravel(values[name]) for name in ORDER[case]])


def run_ours(case, table, seed):
    import pymc_saem

    for repeat in range(4):
        model, start = problems.build(case, table), time.perf_counter()
        idata = pymc_saem.fit(model, random_seed=seed + 100 * repeat, progressbar=False)
        print(time.perf_counter() - start, float(idata["fit"]["log_likelihood"]), *flat(idata["estimate"], case))


def run_nuts(case, table, seed):
    import pymc as pm

    model, start = problems.build(case, table), time.perf_counter()
    idata = pm.sample(model=model, nuts_sampler="nutpie", random_seed=seed, progressbar=False)
    medians = {name: np.median(idata["posterior"][name].values, axis=(0, 1)) for name in ORDER[case]}
    print(time.perf_counter() - start, np.nan, *flat(medians, case))


def run_pynlme(case, table, seed):
    from pynlme import nlmefitsa

    def curve(phi, x, v=None):
        return problems.concentration(np, x[:, 0], x[:, 1], *phi)

    data, start = (table[["dose", "time"]].values, table.conc.values, table.id.values, None), time.perf_counter()
    options = {"ParamTransform": [1, 1, 1], "LogLikMethod": "is", "ComputeStdErrors": True, "random_state": seed}
    beta, psi, stats, _ = nlmefitsa(*data, curve, np.log([1, 10, 0.1]), **options)
    print(time.perf_counter() - start, stats.logl, *np.exp(beta), *np.sqrt(np.diag(psi)), np.ravel(stats.errorparam)[0])


PYTHON_TOOLS = {"pymc_saem": run_ours, "NUTS": run_nuts, "pynlme": run_pynlme}


def measure(tool, case, path, seed):
    """A row of figures for each fit that the process makes, or the reason that there is none."""
    if tool in PYTHON_TOOLS:
        if not importlib.util.find_spec("nutpie" if tool == "NUTS" else tool):
            return "not installed"
        command = [sys.executable, __file__, "--run", tool, case, str(seed), str(path)]
    elif shutil.which("Rscript"):
        package, _, points = tool.partition(" nAGQ=")
        command = ["Rscript", str(HERE / "rivals.R"), package, case, str(seed), str(path), points]
    else:
        return "R is not installed"
    with tempfile.TemporaryDirectory() as cache:
        empty = {"PYMC_SAEM_CACHE": cache, "NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
        run = subprocess.run(command, capture_output=True, text=True, env=os.environ | empty)
    if run.returncode:
        return "not installed" if "there is no package" in run.stderr else "failed from this start"
    return np.array(
        [line.replace("NA", "nan").split() for line in run.stdout.splitlines() if line[:1].isdigit()], float
    )


def describe(case, label, tool, runs, exact):
    row = {"case": label, "tool": tool, "seconds": np.median(runs[:, 0])}
    if exact:
        estimate, se = flat(exact["estimate"], case), flat(exact["std_error"], case)
        row["distance"] = np.median((np.abs(runs[:, 2 : 2 + len(se)] - estimate) / se).max(1))
        row["likelihood"] = np.median(np.abs(runs[:, 1] - exact["log_likelihood"]))
    return row


def compare(case, label, path, tools, seeds):
    exact, rows = EXACT.get(label), []
    for tool in ["pymc_saem", *tools]:
        repeats = seeds if tool == "pymc_saem" or (exact and tool in ("saemix", "lme4 nAGQ=50")) else 1
        runs = [measure(tool, case, path, seed) for seed in range(1, repeats + 1)]
        if reason := next((run for run in runs if isinstance(run, str)), None):
            rows.append({"case": label, "tool": f"{tool}: {reason}"})
        elif tool == "pymc_saem":
            rows.append(describe(case, label, "pymc_saem, first fit", np.array([run[0] for run in runs]), exact))
            rows.append(describe(case, label, "pymc_saem, further fit", np.vstack([run[1:] for run in runs]), exact))
        else:
            rows.append(describe(case, label, tool, np.vstack(runs), exact))
    saemix = next((row["seconds"] for row in rows if row["tool"] == "saemix"), np.nan)
    for row in rows:
        seconds, distance, likelihood = (row.get(key, np.nan) for key in ("seconds", "distance", "likelihood"))
        cells = f"{seconds:.3g} | {saemix / seconds:.3g} | {distance:.3f} | {likelihood:.3f}".replace("nan", "")
        print(f"| {label} | {row['tool']} | {cells} |", flush=True)
    return rows


def plot(table, path):
    import matplotlib.pyplot as plt

    table = table.dropna(subset="distance")
    moved = {"first": (4, -12), "further": (-4, -12), "pynlme": (4, -12), "lme4 nAGQ=50": (36, -3)}
    figure, axes = plt.subplots(1, table.case.nunique(), figsize=(12, 3.6), sharey=True, layout="constrained")
    for ax, (case, rows) in zip(np.ravel(axes), table.groupby("case", sort=False), strict=True):
        for row in rows.itertuples():
            ours, point = row.tool.startswith("pymc_saem"), (row.seconds, max(row.distance, 1e-3))
            ax.plot(*point, "o" if ours else "s", color="#0072b2" if ours else "#d55e00")
            name = row.tool.removeprefix("pymc_saem, ").removesuffix(" fit")
            offset = moved.get(name, (0, 5))
            ax.annotate(name, point, xytext=offset, textcoords="offset points", ha="center", size=8)
        ax.set(title=case, xlabel="seconds", xscale="log", yscale="log", xlim=(0.01, 150), ylim=(4e-4, 6))
    np.ravel(axes)[0].set_ylabel("worst estimate's error, in SE\n(drawn at 0.001 if less)")
    figure.suptitle("pymc_saem (circles) and other tools (squares)")
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--plot")
    parser.add_argument("--run", nargs=4, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.run:
        tool, case, seed, path = options.run
        return PYTHON_TOOLS[tool](case, pd.read_csv(path), int(seed))
    print("| case | tool | seconds | times faster than saemix | worst estimate's error (SE) | log-likelihood's error |")
    print("|---|---|--:|--:|--:|--:|")
    rows = []
    for case, tools in RIVALS.items():
        if path := problems.find_table(case, options.data):
            rows += compare(case, case, path, tools, options.seeds)
        else:
            print(f"| {case} | no data: pass --data | | | | |")
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory) / "simulated.csv"
        problems.simulated_warfarin(1000).to_csv(path, index=False)
        compare("warfarin", "1,000 simulated subjects", path, ["saemix"], options.seeds)
    if options.plot:
        plot(pd.DataFrame(rows), options.plot)


if __name__ == "__main__":
    main()
