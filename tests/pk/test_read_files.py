"""One table, saved in many ways, gives one result."""

import datetime
import gzip
import io
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_saem import DataError
from pymc_saem.pk import read_events

SHARED = Path(__file__).parents[3] / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the reference data sets are not beside the repository")

CLEAN = "ID,TIME,AMT,DV,site\n1,0,1500,.,Zürich\n1,0.5,.,1.125,Zürich\n2,0,80,.,Cairo\n2,24,.,3.5,Cairo\n"
HEADER, BODY = CLEAN.split("\n", 1)
EXPECTED = pd.DataFrame(
    {
        "ID": [1, 1, 2, 2],
        "TIME": [0, 0.5, 0, 24],
        "AMT": [1500.0, 0, 80, 0],
        "DV": [np.nan, 1.125, np.nan, 3.5],
        "site": ["Zürich", "Zürich", "Cairo", "Cairo"],
        "EVID": [1, 0, 1, 0],
        "MDV": [1, 0, 1, 0],
    }
)
TEXTS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": CLEAN.replace(",", "  \t ").replace("\n", " \n  "),
    "padded": CLEAN.replace(",", " , "),
    "bars": CLEAN.replace(",", "|"),
    "decimal commas": CLEAN.replace(",", ";").replace(".5", ",5").replace("1.1", "1,1").replace("1500", "1.500"),
    "thousands": CLEAN.replace("1500", '"1,500"'),
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": 'Subject time course, "draft\n\n' + CLEAN,
    "title in a spaced file": "ID and time of each dose given\n" + CLEAN.replace(",", " "),
    "commented header": "#" + CLEAN,
    "comments": f'{HEADER}\n# a 5" needle\n@ note\nC checked twice\n{BODY}',
    "empty rows": CLEAN.replace("\n", "\n,,,,\n\n"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "units": f"{HEADER}\n,h,mg,mg/L,\n{BODY}",
    "units in names": "id,Time (h),Amt [mg],dv,site\n" + BODY,
    "monolix": "Subject,time,AMOUNT,Y,site\n" + BODY,
    "repeated header": CLEAN.replace("2,0,", HEADER + "\n2,0,"),
    "unnamed columns": HEADER + ",,\n" + BODY.replace("\n", ",41.8,x\n"),
    "subtotals": CLEAN.replace("2,0,", "1 Total,0.5,1500,1.125,\n2,0,") + "2 Total,24,80,3.5,\n",
    "other missing marks": CLEAN.replace(",.,Z", ",NA,Z").replace(",.,", ",,"),
}


@pytest.mark.parametrize("name", TEXTS)
def test_layouts(name):
    pd.testing.assert_frame_equal(read_events(io.StringIO(TEXTS[name])).table, EXPECTED)


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
def test_encodings_and_line_ends(tmp_path, encoding, end):
    (tmp_path / "data").write_bytes(CLEAN.replace("\n", end).encode(encoding))
    events = read_events(tmp_path / "data")
    pd.testing.assert_frame_equal(events.table, EXPECTED)
    assert events.row_line.tolist() == [2, 3, 4, 5]


def test_a_guessed_code_page_is_announced():
    with pytest.warns(UserWarning, match="line 2: not UTF-8") as caught:
        pd.testing.assert_frame_equal(read_events(io.BytesIO(CLEAN.encode("cp1252"))).table, EXPECTED)
    assert caught[0].filename == __file__
    pd.testing.assert_frame_equal(read_events(io.BytesIO(CLEAN.encode("cp850")), encoding="cp850").table, EXPECTED)


def test_gzip():
    pd.testing.assert_frame_equal(read_events(io.BytesIO(gzip.compress(CLEAN.encode()))).table, EXPECTED)


def test_skipped_lines_are_recorded_and_line_numbers_survive():
    events = read_events(io.StringIO('Study 7\nID,TIME,note\n,h,\n1,0,"two\nlines"\n\n#1,1,x\n1,2,y\n'))
    assert events.skipped == {1: "above the header", 3: "units", 7: "comment"}
    assert events.row_line.tolist() == [4, 8]


