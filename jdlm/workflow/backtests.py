"""Scoring forecasts from rolling origins."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy
from scipy import special

from jdlm.kalman.checks import whole_number
from jdlm.models.families.counts import Counts
from jdlm.models.model import as_model
from jdlm.models.paths import one_step_forecasts
from jdlm.runtime.devices import double_precision
from jdlm.runtime.randomness import seed_for
from jdlm.workflow.draws import require_level
from jdlm.workflow.fleet import quiet_fits, warn_of
from jdlm.workflow.foreign import as_pandas
from jdlm.workflow.regressors import past_regressors
from jdlm.workflow.seasons import calendar_period
from jdlm.workflow.sequential_result import SequentialFit
from jdlm.workflow.series import read_series
from jdlm.workflow.timeline import label


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """The ``table`` has a row for each ``origin`` and ``horizon`` whose value was observed."""

    table: pd.DataFrame

    def summary(self, by: str | None = None) -> Any:
        """The mean ``log_score`` (higher is better), ``crps``, ``mase`` and ``coverage``.

        ``by`` may be ``"horizon"`` or ``"origin"``.
        """
        if by not in (None, "horizon", "origin"):
            raise ValueError(f'by must be "horizon", "origin" or None, not {by!r}.')
        scores = self.table[["log_score", "crps", "scaled_error", "covered"]].set_axis(
            ["log_score", "crps", "mase", "coverage"], axis=1
        )
        return scores.astype(float).mean() if by is None else scores.groupby(self.table[by]).mean()

    def __repr__(self) -> str:
        return (
            f"Backtest from {self.table['origin'].nunique()} origins\n{self.summary().to_string()}"
        )


def crps(paths: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """``E|X - y| - E|X - X'| / 2`` for each column of the draws."""
    errors, count = np.sort(paths, axis=0) - observed, len(paths)
    return abs(errors).mean(axis=0) - (2 * np.arange(count) + 1 - count) @ errors / (
        count * (count - 1)
    )


def _log_scores(fit: Any, paths: np.ndarray, observed: pd.Series, X: pd.DataFrame) -> np.ndarray:
    """From a filter's own forecasts where there are any, and else from a kernel estimate."""
    values, past = observed.to_numpy(), fit._posterior
    if isinstance(fit, SequentialFit):
        return fit._log_densities(observed, X.loc[observed.index])
    if fit._is_one_dlm and not fit.model._lags:
        whole = past._replace(
            inputs=fit._data.inputs(fit.model, X.loc[observed.index]),
            y=np.append(past.y, np.nan * values),
        )
        with double_precision():
            means, variances = (
                x[:, len(past.y) :]
                for x in one_step_forecasts(whole, fit._points_for(20 * whole.y.size))
            )
        logs = scipy.stats.norm.logpdf(values, means, variances**0.5)
    else:
        # Heavy tails keep a value beyond every path from scoring minus infinity.
        width = (
            np.where((spread := scipy.stats.iqr(paths, axis=0)) > 0, spread, paths.std(axis=0))
            * len(paths) ** -0.2
            / 2
        )
        if isinstance(fit.model.family, Counts):
            ends = (
                scipy.stats.t.sf(abs(values - paths) + half, 3, scale=np.maximum(width - 0.5, 0.02))
                for half in (-0.5, 0.5)
            )
            logs = np.log(np.maximum(np.subtract(*ends), np.finfo(float).tiny))
        else:
            logs = scipy.stats.t.logpdf(values, 3, paths, width)
    return special.logsumexp(logs, axis=0) - np.log(len(logs))


def naive_error(past: pd.Series, period: int) -> float:
    """The mean absolute change over a season, or over a step if the past shows none."""
    errors = (past.diff(lag).abs().mean() for lag in (period, 1))
    return next((error for error in errors if error > 0), np.nan)


def backtest(
    model: Any,
    y: Any,
    h: int = 1,
    origins: int = 10,
    *,
    step: int = 1,
    X: Any = None,
    method: Any = None,
    level: float = 0.9,
    period: int | None = None,
    seed: int = 0,
    executor: Any = None,
    checkpoint: Any = None,
    progress: bool | None = None,
) -> Backtest:
    """Forecast ``h`` steps from each of the last ``origins`` times, ``step`` apart, and score that.

    Each fit, its default priors included, sees the data up to its origin alone; future regressors
    are taken as known. MASE is against the naive forecast of ``period`` steps, by default from the
    dates.
    """
    require_level(level)
    model, observed = as_model(model), read_series(as_pandas(y))
    y, regressors = (
        observed.y,
        past_regressors(model, as_pandas(X), observed) if observed.y.ndim == 1 else None,
    )
    if regressors is None:
        raise ValueError("backtest scores one series. Select a column of y.")
    ends = (
        len(y)
        - whole_number("h", h)
        - whole_number("step", step) * np.arange(whole_number("origins", origins))[::-1]
    )
    if ends[0] < 2:
        raise ValueError(
            f"{origins} origins {step} apart, with h={h}, need {len(y) - ends[0] + 2} times, and y "
            f"has {len(y)}. Lower one of them."
        )
    period = (
        round(calendar_period(observed.timeline) or 1)
        if period is None
        else whole_number("period", period)
    )
    X, pasts = (
        regressors if model._regressors() else None,
        {label(y.index[end - 1]): y.iloc[:end] for end in ends},
    )
    fits = quiet_fits(
        model, pasts, X, method, seed, executor=executor, checkpoint=checkpoint, progress=progress
    )
    for origin, message in fits.failures.items():
        raise ValueError(f"The fit up to {origin} failed: {message}")
    warn_of({}, fits.warnings, "fits")
    tables = []
    for (name, past), end in zip(pasts.items(), ends, strict=True):
        future = y.iloc[end : end + h]
        forecast = fits[name].forecast(
            h, None if X is None else X.loc[future.index].fillna(1.0), seed_for(seed, name)
        )
        table = forecast.to_frame(level).set_axis(future.index).assign(observed=future)
        scores = {
            "log_score": _log_scores(fits[name], forecast.paths, future, regressors.fillna(1.0)),
            "crps": crps(forecast.paths, future.to_numpy()),
            "scaled_error": abs(table["median"] - future) / naive_error(past, period),
            "covered": future.between(table["lower"], table["upper"]),
        }
        places = pd.DataFrame(
            {"origin": past.index[-1], "horizon": 1 + np.arange(h), "time": future.index},
            future.index,
        )
        tables.append(places.join(table.assign(**scores))[future.notna()])
    return Backtest(pd.concat(tables, ignore_index=True))
