"""The closed forms, against NONMEM, textbook formulas and matrix exponentials."""

import numpy as np
import pandas as pd
import pytensor
import pytest

from pymc_saem import DataError, ModelError, pk
from tests.pk import reference
from tests.pk.reference import SHARED, needs_shared, read, value

SINGLE = "ID,TIME,AMT / 1,0,100 / 1,0.001,. / 1,1,. / 1,7,. / 1,200,."
TIMES = np.array([0.001, 1, 7, 200])


@needs_shared
@pytest.mark.parametrize("wrap", [np.asarray, pytensor.shared], ids=["known", "estimated"])
@pytest.mark.parametrize("solver", ["closed", "ode"])
def test_nonmem_regimens(solver, wrap):
    events = pk.read_events(SHARED / "events" / "dosing_nonmem743.csv")
    columns = {"lag": "lagt", "bioavailability": "bioav", "duration": "dur2"}
    dosing = {name: {2: wrap(events.table[column].to_numpy(float))} for name, column in columns.items()}
    if solver == "closed":
        conc = pk.compartment_model(events, CL=1.1, V=20, ka=1.5, **dosing)
    else:
        states = pk.ode(events, lambda t, y, p: [-1.5 * y[0], 1.5 * y[0] - 1.1 / 20 * y[1]], initial=[0, 0], **dosing)
        conc = states[1] / 20
    assert len(events.observations) == 2882
    np.testing.assert_allclose(1000 * value(conc), events.observations.cp, rtol=1e-4, atol=1e-6)  # cp has five digits


