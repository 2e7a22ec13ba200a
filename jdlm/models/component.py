"""The base of the components, and what each must say about its block of the state."""

from abc import ABC, abstractmethod
from dataclasses import field
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import numpyro.distributions as dist

from jdlm.kalman.blocks import Block
from jdlm.models.describe import describe
from jdlm.models.immutable import STATIC
from jdlm.models.part import Part
from jdlm.models.scales import INITIAL_WIDTH, Scales

if TYPE_CHECKING:
    from jdlm.models.model import Model


class Equations(NamedTuple):
    """A component's share of a DLM. Indices count from its own first state."""

    G: tuple[Block, ...]
    observed: tuple[int, ...]
    # The weights of the observed states, or None for ones. May be Varying.
    F: Any
    noisy: tuple[int, ...]
    # The covariance of the noisy states. May be Varying.
    W: Any
    # The covariance of the default start, where the component is stationary.
    stationary: Any = None


class Component(Part, ABC):
    """A block of states. ``+`` superposes components into a ``Model``.

    ``initial`` is the prior of the states at time 0: a NumPyro ``Normal``, broadcast over them, or
    a ``MultivariateNormal``. ``name`` replaces the component's name in draws, tables and plots.
    """

    initial: Any = field(default=None, kw_only=True)
    name: str | None = field(default=None, kw_only=True, metadata=STATIC)

    # Whether the first state is a level, able to carry the mean of the data.
    _is_level: ClassVar[bool] = False
    # Whether an input still matters at a time when y is missing.
    _remembers_inputs: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.name is not None and not (isinstance(self.name, str) and self.name):
            raise TypeError(f"name must be a non-empty string, not {self.name!r}.")
        super().__post_init__()
        if self.initial is not None:
            vars(self)["initial"] = _checked_initial(self.initial, self._size, type(self).__name__)

    def __add__(self, other: Any) -> "Model":
        from jdlm.models.model import Model

        return Model(self) + other

    def __radd__(self, other: Any) -> Any:
        """Lets ``sum`` add components."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    @property
    @abstractmethod
    def _size(self) -> int:
        """The number of states."""

    @abstractmethod
    def _equations(self, inputs: Any) -> Equations:
        """The component's matrices, once every parameter has a value."""

    @property
    def _default_name(self) -> str:
        return type(self).__name__.lower()

    @property
    def _qualifier(self) -> str | None:
        """What tells this component from another of its kind."""
        return None

    @property
    def _columns(self) -> tuple[Any, ...]:
        """The columns of ``X`` that it reads."""
        return ()

    def _inputs(self, X: Any) -> Any:
        """What it takes from the regressors: ``None``, or a ``(T, k)`` array."""
        return None

    def _state_names(self, label: str) -> tuple[str, ...]:
        return (label,) if self._size == 1 else tuple(f"{label}[{i}]" for i in range(self._size))

    def _terms(self, label: str) -> list[tuple[str, range]]:
        """The parts of the signal that it reports, each with its states."""
        return [(label, range(self._size))]

    def _coefficients(self, label: str) -> list[tuple[str, int]]:
        """The states that are reported among the draws."""
        return []

    def _initial_sd(self, scales: Scales, inputs: Any) -> Any:
        """The sd of each state in the default prior; ``None`` for a stationary start."""
        return INITIAL_WIDTH * scales.spread

    def _shift_sd(self, scales: Scales, inputs: Any) -> float:
        """How far this component may move the mean of the data, which the level must undo."""
        return 0.0


def _checked_initial(initial: Any, size: int, owner: str) -> dist.Distribution:
    shape = initial.shape() if isinstance(initial, dist.Distribution) else ()
    while isinstance(initial, dist.Independent | dist.ExpandedDistribution):
        initial = initial.base_dist
    if not isinstance(initial, dist.Normal | dist.MultivariateNormal):
        raise TypeError(
            f"{owner}(initial=) takes a NumPyro Normal or MultivariateNormal, "
            f"not {describe(initial)}."
        )
    allowed = [(size,)] if initial.event_shape else [(), (1,), (size,)]
    if shape not in allowed:
        raise ValueError(f"{owner} has {size} states here, but its initial has shape {shape}.")
    return initial


def initial_sd_of(initial: dist.Distribution, size: int) -> np.ndarray:
    """The prior sd of each state, for a concrete prior."""
    if isinstance(initial, dist.Normal):
        return np.broadcast_to(initial.scale, (size,))
    return np.linalg.norm(initial.scale_tril, axis=-1)
