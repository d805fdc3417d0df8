"""What the rows of a table mean, and what is refused."""

import io

import pandas as pd
import pytest

from pymc_saem import DataError
from pymc_saem.pk import read_events


def read(text, **options):
    return read_events(io.StringIO(text.replace(" / ", "\n")), **options)


@pytest.mark.parametrize(
    ("text", "line", "column", "remedy"),
    [
        ("ID,time / 1,2 / 1,1", 3, "time", "Sort each subject"),
        ("ID,TIME / 1,23:00 / 1,01:00", 3, "TIME", "need a DATE"),
        ("ID,TIME / 1,0 / 1,.", 3, "TIME", "missing"),
        ("ID,TIME / 1,8:00 / 1,8:75", 3, "TIME", "08:30"),
        ("ID,TIME / 1,0 / .,1", 3, "ID", "missing"),
        ("ID,TIME / 1,0 / 2,0 / 1,5", 4, "ID", "Sort the rows.*split_ids=True"),
        ("ID,TIME,AMT,DVID / 1,0,5,. / 1,4,.,a / 1,0,5,. / 1,4,.,b", 4, "TIME", "Sort each subject"),
        ("ID,TIME,AMT,DVID / 1,0,5,. / 1,4,.,a / 1,1,.,b / 1,2,.,a", 4, "TIME", "Sort each subject"),
        ("ID,TIME,AMT,DVID / 1,0,5,. / 1,24,5,. / 1,1,.,a", 4, "TIME", "Sort each subject"),
        ("ID,TIME,DV, / 1,0,1, / 1,1,2,5,", 3, "DV", "under no name"),
        ("ID,TIME,DV, / 1,0,1 / 1,1,2,5", 3, "DV", "under no name"),
        ("ID,TIME,AMT / 1,0,-5", 2, "AMT", "negative dose"),
        ("ID,TIME,AMT / 1,0,1_0", 2, "AMT", "not a number"),
        ("ID,TIME,AMT / 1,0,1e999", 2, "AMT", "not finite"),
        ("ID,TIME,AMT,EVID / 1,0,5,0", 2, "AMT", "Set EVID"),
        ("ID,TIME,DOSE,EVID / 1,0,5,1", 2, "AMT", "columns="),
        ("ID,TIME,AMT,DV / 1,0,5,0 / 1,1,5,2", 3, "AMT", "covariate"),
        ("ID,TIME,AMT,ADDL / 1,0,5,2", 2, "ADDL", "Give II"),
        ("ID,TIME,AMT,ADDL,II / 1,0,5,1.5,2", 2, "ADDL", "whole number"),
        ("ID,TIME,AMT,ADDL,II / 1,0,.,1,2", 2, "ADDL", "Give AMT"),
        ("ID,TIME,AMT,SS / 1,0,5,1", 2, "SS", "Give II"),
        ("ID,TIME,AMT,SS,II / 1,0,5,3,12", 2, "SS", "0, 1 or 2"),
        ("ID,TIME,AMT,RATE / 1,0,5,-3", 2, "RATE", "-1 for"),
        ("ID,TIME,AMT,RATE,TINF / 1,0,5,1,2", 2, "TINF", "either"),
        ("ID,TIME,AMT,CMT / 1,0,5,-1", 2, "CMT", "EVID 2"),
        ("ID,TIME,EVID / 1,0,5", 2, "EVID", "reset"),
        ("ID,TIME,MDV / 1,0,2", 2, "MDV", "Write 1"),
        ("ID,TIME,DV,MDV / 1,0,1,0 / 1,1,.,0", 3, "DV", "MDV 1"),
        ("ID,TIME,DV / 1,0,high", 2, "DV", "not a number"),
        ("ID,TIME,DV / 1,0,BLQ", 2, "DV", "lloq="),
        ("ID,TIME,DV,CENS / 1,0,<1,0", 2, "DV", "disagrees"),
        ("ID,TIME,DV,CENS / 1,0,1,2", 2, "CENS", "-1"),
        ("ID,TIME,DV,CENS,LIMIT / 1,0,1,1,2", 2, "LIMIT", "below DV"),
        ("ID,TIME,DV,DVID / 1,0,1,cp / 1,0,1,.", 3, "DVID", "endpoint"),
        ("ID;TIME;DV / 1;0;1,234", 2, "DV", "decimal="),
        ("ID;TIME;DV / 1;0.5;1,5", 2, "DV", "one mark"),
        ("ID,TIME,DV / 1,0,1,5", 2, "DV", "4 cells"),
        ("ID,TIME,DV,WT / 1,0,70", 2, "WT", "3 cells"),
        ("ID,DATE,TIME / 1,01/02/24,8:00 / 1,02/02/24,8:00", 3, "DATE", "date_order="),
        ("ID,DATE,TIME / 1,2023-02-30,8:00", 2, "DATE", "not a date"),
        ("ID,DATE,TIME / 1,2024-01-01,8 / 1,2024-01-02,9", 3, "DATE", "columns="),
    ],
)
def test_errors_give_line_column_and_remedy(text, line, column, remedy):
    with pytest.raises(DataError, match=f"line {line}, column {column}: .*{remedy}"):
        read(text)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "is empty"),
        ("ID,TIME", {}, "no data rows"),
        ("1,0,5 / 1,1,4", {}, "no header"),
        ("ID,hours / 1,0", {}, "no column is TIME"),
        ("ID,TIME,DV,DV / 1,0,1,2", {}, "2 columns have this name"),
        ("ID,TIME,y1,y2 / 1,0,1,2", {}, "could each be DV"),
        ('ID,TIME,note / 1,0,"open / 1,1,x / 1,2,y', {}, "line 2: a quote opens"),
        ("ID,TIME / 1,0", {"columns": {"DV": "cp"}}, "no one column fits"),
        ("ID,TIME,cp / 1,0,1", {"columns": {"cp": "DV"}}, "Its keys are"),
    ],
)
def test_errors_about_the_whole_table(text, options, message):
    with pytest.raises(DataError, match=message):
        read(text, **options)


