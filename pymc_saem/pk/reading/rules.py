"""What each row is, and whether the rows make sense together."""

from collections import Counter

import numpy as np
import pandas as pd

from pymc_saem.pk.codes import DOSES, MODELLED_DURATION, MODELLED_RATE, OBSERVATION, RESETS, period_starts
from pymc_saem.pk.reading.grid import Grid, Table, values_of, warn
from pymc_saem.pk.reading.numbers import is_whole

_SS_NOT_APPLICABLE = 99
_PRINTED = 1e-3  # the relative error of a rate or duration that is printed with few digits


def find_subjects(grid: Grid, identifiers: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Give each row's subject, and the subjects' labels."""
    subject, subjects = pd.factorize(identifiers)
    grid.refuse(subject < 0, "ID", "the subject is missing. Give every row its ID.")
    grid.refuse(
        np.diff(subject, prepend=0) < 0,
        "ID",
        "<cell> comes back after other subjects; NONMEM would start a new subject and Monolix would not. "
        "Sort the rows by ID and TIME if it is the same subject, or pass split_ids=True to start a new one.",
    )
    return subject.astype(np.int64), subjects.rename("ID")


def split_identifiers(identifiers: pd.Series) -> pd.Series:
    """Give an ID that comes back a label of its own each time: 7, then "7 (2)". All labels are then text."""
    subject, subjects = pd.factorize(identifiers)
    starts = np.diff(subject, prepend=-1) != 0
    if (subject < 0).any() or starts.sum() == len(subjects):
        return identifiers
    originals = subjects.map(str)
    taken = set(originals)
    visits: Counter[str] = Counter()
    labels = []
    for original in originals[subject[starts]]:
        visits[original] += 1
        label = original
        while visits[original] > 1 and label in taken:
            label = f"{label} ({visits[original]})"
        taken.add(label)
        labels.append(label)
    return pd.Series(np.array(labels, object)[np.cumsum(starts) - 1])


def read_doses(grid: Grid, table: Table) -> None:
    """Check the dosing columns of `table`, write 0 for their missing values, and set EVID."""
    names = ("AMT", "RATE", "TINF", "ADDL", "II", "SS", "CMT")
    amt, rate, tinf, addl, ii, ss, cmt = (np.nan_to_num(values_of(table, name)) for name in names)
    ss[ss == _SS_NOT_APPLICABLE] = 0
    refuse = grid.refuse

    refuse(amt < 0, "AMT", "<cell> is a negative dose. Correct it, or write . if the row is not a dose.")
    refuse(~np.isin(ss, (0, 1, 2)), "SS", "<cell> is not a steady-state code. Write 0, 1 or 2.")
    refuse(ii < 0, "II", "<cell> is a negative interval. Write the time between doses.")
    refuse(tinf < 0, "TINF", "<cell> is a negative duration. Write the infusion time, or 0 for a bolus.")
    refuse((addl < 0) | ~is_whole(addl), "ADDL", "<cell> is not a count of doses. Write a whole number, 0 or more.")
    refuse(~is_whole(cmt), "CMT", "<cell> is not a compartment. Write a whole number.")
    refuse(
        (rate < 0) & ~np.isin(rate, (MODELLED_RATE, MODELLED_DURATION)),
        "RATE",
        "<cell> is not a rate. Write a positive rate, 0 for a bolus, -1 for a modelled rate or -2 for a duration.",
    )

    constant = (ss > 0) & (amt == 0) & (ii == 0) & ((rate > 0) | (rate == MODELLED_RATE))
    evid = values_of(table, "EVID")
    evid = np.where(np.isnan(evid), (amt > 0) | constant, evid)
    refuse(
        ~np.isin(evid, range(5)),
        "EVID",
        "<cell> is not an event code. Write 0 (observation), 1 (dose), 2 (other), 3 (reset) or 4 (reset and dose).",
    )
    dose = np.isin(evid, DOSES)
    refuse(
        ~dose & (amt > 0),
        "AMT",
        "<cell> is an amount, but EVID says that the row is not a dose. Set EVID to 1 or 4, or AMT to 0.",
    )
    refuse(
        dose & np.isnan(values_of(table, "AMT")) & ~constant,
        "AMT",
        "the dose has no amount. Fill it in (0 for placebo), or name its column with columns={'AMT': ...}.",
    )
    refuse(~dose & (addl > 0), "ADDL", "<cell> additional doses on a row that is not a dose. Give AMT, or clear ADDL.")
    refuse((addl > 0) & (ii == 0), "ADDL", "additional doses need an interval. Give II on this row.")
    refuse(
        dose & (ss > 0) & (ii == 0) & ~constant,
        "SS",
        "a steady-state dose needs an interval. Give II, or for a constant infusion AMT 0 and a RATE.",
    )
    refuse(dose & (cmt < 0), "CMT", "<cell> turns a compartment off, which a dose cannot. Use a row with EVID 2.")
    refuse(
        dose & (tinf > 0) & (rate != 0) & ~np.isclose(rate * tinf, amt, rtol=_PRINTED, atol=0),
        "TINF",
        "the duration <cell> is not AMT / RATE. Give a dose either its rate or its duration.",
    )

    for name, values in zip(names, (amt, rate, tinf, addl, ii, ss, cmt), strict=True):
        if name in table:
            table[name] = values.astype(np.int64) if name in ("ADDL", "SS", "CMT") else values
    table["EVID"] = evid.astype(np.int64)


def read_observations(grid: Grid, table: Table, side: np.ndarray) -> None:
    """Set MDV in `table`: 0 on observations, 1 elsewhere. `side` is non-zero where DV is written as a bound."""
    evid = table["EVID"]
    mdv = values_of(table, "MDV")
    dv = values_of(table, "DV")
    grid.refuse(
        ~np.isin(mdv, (0, 1)) & ~np.isnan(mdv),
        "MDV",
        "<cell> is not 0 or 1. Write 1 where a row is not an observation.",
    )
    valued = ~np.isnan(dv) | (side != 0)
    observed = (evid == OBSERVATION) & (mdv != 1)
    if valued.any():  # otherwise the table is for prediction
        grid.refuse(observed & ~valued & (mdv == 0), "DV", "the value is missing, but MDV is 0. Give it, or set MDV 1.")
        observed &= valued
        on_dose = np.isin(evid, DOSES) & valued & (mdv != 1)
        shared = on_dose & (mdv == 0) if "EVID" in grid.roles else on_dose
        # NONMEM files fill DV with 0 on dose rows; any other value shows that such rows carry measurements.
        if (dv[shared] != 0).any():
            observed |= shared
        unused = ~observed & valued & (mdv != 1) & (dv != 0)
        if unused.any():
            message = (
                f"EVID says that this row is not an observation, so its value is not used ({unused.sum()} such rows). "
                "Give a measurement its own row with EVID 0, or set MDV 1 to confirm."
            )
            warn(str(grid.error(int(unused.argmax()), "DV", message)))
    table["MDV"] = (~observed).astype(np.int64)
    has_endpoint = np.asarray(pd.notna(values_of(table, "DVID")))
    if has_endpoint.any():
        grid.refuse(observed & ~has_endpoint, "DVID", "the observation has no endpoint. Fill it in.")


def require_real_doses(grid: Grid, table: Table, first_row: np.ndarray) -> None:
    """Refuse an amount that may be a covariate: the subject's dose, copied to each of its observations."""
    if "AMT" not in table or "EVID" in grid.roles or "DV" not in table:
        return
    dosed = table["AMT"] > 0
    repeated = dosed & (table["MDV"] == 0) & (first_row != np.arange(len(dosed)))
    if (dosed == dosed[first_row]).all() and repeated.any():
        name = grid.roles["AMT"]
        raise grid.error(
            int(repeated.argmax()),
            "AMT",
            "there is an amount on all of a subject's rows, observations included, and no EVID. "
            f"Pass columns={{'AMT': None}} if it is a covariate, or columns={{'AMT': {name!r}}} if each row is a dose.",
        )


def require_time_order(grid: Grid, table: Table, subject: np.ndarray) -> None:
    """Refuse time that runs backwards within a subject, other than at a reset or where another endpoint begins."""
    time = table["TIME"]
    back = (np.diff(time, prepend=time[0]) < 0) & ~period_starts(subject, table["EVID"])
    if back.any() and "DVID" in table:
        back &= ~_in_endpoint_blocks(table, subject, back)
    if back.any():
        before = str(grid.column("TIME").iloc[back.argmax() - 1])
        dates = " Clock times that pass midnight need a DATE column." if ":" in before else ""
        grid.refuse(
            back,
            "TIME",
            f"time runs backwards, from {before!r} to <cell>. Sort each subject's rows by time, "
            f"or mark a restart with EVID 3 or 4.{dates}",
        )


def _in_endpoint_blocks(table: Table, subject: np.ndarray, back: np.ndarray) -> np.ndarray:
    """Mark the rows of periods in which time runs ``back`` only because the endpoints are listed one after another.

    Time must rise within each endpoint, and only samples may follow the first step back.
    """
    rows = pd.DataFrame({name: table[name] for name in ("TIME", "EVID", "DVID")})
    period = np.cumsum(period_starts(subject, table["EVID"])) - 1
    first = rows.groupby(period).transform("first")
    is_sample = (rows["EVID"] == OBSERVATION) & rows["DVID"].notna()
    samples = rows[is_sample].groupby([period[is_sample], rows["DVID"][is_sample]])
    falls = (samples["TIME"].diff() < 0).reindex(rows.index, fill_value=False)
    restarted = pd.Series(back).groupby(period).cummax()
    first_sample = is_sample & (is_sample.groupby(period).cumsum() == 1)
    before_reset = first["EVID"].isin(RESETS) & (rows["TIME"] < first["TIME"])
    wrong = falls | before_reset | (restarted & (first_sample | ~is_sample))
    return ~wrong.groupby(period).transform("any").to_numpy()
