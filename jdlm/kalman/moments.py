"""Filtered, smoothed and forecast moments."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jdlm.kalman.backward import backward
from jdlm.kalman.channels import as_channels, in_common_dtype
from jdlm.kalman.checks import require_length, whole_number
from jdlm.kalman.dlm import DLM, checked_series, system_of
from jdlm.kalman.forward import Moments, Run, forward
from jdlm.kalman.linalg import matmul, symmetrize
from jdlm.kalman.system import System
from jdlm.kalman.varying import Varying, map_time, unwrap
from jdlm.kalman.wide_prior import Start, split_prior


class ForecastMoments(NamedTuple):
    """Marginal moments 1 to h steps ahead."""

    states: Moments
    observations: Moments


def filter_states(dlm: DLM, y: Any) -> Moments:
    """``.mean (T, n)`` and ``.cov (T, n, n)`` of each state given the data up to its time.

    An observation that the model predicts with no variance is passed over, here and in smoothing
    and sampling. If it contradicts the model, ``log_likelihood`` is minus infinity.
    """
    return _filter_states(system_of(dlm), checked_series(dlm, y))


def smooth_states(dlm: DLM, y: Any) -> Moments:
    """``.mean (T, n)`` and ``.cov (T, n, n)`` of each state given all the data."""
    return _smooth_states(system_of(dlm), checked_series(dlm, y))


def forecast_moments(dlm: DLM, y: Any, h: int) -> ForecastMoments:
    """Moments of the ``.states`` and ``.observations`` 1 to ``h`` steps after the end of ``y``.

    For a scalar series the observations have ``.mean (h,)`` and variances ``.cov (h,)``; for a
    vector series, ``(h, q)`` and ``(h, q, q)``. ``Varying`` arrays must cover ``T + h`` times.
    """
    h, y = whole_number("h", h), checked_series(dlm, y)
    require_length(dlm, len(y) + h, "y and the horizon together have")
    return _forecast_moments(system_of(dlm), y, h)


@jax.jit
def _filter_states(system: System, y: Array) -> Moments:
    split = split_prior(*as_channels(system, y), partial(forward, keep_states=True))
    return jax.vmap(_restore_prior)(split.states, split.slopes, split.starts)


@jax.jit
def _smooth_states(system: System, y: Array) -> Moments:
    split = split_prior(*as_channels(system, y), _smooth)
    return jax.vmap(_restore_prior, (0, 0, None))(split.states, split.slopes, split.last_start)


@partial(jax.jit, static_argnums=2)
def _forecast_moments(system: System, y: Array, h: int) -> ForecastMoments:
    system, y = in_common_dtype((system, y))
    padded = jnp.concatenate([y, jnp.full((h, *y.shape[1:]), jnp.nan, y.dtype)])
    return jax.tree.map(lambda x: x[-h:], observation_moments(system, padded))


@jax.jit
def observation_moments(system: System, y: Array) -> ForecastMoments:
    """The filtered states, and the moments of a new observation at each time given them."""
    system, y = in_common_dtype((system, y))
    states = _filter_states(system, y)

    def observe(system: System, mean: Array, cov: Array) -> tuple[Array, Array]:
        F, mean = system.full_F(), system.signal(mean)
        cov = symmetrize(matmul(matmul(F, cov), F.T) + system.full_V())
        return mean.reshape(y.shape[1:]), cov.reshape(y.shape[1:] * 2)

    observed = map_time(observe, system, *map(Varying, states))
    return ForecastMoments(states, Moments(*map(unwrap, observed)))


def _smooth(system: System, y: Array) -> Run:
    innovations, (mean, cov), _ = forward(system, y, keep_states=True)
    _, pull = backward(system, innovations, lambda _, pulls: pulls.filtered, information=True)
    mean += jax.vmap(matmul)(cov, pull.score)
    return Run(innovations, Moments(mean, cov - matmul(matmul(cov, pull.information), cov)))


def _restore_prior(given: Moments, effect: Array, start: Start) -> Moments:
    spread = matmul(effect, start.root)
    cov = symmetrize(given.cov + matmul(spread, spread.T))
    # A variance of zero may round to just below it.
    negative = jax.lax.stop_gradient(jnp.minimum(jnp.diagonal(cov), 0))
    return Moments(given.mean + matmul(effect, start.mean), cov - jnp.diag(negative))
