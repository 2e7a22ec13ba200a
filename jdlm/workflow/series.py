"""Reading a user's series onto a regular timeline."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jdlm.workflow.timeline import Timeline, as_times, find_timeline, label

_ROWS_NAMED = 5


class Observed(NamedTuple):
    """A series in time order, with NaN at every time that had no row."""

    y: pd.Series
    timeline: Timeline
    # The times in the order in which the user gave them, or None if the user gave none.
    given_order: pd.Index | None


def rows_text(times: pd.Index) -> str:
    named = ", ".join(map(label, times[:_ROWS_NAMED]))
    extra = len(times) - _ROWS_NAMED
    return f"{named} and {extra} more, up to {label(times[-1])}" if extra > 0 else named


def as_floats(values: pd.Series, owner: str) -> pd.Series:
    """Finite floats, with NaN for every kind of missing value."""
    if values.dtype.kind in "mMc":
        raise TypeError(f"{owner} must hold real numbers, not {values.dtype}.")
    numbers = values if values.dtype.kind in "biuf" else values.astype(object)
    numbers = pd.to_numeric(numbers, errors="coerce")
    floats = pd.Series(numbers.to_numpy(float, na_value=np.nan), values.index, name=values.name)
    if (unread := floats.isna() & values.notna()).any():
        raise ValueError(
            f"{owner} holds {values[unread].iloc[0]!r} at row {label(values.index[unread][0])}, "
            "which is not a number. Correct it, or use NaN for a missing value."
        )
    if (infinite := np.isinf(floats)).any():
        raise ValueError(
            f"{owner} is infinite (inf) at row {rows_text(values.index[infinite])}. "
            "Correct it, or use NaN for a missing value."
        )
    return floats


def read_series(y: Any) -> Observed:
    indexed = isinstance(y, pd.Series | pd.DataFrame)
    if isinstance(y, pd.DataFrame):
        if y.shape[1] != 1:
            raise ValueError(f"y must be one series. Select one of its columns {list(y.columns)}.")
        y = y.iloc[:, 0]
    elif not indexed:
        values = y if isinstance(y, np.ma.MaskedArray) else np.asarray(y)
        if values.ndim == 0 or values.shape[1:] not in ((), (1,)):
            raise ValueError(
                "y must be one series: a pandas Series, or a list or array of shape (T,), not "
                f"{type(y).__name__} of shape {values.shape}."
            )
        y = pd.Series(values.reshape(-1))
    if len(y) == 0:
        raise ValueError("y is empty. Pass at least one observation.")
    y = as_floats(y.set_axis(as_times(y.index, "y")), "y")
    if y.isna().all():
        raise ValueError("Every value of y is missing (NaN). Pass at least one observation.")
    ordered = y.sort_index()
    timeline, positions = find_timeline(ordered.index)
    values = np.full(len(timeline.index), np.nan)
    values[positions] = ordered.to_numpy()
    regular = pd.Series(values, timeline.index, name=y.name)
    return Observed(regular, timeline, y.index if indexed else None)
