"""Times written as text. Day and month are never guessed."""

import re

import numpy as np
import pandas as pd

_YEAR_LAST = ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y", "%m-%d-%Y")
_UNAMBIGUOUS = ("%b %Y", "%B %Y", "%b-%Y", "%d %b %Y", "%d-%b-%Y", "%d %B %Y", "%b %d, %Y", "%m/%Y")
_QUARTER = re.compile(r"(\d{4})[ -]?Q([1-4])", re.IGNORECASE)
_DATE_LIKE = re.compile(
    r"\d{1,4}[-/]\d{1,4}.*|\d+\.\d+\.\d+.*|\d{4}[ -]?[QMW]\d+|Q\d[ -]\d{4}"
    r"|(\d+[ -])?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[ -]\d.*",
    re.IGNORECASE,
)
_PACKED = re.compile(r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])([0-3]\d)?")
_ZONE = re.compile(r".*\d:\d\d(Z|[+-]\d\d:?\d\d)")


def looks_like_dates(cells: pd.Series) -> bool:
    return bool(cells.str.fullmatch(_DATE_LIKE).mean() > 0.5)


def looks_like_packed_dates(cells: pd.Series) -> bool:
    """Whether every cell is a number such as 196001 or 19600131."""
    return bool(cells.str.fullmatch(_PACKED).all())


def parse_times(cells: pd.Series) -> pd.Index:
    """A column of text, indexed by line number, as dates, quarters or numbers."""
    if cells.str.fullmatch(_QUARTER).all():
        quarters = cells.str.replace(_QUARTER, r"\1Q\2", regex=True)
        return pd.PeriodIndex(quarters, freq="Q", name=cells.name)
    readings = _readings(cells)
    complete = [times for times in readings if times.notna().all()]
    if not complete:
        line = min(readings, key=lambda times: times.isna().sum()).isna().idxmax()
        raise ValueError(
            f"Line {line} has {cells[line]!r} in the time column {cells.name}, which is not a "
            "time like the others. Write dates as 1960-01-31, or choose a column with --time."
        )
    if not all(complete[0].equals(other) for other in complete):
        raise ValueError(
            f"The dates in column {cells.name}, such as {cells.iloc[-1]!r}, could put the day or "
            "the month first. Write them as 1960-01-31."
        )
    return pd.Index(complete[0], name=cells.name)


def _readings(cells: pd.Series) -> list[pd.Series]:
    """The cells under each format that might be theirs; NaT or NaN where it does not fit."""
    if looks_like_dates(cells):
        # Offsets change with the clocks, and only UTC can hold them all.
        zoned = cells.str.fullmatch(_ZONE)
        utc = bool(zoned.any() and (not zoned.all() or cells.str[-6:].nunique() > 1))
        formats = ("ISO8601", *_UNAMBIGUOUS, *_YEAR_LAST)
        return [pd.to_datetime(cells, format=f, errors="coerce", utc=utc) for f in formats]
    if looks_like_packed_dates(cells):
        return [pd.to_datetime((cells + "01").str[:8], format="%Y%m%d", errors="coerce")]
    return [pd.to_numeric(cells, errors="coerce").replace([np.inf, -np.inf], np.nan)]
