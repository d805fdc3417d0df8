"""Transit and zero-order absorption, and the choice of compartment, against explicit chains and SciPy's quadrature."""

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import integrate, stats

from pymc_saem import DataError, ModelError, pk
from tests.pk import reference
from tests.pk.reference import read, value

SINGLE = "ID,TIME,AMT / 1,0,100 / 1,0.001,. / 1,0.3,. / 1,1,. / 1,2.5,. / 1,7,. / 1,30,. / 1,200,."
REGIMEN = """ID,TIME,AMT,SS,II,ADDL / 1,0,100,1,6,2 / 1,1,.,.,.,. / 1,13,.,.,.,. / 1,14,50,.,.,. / 1,15,.,.,.,. / \
1,30,.,.,.,. / 2,0,80,.,5,3 / 2,4,.,.,.,. / 2,17,.,.,.,."""


def oral_events(rng, size):
    table = reference.random_events(rng, size, subjects=4).table
    return pk.read_events(table.assign(RATE=table.RATE.where(table.CMT != 1, 0)))


def with_chain(matrix, links, rate):
    """The matrix with so many more compartments, last in the order, that lead into the first."""
    size = len(matrix)
    whole = np.pad(matrix, (0, links))
    for k in range(size, size + links):
        whole[k, k] = -rate
        whole[k + 1 if k + 1 < size + links else 0, k] = rate
    return whole


@pytest.mark.parametrize("seed", range(6))
def test_whole_numbers_of_compartments_match_the_chain(seed):
    rng = np.random.default_rng(seed)
    depot, peripherals, n, mtt = int(seed != 3), seed % 3, seed % 4, rng.uniform(0.5, 2.5)
    size = depot + 1 + peripherals
    events = oral_events(rng, size)
    CL, V, ka, *rest = np.exp(0.3 * rng.normal(size=(7, len(events.table)))) * np.c_[[3, 10, 1, 2, 5, 8, 12]]
    given = {"CL": CL, "V": V, "Q": tuple(rest[:peripherals]), "Vp": tuple(rest[2:][:peripherals])}
    given |= {"ka": ka} if depot else {}
    matrices = [
        reference.system_matrix(**{k: np.array(x).T[r] if len(x) else () for k, x in given.items()})
        for r in range(len(CL))
    ]
    dosing, covariates = reference.random_dosing(rng, events, size), "previous" if seed == 5 else "next"
    chained = pk.read_events(events.table.assign(CMT=events.table.CMT.replace(1, size + 1)))
    moved = {name: {size + 1 if c == 1 else c: x for c, x in values.items()} for name, values in dosing.items()}
    chains = [with_chain(matrix, n + 1, (n + 1) / mtt) for matrix in matrices]
    amounts = reference.amounts_at_observations(chained, chains, moved, covariates)[:, :size].T
    volumes = np.array([*[np.ones(len(V))] * depot, V, *given["Vp"]])[:, events.observation_row]

    wrap = pytensor.shared if seed % 2 else np.asarray
    wrapped = {name: {c: wrap(x) for c, x in values.items()} for name, values in dosing.items()}
    every = list(range(1, size + 1))
    transit = {"n": n, "mtt": mtt}
    found = pk.compartment_model(events, **given, **wrapped, transit=transit, output=every, covariates=covariates)
    np.testing.assert_allclose(value(pt.stack(found)), amounts / volumes, rtol=1e-8, atol=1e-10)


def by_quadrature(t, n, mtt, ka, k):
    """The central amount after a unit dose."""

    def integrand(s):
        gap = (ka - k) * (t - s)
        bateman = ka * (t - s) * np.exp(-k * (t - s)) * (-np.expm1(-gap) / gap if gap else 1)
        return np.exp(n * np.log(s) - s * (n + 1) / mtt + constant) * bateman

    constant = stats.gamma.logpdf(1, n + 1, scale=mtt / (n + 1)) + (n + 1) / mtt
    points = [s for s in mtt * np.array([0.5, 0.9, 1, 1.1, 2, 10]) if s < t]
    return integrate.quad(integrand, 0, t, points=points, epsabs=0, epsrel=1e-11, limit=200)[0] if t > 0 else 0.0


