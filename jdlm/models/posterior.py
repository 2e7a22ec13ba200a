"""The posterior of a model's parameters, with the states integrated out."""

from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdlm.kalman.dlm import DLM
from jdlm.kalman.likelihood import log_likelihood
from jdlm.kalman.varying import Varying, resize_time
from jdlm.models.assemble import assemble
from jdlm.models.model import Model


class Posterior(NamedTuple):
    """A model with all its priors, and data. A *point* is its unknowns as one unconstrained vector.

    Data and prior values are leaves, so problems of the same shape share one compilation.
    """

    model: Model
    inputs: tuple[Varying | None, ...]
    y: Any

    @property
    def dimension(self) -> int:
        return sum(unknown.size for unknown in self.model._unknowns())

    def fixed(self, point: Array) -> tuple[Model, Array]:
        """The model with its parameters at ``point``, and the log prior density there."""
        unknowns = self.model._unknowns()
        stops = accumulate(unknown.size for unknown in unknowns)
        pairs = [u.constrain(point[s - u.size : s]) for u, s in zip(unknowns, stops, strict=True)]
        log_prior = sum((density for _, density in pairs), jnp.zeros((), point.dtype))
        return self.model._filled([value for value, _ in pairs]), log_prior

    def dlm(self, point: Array) -> DLM:
        model, _ = self.fixed(point)
        return assemble(model.components, model.family, self.inputs)

    def log_density(self, point: Array) -> Array:
        """The log of prior times likelihood; minus infinity where either overflows."""
        model, log_prior = self.fixed(point)
        dlm = assemble(model.components, model.family, self.inputs)
        total = log_prior + log_likelihood(dlm, self.y)
        return jnp.where(jnp.isfinite(total), total, -jnp.inf)

    def padded(self, length: int = 0) -> "Posterior":
        """The same posterior, with missing values added up to a standard size past ``length``."""
        size = standard_length(max(length, len(self.y)))
        y = np.concatenate([self.y, np.full(size - len(self.y), np.nan)])
        return resize_time(self, size)._replace(y=y)


def standard_length(length: int) -> int:
    """The next of 40, 56, 80, 112, 160, ...: series of similar lengths then compile once."""
    doublings = range(3, max(length, 8).bit_length() + 1)
    return next(m << k for k in doublings for m in (5, 7) if m << k >= length)


@jax.jit
def parameter_values(model: Model, points: Array) -> list[Array]:
    """The whole parameter that each unknown belongs to, at each of ``points (N, d)``."""

    def at(point: Array) -> list[Array]:
        parts = Posterior(model, (), None).fixed(point)[0]._parts()
        return [parts[u.owner][1]._value(u.parameter.field) for u in model._unknowns()]

    return jax.vmap(at)(points)
