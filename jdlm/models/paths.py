"""What one parameter draw implies for the series: a state path, or one-step forecasts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jdlm.kalman.channels import as_channels
from jdlm.kalman.dlm import system_of
from jdlm.kalman.forward import forward
from jdlm.kalman.sampling import sample_states
from jdlm.kalman.varying import unwrap
from jdlm.models.posterior import Posterior
from jdlm.runtime.batches import batch_size, map_rows
from jdlm.runtime.randomness import as_key, key_bits


class Path(NamedTuple):
    # (T, states)
    states: Any
    # (T, terms): the parts that add up to the signal.
    terms: Any
    observation_sd: Any


def _draw_path(posterior: Posterior, point: Array, bits: Array) -> Path:
    dlm = posterior.dlm(point)
    states = sample_states(as_key(bits), dlm, posterior.y)
    weighted = states * jnp.broadcast_to(unwrap(dlm.F), states.shape)
    terms = [weighted[:, own.start : own.stop].sum(axis=1) for _, own in posterior.model._terms()]
    return Path(states, jnp.stack(terms, axis=1), jnp.sqrt(dlm.V))


def _one_step_errors(posterior: Posterior, point: Array) -> tuple[Array, Array]:
    innovations = forward(*as_channels(system_of(posterior.dlm(point)), posterior.y)).innovations
    precision = innovations.precision[:, 0]
    return innovations.error[:, 0], jnp.where(precision > 0, 1 / precision, 0)


def _batch_size(posterior: Posterior) -> int:
    return batch_size(len(posterior.y) * len(posterior.model._state_names()))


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


def one_step_errors(posterior: Posterior, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's one-step forecast errors and their variances, ``(N, T)``."""
    padded, length = posterior.padded(), len(posterior.y)
    errors, variances = map_rows(_one_step_errors, padded, points, batch=_batch_size(padded))
    return errors[:, :length], variances[:, :length]
