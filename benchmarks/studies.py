"""Time a bootstrap of warfarin on one and on two workers, and the other studies.

    python benchmarks/studies.py [--warfarin CSV] [--saemix SECONDS] [--quick]

CSV has the columns id, time, dose and conc. Without it, a like design is simulated. SECONDS is the time of one saemix
fit of the same data on this machine. Local times include starting the workers; Dask's cluster is already running.
"""

import argparse
import time

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from distributed import Client, LocalCluster
from loky import get_reusable_executor

import pymc_saem


def oral(exp, table, ka, V, k):
    t = table.time.to_numpy()
    return table.dose.to_numpy() * ka / (V * (ka - k)) * (exp(-k * t) - exp(-ka * t))


def simulated(subjects=32):
    rng, times = np.random.default_rng(0), [1, 3, 9, 24, 48, 72, 96, 120]
    table = pd.DataFrame({"id": np.repeat(range(subjects), len(times)), "time": np.tile(times, subjects), "dose": 100})
    individual = [0.6, 7.6, 0.018] * np.exp([0.68, 0.2, 0.25] * rng.normal(size=(subjects, 3)))
    return table.assign(conc=oral(np.exp, table, *individual[table.id].T) + 1.09 * rng.normal(size=len(table)))


def warfarin(table):
    i, labels = pd.factorize(table.id)
    with pm.Model(coords={"subject": labels}) as model:
        individual = []
        for name, start in {"ka": 1.0, "V": 10.0, "k": 0.1}.items():
            typical = pm.LogNormal(f"{name}_pop", np.log(start), 1, initval=start)
            individual.append(pm.LogNormal(name, pt.log(typical), pm.HalfNormal(f"omega_{name}", 1), dims="subject")[i])
        pm.Normal("y", oral(pt.exp, table, *individual), pm.HalfNormal("sigma", 1), observed=table.conc.to_numpy())
    return model


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--warfarin", metavar="CSV")
    parser.add_argument("--saemix", type=float, metavar="SECONDS")
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    model = warfarin(pd.read_csv(options.warfarin) if options.warfarin else simulated())
    idata = pymc_saem.fit(model, random_seed=0, progressbar=False)
    n = 4 if options.quick else 200

    def row(title, study, alone=None, **arguments):
        get_reusable_executor(1).shutdown()  # so that every study pays for its workers
        began = time.perf_counter()
        result = study(idata, model, random_seed=1, progressbar=False, **arguments)
        seconds = time.perf_counter() - began
        failed = result.n_failed if hasattr(result, "n_failed") else result.summary.isna().to_numpy().sum()
        speed = f"{alone / seconds:.2f}" if alone else ""
        fits = f"{seconds / options.saemix:.1f}" if options.saemix else ""
        print(f"| {title} | {seconds:.1f} | {speed} | {fits} | {failed} |", flush=True)
        return seconds

    print(f"Warfarin, {'real' if options.warfarin else 'simulated'} data.\n")
    print("| study | seconds | speed against one worker | in saemix fits | failed |\n|---|---|---|---|---|")
    alone = row(f"bootstrap of {n}, one worker", pymc_saem.bootstrap, n=n, cores=1)
    row(f"bootstrap of {n}, two workers", pymc_saem.bootstrap, alone, n=n, cores=2)
    local = {"host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster) as client:
        row(f"bootstrap of {n}, two Dask workers", pymc_saem.bootstrap, alone, n=n, client=client)
    row(f"simulation study of {n}, two workers", pymc_saem.simulation_study, n=n, cores=2)
    names = ["sigma"] if options.quick else None
    row(
        f"profile of {'sigma' if names else 'all 7 parameters'}, two workers",
        pymc_saem.profile,
        var_names=names,
        cores=2,
    )


if __name__ == "__main__":
    main()
