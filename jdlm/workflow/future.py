"""Drawing the future of a fitted series."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from jdlm.kalman.varying import varying_arrays
from jdlm.models.paths import Path, draw_paths
from jdlm.models.posterior import Posterior
from jdlm.workflow.data import Data
from jdlm.workflow.regressors import future_regressors
from jdlm.workflow.series import rows_text


def future_paths(
    posterior: Posterior,
    data: Data,
    points: np.ndarray,
    index: pd.Index,
    X: Any,
    rng: np.random.Generator,
) -> np.ndarray:
    """A joint path on the times ``index`` for each point: ``(draw, h)`` or ``(draw, h, q)``."""
    model, past, h = posterior.model, len(data.y), len(index)
    for array in varying_arrays(model):
        if len(array) < past + h:
            raise ValueError(
                f"A Varying array of the model ends {len(array) - past} steps after the data, "
                f"short of the horizon {h}. Extend it and fit again."
            )
    last = data.observed.y.tail(data.order)
    if (gaps := pd.DataFrame(last).isna().any(axis=1)).any():
        raise ValueError(
            f"The forecast of an autoregression starts from its last {data.order} values, but y is "
            f"missing at {rows_text(last.index[gaps])}. Fit the series up to before that."
        )
    inputs, ahead = data.inputs(model, future_regressors(model, X, index)), slice(past, past + h)

    def keep(path: Path) -> Any:
        by_lag = np.zeros((len(path.states), h, data.order))
        for _, component, first in model._placed():
            by_lag[..., : component._lags] += path.states[:, ahead, first : first + component._lags]
        return path.terms[:, ahead].sum(axis=-1), by_lag, path.error_root

    with jax.enable_x64(True):
        signals, by_lag, roots = draw_paths(
            posterior._replace(inputs=inputs), points, rng, keep, past + h
        )
    errors = rng.standard_normal((len(points), h, roots.shape[1])) @ roots.mT
    if inputs.family is not None:
        errors /= inputs.family.array[ahead, None] ** 0.5
    paths = signals.reshape(errors.shape) + errors
    return _with_lags(paths, by_lag, last.to_numpy()).reshape(signals.shape)


def _with_lags(paths: np.ndarray, by_lag: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Feed each simulated value back as a lag of the later ones."""
    order = len(last)
    if order == 0:
        return paths
    start = np.broadcast_to(last.reshape(order, -1), (len(paths), order, paths.shape[2]))
    paths = np.concatenate([start, paths], axis=1)
    with np.errstate(over="ignore", invalid="ignore"):
        for t, coefficients in enumerate(by_lag.swapaxes(0, 1)):
            paths[:, order + t] += np.einsum(
                "dp,dpq->dq", coefficients[:, ::-1], paths[:, t : t + order]
            )
    if not np.isfinite(paths).all():
        raise ValueError("The autoregression is explosive and overflows. Shorten the horizon.")
    return paths[:, order:]
