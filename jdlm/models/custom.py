"""A block of the user's own matrices."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jdlm.kalman.blocks import Dense
from jdlm.kalman.checks import numeric, require_covariance, require_shape, step_shape
from jdlm.kalman.varying import unwrap
from jdlm.models.component import Component, Equations
from jdlm.models.parameters import SD, Parameter, Variance, is_unknown
from jdlm.models.scales import INITIAL_WIDTH, Scales


class Custom(Component):
    """Any block: ``θ_t = G θ_{t-1} + N(0, W)`` adds ``F θ_t`` to the signal, at O(n³) a step.

    ``F (n,)``, ``G (n, n)`` and ``W (n, n)`` may be ``Varying``; to forecast, they must run on past
    the data. For independent noises of unknown size, give ``W`` as ``None`` or as a prior on each
    variance; their draws are the standard deviations ``custom_sd``.
    """

    F: Any
    G: Any
    W: Any

    def __post_init__(self) -> None:
        vars(self).update(F=numeric("F", self.F), G=numeric("G", self.G))
        if len(step_shape(self.F)) != 1:
            raise ValueError(
                f"Custom's F must have shape (n,), not {step_shape(self.F)}. "
                "If its first axis is time, pass jdlm.Varying(F)."
            )
        require_shape("G", self.G, (self._size, self._size))
        if not is_unknown(self.W):
            vars(self)["W"] = numeric("W", self.W)
            require_shape("W", self.W, (self._size, self._size))
            require_covariance("W", self.W)
        elif self.W is not None and not isinstance(self.W, Variance):
            vars(self)["W"] = Variance(self.W)
        super().__post_init__()

    @property
    def _size(self) -> int:
        return step_shape(self.F)[0]

    def _parameters(self) -> tuple[Parameter, ...]:
        # Once drawn, an unknown W is held as its vector of standard deviations.
        is_matrix = not is_unknown(self.W) and len(step_shape(self.W)) == 2
        return () if is_matrix else (Parameter("W", SD, (self._size,)),)

    def _key(self, label: str, field: str) -> str:
        return f"{label}_sd"

    def _weights(self) -> np.ndarray:
        """The size of each state's weight in F; that of the largest for a state not observed."""
        sizes = np.abs(np.atleast_2d(unwrap(self.F))).max(axis=0)
        return np.where(sizes > 0, sizes, sizes.max() or 1.0)

    def _typical(self, field: str, scales: Scales, inputs: Any) -> Any:
        return scales.step / self._weights()

    def _initial_sd(self, scales: Scales, inputs: Any) -> Any:
        return INITIAL_WIDTH * scales.spread / self._weights()

    def _equations(self, inputs: Any) -> Equations:
        states = tuple(range(self._size))
        W = jnp.diag(self._value("W") ** 2) if self._parameters() else self.W
        return Equations((Dense(self._size, self.G),), states, self.F, states, W)
