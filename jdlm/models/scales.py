"""The sizes of the observed data, from which the default priors take their units."""

from dataclasses import dataclass, replace

import numpy as np

# The prior sd of an initial state, in units of the largest effect that the data leave room for.
INITIAL_WIDTH = 5.0
# Each difference of a trend is expected to be this many times quieter than the one before.
DIFFERENCE_SHRINKAGE = 5.0
_OBSERVATION_SHRINKAGE = 5.0


def root_mean_square(values: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(np.square(values), axis=0))


@dataclass(frozen=True, eq=False)
class Scales:
    """Summaries of the observed values of a series. The sizes are zero if it never varies."""

    seen: np.ndarray
    # The mean, if the model has a level to carry it, and otherwise zero.
    location: float
    # The typical distance from `location`.
    spread: float
    # The typical change between observations, which bounds every one-step noise.
    step: float
    # What the two sizes are measured in, if not in the units of the data.
    unit: float = 1.0
    # Those of each series of a vector.
    series: tuple["Scales", ...] = ()

    @classmethod
    def of(cls, y: np.ndarray, *, has_level: bool) -> "Scales":
        seen = ~np.isnan(y)
        values = y[seen]
        location = float(values.mean()) if has_level else 0.0
        if np.ptp(values) == 0:
            return cls(seen, location, 0.0, 0.0)
        spread = float(root_mean_square(values - location))
        step = float(root_mean_square(np.diff(values)))
        return cls(seen, location, spread, step if has_level else max(step, spread))

    @classmethod
    def of_panel(cls, y: np.ndarray, *, has_level: bool) -> "Scales":
        """Over all the cells of ``y (T, units, replicates)``, with changes taken within a unit."""
        whole = cls.of(y.ravel(), has_level=has_level)
        series = y.swapaxes(0, 1).reshape(y.shape[1], -1)
        changes = np.concatenate([np.diff(row[~np.isnan(row)]) for row in series])
        return (
            replace(whole, step=float(root_mean_square(changes)))
            if has_level and changes.any()
            else whole
        )

    @classmethod
    def of_vector(cls, y: np.ndarray, *, has_level: bool) -> "Scales":
        each = tuple(cls.of(column, has_level=has_level) for column in y.T)
        return replace(cls.of_panel(y[..., None], has_level=has_level), series=each)

    def relative(self) -> "Scales":
        """In units of a small observation sd, so that the priors stay wide."""
        unit = self.step / _OBSERVATION_SHRINKAGE or 1.0
        return replace(self, spread=self.spread / unit, step=self.step / unit, unit=unit)

    @property
    def length(self) -> int:
        """The number of times from the first observation to the last."""
        return int(np.ptp(np.flatnonzero(self.seen))) + 1
