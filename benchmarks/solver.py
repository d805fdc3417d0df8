"""Count how often `pk.ode` is far off at its default tolerances, over random parameters of several systems.

    python benchmarks/solver.py [--solves 1000000] [--seed 0] [system ...]

A solve is one subject's. Its error is the largest over its observations and states, in units of the tolerance
``atol + rtol * abs(y)``. A much tighter solve measures it, and SciPy then checks that solve on the worst subjects.
Exits 1 if any error is above 1,000.
"""

import argparse
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from scipy.integrate import solve_ivp

from pymc_saem import pk
from pymc_saem.model.tape import Tape
from pymc_saem.model.tracer import Tracer

RTOL = 1e-6  # the default
ATOL = 1e-9  # the default, for doses of 1 or more
FAR_OFF = 1000  # tolerances
SPREAD = 0.5  # the sd of each parameter's logarithm
BATCH = 25_000  # subjects in one table


@dataclass(frozen=True)
class System:
    """Doses go into the first state, every ``interval`` from time 0. With ``steady``, they have always been given."""

    rhs: Callable
    typical: dict[str, float]
    times: list[float]
    initial: Callable = field(default=lambda p: [0, 0])
    dose: float = 300.0
    doses: int = 1
    interval: float = 12.0
    duration: float = 0.0
    steady: bool = False
    bioavailability: float = 1.0


def saturable(t, y, p):
    capacity = p["Vmax"] + 32.5  # above the rate of dosing, so that a steady state exists
    return [-p["ka"] * y[0], p["ka"] * y[0] - capacity * y[1] / (p["Km"] + y[1])]


def saturable_two(t, y, p):
    exchanged = p["k12"] * y[0] - p["k21"] * y[1]
    return [-exchanged - (p["Vmax"] + 32.5) * y[0] / (p["Km"] + y[0]), exchanged]


def binding(t, y, p):
    bound = p["kon"] * y[0] * y[1] - p["koff"] * y[2]
    return [-p["k"] * y[0] - bound, p["kdeg"] * (p["R0"] - y[1]) - bound, bound - p["kint"] * y[2]]


def receptor(t, y, p):
    exchanged = p["k12"] * y[0] - p["k21"] * y[1]
    bound = y[2] * y[0] / (y[0] + p["Km"])
    turned_over = p["kin"] - p["kout"] * (y[2] - bound)
    return [-p["k10"] * y[0] - exchanged - p["Vm"] * bound, exchanged, turned_over - p["Vm"] * bound]


def turnover(t, y, p):
    passed = p["ktr"] * y[0]
    absorbed = p["ka"] * y[1]
    synthesis = 100 * p["A50"] / (p["A50"] + y[2])
    return [-passed, passed - absorbed, absorbed - p["k"] * y[2], p["kout"] * (synthesis - y[3])]


def stimulation(t, y, p):
    exchanged = p["k12"] * y[0] - p["k21"] * y[1]
    effect = 4 * y[0] ** 2 / (p["A50"] ** 2 + y[0] ** 2)
    return [-p["k"] * y[0] - exchanged, exchanged, p["kout"] * (10 * (1 + effect) - y[2])]


def transit_chain(t, y, p):
    passed = [p["ktr"] * y[k] for k in range(3)]
    eliminated = p["Vmax"] * y[3] / (p["Km"] + y[3])
    return [-passed[0], passed[0] - passed[1], passed[1] - passed[2], passed[2] - eliminated]


def transit_density(t, y, p):
    """Savic's absorption: the dose arrives as a gamma density."""
    xp = np if isinstance(t, float) else pt
    x = (p["n"] + 1) / p["MTT"] * t
    log_factorial = 0.92 + (p["n"] + 0.5) * xp.log(p["n"]) - p["n"]
    arriving = 300 * (p["n"] + 1) / p["MTT"] * xp.exp(p["n"] * xp.log(x + 1e-5) - x - log_factorial)
    return [arriving - p["ka"] * y[0], p["ka"] * y[0] - p["k"] * y[1]]


def rhythm(t, y, p):
    """A hormone whose secretion follows the time of day, and a dose of it."""
    xp = np if isinstance(t, float) else pt
    secreted = p["base"] * xp.exp(p["swing"] * xp.cos(2 * np.pi * (t - p["peak"]) / 24))
    exchanged = p["k12"] * y[0] - p["k21"] * y[1]
    return [secreted - p["k"] * y[0] - exchanged, exchanged]


def mammillary(t, y, p):
    first = p["k12"] * y[0] - p["k21"] * y[1]
    second = p["k13"] * y[0] - p["k31"] * y[2]
    return [-p["k"] * y[0] - first - second, first, second]


