"""The regular grid of times on which a series lies, and its continuation."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries import offsets

TIME_NAMES = {"date", "day", "ds", "period", "month", "quarter", "t", "time", "week", "year"}
# A grid emptier than this was probably never meant: 196012 is not 89 steps before 196101.
_LEAST_FILLED = 0.25
# Decimal years are usually printed with few digits.
_FRACTION_OF_A_STEP = 0.05
# Once the step is known, a gap this long is believed.
_LONGEST_PAUSE = 100_000


@dataclass(frozen=True, eq=False)
class Timeline:
    """Every time from a series' first to its last, and the step between them."""

    index: pd.Index
    step: Any

    def future(self, count: int) -> pd.Index:
        """The next ``count`` times, in the same kind of index."""
        if isinstance(self.index, pd.DatetimeIndex) and type(self.step) is pd.DateOffset:
            # Counted from the first date, so that a short month does not shorten the later ones.
            return _grid(self.index, self.step, len(self.index) + count)[len(self.index) :]
        return _grid(self.index[-1:], self.step, count + 1)[1:]


def label(time: Any) -> str:
    """A time as a person would write it."""
    if isinstance(time, pd.Timestamp) and time == time.normalize():
        return time.strftime("%Y-%m-%d")
    return str(time)


def as_times(index: pd.Index, owner: str) -> pd.Index:
    """``index`` as dates, periods, durations or numbers, each present and different."""
    if isinstance(index, pd.MultiIndex):
        raise ValueError(f"{owner} has a MultiIndex. Select one series, indexed by time alone.")
    if index.hasnans:
        raise ValueError(f"{owner} has no time at row {index.isna().argmax()}. Fill or drop it.")
    dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex)
    if not dated and index.inferred_type == "integer":
        index = index if isinstance(index, pd.RangeIndex) else index.astype(np.int64)
    elif not dated and index.inferred_type in ("floating", "mixed-integer-float"):
        index = index.astype(float)
    elif not dated:
        try:
            index = pd.to_datetime(index.astype(str), format="ISO8601")
        except ValueError:
            raise ValueError(
                f"The index of {owner} holds labels such as {index[0]!r}, which are neither "
                "numbers nor ISO dates. Convert it with pd.to_datetime, or drop it with "
                ".reset_index(drop=True)."
            ) from None
    if index.has_duplicates:
        twice = label(index[index.duplicated()][0])
        raise ValueError(f"{owner} has more than one row for {twice}. Drop or combine them.")
    return index


def find_timeline(times: pd.Index, known: Any = None) -> tuple[Timeline, np.ndarray]:
    """The coarsest grid that holds the sorted ``times``, and the position of each on it."""
    if times.dtype.kind == "f":
        return _fractional_timeline(times)
    for step in _steps(times) if known is None else [known]:
        most = int(len(times) / _LEAST_FILLED) + (0 if known is None else _LONGEST_PAUSE)
        # Longer grids are tried only as needed, lest they run off the end of the calendar.
        count = len(times)
        while (grid := _grid(times, step, count))[-1] < times[-1] and count < most:
            count = min(count + count // 8 + 1, most)
        positions = grid.get_indexer(times)
        if (positions >= 0).all():
            return Timeline(grid[: positions[-1] + 1], step), positions
    raise ValueError(_irregular(times))


def _irregular(times: pd.Index) -> str:
    shown = ", ".join(map(label, times[:3]))
    return (
        f"The times of y ({shown}, ...) do not fill a regular grid. Put them on one, with NaN "
        "where nothing was observed (.asfreq, .resample, .to_period or .reindex), or pass "
        "y.to_numpy() to take the rows as equally spaced."
    )


def _fractional_timeline(times: pd.Index) -> tuple[Timeline, np.ndarray]:
    values = times.to_numpy()
    gaps = np.diff(values) if len(values) > 1 else np.ones(1)
    strides = np.rint(gaps / gaps[gaps < 1.5 * gaps.min()].mean())
    step = gaps.sum() / strides.sum()
    positions = np.concatenate([[0], np.cumsum(strides)])[: len(values)].astype(int)
    drift = np.abs(values - values[0] - step * positions).max()
    if drift > _FRACTION_OF_A_STEP * step or len(values) < _LEAST_FILLED * positions[-1]:
        raise ValueError(_irregular(times))
    grid = values[0] + step * np.arange(positions[-1] + 1)
    grid[positions] = values
    return Timeline(pd.Index(grid, name=times.name), step), positions


def _grid(like: pd.Index, step: Any, count: int) -> pd.Index:
    """``count`` times from the first of ``like``."""
    first, name = like[0], like.name
    if isinstance(like, pd.RangeIndex):
        return pd.RangeIndex(first, first + step * count, step, name=name)
    if isinstance(like, pd.PeriodIndex):
        ordinals = first.ordinal + step * np.arange(count)
        return pd.PeriodIndex.from_ordinals(ordinals, freq=like.freq, name=name)
    if not isinstance(like, pd.DatetimeIndex):
        return pd.Index(first + step * np.arange(count), name=name)
    if type(step) is pd.DateOffset:
        return pd.DatetimeIndex([first + step * i for i in range(count)], name=name)
    return pd.date_range(first, periods=count, freq=step, name=name, unit=like.unit)


def _common_stride(numbers: Any) -> int:
    return int(np.gcd.reduce(np.diff(np.asarray(numbers, np.int64)))) or 1


def _steps(times: pd.Index) -> Iterator[Any]:
    """The steps that might give the times, the likeliest first."""
    if isinstance(times, pd.PeriodIndex):
        yield _common_stride(times.asi8) if len(times) > 1 else times.freq.n
    elif isinstance(times, pd.TimedeltaIndex):
        yield pd.Timedelta(_common_stride(times.asi8), times.unit)
    elif not isinstance(times, pd.DatetimeIndex):
        yield _common_stride(times)
    elif times.freq is not None:
        yield times.freq
    elif len(times) > 1:
        if (inferred := pd.DatetimeIndex(times, freq="infer").freq) is not None:
            yield inferred
        yield from _calendar_steps(times.tz_localize(None))
        yield pd.tseries.frequencies.to_offset(pd.Timedelta(_common_stride(times.asi8), times.unit))


def _calendar_steps(clock: pd.DatetimeIndex) -> Iterator[Any]:
    """Steps of whole months or days, for times that all show the same hour on the clock."""
    days = clock.normalize()
    if (clock - days).nunique() > 1:
        return
    months = 12 * days.year + days.month
    if months.is_unique:
        stride, month = _common_stride(months), days[0].month
        if stride % 12 == 0:
            yield offsets.YearBegin(stride // 12, month=month)
            yield offsets.YearEnd(stride // 12, month=month)
        if stride % 3 == 0:
            yield offsets.QuarterBegin(stride // 3, startingMonth=(month - 1) % 3 + 1)
            yield offsets.QuarterEnd(stride // 3, startingMonth=(month - 1) % 3 + 10)
        yield from (offsets.MonthBegin(stride), offsets.MonthEnd(stride))
        yield from (offsets.BMonthBegin(stride), offsets.BMonthEnd(stride))
        yield pd.DateOffset(months=stride)
    stride = _common_stride((days - days[0]).days)
    if stride % 7 == 0:
        yield offsets.Week(stride // 7, weekday=days[0].weekday())
    if stride == 1 and days.day_of_week.max() < 5 and (days[-1] - days[0]).days > 4:
        yield offsets.BDay()
    yield offsets.Day(stride)
