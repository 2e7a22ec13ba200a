"""Observation laws."""

from typing import Any

import numpyro.distributions as dist

from jdlm.models.parameters import SD, Parameter
from jdlm.models.part import Part
from jdlm.models.scales import Scales

# Data that a model fits exactly, such as a straight line, have no posterior unless the prior keeps
# the noise above zero. This share of the data's spread is the least that the filter resolves.
_RESOLUTION = 1e-6


class Family(Part):
    """The law of an observation given the sum of the components."""


class Normal(Family):
    """Gaussian observation errors. The parameter is ``observation_sd``."""

    sd: Any = None

    def _parameters(self) -> tuple[Parameter, ...]:
        return (Parameter("sd", SD),)

    def _default_prior(self, parameter: Parameter, size: Any, scales: Scales) -> dist.Distribution:
        return dist.TruncatedNormal(0.0, size, low=_RESOLUTION * scales.spread)
