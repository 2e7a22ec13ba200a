"""Random states: from the prior, and given the data."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jdlm.kalman.backward import backward
from jdlm.kalman.channels import as_channels, in_common_dtype, scan_channels
from jdlm.kalman.checks import require_length, whole_number
from jdlm.kalman.dlm import DLM, observation_shape, system_of
from jdlm.kalman.forward import forward
from jdlm.kalman.likelihood import checked_series
from jdlm.kalman.linalg import covariance_root, product, safe_sqrt
from jdlm.kalman.system import System
from jdlm.kalman.varying import Varying, map_time, scan_time, unwrap
from jdlm.kalman.wide_prior import needs_split, split_prior


def sample_states(key: Array, dlm: DLM, y: Any) -> Array:
    """One joint draw ``(T, n)`` of the states given ``y``.

    It has the distribution of forward filtering, backward sampling (Frühwirth-Schnatter, 1992),
    but is made as by Durbin and Koopman (2002): perturb every noise term by a draw from its prior,
    then smooth. That needs no factorisation per step and no covariance history.
    """
    return _sample_states(key, system_of(dlm), checked_series(dlm, y))


def simulate(key: Array, dlm: DLM, T: int) -> tuple[Array, Array]:
    """States ``(T, n)`` and observations ``(T,)`` or ``(T, q)`` drawn from the model."""
    T = whole_number("T", T)
    require_length(dlm, T, "T is")
    shape = observation_shape(dlm)
    states, y = _simulate(key, system_of(dlm), T, shape[0] if shape else 1)
    return states, y.reshape(T, *shape)


def _draw_noise(key: Array, system: System, T: int, q: int) -> tuple[Array, Array, Array]:
    """The initial state, the noise of the noisy states ``(T, r)``, and the errors ``(T, q)``."""
    n, r = len(system.m0), len(system.noisy.indices)
    # One call for all: every call to the generator adds to the compile time.
    normals = jax.random.normal(key, (n + T * (r + q),), system.m0.dtype)
    # Without the barrier XLA computes the normals again, unvectorised, in each of their uses.
    normals = jax.lax.optimization_barrier(normals)
    for_states, for_errors = jnp.split(normals[n:].reshape(T, r + q), [r], axis=1)

    def scaled(variance: Any, normals: Array) -> Array:
        roots = map_time(lambda V: safe_sqrt(V) if V.ndim == 1 else covariance_root(V), variance)
        draws = map_time(
            lambda R, z: R * z if R.ndim == 1 else product(R, z), roots, Varying(normals)
        )
        return draws.array

    start = system.m0 + product(covariance_root(system.C0), normals[:n])
    return start, scaled(system.W, for_states), scaled(system.V, for_errors)


@partial(jax.jit, static_argnums=(2, 3))
def _simulate(key: Array, system: System, T: int, q: int) -> tuple[Array, Array]:
    system = in_common_dtype(system)
    start, noise, errors = _draw_noise(key, system, T, q)

    def step(state: Array, system: System) -> tuple[Array, Any]:
        state = system.advance(state)
        signal = product(system.full_F(), state)
        offset = system.observation_offset
        return state, (state, signal if offset is None else signal + offset)

    states, signals = scan_time(step, start, system._replace(m0=start, shock=Varying(noise)))[1]
    return states, signals + errors


@jax.jit
def _sample_states(key: Array, system: System, y: Array) -> Array:
    system, y = as_channels(system, y)
    if needs_split(y):
        key, start_key = jax.random.split(key)
        system = _with_drawn_start(start_key, system, y)
    start, noise, errors = _draw_noise(key, system, *y.shape)
    perturbed, y = system._replace(m0=start, shock=Varying(noise)), y - errors
    innovations, _ = forward(perturbed, y)
    first, (on_errors, on_noise) = backward(
        system,
        innovations,
        lambda _, errors, state: (errors.score, system.noisy.take(state.score)),
        information=False,
    )
    start += product(system.C0, first.score)
    noise += map_time(product, system.W, Varying(on_noise)).array
    signals = y - jnp.broadcast_to(unwrap(system.V), y.shape) * on_errors
    return _rebuild_path(system._replace(m0=start, shock=Varying(noise)), signals, innovations.gain)


def _with_drawn_start(key: Array, system: System, y: Array) -> System:
    """The system left with a narrow prior once the wide part is drawn from its posterior."""
    split = split_prior(system, y, for_draws=True)
    mean, root = split.last_start
    start = mean + product(root, jax.random.normal(key, mean.shape, mean.dtype))
    return split.narrow._replace(m0=system.m0 + product(split.root, start))


def _rebuild_path(system: System, signals: Array, gains: Array) -> Array:
    """Run the state equation forward on known noise.

    The path should reproduce the known ``signals`` F θ, so any mismatch is rounding. Feeding it
    back through the filter's gains stops an explosive G from amplifying it.
    """

    def step(state: Array, now: Any) -> tuple[Array, Array]:
        system, signals, gains = now

        def correct(state: Array, row: Any) -> tuple[Array, None]:
            f, signal, gain = row
            return state + gain * (signal - system.observe(f, state)), None

        state, _ = scan_channels(correct, system.advance(state), (system.F, signals, gains))
        return state, state

    known = jnp.where(jnp.isnan(signals), 0, signals)
    return scan_time(step, system.m0, (system, Varying(known), Varying(gains)))[1]
