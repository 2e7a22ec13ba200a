"""A smooth map of each coordinate that takes the skew out of a posterior.

The log of a standard deviation that may be zero has a long exponential tail on the left and a
cliff on the right. The power transform of Yeo and Johnson (2000) makes that nearly normal.
The maps take NumPy or JAX arrays, with the coordinates last.
"""

from typing import Any, NamedTuple

import numpy as np

# Powers strictly between 0 and 2 map the line onto the line.
_POWERS = np.linspace(0.2, 1.8, 9)
_FITTED_POINTS = 1024


def _bend(x: Any, power: Any) -> tuple[Any, Any]:
    """The transform and the log of its slope."""
    xp = x.__array_namespace__()
    sign, exponent = xp.where(x < 0, -1.0, 1.0), xp.where(x < 0, 2 - power, power)
    log_size = xp.log1p(sign * x)
    return sign * xp.expm1(exponent * log_size) / exponent, (exponent - 1) * log_size


class Warp(NamedTuple):
    centre: Any
    scale: Any
    power: Any

    def forward(self, point: Any) -> tuple[Any, Any]:
        """The warped position, and the log Jacobian to add to the density of the point."""
        position, log_slope = _bend((point - self.centre) / self.scale, self.power)
        return position, (np.log(self.scale) - log_slope).sum(axis=-1)

    def inverse(self, position: Any) -> tuple[Any, Any]:
        """The point at a warped position, and the same log Jacobian."""
        xp = position.__array_namespace__()
        sign = xp.where(position < 0, -1.0, 1.0)
        exponent = xp.where(position < 0, 2 - self.power, self.power)
        log_size = xp.log1p(exponent * sign * position) / exponent
        log_jacobian = xp.log(self.scale) - (exponent - 1) * log_size
        return self.centre + self.scale * sign * xp.expm1(log_size), log_jacobian.sum(axis=-1)


def fit_warp(points: np.ndarray) -> Warp:
    """The warp under which each coordinate of ``points (N, d)`` is likeliest to be normal."""
    points = points[:: -(-len(points) // _FITTED_POINTS)]
    low, middle, high = np.quantile(points, [0.16, 0.5, 0.84], axis=0)
    scale = np.maximum((high - low) / 2, points.std(axis=0) / 10)
    scale = np.maximum(scale, np.spacing(np.abs(middle) + 1))
    position, log_slope = _bend(((points - middle) / scale)[None], _POWERS[:, None, None])
    spread = np.maximum(position.std(axis=1), np.finfo(float).tiny)
    return Warp(middle, scale, _POWERS[np.argmax(log_slope.mean(axis=1) - np.log(spread), axis=0)])
