"""Clock times and dates, as hours since each subject's first row."""

import datetime
import re

import numpy as np
import pandas as pd

from pymc_saem.pk.reading.grid import Grid, is_missing, is_text, text_column, texts
from pymc_saem.pk.reading.names import key
from pymc_saem.pk.reading.numbers import is_whole, number, parse, quantity

_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*(?:([AP])\.?M\.?)?", re.IGNORECASE)
_STAMP = re.compile(r"(.*?\d)(?:,?\s+|T|(?<=[A-Za-z]{3}\d{4}):)(\d+:\d\d.*)")
_ISO = re.compile(r"\d{4}-\d\d-\d\d")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NONMEM_ORDER = {"DAT1": "dmy", "DAT2": "ymd", "DAT3": "ydm"}
_EPOCH = datetime.date(1970, 1, 1)
_DAY = 86_400  # seconds
_LAST_HOUR = 24
_NOON = 12
_YEAR = re.compile(r"\d{4}")
_CENTURY = 100
_FIRST_SHORT_YEAR = 69  # as in POSIX, two digits stand for 1969 to 2068
_LARGEST_DAY = 1e6  # a larger number is a date such as 20240331


def read_times(grid: Grid, first_row: np.ndarray, decimal: str, date_order: str | None, dated: bool) -> np.ndarray:
    """Read TIME. `first_row` is that of each row's subject; `dated` is whether the user named DATE."""
    column = grid.column("TIME")
    grid.refuse(is_missing(column), "TIME", "the time is missing. Fill it in, or start the line with # to skip it.")
    if column.dtype.kind == "M":
        return (column - column.iloc[first_row].array).dt.total_seconds().to_numpy() / 3600
    if column.dtype.kind == "m":
        return column.dt.total_seconds().to_numpy() / 3600

    sample = str(column.iloc[0])
    if _CLOCK.fullmatch(sample):
        seconds = _seconds(grid, column)
    elif np.isnan(number(sample, decimal)) and (_STAMP.fullmatch(sample) or _day(sample, "dmy") or _day(sample, "mdy")):
        seconds = _stamps(grid, column, first_row, date_order)
        return (seconds - seconds[first_row]) / 3600
    else:
        hours = quantity(grid, "TIME", decimal)
        grid.refuse(np.isnan(hours), "TIME", "the time is missing. Fill it in, or start the line with # to skip it.")
        if not dated:
            _require_elapsed(grid, hours, first_row)
            return hours
        seconds = hours * 3600

    if "DATE" in grid.roles:
        order = date_order or _NONMEM_ORDER.get(key(grid.roles["DATE"]))
        days = _days(grid, "DATE", grid.column("DATE"), first_row, order)
        seconds = seconds + _DAY * (days - days[first_row])
    return (seconds - seconds[first_row]) / 3600


def _require_elapsed(grid: Grid, hours: np.ndarray, first_row: np.ndarray) -> None:
    """Refuse decimal times beside dates, unless they can only be elapsed times or both readings agree."""
    if "DATE" in grid.roles and ((hours >= 0) & (hours <= _LAST_HOUR)).all():
        name = grid.roles["DATE"]
        dates = pd.factorize(grid.cells[name])[0]
        grid.refuse(
            dates != dates[first_row],
            "DATE",
            "the date changes, and TIME may be the hour of that day or the time elapsed. "
            f"Pass columns={{'DATE': {name!r}}} for the first, or columns={{'DATE': None}} for the second.",
        )


def _seconds(grid: Grid, column: pd.Series) -> np.ndarray:
    distinct, codes = texts(column)
    seconds = np.array([_clock(text) for text in distinct])[codes]
    grid.refuse(np.isnan(seconds), "TIME", "<cell> is not a time like the first row's. Write it as 08:30 or 08:30:15.")
    return seconds


def _clock(text: str) -> float:
    match = _CLOCK.fullmatch(text)
    if not match:
        return np.nan
    hour = int(match[1])
    if match[4]:
        if hour > _NOON:
            return np.nan
        hour = hour % _NOON + _NOON * (match[4].upper() == "P")
    return 3600 * hour + 60 * int(match[2]) + float((match[3] or "0").replace(",", "."))


def _stamps(grid: Grid, column: pd.Series, first_row: np.ndarray, order: str | None) -> np.ndarray:
    """Read cells that hold a date and perhaps a clock time, as seconds."""
    distinct, codes = texts(column)
    if order in (None, "ymd") and all(map(_ISO.match, distinct)):
        stamps = pd.to_datetime(distinct, format="ISO8601", utc=True, errors="coerce")
        if stamps.notna().all():
            return (stamps - stamps[0]).total_seconds().to_numpy()[codes]
    parts = [_date_and_clock(text) for text in distinct]
    dates, clocks = (pd.Series(text_column(part[codes])) for part in np.array(parts, dtype=object).T)
    days = _days(grid, "TIME", dates, first_row, order)
    return _DAY * (days - days[first_row]) + _seconds(grid, clocks)


def _date_and_clock(text: str) -> tuple[str, ...]:
    match = _STAMP.fullmatch(text)
    return match.groups() if match else (text, "0:00")


def _days(grid: Grid, role: str, column: pd.Series, first_row: np.ndarray, order: str | None) -> np.ndarray:
    """Number the dates, in the one order of day, month and year that fits them all."""
    grid.refuse(is_missing(column), role, "the date is missing. Give every row its date.")
    if column.dtype.kind == "M":
        return (column.dt.tz_localize(None).dt.normalize() - pd.Timestamp(_EPOCH)).dt.days.to_numpy()
    values, wrong = parse(column, ".")
    if not wrong.any() and (np.abs(values) < _LARGEST_DAY).all() and is_whole(values).all():
        return values  # days of the study, or a spreadsheet's serial numbers
    distinct, codes = texts(column if is_text(column) else pd.Series(text_column(column.astype(str).to_numpy(object))))
    orders = [order] if order else ["mdy", "dmy"]
    readings = [np.array([_day(text, each) or np.nan for text in distinct])[codes] for each in orders]
    fits = [days for days in readings if not np.isnan(days).any()]
    if not fits:
        grid.refuse(
            min((np.isnan(days) for days in readings), key=np.sum),
            role,
            "<cell> is not a date like the others. Write 2024-03-31, or pass date_order='dmy', 'mdy' or 'ymd'.",
        )
    grid.refuse(
        fits[0] - fits[0][first_row] != fits[-1] - fits[-1][first_row],
        role,
        "<cell> may have the day or the month first. Pass date_order='dmy' or date_order='mdy'.",
    )
    return fits[0]


def _day(text: str, order: str) -> int | None:
    """Give a date's ordinal. A four-digit year or a month's name overrides `order`."""
    text = re.sub(r"[ T]00:00(:00)?$", "", text)  # a spreadsheet's dates come with midnight attached
    if re.fullmatch(r"\d{8}", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    parts = re.findall(r"\d+|[^\W\d]+", text.lower())
    if len(parts) != len(order) or ":" in text:
        return None
    if _YEAR.fullmatch(parts[0]) and order[0] != "y":
        order = "ymd"
    for at, part in enumerate(parts):
        if part[:3] in _MONTHS:
            parts[at] = str(_MONTHS.index(part[:3]) + 1)
            rest = order.replace("m", "")
            order = rest[:at] + "m" + rest[at:]
    try:
        year, month, day = (int(parts[order.index(letter)]) for letter in "ymd")
        if year < _CENTURY:
            year += 2000 if year < _FIRST_SHORT_YEAR else 1900
        return datetime.date(year, month, day).toordinal()
    except (ValueError, OverflowError):
        return None
