"""What every fit has: draws of its parameters, their tables, and a verdict on them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from html import escape
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jdlm.kalman.checks import whole_number
from jdlm.mcmc.method import Chains
from jdlm.workflow.draws import (
    Draws,
    convergence_problem,
    convergence_table,
    scalar_draws,
    statistics,
)
from jdlm.workflow.priors import Priors
from jdlm.workflow.to_arviz import inference_data

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Summaries over time use as many draws as fit in this many numbers, within these limits.
_NUMBERS_HELD = 20_000_000
_FEWEST_DRAWS, _MOST_DRAWS = 200, 2000
_TOLERATED_DIVERGENCES = 0.01
_ROWS_SHOWN = 40


class Sampled(ABC):
    """``draws`` maps each parameter's name to a NumPy array ``(chain, draw, ...)``.

    ``model`` is the model that was fitted, with its default priors filled in.
    """

    def __init__(self, model: Any, chains: Chains, draws: Draws) -> None:
        self.model, self._chains, self.draws = model, chains, draws

    @property
    @abstractmethod
    def y(self) -> Any: ...

    @property
    def priors(self) -> Priors:
        """The prior of each learned parameter, by name; ``.initial`` has those of the states."""
        return Priors.of(self.model)

    @property
    def sampler(self) -> str:
        """Which sampler made the draws."""
        return self._chains.sampler

    def summary(self, level: float = 0.9) -> pd.DataFrame:
        """A row per parameter: mean, sd, central interval, bulk ESS and R-hat."""
        columns = [values.ravel() for values in self._scalars().values()]
        samples = np.reshape(columns, (len(columns), self._count)).T
        table = pd.DataFrame(statistics(samples, level), self._convergence.index)
        return table.drop(columns="median").join(self._convergence[["ess", "r_hat"]])

    def diagnostics(self) -> pd.DataFrame:
        """A row per parameter: bulk and tail ESS, R-hat, and the Monte Carlo error of the mean."""
        return self._convergence.copy()

    def to_arviz(self) -> Any:
        """The draws and dated data: an ``InferenceData`` in ArviZ 0.x, a ``DataTree`` in 1.x."""
        return inference_data(self.draws, self.y, self._element_labels, None)

    def plot_draws(self, ax: "Sequence[Axes] | None" = None) -> np.ndarray:
        """A histogram for each row of ``summary()``, up to 40, outlined by chain."""
        from jdlm.workflow.plots import plot_histograms

        return plot_histograms(ax, dict(islice(self._scalars().items(), _ROWS_SHOWN)))

    def __repr__(self) -> str:
        table = self._shown_summary()
        return "\n".join(self._heading() + ([table.to_string()] if len(table) else []))

    def _repr_html_(self) -> str:
        heading = "<br>".join(map(escape, self._heading()))
        return f"<p>{heading}</p>{self._shown_summary().to_html()}"

    def _heading(self) -> list[str]:
        (chains, draws, _), problem = self._chains.points.shape, self._warning()
        sampler = f"{self.sampler}; {chains} chains of {draws} draws; 90% intervals"
        if (rows := len(self._convergence)) > _ROWS_SHOWN:
            sampler += f"; the first {_ROWS_SHOWN} of {rows} rows of summary()"
        return [self._title(), sampler, *([f"Warning: {problem}"] if problem else [])]

    @abstractmethod
    def _title(self) -> str: ...

    def _element_labels(self, key: str) -> Sequence[Any] | None:
        """The names along the first axis of a vector of draws, if it has any."""
        return None

    def _shown_summary(self) -> pd.DataFrame:
        formats = {"ess": "{:.0f}", "r_hat": "{:.3f}"}
        summary = self.summary().rename_axis(None).head(_ROWS_SHOWN)
        return summary.apply(lambda column: column.map(formats.get(column.name, "{:.4g}").format))

    def _warning(self) -> str | None:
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

    @cached_property
    def _convergence(self) -> pd.DataFrame:
        return convergence_table(self._scalars())

    def _scalars(self) -> Draws:
        return scalar_draws(self.model, self.draws, self._element_labels)

    def _points(self) -> np.ndarray:
        """All the draws, as rows."""
        return self._chains.points.reshape(self._count, self._chains.points.shape[2])

    def _points_for(self, numbers: float) -> np.ndarray:
        """Evenly spread draws, as many as can be held if each gives this many numbers."""
        count = int(np.clip(_NUMBERS_HELD // numbers, _FEWEST_DRAWS, _MOST_DRAWS))
        return self._points()[np.linspace(0, self._count - 1, count).astype(int)]

    def _random_points(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return self._points()[np.resize(rng.permutation(self._count), whole_number("n", n))]
