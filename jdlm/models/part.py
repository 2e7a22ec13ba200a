"""What components and families share: a set of parameters with names and typical sizes."""

from typing import Any

from jax import Array
from numpyro.distributions import Distribution

from jdlm.models.immutable import Immutable
from jdlm.models.parameters import Parameter, checked, fixed_value, is_unknown
from jdlm.models.scales import Scales


class Part(Immutable):
    def __post_init__(self) -> None:
        for parameter in self._parameters():
            where = f"{type(self).__name__}({parameter.field}=)"
            vars(self)[parameter.field] = checked(getattr(self, parameter.field), parameter, where)

    def _parameters(self) -> tuple[Parameter, ...]:
        return ()

    def _key(self, label: str, field: str) -> str | tuple[str, ...]:
        """A parameter's name among the draws, or one name for each of its elements."""
        return f"{label}_{field}"

    def _typical(self, field: str, scales: Scales, inputs: Any) -> Any:
        """The size that the data suggest for a parameter; its default prior is built on it."""
        return scales.step

    def _default_prior(self, parameter: Parameter, size: Any, scales: Scales) -> Distribution:
        return parameter.domain.default(size)

    def _value(self, field: str) -> Array:
        parameter = next(p for p in self._parameters() if p.field == field)
        if is_unknown(getattr(self, field)):
            raise ValueError(
                f"This needs a value for {type(self).__name__}({field}=), not a prior."
            )
        return fixed_value(getattr(self, field), parameter)