def test_errors_in_a_frame_give_the_position():
    with pytest.raises(DataError, match=r"DataFrame row 1 \(from 0\), column TIME"):
        read_events(pd.DataFrame({"ID": 1, "TIME": [2, 1]}, index=[10, 20]))


@pytest.mark.parametrize(
    ("text", "evid", "mdv"),
    [
        ("ID,TIME,AMT,DV / 1,0,5,0 / 1,1,0,0 / 1,2,0,.", [1, 0, 0], [1, 0, 1]),
        ("ID,TIME,AMT,DV / 1,0,5,0 / 1,1,.,3 / 1,2,5,2", [1, 0, 1], [0, 0, 0]),
        ("ID,TIME,AMT / 1,0,5 / 1,1,.", [1, 0], [1, 0]),
        ("ID,TIME,AMT,DV / 1,0,5,. / 1,1,.,.", [1, 0], [1, 0]),
        ("ID,TIME,DV,MDV / 1,0,BLQ,1 / 1,1,2,0", [0, 0], [1, 0]),
        ("ID,TIME,AMT,RATE,SS / 1,0,0,5,1 / 1,1,0,0,99", [1, 0], [1, 0]),
    ],
)
def test_kinds_of_row_survive_reading_the_table_again(text, evid, mdv):
    table = read(text).table
    assert (table.EVID.tolist(), table.MDV.tolist()) == (evid, mdv)
    pd.testing.assert_frame_equal(read_events(table).table, table)


def test_a_value_that_evid_rules_out_is_announced():
    with pytest.warns(UserWarning, match="line 2, column DV: .* not used"):
        assert len(read("ID,TIME,AMT,DV,EVID / 1,0,5,3,1 / 1,1,0,2,0").observations) == 1


def test_a_mapping_sets_aside_the_column_that_had_the_name():
    table = read("pat,hours,DV,LNDV / 1,0,1,0", columns={"id": "pat", "TIME": "Hours", "DV": "LNDV"}).table
    assert table.iloc[0].to_dict() == {"ID": 1, "TIME": 0, "DV_original": 1, "DV": 0, "EVID": 0, "MDV": 0}