def test_the_comment_letter():
    assert read_events(io.StringIO("ID,TIME\nC01,0\nC02,0\n")).subjects.tolist() == ["C01", "C02"]
    assert len(read_events(io.StringIO("site,ID,TIME\nCairo,1,0\nC,2,0\nOslo,3,0\n")).table) == 3
    assert read_events(io.StringIO("C,ID,TIME\n.,1,0\nC,1,1\n,1,2\n")).skipped == {3: "comment"}
    with pytest.warns(UserWarning, match="line 3, column ID: rows that start with C"):
        assert read_events(io.StringIO("ID,TIME\n1,0\nC1,1\n")).skipped == {3: "comment"}


def test_a_frame_is_read_like_its_file_and_left_alone():
    frame = pd.read_csv(io.StringIO(CLEAN)).set_index("ID")
    before = frame.copy()
    pd.testing.assert_frame_equal(read_events(frame).table, EXPECTED)
    pd.testing.assert_frame_equal(frame, before)
    pd.testing.assert_frame_equal(read_events(EXPECTED).table, EXPECTED)
    assert read_events(EXPECTED.convert_dtypes()).observations.DV.tolist() == [1.125, 3.5]
    ordered = EXPECTED.astype({"site": pd.CategoricalDtype(["Zürich", "Cairo"], ordered=True)})
    pd.testing.assert_frame_equal(read_events(ordered).table, ordered)


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(file)
    return io.BytesIO(file.getvalue())


STUDY = [["ID", "TIME", "AMT", "DV"], *([i, t, 10 * (t == 0), t * i / 4] for i in (1, 2, 3) for t in (0, 1, 4))]
FEET = [
    [["Total", 15, 30, 7.5]],
    [["Yhteensä", 15, 30, 7.5]],
    [[None, None, 30, 7.5]],
    [[], ["Mean", 1.67, 3.33, 0.83], ["SD", 1.8, 5, 1], ["n", 9, 9, 9]],
    [[None, "Average:", None, 0.83]],
    [["Total", 15, 30, 7.5], ["-----"], ["Source: the laboratory"], ["* Checked on 3 May", "by two people"]],
]


@pytest.mark.parametrize("foot", FEET)
@pytest.mark.parametrize("prefix", ["", "S"])
def test_totals_and_notes_below_the_data(foot, prefix):
    study = [STUDY[0], *([f"{prefix}{row[0]}", *row[1:]] for row in STUDY[1:])]
    expected = read_events(workbook(a=study)).table
    text = "\n".join(",".join("" if x is None else str(x) for x in row) for row in study + foot)
    for source in (io.StringIO(text), workbook(a=study + foot), pd.read_csv(io.StringIO(text))):
        events = read_events(source)
        pd.testing.assert_frame_equal(events.table, expected, check_dtype=events.source is not None)
        assert len(events.skipped) == sum(map(bool, foot))


def test_a_last_row_that_may_be_a_subject_is_not_dropped():
    with pytest.raises(DataError, match="line 11, column ID: this row holds the sums"):
        read_events(workbook(a=[*STUDY, [18, 15, 30, 7.5]]))
    with pytest.raises(DataError, match="line 11, column TIME: the time is missing"):
        read_events(workbook(a=[*STUDY, ["P4", None, None, 2]]))
    with pytest.raises(DataError, match="line 3, column ID: the subject is missing"):
        read_events(io.StringIO("ID,TIME,fed\n1,0,N\n,1,N"))
    assert len(read_events(io.StringIO("ID,TIME\nSUM-01,1\nOSL-01,1")).subjects) == 2
    with pytest.warns(UserWarning, match="line 11, column ID: this row is read as a subject"):
        assert len(read_events(workbook(a=[*STUDY, ["pilot", 1, 0, 2]])).subjects) == 4
    assert len(read_events(workbook(a=[*STUDY, ["mean", 1, 0, 2], ["mean", 4, 0, 1]])).subjects) == 4
    assert len(read_events(io.StringIO("ID,TIME\nAda,1\nMax,1")).subjects) == 2


