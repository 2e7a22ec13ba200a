"""Reading a series from a delimited text file, and saying which columns were taken."""

import codecs
import csv
import io
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jdlm.workflow.text_dates import looks_like_dates, looks_like_packed_dates, parse_times
from jdlm.workflow.timeline import TIME_NAMES

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "."}
_SPLIT_DATES = {("year", "month", "day"): "-", ("year", "month"): "-", ("year", "quarter"): "Q"}
# "1,234" is a thousand or so in one country and one or so in another.
_PLAIN_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.IGNORECASE)


class FileSeries(NamedTuple):
    y: pd.Series
    # The time column, or None if the rows are taken in order.
    time: str | None
    # The numeric columns that were passed over.
    others: list[str]


def read_file(path: Path, column: str | None, time: str | None) -> FileSeries:
    """The named columns of a file; without names, the first dates and the first other numbers."""
    table = _read_table(path) if time else _with_joined_dates(_read_table(path))
    for flag, name in (("--column", column), ("--time", time)):
        if name is not None and name not in table:
            raise ValueError(f"{flag} {name}: {path} has only the columns {', '.join(table)}.")
    if column is not None and column == time:
        raise ValueError(f"--column and --time both name {column}. Choose two different columns.")
    numeric = [name for name in table if _mostly_numbers(table[name])]
    if time is None:
        time = _find_time(table, [name for name in table if name != column], numeric)
    numeric = [name for name in numeric if name != time]
    candidates = [name for name in numeric if not _is_calendar(table[name])] or numeric
    if column is None and not candidates:
        raise ValueError(
            f"{path} has no column of plain numbers, such as 1234.5, among {', '.join(table)}."
        )
    column = candidates[0] if column is None else column
    index = None if time is None else parse_times(table[time])
    y = pd.Series(_numbers(table[column]), index, name=column)
    return FileSeries(y, time, [name for name in candidates if name != column])


def _read_text(path: Path) -> str:
    raw = path.read_bytes()
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise ValueError(f"{path} is not UTF-8 text. Save it as CSV (UTF-8).")
    return text


def _read_table(path: Path) -> pd.DataFrame:
    """The cells as trimmed text, indexed by line number."""
    text = _read_text(path)
    delimiter = max(",;\t", key=text.lstrip().partition("\n")[0].count)
    reader = csv.reader(io.StringIO(text.strip("\r\n"), newline=""), delimiter=delimiter)
    skipped = text[: len(text) - len(text.lstrip("\r\n"))].count("\n")
    rows = {}
    try:
        for row in reader:
            rows[reader.line_num + skipped] = [cell.strip() for cell in row]
    except csv.Error as error:
        raise ValueError(f"Line {reader.line_num + skipped} of {path}: {error}.") from None
    if not any(map(any, rows.values())):
        raise ValueError(f"{path} is empty.")
    first = next(line for line, row in rows.items() if any(row))
    width = len(rows[first])
    if _is_header(rows[first]):
        names = [name or f"column {i + 1}" for i, name in enumerate(rows.pop(first))]
    else:
        names = [f"column {i + 1}" for i in range(width)]
    if len(set(names)) < width:
        raise ValueError(f"The header of {path} repeats a name: {', '.join(names)}. Rename one.")
    # In a file of one column, an empty line is a missing value.
    rows = {line: row for line, row in rows.items() if any(row) or (width == 1 and line > first)}
    for line, row in rows.items():
        if any(row[width:]):
            raise ValueError(
                f"Line {line} of {path} has {len(row)} fields, but line {first} has {width}. "
                "Remove any title above the header, and write numbers without commas, as 1234.5."
            )
    if not rows:
        raise ValueError(f"{path} has a header but no data.")
    cells = [(row + [""] * width)[:width] for row in rows.values()]
    return pd.DataFrame(cells, list(rows), names, dtype=object)


def _is_header(row: list[str]) -> bool:
    cells = [pd.Series([cell]) for cell in row if cell]
    return not all(_mostly_numbers(cell) or looks_like_dates(cell) for cell in cells)


def _present(cells: pd.Series) -> pd.Series:
    return cells[~cells.str.lower().isin(_MISSING)]


def _mostly_numbers(cells: pd.Series) -> bool:
    """True despite typos and commas, so that they are reported and the column not passed over."""
    present = _present(cells)
    numbers = present.str.replace(",", "").str.fullmatch(_PLAIN_NUMBER)
    return len(present) > 0 and bool(numbers.mean() > 0.5)


def _numbers(cells: pd.Series) -> np.ndarray:
    present = _present(cells)
    for line, cell in present[~present.str.fullmatch(_PLAIN_NUMBER).astype(bool)].head(1).items():
        raise ValueError(
            f"Line {line} has {cell!r} in column {cells.name}, which is not a plain number such "
            "as 1234.5. Correct it, or leave it empty if it is missing."
        )
    return present.astype(float).reindex(cells.index).to_numpy()


def _counts_rows(cells: pd.Series) -> bool:
    """Whether the cells are whole numbers that go up, or down, one at a time."""
    if len(cells) < 3 or not cells.str.fullmatch(r"\d{1,15}").all():
        return False
    return set(np.diff(cells.astype(np.int64))) in ({1}, {-1})


def _is_calendar(cells: pd.Series) -> bool:
    return cells.name.lower() in TIME_NAMES or _counts_rows(cells)


def _with_joined_dates(table: pd.DataFrame) -> pd.DataFrame:
    """Columns of year and month, with or without day, or of year and quarter, made into one."""
    by_role = {name.lower(): name for name in table}
    for roles, joiner in _SPLIT_DATES.items():
        names = [by_role[role] for role in roles if role in by_role]
        parts = table[names].apply(lambda cells: cells.str.fullmatch(r"\d+"))
        if len(names) == len(roles) and parts.all(axis=None):
            dates = table[names].apply(joiner.join, axis=1).rename("-".join(names))
            return pd.concat([dates, table.drop(columns=names)], axis=1)
    return table


def _find_time(table: pd.DataFrame, names: list[str], numeric: list[str]) -> str | None:
    dated = [name for name in names if name not in numeric and looks_like_dates(table[name])]
    numbers = [name for name in names if name in numeric] if len(numeric) > 1 else []
    named = [n for n in numbers if n.lower() in TIME_NAMES or looks_like_packed_dates(table[n])]
    counters = [name for name in numbers if _counts_rows(table[name])]
    return next(iter(dated + named + counters), None)