@pytest.mark.parametrize("labels", [["1.1", "1.10"], ["01", "1"], ["1_1", "11"], [str(2**60), str(2**60 + 1)]])
def test_distinct_subjects_stay_distinct(labels):
    assert read(f"ID,TIME / {labels[0]},0 / {labels[1]},0").subjects.tolist() == labels


def test_an_id_that_comes_back_may_start_a_new_subject():
    events = read("ID,TIME / 1,8:00 / 2,0:00 / 1,7:00 / 1,9:00 / 1 (2),0:00 / 1,0:00", split_ids=True)
    assert events.subjects.tolist() == ["1", "2", "1 (2) (2)", "1 (2)", "1 (3)"]
    assert events.table.TIME.tolist() == [0, 0, 0, 2, 0, 0]
    assert read_events(events.table).row_subject.tolist() == [0, 1, 2, 2, 3, 4]
    assert read("ID,TIME / 1,0 / 2,0", split_ids=True).subjects.tolist() == [1, 2]


def test_censored_values():
    text = "ID,TIME,DV,DVID,LOQ / 1,0,< 0.5,a,. / 1,1,>90,a,. / 1,2,bql,a,0.1 / 1,3,BLQ,b,. / 1,4,7,b,."
    for lloq in (2, {"b": 2}):
        table = read(text, lloq=lloq).observations
        assert (table.DV.tolist(), table.CENS.tolist()) == ([0.5, 90, 0.1, 2, 7], [1, -1, 1, 1, 0])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("ID,TIME / 1,8:00 / 1,33:30:00", {}),
        ("ID,DATE,TIME / 1,1,8:00 / 1,2,9:30", {}),
        ("ID,DATE,TIME / 1,02/29/24,11:00 AM / 1,03/01/24,12:30 PM", {}),
        ("ID,DATE,TIME / 1,31.12.1999,8:00 / 1,1.1.2000,9:30", {}),
        ("ID,DATE,TIME / 1,31DEC99,8:00 / 1,01JAN00,9:30", {}),
        ("ID,DATE,TIME / 1,20240131,8:00 / 1,20240201,9:30", {}),
        ("ID,DAT1,TIME / 1,01/02/24,8:00 / 1,02/02/24,9:30", {}),
        ("ID,DATE,TIME / 1,01/02/24,8:00 / 1,02/02/24,9:30", {"date_order": "dmy"}),
        ("ID,DATE,TIME / 1,2024-01-01,8 / 1,2024-01-02,9.5", {"columns": {"DATE": "DATE"}}),
        ("ID,DATE,TIME / 1,2024-01-01,0 / 1,2024-01-02,25.5", {}),
        ("ID,TIME / 1,2024-03-30T08:00+01:00 / 1,2024-03-31T10:30+02:00", {}),
        ("ID,TIME / 1,13/02/2024 08:00 / 1,14/02/2024 09:30", {}),
        ("ID,TIME / 1,13FEB2024:08:00:00 / 1,14FEB2024:09:30:00", {}),
    ],
)
def test_clock_times_and_dates(text, options):
    assert read(text, **options).table.TIME.tolist() == [0, 25.5]


def test_typed_times():
    stamps = pd.to_datetime(["2024-01-01 08:00", "2024-01-02 09:30", "2024-05-05 12:00"])
    assert read_events(pd.DataFrame({"ID": [1, 1, 2], "TIME": stamps})).table.TIME.tolist() == [0, 25.5, 0]
    assert read_events(pd.DataFrame({"ID": 1, "TIME": stamps[:2] - stamps[0]})).table.TIME.tolist() == [0, 25.5]
    frame = pd.DataFrame({"ID": [1, 1, 2], "DATE": stamps.normalize(), "TIME": stamps.time})
    assert read_events(frame).table.TIME.tolist() == [0, 25.5, 0]
