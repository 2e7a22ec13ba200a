"""Drawing the future of a fitted series."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from jdlm.kalman.varying import Varying, is_varying, varying_arrays
from jdlm.models.paths import Path, continue_paths, draw_paths, family_values
from jdlm.models.posterior import Posterior
from jdlm.models.stored import Stored
from jdlm.workflow.data import Data
from jdlm.workflow.regressors import future_regressors
from jdlm.workflow.series import rows_text


def future_paths(
    posterior: Posterior,
    data: Data,
    points: np.ndarray,
    stored: Stored | None,
    index: pd.Index,
    X: Any,
    rng: np.random.Generator,
) -> np.ndarray:
    """A joint path on the times ``index`` for each point: ``(draw, h)`` or ``(draw, h, q)``."""
    model, past, h = posterior.model, len(data.y), len(index)
    last = data.observed.y.tail(data.order)
    _require_known_future(model, past, h, last)
    whole = posterior._replace(inputs=data.inputs(model, future_regressors(model, X, index)))
    ahead, x = slice(past, past + h) if stored is None else slice(h), whole.inputs.family
    x = model.family._known_inputs(posterior.y.reshape(past, -1), x and x.array[past:], future=True)

    def keep(path: Path) -> Any:
        by_lag = np.zeros((len(path.states), h, data.order))
        for _, component, first in model._placed():
            by_lag[..., : component._lags] += path.states[:, ahead, first : first + component._lags]
        return path.terms[:, ahead].sum(axis=-1).reshape(len(by_lag), h, -1), by_lag

    with jax.enable_x64(True):
        if stored is None:
            signals, by_lag = draw_paths(whole, points, rng, keep, past + h)
        else:
            later = jax.tree.map(
                lambda v: Varying(v.array[past:]) if is_varying(v) else v, whole, is_leaf=is_varying
            )
            states = stored.last.reshape(len(points), -1)
            signals, by_lag = continue_paths(
                later._replace(y=np.full(h, np.nan)), points, states, rng, keep
            )
        values = family_values(model, points)
    with np.errstate(over="ignore", invalid="ignore"):
        paths = _with_lags(model.family._draw(rng, signals, x, values), by_lag, last.to_numpy())
    if not np.isfinite(paths).all():
        step = np.argwhere(~np.isfinite(paths))[:, 1].min() + 1
        raise ValueError(
            f"Some forecast paths are infinite from step {step} "
            "on. Shorten the horizon, or rule out explosive growth or a negative power by a prior."
        )
    return paths.reshape(len(points), h, *posterior.y.shape[1:])


def _require_known_future(model: Any, past: int, h: int, last: Any) -> None:
    for array in varying_arrays(model):
        if len(array) < past + h:
            raise ValueError(
                f"A Varying array of the model ends {len(array) - past} steps after the data, "
                f"short of the horizon {h}. Extend it and fit again."
            )
    if (gaps := pd.DataFrame(last).isna().any(axis=1)).any():
        raise ValueError(
            f"The forecast of an autoregression starts from its last {len(last)} values, but y is "
            f"missing at {rows_text(last.index[gaps])}. Fit the series up to before that."
        )


def _with_lags(paths: np.ndarray, by_lag: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Feed each simulated value back as a lag of the later ones."""
    order = len(last)
    if order == 0:
        return paths
    start = np.broadcast_to(last.reshape(order, -1), (len(paths), order, paths.shape[2]))
    paths = np.concatenate([start, paths], axis=1)
    for t, coefficients in enumerate(by_lag.swapaxes(0, 1)):
        paths[:, order + t] += np.einsum(
            "dp,dpq->dq", coefficients[:, ::-1], paths[:, t : t + order]
        )
    return paths[:, order:]