@pytest.mark.parametrize(
    ("n", "mtt", "ka", "k"),
    [
        (2.7, 0.8, 1.3, 0.2),
        (0.05, 3.0, 9.0, 0.9),  # the transit is the slowest
        (400.5, 2.4, 1.0, 0.1),
        (3.3, 20.0, 2.0, 0.5),
        (1.5, 2.5, 1.0, 1.0),  # all three rates are one
        (1.5, 1.0, 0.3 + 1e-9, 0.3),
        (1.5, 1.0, 0.3 - 3e-5, 0.3),
    ],
)
def test_real_numbers_of_compartments_match_quadrature(n, mtt, ka, k):
    events = read(SINGLE)
    CL, ka_, n_, mtt_ = (pytensor.shared(x) for x in (k, ka, n, mtt))
    conc = pk.compartment_model(events, CL=CL, V=1, ka=ka_, transit={"n": n_, "mtt": mtt_})
    expected = [100 * by_quadrature(t, n, mtt, ka, k) for t in events.observations.TIME]
    np.testing.assert_allclose(value(conc), expected, rtol=1e-7, atol=1e-13)

    point = np.array([n, mtt, ka, k])
    steps = 1e-4 * np.diag(point)
    totals = [[sum(by_quadrature(t, *x) for t in (1, 2.5, 7)) for x in point + sign * steps] for sign in (1, -1)]
    slopes = pt.stack(pytensor.grad(conc[2:5].sum() / 100, [n_, mtt_, ka_, CL]))
    np.testing.assert_allclose(value(slopes), np.subtract(*totals) / (2e-4 * point), rtol=1e-5, atol=1e-9)


def test_each_dose_keeps_the_transit_of_its_own_row():
    events = read(REGIMEN)
    mtt, n = np.linspace(7, 2, 9), np.linspace(0.4, 5, 9)
    conc = pk.compartment_model(events, CL=0.4, V=1, ka=1.1, transit={"n": n, "mtt": mtt}, lag={1: 0.5})
    first = [(t, 100, 0) for t in range(-150, 13, 6)] + [(14, 50, 3)]
    doses = {1: first, 2: [(t, 80, 6) for t in (0, 5, 10, 15)]}
    expected = [
        sum(amount * by_quadrature(t - given - 0.5, n[row], mtt[row], 1.1, 0.4) for given, amount, row in doses[who])
        for who, t in events.observations[["ID", "TIME"]].to_numpy()
    ]
    np.testing.assert_allclose(value(conc), expected, rtol=1e-8)


def test_gradients_by_row_match_finite_differences():
    events = read(REGIMEN)
    rng = np.random.default_rng(0)
    start = np.c_[[0.4, 1.1, 2.2, 3.0, 0.6, 0.8, 0.3, 1.7, 0.2]] * np.exp(0.1 * rng.normal(size=(9, 9)))
    x = pytensor.shared(start)
    conc = pk.compartment_model(
        events,
        CL=x[0],
        V=1,
        ka=x[1],
        transit={"n": x[2], "mtt": x[3]},
        lag={1: x[4]},
        bioavailability={1: x[5]},
        zero_order={"fraction": x[6], "duration": x[7], "lag": x[8]},
    )
    total = pt.log(conc).sum()
    gradient = value(pytensor.grad(total, x))
    for direction in np.eye(9)[:, :, None] * rng.normal(size=(9, 9)):
        totals = []
        for sign in (1, -1):
            x.set_value(start + sign * 1e-6 * direction)
            totals.append(value(total))
        np.testing.assert_allclose((gradient * direction).sum(), np.subtract(*totals) / 2e-6, rtol=1e-5, atol=1e-8)


def test_too_many_doses_in_transit_and_impossible_estimates_reject_that_subject():
    times = [*range(12), 12.5]
    table = pd.DataFrame({"ID": np.repeat(range(4), 13), "TIME": times * 4, "AMT": ([1] * 12 + [0]) * 4})
    transit = {"n": pytensor.shared(np.array([2, 2, -0.1, 2])), "mtt": pytensor.shared(np.array([0.9, 5, 1, -1]))}
    conc = value(pk.compartment_model(pk.read_events(table), CL=0.4, V=1, ka=1.1, transit=transit))
    np.testing.assert_allclose(conc[0], sum(by_quadrature(12.5 - t, 2, 0.9, 1.1, 0.4) for t in range(12)), rtol=1e-7)
    assert np.isnan(conc[1:]).all()


