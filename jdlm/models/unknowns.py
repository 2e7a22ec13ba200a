"""The unknown parameters of a model, and their maps from the real line."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import HalfNormal
from numpyro.distributions.transforms import biject_to

from jdlm.models.parameters import Parameter, Variance, distribution_of, is_unknown
from jdlm.models.part import Part


class Unknown(NamedTuple):
    """A parameter that has a prior, or one element of a parameter given as a list."""

    # The position of its part: 0 for the family, then the components.
    owner: int
    parameter: Parameter
    element: int | None
    key: str | tuple[str, ...]
    prior: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return self.parameter.shape if self.element is None else ()

    @property
    def size(self) -> int:
        return self.shape[0] if self.shape else 1

    @property
    def names(self) -> tuple[str, ...]:
        if isinstance(self.key, tuple):
            return self.key if self.element is None else (self.key[self.element],)
        return (self.key if self.element is None else f"{self.key}[{self.element}]",)

    @property
    def link(self) -> Any:
        """The map from the quantity that the prior is on to the parameter, if they differ."""
        return jnp.sqrt if isinstance(self.prior, Variance) else self.parameter.domain.link

    def placed_in(self, part: Part, value: Any) -> Part:
        if self.element is not None:
            entries = list(getattr(part, self.parameter.field))
            entries[self.element] = value
            value = tuple(entries)
        return part._replace(**{self.parameter.field: value})

    def constrain(self, free: Array) -> tuple[Array, Array]:
        """The parameter at the unconstrained point ``free``, and that point's log prior density."""
        prior, free = distribution_of(self.prior), free.reshape(self.shape)
        transform = biject_to(prior.support)
        value = transform(free)
        density = prior.log_prob(value).sum() + transform.log_abs_det_jacobian(free, value).sum()
        return self.link(value) if self.link else value, density


def unknowns_of(owner: int, label: str, part: Part) -> list[Unknown]:
    found = []
    for parameter in part._parameters():
        given = getattr(part, parameter.field)
        entries: Any = enumerate(given) if isinstance(given, tuple) else [(None, given)]
        key = part._key(label, parameter.field)
        found += [Unknown(owner, parameter, i, key, e) for i, e in entries if is_unknown(e)]
    return found


def priors_by_name(unknowns: list[Unknown]) -> dict[str, Any]:
    priors = {}
    for unknown in unknowns:
        prior = unknown.prior
        # A default prior on several named columns holds a scale for each.
        split = isinstance(unknown.key, tuple) and isinstance(prior, HalfNormal) and prior.shape()
        for index, name in enumerate(unknown.names):
            priors[name] = HalfNormal(prior.scale[index]) if split else prior
    return priors
