"""Auxiliary mixture sampling (Frühwirth-Schnatter and Wagner, 2006; and others, 2009).

A likelihood ``exp(count ψ - exposure exp(ψ))`` is, as a function of ψ, the density of a log-gamma
variable, which a normal mixture matches closely. A count under 1/2 first gains 1 from a latent
waiting time. In the far tails, where no mixture fits, an anchor takes the component's place.
"""

from functools import cache
from importlib.resources import files
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdlm.models.families.conditional import Conditional, anchored, pick

_LEAST_SHAPE = 0.5
# The tails begin where the log density has fallen by this much.
_TAIL_DEPTH = 7.0
# An exposure this small is zero to rounding, and keeps the arithmetic finite.
_LEAST_LOG_EXPOSURE = -200.0


@cache
def _table() -> np.ndarray:
    with files(__package__).joinpath("log_gamma_mixtures.txt").open() as rows:
        return np.loadtxt(rows).T


def mixture_terms(shape: Array) -> tuple[Array, Array, Array]:
    """Log heights, means and sds, components first, for ``u = -√shape log(gamma / shape)``."""
    table = jnp.asarray(_table(), shape.dtype)
    place = (table.shape[1] - 1) * jnp.sqrt(_LEAST_SHAPE / shape)
    below = jnp.minimum(place.astype(int), table.shape[1] - 2)
    share = (place - below)[None]
    heights, means, log_sds = jnp.split(
        (1 - share) * table[:, below] + share * table[:, below + 1], 3
    )
    return heights, means, jnp.exp(log_sds)


def log_gamma_conditional(
    key: Array, count: Any, log_exposure: Array, sign: Any, signal: Array
) -> Conditional:
    """For ``ψ = sign * signal``. ``count`` is a number, or an array like the others."""
    keys, log_exposure = jax.random.split(key), jnp.maximum(log_exposure, _LEAST_LOG_EXPOSURE)
    uniforms = jax.random.uniform(keys[0], (3, *signal.shape), signal.dtype)
    count = jnp.reshape(count, jnp.shape(count) or (1, 1)).astype(signal.dtype)
    waited = jnp.logaddexp(log_exposure, jnp.log(-jnp.log1p(-uniforms[0])) - sign * signal)
    shape = jnp.where(count < _LEAST_SHAPE, count + 1, count)
    peak = jnp.log(shape) - jnp.where(count < _LEAST_SHAPE, waited, log_exposure)
    (heights, means, sds), root = mixture_terms(shape), jnp.sqrt(shape)

    def log_density(signal: Array) -> Array:
        gap = sign * signal - peak
        return shape * (gap - jnp.expm1(gap))

    def components(signal: Array) -> Array:
        return heights - (((root * (peak - sign * signal))[None] - means) / sds) ** 2 / 2

    def tail_odds(signal: Array) -> Array:
        return -2 * (log_density(signal) + _TAIL_DEPTH)

    chosen, in_tail = (
        pick(uniforms[1], components(signal)),
        uniforms[2] < jax.nn.sigmoid(tail_odds(signal)),
    )
    mean, sd = (jnp.where(chosen, part, 0).sum(axis=0) for part in (means, sds))
    tail = anchored(keys[1], log_density, signal, shape)
    bulk = type(tail.gaussian)(sign * (peak - mean / root), sd**2 / shape)

    def log_error(signal: Array) -> Array:
        odds = tail_odds(signal)
        in_bulk = log_density(signal) - jax.nn.logsumexp(components(signal), axis=0)
        own = jnp.where(in_tail, tail.log_error(signal), in_bulk)  # type: ignore[misc]
        return own + jax.nn.log_sigmoid(jnp.where(in_tail, odds, -odds))

    return Conditional(
        jax.tree.map(lambda *pair: jnp.where(in_tail, *pair), tail.gaussian, bulk), log_error
    )
