"""NumPyro's distributions, transforms and constraints as the arguments that build them.

Arguments are public, so they outlast changes in how NumPyro holds things.
"""

import inspect
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import constraints, transforms

from jdlm.workflow.storage.classes import OWN_PRIORS

KINDS = dist.Distribution, transforms.Transform, constraints.Constraint
_BOUNDED = {
    "interval": ("lower_bound", "upper_bound"),
    "greater_than": ("lower_bound",),
    "greater_than_eq": ("lower_bound",),
    "less_than": ("upper_bound",),
    "independent": ("base_constraint", "reinterpreted_batch_ndims"),
}
# These forget their own arguments on passing through JAX, and keep only their base's.
_FROM_BASE: dict[type, Any] = {
    dist.InverseGamma: lambda d: {
        "concentration": d.base_dist.concentration,
        "rate": d.base_dist.rate,
    },
    dist.InverseWishart: lambda d: {
        "concentration": d.base_dist.concentration,
        "scale_tril": d.base_dist.scale_tril,
    },
    dist.LogNormal: lambda d: {"loc": d.base_dist.loc, "scale": d.base_dist.scale},
    dist.LogUniform: lambda d: {"low": jnp.exp(d.base_dist.low), "high": jnp.exp(d.base_dist.high)},
    dist.MultivariateNormal: lambda d: {"loc": d.loc, "scale_tril": d.scale_tril},
    dist.TransformedDistribution: lambda d: {
        "base_distribution": d.base_dist,
        "transforms": d.transforms,
    },
}


def _builder(name: str) -> Any:
    if name.startswith("constraints."):
        name = name.removeprefix("constraints.")
        if name in _BOUNDED or isinstance(getattr(constraints, name, None), constraints.Constraint):
            return (
                getattr(constraints, name)
                if name in _BOUNDED
                else lambda: getattr(constraints, name)
            )
    found = OWN_PRIORS.get(name) or getattr(dist, name, None) or getattr(transforms, name, None)
    return found if isinstance(found, type) and issubclass(found, KINDS) else None


def arguments_of(law: Any) -> tuple[str, dict[str, Any]]:
    if isinstance(law, constraints.Constraint):
        for name in sorted(constraints.__all__, key=_BOUNDED.__contains__):
            if type(law) in (type(own := getattr(constraints, name)), own):
                return f"constraints.{name}", {k: getattr(law, k) for k in _BOUNDED.get(name, ())}
    elif _builder(name := type(law).__name__) is type(law):
        if type(law) in _FROM_BASE:
            return name, _FROM_BASE[type(law)](law)
        wanted = [
            k
            for k in inspect.signature(type(law).__init__).parameters
            if k not in ("self", "validate_args", "args", "kwargs")
        ]
        if all(hasattr(law, k) for k in wanted):
            return name, {k: getattr(law, k) for k in wanted}
    raise TypeError(
        f"A prior holds a {type(law).__name__}, which a file cannot. Use one of NumPyro's usual "
        "distributions, or pickle the fit."
    )


def built(name: str, arguments: dict[str, Any]) -> Any:
    if (builder := _builder(name)) is None:
        raise KeyError(name)
    # A prior from a fit may be degenerate, and was checked when it was given.
    unchecked = "validate_args" in inspect.signature(builder).parameters
    return builder(**arguments, **({"validate_args": False} if unchecked else {}))