def test_workbooks():
    rows = [["Study 7"], [], HEADER.split(","), [1, 0, 1500, None, "Zürich"], [1, 0.5, ".", 1.125, "Zürich"]]
    rows += [["2", 0, 80, None, "Cairo"], [2, 24, None, "3,5", "Cairo"]]
    events = read_events(workbook(notes=[["nothing here"]], data=rows))
    pd.testing.assert_frame_equal(events.table, EXPECTED)
    assert events.row_line.tolist() == [4, 5, 6, 7]
    with pytest.raises(DataError, match="Pass sheet="):
        read_events(workbook(a=rows, b=rows))
    assert len(read_events(workbook(a=rows, b=rows[:-1]), sheet="b").table) == 3
    with pytest.raises(DataError, match="line 2, column AMT: the formula"):
        read_events(workbook(a=[["ID", "TIME", "AMT"], [1, 0, "=2*50"]]))
    day = datetime.datetime(2024, 2, 28)
    rows = [["ID", "DATE", "TIME"], [1, day, datetime.time(8)], [1, day + datetime.timedelta(2), datetime.time(9, 30)]]
    assert read_events(workbook(a=rows)).table.TIME.tolist() == [0, 49.5]


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    values=st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=6),
    marks=st.sampled_from([",.", ";.", ";,", "\t,", ",,", " ."]),
    quoting=st.sampled_from([0, 1]),
)
def test_numbers_survive_any_dialect(values, marks, quoting):
    frame = pd.DataFrame({"ID": 1, "TIME": np.arange(len(values)) + 0.5, "DV": values})
    text = frame.to_csv(index=False, sep=marks[0], decimal=marks[1], quoting=quoting)
    assert read_events(io.StringIO(text)).observations.DV.tolist() == values


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(4))
def test_a_mistyped_file_is_refused_or_has_every_line_accounted_for(seed):
    rng = np.random.default_rng(seed)
    for _ in range(50):
        text = list(CLEAN)
        for at in rng.integers(len(text), size=2):
            text[at] = rng.choice(["", *",;.\n#C-:<e 09"])
        lines = "".join(text).split("\n")
        try:
            events = read_events(io.StringIO("".join(text)))
        except DataError:
            continue
        filled = {number for number, line in enumerate(lines, 1) if line.strip(",. ")}
        assert len(filled - set(events.row_line) - set(events.skipped)) == 1  # the header


@needs_shared
@pytest.mark.parametrize(
    "name",
    ["oral_1cpt", "oral_1cptmm", "infusion_2cpt", "warfarin_pkpd", "dosing_nonmem743", "../cases/data/phenobarbital"],
)
def test_real_files_agree_with_pandas(name):
    path = SHARED / "events" / f"{name}.csv"
    plain = pd.read_csv(path).rename(columns=str.upper).replace({"SS": {99: 0}})
    events = read_events(path)
    table = events.table.rename(columns=str.upper)[plain.columns]
    pd.testing.assert_frame_equal(table, plain, check_dtype=False, rtol=1e-14, atol=0)
    assert events.observation_row.tolist() == plain.index[plain.EVID == 0].tolist()


@needs_shared
def test_a_real_file_whose_amount_is_a_covariate():
    path = SHARED / "events" / "warfarin_cr_line_ends.txt"
    with pytest.raises(DataError, match=r"line 3, column amount: .*columns=\{'AMT': None\}"):
        read_events(path)
    events = read_events(path, columns={"AMT": None})
    assert events.observations.DV.tolist() == pd.read_csv(path, sep="\t").y1.tolist()
    assert not events.schedule().amt.any()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_fast_parser_agrees_with_the_general_one(monkeypatch):
    def outcome(text):
        try:
            events = read_events(io.StringIO(text))
        except DataError as error:
            return str(error)
        return events.table.to_csv(), events.row_line.tolist(), events.skipped

    rng = np.random.default_rng(0)
    files = []
    for _ in range(80):
        text = list(CLEAN.replace("Cairo", '"Cairo"'))
        for at in rng.integers(len(HEADER), len(text), size=2):
            text[at] += rng.choice(['"', '""', ",", "\n", "\n\n", "\n#", " ", "\n \n"])
        files.append("".join(text))
    fast = [outcome(text) for text in files]
    monkeypatch.setattr("pymc_saem.pk.reading.text._plain_block", lambda *_: None)
    assert [outcome(text) for text in files] == fast
