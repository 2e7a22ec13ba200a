"""The one entry point."""

import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from jdlm.kalman.varying import varying_arrays
from jdlm.mcmc.diagnostics import ConvergenceWarning
from jdlm.mcmc.method import MCMC, Chains
from jdlm.models.defaults import in_float64, scales_for, with_default_priors
from jdlm.models.model import Model, as_model
from jdlm.models.posterior import Posterior
from jdlm.models.search_plan import SearchPlan, search_plan
from jdlm.numpyro.ready import Ready, problem_of, with_default_scales
from jdlm.numpyro.target import Target, search_plan_of
from jdlm.runtime.randomness import generator
from jdlm.workflow.draws import Draws, named_draws, panel_draws
from jdlm.workflow.panel_result import PanelFit
from jdlm.workflow.panels import read_panel, regressor_grids
from jdlm.workflow.regressors import past_regressors
from jdlm.workflow.result import Fit
from jdlm.workflow.series import read_series

Sample = Callable[[Any, SearchPlan], Chains]

# A fit takes roughly this many seconds for each time step and each entry of the state covariance.
_SECONDS_PER_ENTRY = 1.5e-5
_PATIENCE_SECONDS = 600
_MANY_STATES = 100


def fit(
    model: Any,
    y: Any,
    *,
    X: Any = None,
    method: MCMC | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Any:
    """Learn a model's parameters and states from a series.

    ``model`` is a component, a sum of them, or a ``Model``. ``y`` is a pandas Series, an array or
    a list; NaN means missing, and so does a date with no row. ``X`` is a DataFrame of regressors,
    matched by column name and by index. ``method`` defaults to ``MCMC()``. ``progress=None`` shows
    a bar on a terminal or in a notebook when the work is long.

    A ready model from ``jdlm.numpyro`` takes many series instead, as a wide DataFrame or a Series
    indexed by time and unit, and gives a ``PanelFit``; any other gives a ``Fit``.

    The work is done in float64, whatever JAX's own setting. A ``ConvergenceWarning`` says when the
    draws should not be trusted, and what to do.
    """
    if not isinstance(method, MCMC | None):
        raise TypeError(f"method must be a method object such as jdlm.MCMC(), not {method!r}.")
    rng = generator(seed, "fit")
    sample = partial((method or MCMC())._sample, rng=rng, progress=progress)
    with jax.enable_x64(True):
        if isinstance(model, Ready):
            result: Fit | PanelFit = _fit_panel(model, y, X, sample, rng)
        else:
            result = _fit_series(as_model(model), y, X, sample, rng, cautious=method is None)
    _require_some_noise(result.draws)
    if problem := result._warning():
        warnings.warn(problem, ConvergenceWarning, stacklevel=2)
    return result


def _fit_series(
    model: Model, y: Any, X: Any, sample: Sample, rng: np.random.Generator, *, cautious: bool
) -> Fit:
    _require_distinct_names(model)
    observed = read_series(y)
    regressors = past_regressors(model, X, observed)
    _require_varying_rows(model, len(observed.y))
    if cautious:
        _require_tolerable_cost(model, len(observed.y))
    values, inputs = observed.y.to_numpy(), model._inputs(regressors.fillna(0.0))
    scales = scales_for(model, values)
    model = in_float64(with_default_priors(in_float64(model), scales, inputs))
    posterior = Posterior(model, inputs, values)
    chains = sample(posterior.padded(), search_plan(posterior, scales))
    return Fit(posterior, observed, regressors, chains, named_draws(posterior, chains.points, rng))


def _fit_panel(model: Ready, y: Any, X: Any, sample: Sample, rng: np.random.Generator) -> PanelFit:
    if model._shared:
        _require_distinct_names(model._shared)
    if X is not None and not model._columns():
        raise ValueError("X was given, but no component uses it. Add jdlm.Regression(columns).")
    grid = read_panel(y, replicates=model._takes_replicates)
    grid, times = grid.with_units(model._units(list(grid.units))), grid.timeline.index
    remembers = model._shared is not None and any(
        c._remembers_inputs for c in model._shared.components
    )
    needed = ~np.isnan(grid.values) | remembers
    regressors = regressor_grids(model._columns(), X, times, grid.units, needed)
    problem = with_default_scales(
        problem_of(model, grid.values, regressors, times, list(grid.units))
    )
    chains = sample(Target(problem), search_plan_of(problem))
    return PanelFit(problem, grid, regressors, chains, panel_draws(problem, chains.points, rng))


def _require_some_noise(draws: Draws) -> None:
    """An exact fit has no posterior: its chains run towards zero until the numbers underflow."""
    for name, values in draws.items():
        if name.endswith("_sd") and 0 < np.median(values) < np.finfo(float).tiny ** 0.25:
            raise ValueError(
                f"The model fits y exactly, with no variation left over, so {name} falls to zero. "
                "Fix observation_sd, or give it a prior that stays above zero."
            )


def _require_distinct_names(model: Model) -> None:
    drawn = [name for unknown in model._unknowns() for name in unknown.names]
    drawn += [name for name, _ in model._coefficients()]
    for names in (drawn, [name for name, _ in model._terms()]):
        for name in [name for name, count in Counter(names).items() if count > 1][:1]:
            raise ValueError(
                f"Two parts of the model would both be reported as {name!r}. "
                "Give one component another name=."
            )


def _require_varying_rows(model: Model, length: int) -> None:
    for array in varying_arrays(model):
        if len(array) < length:
            raise ValueError(
                f"A Varying array covers {len(array)} times, but the series spans {length}. "
                "Give it a row for each time, missing ones and any to be forecast included."
            )


def _require_tolerable_cost(model: Model, length: int) -> None:
    states = len(model._state_names())
    seconds = _SECONDS_PER_ENTRY * length * states**2
    if states > _MANY_STATES and seconds > _PATIENCE_SECONDS and model._unknowns():
        raise ValueError(
            f"This model has {states} states, so fitting it to {length} times needs roughly "
            f"{seconds / 60:.0f} minutes on two cores. For a long season, jdlm.Fourier(period, "
            "harmonics) needs only two states a harmonic. To go ahead, pass method=jdlm.MCMC()."
        )