@pytest.mark.parametrize("seed", range(2))
def test_a_split_dose_is_the_sum_of_its_parts(seed):
    rng = np.random.default_rng(seed)
    events = oral_events(rng, 3)
    table, oral = events.table, events.table.CMT == 1
    given = {"CL": 3, "V": 10, "ka": 0.7, "Q": (2,), "Vp": (15,)}
    matrices = [reference.system_matrix(**given)] * len(table)
    dosing = reference.random_dosing(rng, events, 3)
    part = dict(zip(("fraction", "duration", "lag"), rng.uniform(0, [[1], [9], [3]], (3, len(table))), strict=True))
    whole = dosing["bioavailability"]
    rest = dosing | {"bioavailability": whole | {1: whole[1] * (1 - part["fraction"])}}
    infused = pk.read_events(table.assign(CMT=2, RATE=-2, AMT=table.AMT * oral))
    own = {
        "bioavailability": {2: whole[1] * part["fraction"]},
        "duration": {2: part["duration"]},
        "lag": {2: part["lag"]},
    }
    expected = sum(reference.amounts_at_observations(e, matrices, d) for e, d in ((events, rest), (infused, own)))
    wrap = pytensor.shared if seed else np.asarray
    found = pk.compartment_model(events, **given, **dosing, zero_order={k: wrap(x) for k, x in part.items()})
    np.testing.assert_allclose(value(found), expected[:, 1] / 10, rtol=1e-9, atol=1e-11)


def test_zero_order_absorption_needs_no_depot():
    events = read(SINGLE)
    t = events.observations.TIME.to_numpy()
    expected = 100 / 2 / 0.3 * -np.expm1(-0.3 * np.minimum(t, 2)) * np.exp(-0.3 * np.maximum(t - 2, 0))
    np.testing.assert_allclose(value(pk.compartment_model(events, CL=0.3, V=1, zero_order={"duration": 2})), expected)


def test_each_observation_has_its_own_compartment():
    events = read("ID,TIME,AMT,CMT,DVID / 1,0,100,1,. / 1,1,.,3,lung / 1,2,.,.,plasma / 1,3,.,1,gut / 1,4,.,2,plasma")
    given = {"CL": 3, "V": 10, "ka": 0.7, "Q": (2,), "Vp": (15,)}
    levels = reference.amounts_at_observations(events, [reference.system_matrix(**given)] * 5, {}) / [1, 10, 15]
    for output in ("CMT", {"gut": 1, "plasma": 2, "lung": 3}):
        found = pk.compartment_model(events, **given, output=output)
        np.testing.assert_allclose(value(found), levels[range(4), [2, 1, 0, 1]])
    np.testing.assert_allclose(value(pk.compartment_model(events, **given, output=3)), levels[:, 2])


@pytest.mark.parametrize(
    ("table", "keywords", "error", "message"),
    [
        (SINGLE, {"transit": {"MTT": 1, "n": 2}}, ModelError, "dict with 'mtt' and 'n'. It has"),
        (SINGLE, {"transit": (1, 2)}, ModelError, "not a tuple"),
        (SINGLE, {"transit": {"mtt": 0, "n": 2}}, ModelError, r"transit\['mtt'\] must be positive"),
        (SINGLE, {"zero_order": {"fraction": 1.2, "duration": 1}}, ModelError, "between 0 and 1, but is 1.2"),
        (SINGLE, {"zero_order": {"fraction": 0.2}}, ModelError, "dict with 'duration', and perhaps"),
        (SINGLE, {"output": 3}, ModelError, "from 1 to 2"),
        (SINGLE, {"output": "central"}, ModelError, "from 1 to 2"),
        (SINGLE, {"output": "CMT"}, ModelError, "needs a column CMT"),
        ("ID,TIME,AMT,CMT / 1,0,1,1 / 1,1,.,3", {"output": "CMT"}, DataError, "line 3, column CMT"),
        ("ID,TIME,AMT,RATE / 1,0,1,2 / 1,1,.,.", {"zero_order": {"duration": 1}}, DataError, "line 2.*give it CMT 2"),
        ("ID,TIME,AMT,CMT / 1,0,1,1 / 1,1,.,-1", {"transit": {"mtt": 1, "n": 2}}, DataError, "line 3.*turned off"),
    ],
)
def test_refusals(table, keywords, error, message):
    with pytest.raises(error, match=message):
        pk.compartment_model(read(table), CL=1, V=10, ka=1, **keywords)
