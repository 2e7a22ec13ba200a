"""The priors of a fit, for reading."""

from html import escape
from typing import Any

import numpy as np
import numpyro.distributions as dist

from jdlm.models.describe import describe


class Priors(dict[str, Any]):
    """The prior of each learned parameter, defaults included, by its name among the draws.

    ``initial`` holds the prior of each component's states at time 0, and so of the regression
    coefficients; it is ``None`` for a stationary start.
    """

    initial: dict[str, Any]

    @classmethod
    def of(cls, model: Any) -> "Priors":
        priors = cls()
        for unknown in model._unknowns():
            for index, name in enumerate(unknown.names):
                split = isinstance(unknown.key, tuple)
                priors[name] = _element(unknown.prior, index) if split else unknown.prior
        priors.initial = model._initials()
        return priors

    def __repr__(self) -> str:
        rows = [(name, describe(prior)) for name, prior in self.items()]
        rows += [
            (f"initial {name}", "stationary" if prior is None else describe(prior))
            for name, prior in self.initial.items()
        ]
        width = max(len(name) for name, _ in rows)
        return "\n".join(f"{name:<{width}} ~ {text}" for name, text in rows)

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"


def _element(prior: Any, index: int) -> Any:
    """One column's share of a default prior, which holds a scale for each; others as given."""
    if isinstance(prior, dist.HalfNormal) and prior.batch_shape and np.ndim(prior.scale):
        return dist.HalfNormal(prior.scale[index])
    return prior
