"""Observation laws."""

from typing import Any

from jdlm.models.parameters import SD, Parameter
from jdlm.models.part import Part


class Family(Part):
    """The law of an observation given the sum of the components."""


class Normal(Family):
    """Gaussian observation errors. The parameter is ``observation_sd``."""

    sd: Any = None

    def _parameters(self) -> tuple[Parameter, ...]:
        return (Parameter("sd", SD),)
