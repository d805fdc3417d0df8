"""Time the fits of pharmacokinetic models, and compare the ODE solver with SciPy's.

    python benchmarks/pk.py DIRECTORY [case ...]

DIRECTORY holds these tables from the R package nlmixr2data, as CSV: oral_1cpt.csv (Oral_1CPT), infusion_2cpt.csv
(Infusion_2CPT), oral_1cptmm.csv (Oral_1CPTMM) and warfarin_pkpd.csv (warfarin). Each fit includes standard errors and
the likelihood. The first starts with an empty cache of compiled code.
"""

import argparse
import os
import tempfile
import time
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.integrate import solve_ivp

import pymc_saem
from pymc_saem import pk
from pymc_saem.model.reading import Reading


def positive(name, start):
    return pm.LogNormal(name, np.log(start), 1.0, initval=start)


def individual(**starts):
    return {
        name: pm.LogNormal(name, pt.log(positive(f"{name}_pop", x)), positive(f"omega_{name}", 0.5), dims="subject")
        for name, x in starts.items()
    }


def saturable(t, y, p):
    absorbed = p["ka"] * y[0]
    return [-absorbed, absorbed - p["VM"] * y[1] / (p["KM"] * p["V"] + y[1])]


def turnover(t, y, p):
    absorbed, unblocked = p["ka"] * y[0], p["IC50"] / (p["IC50"] + y[1] / p["V"])
    return [-absorbed, absorbed - p["CL"] / p["V"] * y[1], p["kout"] * (p["R0"] * unblocked - y[2])]


def concentration(t, y, p):
    return y[1] / p["V"]


def oral_1cpt(events):
    f = pk.compartment_model(events, **individual(CL=2.0, V=40.0, ka=2.0))
    pk.error_model("y", events, f, proportional=positive("b", 0.4))
    return f


def infusion_2cpt(events):
    f = pk.compartment_model(events, **individual(CL=2.0, V=40.0, Q=2.0, Vp=30.0))
    pk.error_model("y", events, f, proportional=positive("b", 0.4))
    return f


def oral_1cptmm(events):
    p = individual(VM=600.0, KM=150.0, V=40.0, ka=2.0)
    f = pk.ode(events, saturable, initial=[0, 0], parameters=p, output=concentration)
    pk.error_model("y", events, f, proportional=positive("b", 0.4))
    return f


def warfarin_pkpd(events):
    p = individual(CL=0.1, V=10.0, ka=1.0, lag=0.5, R0=100.0, kout=0.05, IC50=1.0)
    f = pk.ode(
        events,
        turnover,
        initial=[0, 0, p["R0"]],
        parameters=p,
        lag={1: p["lag"]},
        output=lambda t, y, p: {"cp": concentration(t, y, p), "pca": y[2]},
    )
    pk.error_model("cp", events, f, additive=positive("a_cp", 0.5), proportional=positive("b_cp", 0.2), endpoint="cp")
    pk.error_model("pca", events, f, additive=positive("a_pca", 5.0), endpoint="pca")
    return f


# Each case's limit in seconds once compiled, its equations, and the column with each parameter's true values.
CASES = {
    oral_1cpt: (3, None, {"CL": "CL", "V": "V", "ka": "KA"}),
    infusion_2cpt: (3, None, {"CL": "CL", "V": "V", "Q": "Q", "Vp": "V2"}),
    oral_1cptmm: (20, saturable, {"VM": "VM", "KM": "KM", "V": "V", "ka": "KA"}),
    warfarin_pkpd: (20, turnover, {}),
}


