"""Patterns of a known period."""

from dataclasses import field
from numbers import Real
from typing import Any

import jax.numpy as jnp
import numpy as np

from jdlm.kalman.blocks import Block, Companion, Rotations
from jdlm.kalman.checks import is_traced, whole_number
from jdlm.models.component import Component, Equations
from jdlm.models.immutable import STATIC
from jdlm.models.noise import Noise
from jdlm.models.parameters import SD, Parameter


class Seasonal(Component):
    """A free effect for each season: any ``period`` consecutive effects sum to ``N(0, sd²)``.

    The ``period - 1`` states are the current effect and those before it. The cost of a step grows
    with ``period²``, so prefer ``Fourier`` for long periods. The parameter is ``seasonal_sd``.
    """

    period: int = field(metadata=STATIC)
    sd: Any = None

    def __post_init__(self) -> None:
        period: Any = self.period
        if isinstance(period, float | np.floating):
            if not float(period).is_integer():
                raise ValueError(
                    f"Seasonal needs a whole period. Use Fourier({period}, harmonics)."
                )
            period = int(period)
        vars(self)["period"] = whole_number("The period of a Seasonal", period, 2)
        super().__post_init__()

    @property
    def _size(self) -> int:
        return self.period - 1

    @property
    def _qualifier(self) -> str:
        return str(self.period)

    def _parameters(self) -> tuple[Parameter, ...]:
        return (Parameter("sd", SD),)

    def _equations(self, inputs: Any) -> Equations:
        return Equations((Companion(self._size),), (0,), None, (0,), (Noise("sd"),))


class Fourier(Component):
    """A smooth seasonal pattern: the first ``harmonics`` harmonics of any real ``period``.

    Each harmonic is a rotating pair of states (West and Harrison, 1997, chapter 8), except that
    the one of period 2 is a single state. Every state has noise ``N(0, sd²)``, ``fourier_sd``.
    """

    period: Any
    harmonics: int = field(metadata=STATIC)
    sd: Any = None
    _alternates: bool = field(default=False, init=False, repr=False, metadata=STATIC)

    def __post_init__(self) -> None:
        harmonics = vars(self)["harmonics"] = whole_number("harmonics", self.harmonics)
        alternates = False
        if not is_traced(self.period):
            period = np.asarray(self.period).item() if np.ndim(self.period) == 0 else None
            if not isinstance(period, Real) or not 2 <= float(period) < np.inf:
                raise ValueError(
                    f"Fourier needs a known period of at least 2, not {self.period!r}. "
                    "Cycle can learn an unknown one."
                )
            vars(self)["period"] = float(period)
            if 2 * harmonics > self.period:
                raise ValueError(
                    f"A period of {self.period:g} has at most {int(self.period // 2)} harmonics, "
                    f"not {harmonics}: higher ones repeat the lower."
                )
            alternates = 2 * harmonics == self.period
        vars(self)["_alternates"] = alternates
        super().__post_init__()

    @property
    def _size(self) -> int:
        return 2 * self.harmonics - self._alternates

    def _parameters(self) -> tuple[Parameter, ...]:
        return (Parameter("sd", SD),)

    def _selectable(self, label: str) -> list[str | None]:
        return [f"{label}[{state // 2 + 1}]" for state in range(self._size)]

    def _equations(self, inputs: Any) -> Equations:
        pairs = self.harmonics - self._alternates
        angles = 2 * jnp.pi * jnp.arange(1, pairs + 1) / self.period
        G: list[Block] = [Rotations(2 * pairs, jnp.cos(angles), jnp.sin(angles))] if pairs else []
        if self._alternates:
            G.append(Companion(1))
        states = tuple(range(self._size))
        return Equations(tuple(G), states[::2], None, states, (Noise("sd", self._size),))