ORAL = {"ka": 2.0, "Vmax": 60.0, "Km": 300.0}
EXCHANGE = {"k12": 1.5, "k21": 0.5}
TURNOVER = {"ktr": 1.0, "ka": 1.0, "k": 0.05, "A50": 30.0, "kout": 0.05}
SYSTEMS = {
    "saturable": System(saturable, ORAL, [1, 11, 30, 47], doses=4),
    "saturable_steady": System(saturable, ORAL, [11.9], steady=True),
    "saturable_infused": System(saturable_two, EXCHANGE | {"Vmax": 30.0, "Km": 50.0}, [1, 11], duration=2, steady=True),
    "binding": System(
        binding,
        {"kon": 50.0, "koff": 1.0, "k": 0.1, "kdeg": 0.2, "R0": 10.0, "kint": 0.05},
        [0.1, 10, 30, 60],
        lambda p: [0, p["R0"], 0],
    ),
    "receptor": System(
        receptor,
        {"k10": 0.1, "k12": 1.8, "k21": 0.85, "Vm": 10.0, "Km": 60.0, "kin": 40.0, "kout": 0.5},
        [0.1, 1, 5, 20],
        lambda p: [0, 0, p["kin"] / p["kout"]],
    ),
    "turnover": System(turnover, TURNOVER, [2, 24, 72, 144], lambda p: [0, 0, 0, 100]),
    "turnover_steady": System(turnover, TURNOVER, [2, 11], lambda p: [0, 0, 0, 100], dose=30, steady=True),
    "fast_response": System(
        stimulation, EXCHANGE | {"k": 1.0, "A50": 20.0, "kout": 50.0}, [3, 20, 48], lambda p: [0, 0, 10], doses=2
    ),
    "transit_chain": System(transit_chain, {"ktr": 4.0, "Vmax": 40.0, "Km": 100.0}, [0.5, 8, 23], lambda p: [0] * 4),
    "transit_density": System(transit_density, {"n": 4.0, "MTT": 0.3, "ka": 1.0, "k": 0.3}, [24], bioavailability=0),
    "rhythm": System(rhythm, EXCHANGE | {"base": 5.0, "swing": 1.5, "peak": 8.0, "k": 1.0}, [1, 20, 70]),
    "linear_steady": System(
        mammillary,
        EXCHANGE | {"k": 0.5, "k13": 20.0, "k31": 40.0},
        [0.2, 3, 11],
        lambda p: [0] * 3,
        duration=0.5,
        steady=True,
    ),
}


def draw(system, count, rng):
    return {name: value * np.exp(rng.normal(0, SPREAD, count)) for name, value in system.typical.items()}


def table(system, count):
    dose = {"TIME": 0, "AMT": system.dose, "II": system.interval, "ADDL": system.doses - 1, "SS": int(system.steady)}
    dose["RATE"] = system.dose / system.duration if system.duration else 0
    rows = pd.DataFrame([dose, *({"TIME": time} for time in system.times)])
    return pk.read_events(rows.iloc[np.tile(rows.index, count)].assign(ID=np.repeat(np.arange(count), len(rows))))


def solve(system, events, p, **tolerances):
    """The states: (subjects, times, states)."""
    states = pk.ode(
        events,
        system.rhs,
        initial=system.initial(p),
        parameters=p,
        bioavailability={1: system.bioavailability},
        **tolerances,
    )
    return Tracer(Tape())(pt.stack(states, axis=1)).reshape(len(events.subjects), len(system.times), -1)


def by_scipy(system, p):
    """One subject's states: (times, states)."""

    def move(y, start, end, rate):
        def slope(t, y):
            return system.rhs(t, y, p) + rate * first

        pulsed = {"first_step": 1e-6} if not system.bioavailability else {}
        return solve_ivp(slope, (start, end), y, "LSODA", rtol=1e-11, atol=1e-14, **pulsed).y[:, -1]

    def follow(y, times):
        starts = system.interval * np.arange(system.doses)
        cuts = np.unique([*starts, *(starts + system.duration), *times])
        found = {}
        for start, end in pairwise(cuts):
            running = ((starts <= start) & (start < starts + system.duration)).any()
            if start in starts and not system.duration:
                y = y + system.bioavailability * system.dose * first
            y = found[end] = move(y, start, end, system.dose / system.duration if running else 0)
        return np.array([found[time] for time in times])

    y = np.array(system.initial(p), float)
    first = np.eye(len(y))[0]
    before = np.inf
    while system.steady and not np.allclose(y, before, rtol=1e-10, atol=1e-13):
        before = y
        [y] = follow(y, [system.interval])
    return follow(y, system.times)


def errors(found, right):
    """Each subject's largest error, in tolerances. A failed solve has an infinite one."""
    scaled = np.abs(found - right) / (ATOL + RTOL * np.abs(right))
    return np.nan_to_num(scaled, nan=np.inf).max(axis=(-2, -1))


def sweep(system, count, rng, checked=2):
    """Each solve's error, and the largest error of the tight solve on the ``checked`` worst subjects of each batch."""
    found = []
    doubt = 0.0
    for start in range(0, count, BATCH):
        size = min(BATCH, count - start)
        p = draw(system, size, rng)
        events = table(system, size)
        tight = solve(system, events, p, rtol=1e-9, atol=1e-12, max_steps=1_000_000)
        found.append(errors(solve(system, events, p), tight))
        for k in np.argsort(-found[-1])[:checked]:
            right = by_scipy(system, {name: x[k] for name, x in p.items()})
            doubt = max(doubt, errors(tight[k], right))
    return np.concatenate(found), doubt


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("systems", nargs="*", help=", ".join(SYSTEMS))
    parser.add_argument("--solves", type=int, default=1_000_000, help="in all")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    names = options.systems or list(SYSTEMS)
    if not set(names) <= set(SYSTEMS):
        parser.error(f"choose systems from {', '.join(SYSTEMS)}")
    print(f"{'system':18} {'solves':>8} {'far off':>8} {'median':>8} {'99.9%':>8} {'worst':>8} {'tight vs SciPy':>15}")
    good = True
    for name in names:
        found, doubt = sweep(SYSTEMS[name], -(-options.solves // len(names)), np.random.default_rng(options.seed))
        figures = " ".join(f"{x:8.1f}" for x in np.quantile(found, [0.5, 0.999, 1], method="higher"))
        print(f"{name:18} {len(found):8} {(found > FAR_OFF).sum():8} {figures} {doubt:15.2f}", flush=True)
        good &= found.max() + doubt <= FAR_OFF
    sys.exit(not good)


if __name__ == "__main__":
    main()
