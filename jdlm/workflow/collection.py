"""Reading many separate series, each with its own span."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jdlm.workflow.foreign import as_pandas
from jdlm.workflow.panels import time_level
from jdlm.workflow.series import require_distinct_columns
from jdlm.workflow.timeline import TIME_NAMES, Timeline, as_times, find_timeline

_SERIES_NAMES = {"series", "unique_id", "id", "name", "unit"}
_VALUE_NAMES = {"y", "value"}


class OnGrid(NamedTuple):
    """Where clean values start on the timeline, and those from their first to their last."""

    first: int
    values: np.ndarray


class Collection(NamedTuple):
    timeline: Timeline | None
    # By name: an OnGrid, or whatever the user gave, for `fit` to read or refuse.
    members: dict[Any, Any]
    # The columns of series names and times in a long table, if the user named them.
    keys: tuple[Any, Any] = (None, None)

    def series(self, name: Any) -> Any:
        if self.timeline is None or not isinstance(member := self.members[name], OnGrid):
            return self.members[name]
        return pd.Series(
            member.values,
            self.timeline.index[member.first : member.first + len(member.values)],
            name=name,
        )

    def length(self, name: Any) -> int:
        member = self.members[name]
        return len(member.values if isinstance(member, OnGrid) else np.atleast_1d(member))


def _on_grid(values: np.ndarray, first: int) -> OnGrid | None:
    if (
        values.dtype.kind not in "biuf"
        or np.isinf(values).any()
        or not len(seen := np.flatnonzero(~np.isnan(values)))
    ):
        return None
    return OnGrid(first + int(seen[0]), np.array(values[seen[0] : seen[-1] + 1], float))


def _trimmed(series: pd.Series) -> pd.Series:
    seen = np.flatnonzero((series := series.sort_index(kind="stable")).notna())
    return series.iloc[seen[0] : seen[-1] + 1] if len(seen) else series


def _from_wide(table: pd.DataFrame) -> Collection:
    require_distinct_columns(table, "y")
    table = table.set_axis(as_times(table.index, "y")).sort_index()
    timeline, positions = find_timeline(table.index)
    table = table.set_axis(positions).reindex(range(len(timeline.index))).set_axis(timeline.index)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in set(table.dtypes)):
        columns: Any = table.to_numpy(float).T
    else:
        columns = [column.to_numpy() for _, column in table.items()]
    members = {
        name: _on_grid(values, 0) or _trimmed(table[name])
        for name, values in zip(table.columns, columns, strict=True)
    }
    return Collection(timeline, members)


def _from_long(y: pd.Series) -> Collection:
    level = time_level(y.index, "y")
    if (units := y.index.get_level_values(1 - level)).hasnans:
        raise ValueError(f"y has no series name at row {units.isna().argmax()}. Fill or drop it.")
    flat, (codes, names) = y.droplevel(1 - level), units.factorize()
    try:
        time_codes, times = flat.index.factorize(sort=True, use_na_sentinel=False)
        times = as_times(times.rename(flat.index.name), "y")
        timeline = find_timeline(times.sort_values())[0]
        places = timeline.index.get_indexer(times)[time_codes]
    except (ValueError, TypeError):
        # The series share no grid, so each is read on its own.
        timeline, places = None, np.zeros(len(y), int)
    order, values, members = np.lexsort((places, codes)), flat.to_numpy(), {}
    for name, rows in zip(names, np.split(order, np.cumsum(np.bincount(codes))[:-1]), strict=True):
        is_whole = timeline is not None and (np.diff(places[rows]) == 1).all()
        members[name] = (is_whole and _on_grid(values[rows], int(places[rows[0]]))) or _trimmed(
            flat.iloc[rows].rename(name)
        )
    return Collection(timeline, members)


def _as_long(table: Any, series: Any, time: Any, regressors: Sequence[Any]) -> Any:
    """A table with columns of series names and times, indexed by them; anything else as it is."""
    if not isinstance(table, pd.DataFrame):
        return table
    free = [column for column in table if column not in regressors]
    series, time = (
        given if given in table else next((c for c in free if str(c).lower() in usual), None)
        for given, usual in ((series, _SERIES_NAMES), (time, TIME_NAMES))
    )
    if (
        series is not None
        and time is None
        and not isinstance(table.index, pd.RangeIndex | pd.MultiIndex)
    ):
        return table.set_index(series, append=True).rename_axis(["time", series])
    if series is not None and time is not None:
        return table.set_index([time, series]).rename_axis(["time", series])
    return (
        table.set_index(time)
        if time is not None and isinstance(table.index, pd.RangeIndex)
        else table
    )


def read_collection(
    y: Any, regressors: Sequence[Any], series: Any = None, time: Any = None, value: Any = None
) -> tuple[Collection, Any]:
    """The series, and the table itself if it is long and so may hold the ``regressors``."""
    y = as_pandas(y, dated=False)
    for given in (series, time, value):
        if given is not None and given not in getattr(y, "columns", ()):
            raise ValueError(
                f"y has no column {given!r}. It has {list(getattr(y, 'columns', ()))[:20]}."
            )
    y, table = _as_long(y, series, time, regressors), None
    if len(y) == 0 or getattr(y, "size", 1) == 0:
        raise ValueError("y is empty. Pass at least one series.")
    if isinstance(y, Mapping):
        return Collection(None, {name: as_pandas(own) for name, own in y.items()}), None
    if isinstance(y, pd.DataFrame) and isinstance(y.index, pd.MultiIndex):
        choices = (
            [value]
            if value is not None
            else [c for c in y if str(c).lower() in _VALUE_NAMES]
            or [c for c in y if c not in regressors]
        )
        if len(choices) != 1:
            raise ValueError(f"Name the column to model, as value=, among {list(y)}.")
        y, table = y[choices[0]], y
    if isinstance(y, pd.Series) and isinstance(y.index, pd.MultiIndex):
        return _from_long(y)._replace(keys=(series, time)), table
    if np.ndim(y) != 2:
        raise ValueError(
            "y must be a table with a column for each series, a long table, or a dict. For one "
            "series use jdlm.fit."
        )
    return _from_wide(y if isinstance(y, pd.DataFrame) else pd.DataFrame(np.asarray(y))), None


def regressors_by_series(X: Any, columns: list[Any], keys: tuple[Any, Any]) -> Any:
    """A function from a name to the common regressors, its rows of a long table, or its entry."""
    X = _as_long(as_pandas(X, dated=False), *keys, columns)
    if isinstance(X, pd.DataFrame) and isinstance(X.index, pd.MultiIndex):
        rows = X.groupby(level=(level := 1 - time_level(X.index, "X")), observed=True).indices
        return lambda name: X.iloc[rows.get(name, [])].droplevel(level)
    return (
        X.get
        if isinstance(X, Mapping) and not all(column in X for column in columns)
        else lambda name: X
    )
