"""The order of events, against hand-worked cases and a row-by-row simulation."""

import io
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

from pymc_saem import DataError
from pymc_saem.pk import read_events


def read(text):
    return read_events(io.StringIO(text.replace(" / ", "\n")))


def timeline(text):
    schedule = read(text).schedule()
    return list(zip(schedule.time.tolist(), schedule.evid.tolist(), strict=True))


def test_indices_link_subjects_rows_observations_and_lines():
    events = read("ID,TIME,AMT,DV / b,0,5,. / b,1,.,2 / # note / a,0,5,. / a,1,.,. / a,2,.,3")
    assert events.subjects.tolist() == ["b", "a"]
    assert events.row_subject.tolist() == [0, 0, 1, 1, 1]
    assert events.observation_row.tolist() == [1, 4]
    assert events.observation_subject.tolist() == [0, 1]
    assert events.row_line.tolist() == [2, 3, 5, 6, 7]
    assert repr(events) == "<Events: 2 subjects, 5 rows, 2 observations, 1 lines skipped>"
    assert events.schedule().evid.tolist() == [1, 0, 1, 2, 0]


def test_covariate():
    events = read("ID,TIME,wt,sex,crcl,age / 2,0,.,f,90,30 / 2,1,70,f,80,30 / 1,0,55,m,60,.")
    assert events.covariate("WT").tolist() == [70, 55]
    assert events.covariate("sex").tolist() == ["f", "m"]
    with pytest.raises(DataError, match="line 3, column crcl: the value changes from 90 to 80"):
        events.covariate("crcl")
    with pytest.raises(DataError, match="line 4, column age: subject 1 has no value"):
        events.covariate("age")
    with pytest.raises(DataError, match="no column 'height'"):
        events.covariate("height")


def test_an_observation_at_an_additional_dose_is_a_trough_despite_rounding():
    assert 3 * 0.7 < 2.1
    events = timeline("ID,TIME,AMT,ADDL,II / 1,0,5,3,0.7 / 1,2.1,.,.,. / 1,3,.,.,.")
    assert events == [(0, 1), (0.7, 1), (1.4, 1), (2.1, 0), (2.1, 1), (3, 0)]


def test_a_reset_cancels_doses_and_may_restart_time():
    events = timeline("ID,TIME,AMT,ADDL,II,EVID / 1,0,5,9,10,1 / 1,15,.,.,.,0 / 1,0,5,1,4,4 / 1,50,.,.,.,0")
    assert events == [(0, 1), (10, 1), (15, 0), (0, 4), (4, 1), (50, 0)]


def test_a_shared_row_gives_the_dose_and_then_the_observation():
    schedule = read("ID,TIME,AMOUNT,Y,ADM,TINF / 1,0,100,3,2,4 / 1,1,.,7,.,.").schedule()
    assert schedule.evid.tolist() == [1, 0, 0]
    assert schedule.row.tolist() == [0, 0, 1]
    assert schedule.observation.tolist() == [-1, 0, 1]
    assert schedule.cmt.tolist() == [2, 0, 0]
    assert (schedule.amt.tolist(), schedule.rate.tolist()) == ([100, 0, 0], [25, 0, 0])
    assert schedule.duration.tolist() == [4, 0, 0]


def test_the_limit_counts_only_doses_that_can_matter():
    assert len(timeline("ID,TIME,AMT,ADDL,II / 1,0,5,999999999999,12 / 1,30,.,.,.")) == 4
    with pytest.raises(DataError, match=r"line 2, column ADDL: .* limit is 10,000,000"):
        timeline("ID,TIME,AMT,ADDL,II / 1,0,5,999999999999,1e-9 / 1,30,.,.,.")


def random_rows(rng):
    rows = []
    for subject in range(3):
        time = Fraction(0)
        for _ in range(rng.integers(1, 12)):
            evid = int(rng.choice(5, p=[0.4, 0.4, 0.06, 0.07, 0.07]))
            time = Fraction(0) if evid > 2 and rng.random() < 0.5 else time + Fraction(int(rng.integers(8)), 10)
            dose = evid in (1, 4)
            ii, addl, ss = Fraction(int(rng.integers(1, 5)), 10), int(rng.integers(6)), int(rng.choice([0, 0, 1, 2]))
            rows.append((subject, time, evid, 10 * dose, ii * dose, addl * dose, ss * dose))
    return rows


def simulate(rows):
    """Walk the rows with a queue of pending doses, in exact arithmetic."""
    events, pending = [], []
    for row, (subject, time, evid, _, ii, addl, ss) in enumerate(rows):
        if row == 0 or subject != rows[row - 1][0] or evid > 2:
            pending = []
        events += [(subject, when, 1, 0, source) for when, source in sorted(pending) if when < time]
        pending = [] if ss == 1 else [dose for dose in pending if dose[0] >= time]
        pending += [(time + k * ii, row) for k in range(1, addl + 1)]
        events.append((subject, time, evid, ss, row))
    return events


@pytest.mark.parametrize("seed", range(60))
def test_schedule_matches_a_row_by_row_simulation(seed):
    rows = random_rows(np.random.default_rng(seed))
    table = pd.DataFrame(np.array(rows, float), columns=["ID", "TIME", "EVID", "AMT", "II", "ADDL", "SS"])
    schedule = read_events(table).schedule()
    found = np.column_stack([schedule.subject, schedule.time, schedule.evid, schedule.ss, schedule.row])
    expected = np.array(simulate(rows), float)
    np.testing.assert_allclose(found[:, :3], expected[:, :3], rtol=1e-12)
    # Two additional doses at one time may come in either order.
    assert sorted(found.round(9).tolist()) == sorted(expected.round(9).tolist())
    assert (np.diff(schedule.time)[(np.diff(schedule.subject) == 0) & (schedule.evid[1:] < 3)] >= 0).all()
    assert schedule.observation[schedule.evid == 0].tolist() == list(range((table.EVID == 0).sum()))