def scipy_solve(rhs, rows, p, method):
    """One subject's predictions, with the solver restarted at each dose and at the same tolerances."""
    doses, times = rows[rows.EVID == 1], rows.TIME[rows.MDV == 0].to_numpy()
    y = np.array([0, 0, p["R0"]] if rhs is turnover else [0.0, 0.0])
    atol = np.where(np.arange(len(y)) == 0, 1e-7 * doses.AMT.min(), 1e-9)
    states, starts = np.tile(y, (len(times), 1)), doses.TIME.to_numpy() + p.get("lag", 0)
    for start, end, amount in zip(starts, [*starts[1:], times[-1]], doses.AMT, strict=True):
        y[0] += amount
        inside = (times > start) & (times <= end)
        wanted = np.union1d(times[inside], end)
        found = solve_ivp(rhs, (start, end), y, method, wanted, args=(p,), rtol=1e-6, atol=atol).y.T
        y, states[inside] = found[-1], found[np.searchsorted(wanted, times[inside])]
    conc = states[:, 1] / p["V"]
    return np.where(rows.DVID[rows.MDV == 0] == "pca", states[:, 2], conc) if rhs is turnover else conc


def compare_solvers(events, model, prediction, rhs, estimate):
    """Seconds for one typical subject's solution on one core: within a fit, with its density, and by solve_ivp."""
    p = {name.removesuffix("_pop"): x for name, x in estimate.items() if name.endswith("_pop")}
    reading = Reading(model, initvals=estimate)
    problem = reading.problem
    phi = np.repeat(problem.phi[:, :, None], 200, axis=2)
    phi += 0.1 * np.random.default_rng(0).normal(size=phi.shape)
    problem.value(problem.theta, phi[:, :, :4])
    start = time.perf_counter()
    problem.value(problem.theta, phi)
    ours = (time.perf_counter() - start) / phi[:, 0].size
    effects = reading.elements(problem.full_theta, problem.phi[:, :, None])
    expected = reading.evaluation([prediction])(problem.full_theta[:, None], effects)[0][:, 0]
    subjects = [rows for _, rows in events.table.groupby("ID", sort=False)]
    for method in ("RK45", "LSODA"):
        start = time.perf_counter()
        found = np.concatenate([scipy_solve(rhs, rows, p, method) for rows in subjects])
        theirs = (time.perf_counter() - start) / len(subjects)
        difference = np.max(np.abs(found - expected) / np.maximum(expected, 1e-6))
        print(
            f"  a solve: {ours * 1e6:.1f} us; solve_ivp {method} {theirs * 1e3:.2f} ms, {theirs / ours:.0f} times as "
            f"long; largest relative difference {difference:.0e}"
        )


def run(build, directory, seed):
    limit, rhs, truth = CASES[build]
    events = pk.read_events(directory / f"{build.__name__}.csv")
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        with pm.Model(coords={"subject": events.subjects}) as model:
            prediction = build(events)
        idata = pymc_saem.fit(model, random_seed=seed, progressbar=False)
        seconds.append(time.perf_counter() - start)
    print(
        f"{build.__name__}: {seconds[1]:.2f} s once compiled (limit {limit}), {seconds[0]:.2f} s with compilation; "
        f"log-likelihood {float(idata['fit']['log_likelihood']):.2f}, converged {bool(idata['fit']['converged'])}"
    )
    estimate = {v.name: float(idata["estimate"][v.name]) for v in model.free_RVs if not v.ndim}
    for name, column in truth.items():
        true, found = np.exp(np.log(events.covariate(column)).mean()), estimate[f"{name}_pop"]
        distance = (found - true) / float(idata["std_error"][f"{name}_pop"])
        print(f"  {name}_pop {found:.4g}; geometric mean of the true values {true:.4g}; {distance:+.2f} SE")
    if rhs:
        compare_solvers(events, model, prediction, rhs, estimate)


if __name__ == "__main__":
    named = {build.__name__: build for build in CASES}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("directory", type=Path)
    parser.add_argument("cases", nargs="*", help=", ".join(named))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if unknown := set(options.cases) - set(named):
        parser.error(f"no case {', '.join(unknown)}; choose from {', '.join(named)}")
    with tempfile.TemporaryDirectory() as cache:
        os.environ["PYMC_SAEM_CACHE"] = cache
        for name in options.cases or named:
            run(named[name], options.directory, options.seed)
