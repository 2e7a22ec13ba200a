"""What one parameter draw implies for the series: a state path, or one-step forecasts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdlm.kalman.dlm import system_of
from jdlm.kalman.linalg import covariance_root
from jdlm.kalman.moments import filter_states, one_step_moments, smooth_states
from jdlm.kalman.sampling import sample_states
from jdlm.kalman.varying import Varying, map_time
from jdlm.models.assemble import assemble, observation_variance
from jdlm.models.noise import as_matrix
from jdlm.models.posterior import Posterior
from jdlm.runtime.batches import batch_size, map_rows
from jdlm.runtime.randomness import as_key, key_bits


class Path(NamedTuple):
    # (T, states)
    states: Any
    # (T, terms), or (T, q, terms): the parts that add up to the signal.
    terms: Any
    # (q, q): a square root of V for a weight of 1.
    error_root: Any


def _draw_path(posterior: Posterior, point: Array, bits: Array) -> Path:
    model, _ = posterior.fixed(point)
    dlm = assemble(model, posterior.inputs)
    states = sample_states(as_key(bits), dlm, posterior.y)
    weighted = map_time(lambda F, x: F * jnp.broadcast_to(x, F.shape), dlm.F, Varying(states)).array
    terms = [weighted[..., own.start : own.stop].sum(axis=-1) for _, own in model._terms()]
    root = covariance_root(as_matrix(observation_variance(model)))
    return Path(states, jnp.stack(terms, axis=-1), root)


def _one_step(posterior: Posterior, point: Array) -> tuple[Array, Array]:
    mean, cov = one_step_moments(system_of(posterior.dlm(point)), posterior.y)
    return mean.reshape(posterior.y.shape), jnp.diagonal(cov, axis1=1, axis2=2).reshape(
        posterior.y.shape
    )


def _batch_size(posterior: Posterior) -> int:
    return batch_size(posterior.y.size * len(posterior.model._state_names()))


def draw_paths(
    posterior: Posterior,
    points: np.ndarray,
    rng: np.random.Generator,
    keep: Callable[[Path], Any],
    length: int = 0,
) -> Any:
    """What ``keep`` takes from a joint path for each point. Paths run at least to ``length``."""
    padded, bits = posterior.padded(length), key_bits(rng, len(points))
    return map_rows(_draw_path, padded, points, bits, batch=_batch_size(padded), keep=keep)


def one_step_forecasts(posterior: Posterior, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's one-step forecasts and their variances, in the shape of ``y``."""
    padded, length = posterior.padded(), len(posterior.y)
    means, variances = map_rows(_one_step, padded, points, batch=_batch_size(padded))
    return means[:, :length], variances[:, :length]


def _smoothed(shared: tuple[Posterior, Array], point: Array) -> tuple[Array, Array]:
    posterior, state = shared
    mean, cov = smooth_states(posterior.dlm(point), posterior.y)
    return mean[:, state], cov[:, state, state]


def smoothed_state(posterior: Posterior, points: np.ndarray, state: int) -> list[np.ndarray]:
    """Each point's smoothed mean and variance ``(N, T)`` of one state."""
    padded = posterior.padded()
    moments = map_rows(_smoothed, (padded, np.int32(state)), points, batch=_batch_size(padded))
    return [part[:, : len(posterior.y)] for part in moments]


@jax.jit
def last_state(padded: Posterior, point: Array, length: Array) -> tuple[Array, Array]:
    """The mean and covariance of the state at time ``length``."""
    mean, cov = filter_states(padded.dlm(point), padded.y)
    return mean[length - 1], cov[length - 1]
