"""Matching a user's regressors to a model by name, and to a series by time."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from jdlm.models.model import Model
from jdlm.workflow.series import Observed, as_floats, rows_text
from jdlm.workflow.timeline import as_times


def past_regressors(model: Model, X: Any, observed: Observed, seen: Any = None) -> pd.DataFrame:
    """The model's columns of ``X`` on the timeline. They are needed where ``y`` is ``seen``."""
    seen = observed.y.notna().to_numpy() if seen is None else seen
    index, order = observed.timeline.index, observed.given_order
    frame = _chosen_columns(model, X, index, "fit(model, y, X=...)")
    if frame is None:
        return pd.DataFrame(index=index)
    if order is None:
        frame = _by_position(frame, index)
    elif _is_unlabelled(frame) and (isinstance(X, Mapping) or not _overlap(frame.index, order)):
        frame = _by_position(frame, order)
    always = {c for part in model.components if part._remembers_inputs for c in part._columns}
    return _on_times(frame, index, {column: seen | (column in always) for column in frame})


def future_regressors(model: Model, X: Any, index: pd.Index, seen: Any = True) -> pd.DataFrame:
    """The model's columns of ``X`` at the later times ``index``, needed where ``y`` is ``seen``."""
    frame = _chosen_columns(model, X, index, "forecast(h, X=...)")
    if frame is None:
        return pd.DataFrame(index=index)
    if _is_unlabelled(frame) and (
        len(frame) == len(index) or not _overlap(frame.index, index[-1:])
    ):
        frame = _by_position(frame, index)
    return _on_times(frame, index, dict.fromkeys(frame, seen))


def _chosen_columns(model: Model, X: Any, index: pd.Index, call: str) -> pd.DataFrame | None:
    columns = model._regressors()
    if not columns:
        if X is not None and not any(
            c._inputs(pd.DataFrame(index=index)) is not None for c in model.components
        ):
            raise ValueError("X was given, but no component uses it. Add jdlm.Regression(columns).")
        return None
    if isinstance(X, pd.Series | Mapping):
        X = X.to_frame() if isinstance(X, pd.Series) else pd.DataFrame(dict(X))
    elif X is not None and not isinstance(X, pd.DataFrame):
        raise TypeError(
            f"X must be a DataFrame with the columns {columns}, not {type(X).__name__}."
        )
    if absent := [column for column in columns if X is None or column not in X.columns]:
        found = "" if X is None else f" It has {list(X.columns)}."
        raise ValueError(
            f"X lacks the regressors {absent} for the rows {rows_text(index)}.{found} "
            f"Pass them as {call}."
        )
    if (chosen := X[columns]).shape[1] > len(columns):
        twice = chosen.columns[chosen.columns.duplicated()][0]
        raise ValueError(f"X has more than one column named {twice!r}. Drop or rename one.")
    return chosen


def _is_unlabelled(frame: pd.DataFrame) -> bool:
    return bool(frame.index.equals(pd.RangeIndex(len(frame))))


def _overlap(first: pd.Index, second: pd.Index) -> bool:
    return first.dtype.kind in "iuf" and second.dtype.kind in "iuf" and first.isin(second).any()


def _by_position(frame: pd.DataFrame, index: pd.Index) -> pd.DataFrame:
    if len(frame) != len(index):
        lacking = (
            f", so it lacks {rows_text(index[len(frame) :])}" if len(frame) < len(index) else ""
        )
        raise ValueError(
            f"X has {len(frame)} rows of {list(frame.columns)} where {len(index)} are "
            f"needed{lacking}. Give it one row for each time, or index X and y by time."
        )
    return frame.set_axis(index)


def _on_times(frame: pd.DataFrame, index: pd.Index, needed: dict[Any, Any]) -> pd.DataFrame:
    times = as_times(frame.index, "X")
    aligned = frame.set_axis(times).reindex(index)
    for column in frame:
        aligned[column] = as_floats(aligned[column], f"Regressor {column!r}")
        if (lacking := aligned[column].isna().to_numpy() & needed[column]).any():
            differ = times.dtype != index.dtype and lacking.all()
            kinds = f" X is indexed by {times.dtype}, y by {index.dtype}." if differ else ""
            raise ValueError(
                f"Regressor {column!r} has no value at {rows_text(index[lacking])}. "
                f"Add those rows to X, or fill in their NaN.{kinds}"
            )
    return aligned
