"""Observation laws."""

from dataclasses import field
from typing import Any

import numpy as np
import numpyro.distributions as dist

from jdlm.kalman.checks import is_traced
from jdlm.models.immutable import STATIC
from jdlm.models.parameters import SD, Parameter
from jdlm.models.part import Part
from jdlm.models.regressors import column_of
from jdlm.models.scales import Scales

# Data that a model fits exactly, such as a straight line, have no posterior unless the prior keeps
# the noise above zero. This share of the data's spread is the least that the filter resolves.
_RESOLUTION = 1e-6


class Family(Part):
    """The law of an observation given the sum of the components."""


class Normal(Family):
    """Gaussian observation errors. The parameter is ``observation_sd``.

    ``weights`` names a column of ``X`` that divides the variance at each time.

    With ``scales_states`` every sd of the components, ``initial`` included, is a multiple of this
    one, and is drawn as ``level_sd_ratio`` and so on: West and Harrison's conjugate form.
    """

    sd: Any = None
    weights: Any = field(default=None, kw_only=True, metadata=STATIC)
    scales_states: bool = field(default=False, kw_only=True, metadata=STATIC)

    def __post_init__(self) -> None:
        if not isinstance(self.weights, str | int | np.integer | None):
            raise TypeError("weights takes a column name. Pass the values to fit, as X.")
        super().__post_init__()

    @property
    def _columns(self) -> tuple[Any, ...]:
        return () if self.weights is None else (self.weights,)

    def _inputs(self, X: Any) -> Any:
        if self.weights is None:
            return None
        weights = column_of(X, self.weights)
        for row in [] if is_traced(weights) else np.flatnonzero(weights <= 0)[:1]:
            raise ValueError(
                f"The weight {self.weights!r} is {weights[row]:g} at row "
                f"{X.index[row] if hasattr(X, 'index') else row}, but must be positive. To ignore "
                "an observation, make it and its weight NaN."
            )
        return weights

    def _parameters(self) -> tuple[Parameter, ...]:
        return (Parameter("sd", SD),)

    def _default_prior(self, parameter: Parameter, size: Any, scales: Scales) -> dist.Distribution:
        return dist.TruncatedNormal(0.0, size, low=_RESOLUTION * scales.spread)
