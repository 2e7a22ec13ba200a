"""Weak default priors in the units of the observed data."""

from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from jdlm.kalman.varying import unwrap
from jdlm.models.component import Component
from jdlm.models.model import Model
from jdlm.models.parameters import SD
from jdlm.models.part import Part
from jdlm.models.scales import Scales
from jdlm.models.unknowns import Unknown, unknowns_of


def scales_for(model: Model, y: np.ndarray) -> Scales:
    return Scales.of(y, has_level=any(component._is_level for component in model.components))


def _typical_size(part: Part, unknown: Unknown, scales: Scales, inputs: Any) -> Any:
    size = part._typical(unknown.parameter.field, scales, inputs)
    size = np.broadcast_to(size, unknown.parameter.shape).astype(float)
    return size if unknown.element is None else size[unknown.element]


def typical_size(model: Model, unknown: Unknown, scales: Scales, inputs: tuple[Any, ...]) -> Any:
    """The size that the data suggest for an unknown, in its shape."""
    own = unwrap((None, *inputs)[unknown.owner])
    return _typical_size(model._parts()[unknown.owner][1], unknown, scales, own)


def with_part_defaults(label: str, part: Any, scales: Scales, inputs: Any) -> Any:
    """A component or other part with a prior wherever a parameter was ``None``."""
    for unknown in unknowns_of(0, label, part):
        if unknown.prior is None:
            size = _typical_size(part, unknown, scales, inputs)
            if unknown.parameter.domain is SD:
                _require_usable(size, scales, ", ".join(unknown.names))
            part = unknown.placed_in(part, part._default_prior(unknown.parameter, size, scales))
    return part


def with_default_priors(model: Model, scales: Scales, inputs: tuple[Any, ...]) -> Model:
    """The model with a prior wherever it had ``None``. ``inputs`` cover the times of the data."""
    model = model._replace(components=_with_initials(model.components, scales, inputs))
    pairs = zip(model._parts(), (None, *inputs), strict=True)
    family, *components = (with_part_defaults(*part, scales, unwrap(own)) for part, own in pairs)
    return model._replace(family=family, components=tuple(components))


def in_float64(model: Any) -> Any:
    """NumPy leaves of one type, so that equal shapes always share a compilation."""
    return jax.tree.map(lambda leaf: np.array(leaf, np.float64), model)


def _require_usable(size: Any, scales: Scales, name: str) -> None:
    if scales.spread == 0:
        raise ValueError(
            f"y has no variation: every observed value is the same, so nothing sets the scale of "
            f"the default prior of {name}. Give more data, or a value or prior for every sd and "
            "an initial= for every component."
        )
    if not np.all(np.isfinite(size) & (size > 0)):
        raise ValueError(f"The data set no scale for the default prior of {name}. Give it a prior.")


def _with_initials(
    components: tuple[Component, ...], scales: Scales, inputs: tuple[Any, ...]
) -> tuple[Component, ...]:
    def completed(component: Component, own: Any, level: tuple[float, float] = (0, 0)) -> Component:
        sd = component._initial_sd(scales, unwrap(own)) if component.initial is None else None
        if sd is None:
            return component
        _require_usable(sd, scales, f"the initial state of {component!r}")
        mean, sd = np.zeros(component._size), np.full(component._size, sd, float)
        mean[0], sd[0] = level[0], np.hypot(sd[0], level[1])
        return component._replace(initial=dist.Normal(mean, sd))

    done = list(map(completed, components, inputs))
    # The first level carries the mean of the data, less whatever the regressors add to it.
    for i in [i for i, component in enumerate(components) if component._is_level][:1]:
        shifts = [c._shift_sd(scales, unwrap(own)) for c, own in zip(done, inputs, strict=True)]
        done[i] = completed(components[i], None, (scales.location, float(np.linalg.norm(shifts))))
    return tuple(done)
