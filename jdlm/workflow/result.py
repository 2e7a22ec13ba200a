"""The result of a fit."""

from collections.abc import Callable, Sequence
from functools import cached_property
from html import escape
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from jdlm.kalman.checks import whole_number
from jdlm.kalman.varying import varying_arrays
from jdlm.mcmc.method import Chains
from jdlm.models.model import Model
from jdlm.models.paths import Path, draw_paths, one_step_errors
from jdlm.models.posterior import Posterior
from jdlm.runtime.randomness import generator
from jdlm.workflow.draws import (
    Draws,
    convergence_problem,
    convergence_table,
    scalar_draws,
    statistics,
)
from jdlm.workflow.forecast import Forecast
from jdlm.workflow.priors import Priors
from jdlm.workflow.regressors import future_regressors
from jdlm.workflow.series import Observed
from jdlm.workflow.timeline import label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Summaries over time use as many draws as fit in this many numbers, within these limits.
_NUMBERS_HELD = 20_000_000
_FEWEST_DRAWS, _MOST_DRAWS = 200, 2000
_TOLERATED_DIVERGENCES = 0.01


class Fit:
    """A posterior, made by ``jdlm.fit``. It stores parameter draws, and draws states on demand.

    ``draws`` maps each parameter's name to a NumPy array ``(chain, draw, ...)``.
    """

    def __init__(
        self,
        posterior: Posterior,
        observed: Observed,
        regressors: pd.DataFrame,
        chains: Chains,
        draws: Draws,
    ) -> None:
        self._posterior, self._observed, self._regressors = posterior, observed, regressors
        self._chains, self.draws = chains, draws

    @property
    def model(self) -> Model:
        """The model, with its default priors filled in."""
        return self._posterior.model

    @property
    def priors(self) -> Priors:
        """The prior of each learned parameter, by name; ``.initial`` has those of the states."""
        return Priors.of(self.model)

    @property
    def sampler(self) -> str:
        """Which sampler made the draws."""
        return self._chains.sampler

    @property
    def y(self) -> pd.Series:
        """The series as fitted: in time order, with NaN at the times that had no row."""
        return self._observed.y.copy()

    @property
    def state_names(self) -> list[str]:
        """The names along the last axis of ``sample_states``."""
        return self.model._state_names()

    def summary(self, level: float = 0.9) -> pd.DataFrame:
        """A row per parameter: mean, sd, central interval, bulk ESS and R-hat."""
        columns = [values.ravel() for values in self._scalars().values()]
        samples = np.reshape(columns, (len(columns), self._count)).T
        table = pd.DataFrame(statistics(samples, level), self._convergence.index)
        return table.drop(columns="median").join(self._convergence[["ess", "r_hat"]])

    def diagnostics(self) -> pd.DataFrame:
        """A row per parameter: bulk and tail ESS, R-hat, and the Monte Carlo error of the mean."""
        return self._convergence.copy()

    def components(self, statistic: str = "mean", level: float = 0.9) -> pd.DataFrame:
        """Each component's part of the series, a column each, given all the data.

        The means add up to the fitted series. ``statistic`` may also be ``"sd"``, ``"median"``, or
        the ``"lower"`` or ``"upper"`` end of the central interval of probability ``level``.
        """
        tables = statistics(self._term_draws(), level)
        if statistic not in tables:
            raise ValueError(f"statistic must be one of {list(tables)}, not {statistic!r}.")
        return pd.DataFrame(tables[statistic], self._observed.y.index, self._term_names)

    def residuals(self) -> pd.DataFrame:
        """The one-step ``forecast``, its ``sd``, the ``residual`` and its ``standardized`` value.

        They are averaged over the parameters' posterior, and NaN where ``y`` is missing. The first
        few are large, because they mostly reflect the wide prior of the initial states.
        """
        y = self._observed.y
        with jax.enable_x64(True):
            errors, variances = one_step_errors(self._posterior, self._points(_FEWEST_DRAWS))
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
        points = np.resize(rng.permutation(self._count), whole_number("n", n))
        return self._paths(self._points()[points], rng, lambda path: path.states[:, :length])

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

    def plot_draws(self, ax: "Sequence[Axes] | None" = None) -> np.ndarray:
        """A histogram for each row of ``summary()``, outlined by chain. Returns the axes."""
        from jdlm.workflow.plots import plot_histograms

        return plot_histograms(ax, self._scalars())

    def __repr__(self) -> str:
        table = self._shown_summary()
        return "\n".join(self._heading() + ([table.to_string()] if len(table) else []))

    def _repr_html_(self) -> str:
        heading = "<br>".join(map(escape, self._heading()))
        return f"<p>{heading}</p>{self._shown_summary().to_html()}"

    def _heading(self) -> list[str]:
        y, (chains, draws, _) = self._observed.y, self._chains.points.shape
        name, problem = "" if y.name is None else f" of {y.name}", self._problem()
        return [
            f"Fit of {' + '.join(self.model._labels())} to {y.count()} observations{name}, "
            f"{label(y.index[0])} to {label(y.index[-1])}",
            f"{self.sampler}; {chains} chains of {draws} draws; 90% intervals",
            *([f"Warning: {problem}"] if problem else []),
        ]

    def _shown_summary(self) -> pd.DataFrame:
        formats = {"ess": "{:.0f}", "r_hat": "{:.3f}"}
        summary = self.summary().rename_axis(None)
        return summary.apply(lambda column: column.map(formats.get(column.name, "{:.4g}").format))

    def _problem(self) -> str | None:
        """Why the draws should not be trusted, if they should not."""
        if self._chains.divergences > _TOLERATED_DIVERGENCES * self._count:
            return (
                f"{self._chains.divergences} of {self._count} NUTS trajectories diverged, so part "
                "of the posterior may be missed. Use firmer priors or fewer components."
            )
        # With no unknown parameter, the coefficients are independent exact draws.
        if self._chains.points.shape[2] == 0:
            return None
        return convergence_problem(self._convergence, *self._chains.points.shape[:2])

    @property
    def _count(self) -> int:
        return self._chains.points.shape[0] * self._chains.points.shape[1]

    @property
    def _term_names(self) -> list[str]:
        return [name for name, _ in self.model._terms()]

    @cached_property
    def _convergence(self) -> pd.DataFrame:
        return convergence_table(self._scalars())

    def _scalars(self) -> Draws:
        return scalar_draws(self.model, self.draws)

    def _points(self, most: int | None = None) -> np.ndarray:
        """All the draws as rows, or ``most`` of them, evenly spread."""
        points = self._chains.points.reshape(self._count, self._chains.points.shape[2])
        return points if most is None else points[np.linspace(0, self._count - 1, most).astype(int)]

    def _paths(
        self, points: np.ndarray, rng: np.random.Generator, keep: Callable[[Path], Any]
    ) -> np.ndarray:
        with jax.enable_x64(True):
            return draw_paths(self._posterior, points, rng, keep)

    def _term_draws(self) -> np.ndarray:
        """``(draw, T, term)``, the same at every call; NaN where a term's regressor is missing."""
        length = len(self._observed.y)
        count = np.clip(
            _NUMBERS_HELD // (length * len(self._term_names)), _FEWEST_DRAWS, _MOST_DRAWS
        )
        rng = generator(0, "components")
        terms = self._paths(self._points(int(count)), rng, lambda path: path.terms[:, :length])
        columns = [column for c in self.model.components for column in c._columns or [None]]
        for term, column in enumerate(columns):
            if column is not None:
                terms[:, self._regressors[column].isna(), term] = np.nan
        return terms
