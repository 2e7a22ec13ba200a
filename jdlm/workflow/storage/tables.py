"""Pandas objects and dates as plain values and arrays."""

import datetime
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset


def _zone(tz: Any) -> Any:
    """A name, or else seconds from UTC."""
    if tz is None or (name := getattr(tz, "key", None) or getattr(tz, "zone", None)):
        return tz and name
    if (offset := tz.utcoffset(None)) is None:
        raise TypeError(f'The time zone {tz} has no name to save. Use one such as "Europe/Vienna".')
    return offset.total_seconds()


def _dates(values: Any, unit: str, zone: Any, freq: Any, name: Any) -> pd.Index:
    index = pd.DatetimeIndex(values.view(f"M8[{unit}]"), name=name)
    if zone is not None:
        tz = zone if isinstance(zone, str) else datetime.timezone(datetime.timedelta(seconds=zone))
        index = index.tz_localize("UTC").tz_convert(tz)
    return pd.DatetimeIndex(index, freq=freq)


def _values(holder: Any) -> Any:
    is_plain = isinstance(holder.dtype, np.dtype) and holder.dtype.kind in "biuf"
    return holder.to_numpy() if is_plain else list(holder)


def _frame(columns: list[Any], index: pd.Index, names: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(dict(enumerate(columns)), index).set_axis(names, axis=1)


def _offset(step: Any) -> tuple[Any, ...]:
    if isinstance(step, pd.offsets.CustomBusinessDay):
        return "business days", step.n, step.weekmask, [str(day) for day in step.holidays]
    return (
        ("date offset", step.n, step.kwds)
        if type(step) is pd.DateOffset
        else ("offset", step.freqstr)
    )


# In order: each type, and from a value to its kind and the arguments of that kind's builder.
_PARTS: list[tuple[Any, Callable[[Any], tuple[Any, ...]]]] = [
    (
        pd.DataFrame,
        lambda x: ("frame", [_values(column) for _, column in x.items()], x.index, x.columns),
    ),
    (pd.Series, lambda x: ("series", _values(x), x.index, x.name)),
    (pd.MultiIndex, lambda x: ("levels", [x.get_level_values(i) for i in range(x.nlevels)])),
    (pd.RangeIndex, lambda x: ("range", x.start, x.stop, x.step, x.name)),
    (pd.DatetimeIndex, lambda x: ("dates", x.asi8, x.unit, _zone(x.tz), x.freq, x.name)),
    (pd.PeriodIndex, lambda x: ("periods", x.asi8, x.freqstr, x.name)),
    (pd.TimedeltaIndex, lambda x: ("durations", x.asi8, x.unit, x.name)),
    (pd.Index, lambda x: ("index", _values(x), x.name)),
    (type(pd.NA) | type(pd.NaT), lambda x: ("missing",)),
    (datetime.datetime | np.datetime64, lambda x: ("one", pd.DatetimeIndex([x]))),
    (datetime.date, lambda x: ("day", x.isoformat())),
    (pd.Period, lambda x: ("one", pd.PeriodIndex([x]))),
    (datetime.timedelta, lambda x: ("one", pd.TimedeltaIndex([x]))),
    (pd.offsets.BaseOffset, _offset),
]
BUILDERS: dict[str, Callable[..., Any]] = {
    "frame": _frame,
    "series": lambda values, index, name: pd.Series(values, index, name=name),
    "levels": pd.MultiIndex.from_arrays,
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "dates": _dates,
    "periods": lambda values, freq, name: pd.PeriodIndex.from_ordinals(
        values, freq=freq, name=name
    ),
    "durations": lambda values, unit, name: pd.TimedeltaIndex(
        values.view(f"m8[{unit}]"), name=name
    ),
    "index": lambda values, name: pd.Index(values, name=name, tupleize_cols=False),
    "missing": lambda: pd.NA,
    "one": lambda index: index[0],
    "day": datetime.date.fromisoformat,
    "offset": to_offset,
    "date offset": lambda n, steps: pd.DateOffset(n, **steps),
    "business days": lambda n, mask, days: pd.offsets.CustomBusinessDay(
        n, weekmask=mask, holidays=days
    ),
}


def parts_of(value: Any) -> tuple[Any, ...] | None:
    return next((parts(value) for kind, parts in _PARTS if isinstance(value, kind)), None)
