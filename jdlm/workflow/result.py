"""The result of a fit."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from jdlm.kalman.checks import whole_number
from jdlm.kalman.varying import varying_arrays
from jdlm.mcmc.method import Chains
from jdlm.models.paths import Path, draw_paths, one_step_errors
from jdlm.models.posterior import Posterior
from jdlm.runtime.randomness import generator
from jdlm.workflow.draws import (
    Draws,
    statistic_of,
)
from jdlm.workflow.forecast import Forecast
from jdlm.workflow.regressors import future_regressors
from jdlm.workflow.sampled import Sampled
from jdlm.workflow.series import Observed
from jdlm.workflow.timeline import label
from jdlm.workflow.to_arviz import inference_data

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Fit(Sampled):
    """A posterior, made by ``jdlm.fit``. It stores parameter draws, and draws states on demand."""

    def __init__(
        self,
        posterior: Posterior,
        observed: Observed,
        regressors: pd.DataFrame,
        chains: Chains,
        draws: Draws,
    ) -> None:
        super().__init__(posterior.model, chains, draws)
        self._posterior, self._observed, self._regressors = posterior, observed, regressors

    @property
    def y(self) -> pd.Series:
        """The series as fitted: in time order, with NaN at the times that had no row."""
        return self._observed.y.copy()

    @property
    def state_names(self) -> list[str]:
        """The names along the last axis of ``sample_states``."""
        return self.model._state_names()

    def components(self, statistic: str = "mean", level: float = 0.9) -> pd.DataFrame:
        """Each component's part of the series, a column each, given all the data.

        The means add up to the fitted series. ``statistic`` may also be ``"sd"``, ``"median"``, or
        the ``"lower"`` or ``"upper"`` end of the central interval of probability ``level``.
        """
        table = statistic_of(self._term_draws(), statistic, level)
        return pd.DataFrame(table, self._observed.y.index, self._term_names)

    def residuals(self) -> pd.DataFrame:
        """The one-step ``forecast``, its ``sd``, the ``residual`` and its ``standardized`` value.

        They are averaged over the parameters' posterior, and NaN where ``y`` is missing. The first
        few are large, because they mostly reflect the wide prior of the initial states.
        """
        y = self._observed.y
        with jax.enable_x64(True):
            errors, variances = one_step_errors(self._posterior, self._points_for(np.inf))
        residual = pd.Series(errors.mean(axis=0), y.index).where(y.notna())
        sd = pd.Series(np.sqrt(variances.mean(axis=0) + errors.var(axis=0)), y.index).where(
            y.notna()
        )
        standardized = (residual / sd).mask(sd == 0, 0.0)
        columns = {"forecast": y - residual, "sd": sd, "residual": residual}
        return pd.DataFrame(columns | {"standardized": standardized})

    def sample_states(self, n: int = 1, seed: int = 0) -> np.ndarray:
        """``n`` joint state paths ``(n, T, states)``, each under its own parameter draw."""
        rng, length = generator(seed, "states"), len(self._observed.y)
        return self._paths(self._random_points(n, rng), rng, lambda path: path.states[:, :length])

    def forecast(self, h: int, X: Any = None, seed: int = 0) -> Forecast:
        """The next ``h`` observations, one joint path for each posterior draw.

        ``X`` holds the future regressors by name: on the future dates, or as exactly ``h`` rows.
        """
        index = self._observed.timeline.future(whole_number("The horizon h", h))
        rng, past = generator(seed, "forecast"), len(self._observed.y)
        for array in varying_arrays(self.model):
            if len(array) < past + h:
                raise ValueError(
                    f"A Varying array of the model ends {len(array) - past} steps after the data, "
                    f"short of the horizon {h}. Extend it and fit again."
                )
        regressors = pd.concat([self._regressors, future_regressors(self.model, X, index)])
        posterior = self._posterior._replace(inputs=self.model._inputs(regressors.fillna(0.0)))

        def keep(path: Path) -> Any:
            return path.terms[:, past : past + h].sum(axis=2), path.observation_sd

        with jax.enable_x64(True):
            signals, sd = draw_paths(posterior, self._points(), rng, keep, past + h)
        return Forecast(signals + sd[:, None] * rng.standard_normal(signals.shape), index, self.y)

    def plot(self, ax: "Axes | None" = None, *, level: float = 0.9) -> "Axes":
        """The data, with the fitted series and its interval."""
        from jdlm.workflow.plots import plot_fitted

        return plot_fitted(ax, self._observed.y, self._term_draws().sum(axis=2), level)

    def plot_components(
        self, ax: "Sequence[Axes] | None" = None, *, level: float = 0.9
    ) -> np.ndarray:
        """A panel for each column of ``components()``, with its interval. Returns the axes."""
        from jdlm.workflow.plots import plot_terms

        return plot_terms(ax, self._observed.y, self._term_names, self._term_draws(), level)

    def to_arviz(self, *, states: bool = False, seed: int = 0) -> Any:
        """The draws and dated data: an ``InferenceData`` in ArviZ 0.x, a ``DataTree`` in 1.x.

        ``states=True`` adds a state path for each draw, by date and by state name.
        """
        if not states:
            return super().to_arviz()
        rng, length = generator(seed, "states"), len(self._observed.y)
        paths = self._paths(self._points(), rng, lambda path: path.states[:, :length])
        paths = paths.reshape(*self._chains.points.shape[:2], *paths.shape[1:])
        return inference_data(self.draws, self.y, self._element_labels, (paths, self.state_names))

    def _title(self) -> str:
        y = self._observed.y
        of = "" if y.name is None else f" of {y.name}"
        return (
            f"Fit of {' + '.join(self.model._labels())} to {y.count()} observations{of}, "
            f"{label(y.index[0])} to {label(y.index[-1])}"
        )

    @property
    def _term_names(self) -> list[str]:
        return [name for name, _ in self.model._terms()]

    def _paths(
        self, points: np.ndarray, rng: np.random.Generator, keep: Callable[[Path], Any]
    ) -> np.ndarray:
        with jax.enable_x64(True):
            return draw_paths(self._posterior, points, rng, keep)

    def _term_draws(self) -> np.ndarray:
        """``(draw, T, term)``, the same at every call; NaN where a term's regressor is missing."""
        length = len(self._observed.y)
        points, rng = self._points_for(length * len(self._term_names)), generator(0, "components")
        terms = self._paths(points, rng, lambda path: path.terms[:, :length])
        columns = [column for c in self.model.components for column in c._columns or [None]]
        for term, column in enumerate(columns):
            if column is not None:
                terms[:, self._regressors[column].isna(), term] = np.nan
        return terms
