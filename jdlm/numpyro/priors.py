"""A model's priors as NumPyro sample sites, named as in ``fit.draws``."""

from typing import Any

import numpyro
from jax import Array

from jdlm.models.model import Model
from jdlm.models.parameters import Variance, distribution_of
from jdlm.models.unknowns import Unknown, unknowns_of

# Marks a sampled site that only stands behind a reported one.
BEHIND_THE_SCENES = "jdlm_behind_the_scenes"


def sample_raw(unknown: Unknown) -> tuple[Array, Array]:
    """Sample the quantity that the prior is on. Returns it, and the parameter that it gives."""
    prior, names = distribution_of(unknown.prior), unknown.names
    if not prior.event_shape:
        prior = prior.expand(unknown.shape).to_event(len(unknown.shape))
    one_each = isinstance(unknown.key, tuple) and bool(unknown.shape)
    if not (unknown.link or one_each):
        value = numpyro.sample(names[0], prior)
        return value, value
    kind = (
        "variance" if isinstance(unknown.prior, Variance) else "partial" if unknown.link else "all"
    )
    raw = numpyro.sample(f"{names[0]}_{kind}", prior, infer={BEHIND_THE_SCENES: True})
    value = unknown.link(raw) if unknown.link else raw
    for name, element in zip(names, value if one_each else [value], strict=True):
        numpyro.deterministic(name, element)
    return raw, value


def sample_model(model: Model) -> Model:
    """The model with a sampled value for each unknown."""
    return model._filled([sample_raw(unknown)[1] for unknown in model._unknowns()])


def sample_part(label: str, part: Any) -> Any:
    for unknown in unknowns_of(0, label, part):
        part = unknown.placed_in(part, sample_raw(unknown)[1])
    return part
