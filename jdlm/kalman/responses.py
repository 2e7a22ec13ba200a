"""The states and signals that given starts and noises make, several columns at once."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jdlm.kalman.linalg import product
from jdlm.kalman.system import System
from jdlm.kalman.varying import Varying, scan_time


def responses(
    system: System, start: Array, loading: Any, noise: Array, members: Any
) -> tuple[Array, Array]:
    """States ``(T, n, columns)`` and signals ``(T, q, columns)`` from ``start (n, columns)``.

    Column ``j`` receives ``loading @ (members[:, j] * noise[t])`` on the noisy states.
    """

    def step(states: Array, now: Any) -> tuple[Array, Any]:
        system, loading, noise = now
        states = system.G.apply(states) + system.noisy.embed(
            product(loading, members * noise[:, None])
        )
        if system.F is None:
            return states, (states, system.observe(None, states)[None])
        return states, (states, product(system.F, system.observed.take(states)))

    return scan_time(step, jnp.asarray(start), (system, loading, Varying(noise)))[1]
