"""Random event tables, and their solution by matrix exponentials with every earlier dose written out."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from scipy.linalg import expm

from pymc_saem import pk
from pymc_saem.model.tape import Tape
from pymc_saem.model.tracer import Tracer

SHARED = Path(__file__).parents[3] / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the reference data, which may not ship, are absent")


def read(text):
    return pk.read_events(io.StringIO(text.replace(" / ", "\n")))


def value(expression):
    """As ``expression.eval()``, without the time that PyTensor takes to compile."""
    return Tracer(Tape())(expression)


PATHS = ["exponential", "cascade", "steps"]


def solve_linear(path, events, rhs, size, **keywords):
    """A linear system's states, from zero. A nonlinear addition that changes nothing picks how `pk.ode` solves it."""

    def disguised(t, y, p):
        slopes = list(rhs(t, y, p))
        if path == "cascade":
            return [*slopes, 1e-30 * y[size - 1] ** 2]
        return [x - 1e-30 * y[k] ** 2 for k, x in enumerate(slopes)] if path == "steps" else slopes

    return pt.stack(pk.ode(events, disguised, initial=[0] * (size + (path == "cascade")), **keywords)[:size])


def random_events(rng, compartments, subjects=5, steady=True):
    rows = []
    for subject in range(subjects):
        time = 0.0
        for k in range(rng.integers(6, 14)):
            evid = 1 if k == 0 else 0 if k == 1 else rng.choice(5, p=[0.55, 0.3, 0.05, 0.04, 0.06])
            time = 0.0 if evid > 2 and rng.random() < 0.5 else time + rng.exponential(3) * (rng.random() < 0.85)
            row = {
                "ID": subject,
                "TIME": time,
                "EVID": evid,
                "AMT": 0,
                "CMT": 0,
                "RATE": 0,
                "II": 0,
                "SS": 0,
                "ADDL": 0,
            }
            if evid in (1, 4):
                row |= {"AMT": rng.uniform(50, 150), "CMT": rng.integers(1, compartments + 1), "II": rng.uniform(4, 9)}
                row |= {"RATE": rng.choice([0, 0, 8, 60, -1, -2]), "ADDL": rng.choice([0, 0, 3])}
                row["SS"] = rng.choice([0, 0, 1, 2]) * steady
            rows.append(row)
    return pk.read_events(pd.DataFrame(rows))


def random_dosing(rng, events, compartments):
    """The keywords lag, bioavailability, rate and duration, with one value for each row."""
    table, every = events.table, range(1, compartments + 1)
    ranges = {"lag": (0, 10), "bioavailability": (0.3, 1.2), "rate": (12, 80), "duration": (0.2, 9)}
    used = {"rate": set(table.CMT[table.RATE == -1]), "duration": set(table.CMT[table.RATE == -2])}
    return {
        name: {int(c): rng.uniform(*limits, len(table)) for c in used.get(name, every)}
        for name, limits in ranges.items()
    }


def system_matrix(CL, V, ka=None, Q=(), Vp=()):
    first = int(ka is not None)
    a = np.zeros((first + 1 + len(Q),) * 2)
    a[first, first] = -CL / V
    if first:
        a[:2, 0] = -ka, ka
    for k, (flow, volume) in enumerate(zip(Q, Vp, strict=True), first + 1):
        a[np.ix_([first, k], [first, k])] += [[-flow / V, flow / volume], [flow / V, -flow / volume]]
    return a


def flow(a, amounts, rates, span):
    n = len(a)
    return (expm(span * np.block([[a, rates[:, None]], [np.zeros((1, n + 1))]])) @ np.append(amounts, 1))[:n]


def amounts_at_observations(events, matrices, dosing, covariates="next"):
    """``matrices`` has the system's matrix for each row of the table."""
    s, n, found = events.schedule(), len(matrices[0]), []
    seen = set()
    for i, row in enumerate(s.row):
        if i == 0 or s.subject[i] != s.subject[i - 1] or s.evid[i] > 2 or s.ss[i] == 1:
            amounts, now, boluses, infusions = np.zeros(n), s.time[i], [], []
        latest = max(seen, default=0)
        a = matrices[min(latest + (covariates == "next"), len(matrices) - 1)]
        seen.add(row)
        changes = [when for when, *_ in boluses] + [when for each in infusions for when in each[:2]]
        for when in sorted({s.time[i], *(x for x in changes if now <= x < s.time[i])}):
            rates = sum((r for begin, end, r in infusions if begin <= now < end), np.zeros(n))
            amounts, now = flow(a, amounts, rates, when - now), when
            amounts = amounts + sum(dose for due, dose in boluses if due <= now)
            boluses = [(due, dose) for due, dose in boluses if due > now]
        if s.observation[i] >= 0:
            found.append(amounts)
        if s.evid[i] not in (1, 4):
            continue
        cmt = max(s.cmt[i], 1)
        own = {name: values[cmt][row] for name, values in dosing.items() if cmt in values}
        dose = np.eye(n)[cmt - 1] * s.amt[i] * own.get("bioavailability", 1)
        length = 0 if s.rate[i] == 0 else own["duration"] if s.rate[i] == -2 else None
        if length is None:
            length = dose.sum() / (own["rate"] if s.rate[i] == -1 else s.rate[i])
        a, left = matrices[row], None
        for k in range(400 if s.ss[i] else 1):
            begin = now + own.get("lag", 0) - k * s.ii[i]
            if begin + length >= now:
                infusions += [(begin, begin + length, dose / length)] if length else []
                boluses += [] if length else [(begin, dose)]
                if begin < now:
                    amounts = amounts + flow(a, np.zeros(n), dose / length, now - begin)
                continue
            if left is None:
                given = flow(a, np.zeros(n), dose / length, length) if length else dose
                left, decay = expm(a * (now - begin - length)) @ given, expm(a * s.ii[i])
            amounts, left = amounts + left, decay @ left
    return np.array(found)
