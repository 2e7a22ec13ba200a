"""Superposition: from components with known parameters to one structured DLM."""

from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.linalg import block_diag

from jdlm.kalman.dlm import DLM, from_system
from jdlm.kalman.linalg import matmul
from jdlm.kalman.subset import Subset
from jdlm.kalman.system import System
from jdlm.kalman.transition import Transition
from jdlm.kalman.varying import map_time
from jdlm.models.component import Component, Equations
from jdlm.models.families import Family

_UNSCALED_INITIAL_SD = 1000.0


def first_states(components: tuple[Component, ...]) -> list[int]:
    """The index of each component's first state, and then the number of states."""
    return [0, *accumulate(component._size for component in components)]


def assemble(components: tuple[Component, ...], family: Family, inputs: tuple[Any, ...]) -> DLM:
    parts = [c._equations(x) for c, x in zip(components, inputs, strict=True)]
    *starts, size = first_states(components)

    def joined(indices: list[tuple[int, ...]]) -> Subset:
        return Subset(
            size, tuple(s + i for s, own in zip(starts, indices, strict=True) for i in own)
        )

    F = None
    if any(part.F is not None for part in parts):
        weights = [jnp.ones(len(part.observed)) if part.F is None else part.F for part in parts]
        F = map_time(lambda rows: jnp.concatenate(rows)[None], weights)
    means, covariances = zip(*map(_initial_moments, components, parts), strict=True)
    system = System(
        observed=joined([part.observed for part in parts]),
        F=F,
        G=Transition(tuple(block for part in parts for block in part.G)),
        V=family._value("sd")[None] ** 2,
        noisy=joined([part.noisy for part in parts]),
        W=map_time(block_diag, *(part.W for part in parts)),
        m0=jnp.concatenate(means),
        C0=block_diag(*covariances),
    )
    dtype = jnp.result_type(*jax.tree.leaves((components, family, inputs)), float)
    return from_system(jax.tree.map(lambda leaf: leaf.astype(dtype), system), scalar=True)


def _initial_moments(component: Component, equations: Equations) -> tuple[Array, Array]:
    initial, size = component.initial, component._size
    if initial is None:
        wide = _UNSCALED_INITIAL_SD**2 * jnp.eye(size)
        return jnp.zeros(size), wide if equations.stationary is None else equations.stationary
    mean = jnp.broadcast_to(initial.loc * 1.0, (size,))
    if isinstance(initial, dist.Normal):
        return mean, jnp.diag(jnp.broadcast_to(initial.scale * 1.0, (size,)) ** 2)
    return mean, matmul(initial.scale_tril, initial.scale_tril.T)