@pytest.mark.parametrize("seed", range(12))
def test_random_regimens_match_matrix_exponentials(seed):
    rng = np.random.default_rng(seed)
    depot, peripherals, varying = seed % 2, seed % 3, seed >= 6
    events = reference.random_events(rng, size := depot + 1 + peripherals)
    count, index = (len(events.table), slice(None)) if varying else (len(events.subjects), events.row_subject)
    CL, V, ka, *rest = np.exp(0.3 * rng.normal(size=(7, count))) * np.array([3, 10, 1, 2, 5, 8, 12])[:, None]
    given = {"CL": CL, "V": V, "Q": tuple(rest[:peripherals]), "Vp": tuple(rest[2:][:peripherals])}
    given |= {"ka": ka} if depot else {}
    rows = np.arange(count)[index]
    matrices = [
        reference.system_matrix(**{k: np.array(x).T[r] if len(x) else () for k, x in given.items()}) for r in rows
    ]
    dosing, covariates = reference.random_dosing(rng, events, size), "previous" if seed >= 9 else "next"
    expected = reference.amounts_at_observations(events, matrices, dosing, covariates)[:, depot]
    for wrap in (np.asarray, pytensor.shared):
        wrapped = {name: {c: wrap(x) for c, x in values.items()} for name, values in dosing.items()}
        found = value(pk.compartment_model(events, **given, **wrapped, covariates=covariates))
        np.testing.assert_allclose(found, expected / V[rows][events.observation_row], rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("gap", [0, 1e-15, 1e-9, -1e-5, 1e-3, 2.8e-3, 2.9e-3])
def test_ka_at_and_near_k(gap):
    events, k = read(SINGLE), 0.25
    ka = pytensor.shared(k + gap)
    conc = pk.compartment_model(events, CL=2.5, V=10, ka=ka)
    quotient = -np.expm1(-gap * TIMES) / gap if gap else TIMES
    np.testing.assert_allclose(value(conc), 10 * (k + gap) * np.exp(-k * TIMES) * quotient, rtol=1e-12)
    if abs(gap) < 1e-8:
        expected = 10 * TIMES * np.exp(-k * TIMES) * (1 - k * TIMES / 2)
        np.testing.assert_allclose(value(pytensor.grad(conc.sum(), ka)), expected.sum(), rtol=1e-7)


@pytest.mark.parametrize(
    "given",
    [
        {"CL": 1, "V": 10, "Q": (2, 2), "Vp": (5, 5)},
        {"CL": 1e-3, "V": 10, "Q": (1e3, 1e-3), "Vp": (1, 1e3)},
        {"CL": 0, "V": 10, "Q": (1, 3), "Vp": (5, 20)},
        {"CL": 0, "V": 10, "ka": 1},
        {"CL": 15, "V": 10, "Q": (10,), "Vp": (10,), "ka": 0.5},  # ka is the slow eigenvalue
    ],
)
def test_awkward_parameters(given):
    events = read("ID,TIME,AMT,RATE / 1,0,100,50 / 1,0.001,.,. / 1,1,.,. / 1,7,.,. / 1,50,.,.")
    expected = reference.amounts_at_observations(events, [reference.system_matrix(**given)] * 5, {})
    np.testing.assert_allclose(value(pk.compartment_model(events, **given)), expected[:, int("ka" in given)] / 10, 1e-9)


def test_a_stated_duration_holds_whatever_the_bioavailability():
    events = read("ID,TIME,AMT,TINF / 1,0,100,4 / 1,2,.,. / 1,6,.,.")
    conc = value(pk.compartment_model(events, CL=0, V=1, bioavailability={1: 0.5}))
    np.testing.assert_allclose(conc, [25, 50])


def test_dosing_parameters_that_no_dose_asks_for_are_ignored():
    unused = {"rate": {1: 5}, "duration": {1: pytensor.shared(2.0)}, "lag": {2: 1}, "bioavailability": {2: 0.5}}
    found = pk.compartment_model(read(SINGLE), CL=1, V=10, Q=1e-12, Vp=1, **unused)
    np.testing.assert_allclose(value(found), 10 * np.exp(-0.1 * TIMES), atol=1e-10)


@pytest.mark.parametrize("covariates", ["next", "previous"])
@pytest.mark.parametrize("wrap", [np.float64, pytensor.shared])
def test_endpoints_in_blocks_are_the_sorted_study(covariates, wrap):
    rows = ["1,0,100,1,4,.,1", "1,1,.,.,.,a,2", "1,12,.,.,.,a,4", "1,12,50,.,.,.,4", "1,20,.,.,.,a,6"]
    rows += ["1,3,.,.,.,b,3", "1,12,.,.,.,b,4", "1,15,.,.,.,b,5", "2,0,100,.,.,.,1", "2,2,.,.,.,b,1"]
    found = []
    for order in (range(10), [0, 1, 5, 2, 6, 3, 7, 4, 8, 9]):
        events = read(" / ".join(["ID,TIME,AMT,ADDL,II,DVID,CL", *(rows[k] for k in order)]))
        conc = pk.compartment_model(events, CL=events.table.CL, V=30, lag={1: wrap(0.0)}, covariates=covariates)
        found.append(events.observations.assign(conc=value(conc)))
    assert found[0].TIME.tolist() == [1, 12, 20, 3, 12, 15, 2]
    pd.testing.assert_frame_equal(found[0].sort_values(["ID", "TIME", "DVID"], ignore_index=True), found[1])


def test_ties_despite_rounding():
    assert 0.1 + 0.2 > 0.3
    events = read("ID,TIME,AMT / 1,0.1,. / 1,0.1,100 / 1,0.1,. / 1,0.3,.")
    for wrap in (np.float64, pytensor.shared):
        assert value(pk.compartment_model(events, CL=0, V=1, lag={1: wrap(0.0)})).tolist() == [0, 100, 100]
        assert value(pk.compartment_model(events, CL=0, V=1, lag={1: wrap(0.2)})).tolist() == [0, 0, 100]


def test_overlapping_infusions_leave_no_rate_behind():
    events = read("ID,TIME,AMT,RATE / 1,0,1,0.1 / 1,1,1,0.7 / 1,2,1,0.3 / 1,100,.,. / 1,200,.,.")
    early, late = value(pk.compartment_model(events, CL=1, V=1))
    np.testing.assert_allclose(late / early, np.exp(-100), rtol=1e-10)


def test_turning_off_the_depot():
    events = read("ID,TIME,AMT,EVID,CMT / 1,0,100,1,1 / 1,1,0,2,-1 / 1,5,0,0,2 / 1,5,100,1,1 / 1,6,0,0,2")
    np.testing.assert_allclose(value(pk.compartment_model(events, CL=0, V=1, ka=np.log(2))), [50, 100])


def test_a_series_by_id_is_matched_to_the_subjects():
    events = read("ID,TIME,AMT,WT / 9,0,100,50 / 9,1,.,50 / 2,0,100,20 / 2,1,.,20")
    assert value(pk.compartment_model(events, CL=0, V=events.table.groupby("ID").WT.first())).tolist() == [2, 5]


@pytest.mark.parametrize("name", ["CL", "V", "ka", "lag", "bioavailability", "duration"])
@pytest.mark.parametrize("bad", [-1.0, np.nan])
def test_an_impossible_estimate_spoils_its_own_subject_alone(name, bad):
    events = read("ID,TIME,AMT,RATE" + "".join(f" / {i},0,100,-2 / {i},3,.,." for i in range(3)))
    given = dict.fromkeys(["CL", "V", "ka", "lag", "bioavailability", "duration"], 1.0)
    given[name] = pytensor.shared(np.array([1, bad, 1]))
    conc = value(pk.compartment_model(events, **{k: x if k in ("CL", "V", "ka") else {1: x} for k, x in given.items()}))
    assert np.isnan(conc[1])
    assert conc[0] == conc[2] > 0


def test_an_estimated_lag_at_steady_state_has_a_limit():
    events = read("ID,TIME,AMT,SS,II / 1,0,100,1,1 / 1,0.25,.,.,. / 2,0,100,1,1 / 2,0.25,.,.,.")
    conc = value(pk.compartment_model(events, CL=1, V=1, lag={1: pytensor.shared(np.array([4.5, 5.5]))}))
    np.testing.assert_allclose(conc, [100 * np.exp(-0.75) / (1 - np.exp(-1)), np.nan])


def test_a_long_history():
    events = pk.read_events(pd.DataFrame({"ID": 1, "TIME": [0, 5e4], "AMT": [1, 0], "II": [1, 0], "ADDL": [10**6, 0]}))
    conc = pk.compartment_model(events, CL=1, V=1, lag={1: pytensor.shared(2.5)})
    np.testing.assert_allclose(value(conc), np.exp(-0.5) / (1 - np.exp(-1)), rtol=1e-9)


TWO = "ID,TIME,AMT,RATE,CMT / 1,0,100,{},{} / 1,1,.,.,{} / 1,2,.,.,. / 2,0,100,0,1 / 2,1,.,.,."


@pytest.mark.parametrize(
    ("cells", "given", "error", "message"),
    [
        ((0, 1, 1), {"CL": np.ones(3)}, ModelError, r"CL has shape \(3,\).* 2 subjects.* 5 rows.*each observation"),
        ((0, 1, 1), {"V": [1, -1]}, ModelError, "V must be positive, but is -1 for subject 2"),
        ((0, 1, 1), {"V": [1, 1, np.nan, 1, 1]}, DataError, "line 4: V must be positive, but is nan"),
        ((0, 1, 1), {"V": "big"}, ModelError, "V must be numbers"),
        ((0, 1, 1), {"Q": 1}, ModelError, "Q has 1 entries and Vp has 0"),
        ((0, 1, 1), {"Q": (1, 1, 1), "Vp": (1, 1, 1)}, ModelError, "at most two"),
        ((0, 1, 1), {"lag": 1}, ModelError, "lag must be a dict"),
        ((0, 1, 1), {"lag": {0: 1}}, ModelError, "lag names compartment 0"),
        ((0, 1, 1), {"lag": {1: -1}}, ModelError, r"lag\[1\] must be zero or positive"),
        ((0, 1, 1), {"covariates": "last"}, ModelError, "covariates must be"),
        ((-1, 1, 1), {}, DataError, r"line 2, column RATE: .*rate=\{1: ...\}"),
        ((0, 2, 1), {}, DataError, "line 2, column CMT: the model has no compartment 2"),
        ((0, 1, -1), {}, DataError, "line 3, column CMT: .*only the depot"),
    ],
)
def test_refusals(cells, given, error, message):
    with pytest.raises(error, match=message):
        pk.compartment_model(read(TWO.format(*cells)), **{"CL": 1, "V": 1} | given)


def test_refuses_a_bare_table_and_an_endless_infusion():
    with pytest.raises(ModelError, match="read_events"):
        pk.compartment_model(pd.DataFrame(), CL=1, V=1)
    with pytest.raises(DataError, match="over 1000 intervals"):
        pk.compartment_model(read("ID,TIME,AMT,RATE,SS,II / 1,0,100,1e-9,1,1 / 1,1,.,.,.,."), CL=1, V=1)
