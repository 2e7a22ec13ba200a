"""The one entry point."""

import warnings
from collections import Counter
from typing import Any

import jax
import numpy as np

from jdlm.kalman.varying import varying_arrays
from jdlm.mcmc.diagnostics import ConvergenceWarning
from jdlm.mcmc.method import MCMC
from jdlm.models.defaults import scales_for, with_default_priors
from jdlm.models.model import Model, as_model
from jdlm.models.posterior import Posterior
from jdlm.models.search_plan import search_plan
from jdlm.runtime.randomness import generator
from jdlm.workflow.draws import named_draws
from jdlm.workflow.regressors import past_regressors
from jdlm.workflow.result import Fit
from jdlm.workflow.series import read_series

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
) -> Fit:
    """Learn a model's parameters and states from a series.

    ``model`` is a component, a sum of them, or a ``Model``. ``y`` is a pandas Series, an array or
    a list; NaN means missing, and so does a date with no row. ``X`` is a DataFrame of regressors,
    matched by column name and by index. ``method`` defaults to ``MCMC()``. ``progress=None`` shows
    a bar on a terminal or in a notebook when the work is long.

    The work is done in float64, whatever JAX's own setting. A ``ConvergenceWarning`` says when the
    draws should not be trusted, and what to do.
    """
    model, rng = as_model(model), generator(seed, "fit")
    if not isinstance(method, MCMC | None):
        raise TypeError(f"method must be a method object such as jdlm.MCMC(), not {method!r}.")
    _require_distinct_names(model)
    observed = read_series(y)
    regressors = past_regressors(model, X, observed)
    _require_varying_rows(model, len(observed.y))
    if method is None:
        _require_tolerable_cost(model, len(observed.y))
    with jax.enable_x64(True):
        values, inputs = observed.y.to_numpy(), model._inputs(regressors.fillna(0.0))
        scales = scales_for(model, values)
        model = _in_float64(with_default_priors(_in_float64(model), scales, inputs))
        posterior = Posterior(model, inputs, values)
        sampler = method or MCMC()
        chains = sampler._sample(posterior.padded(), search_plan(posterior, scales), rng, progress)
        draws = named_draws(posterior, chains.points, rng)
    result = Fit(posterior, observed, regressors, chains, draws)
    if problem := result._problem():
        warnings.warn(problem, ConvergenceWarning, stacklevel=2)
    return result


def _in_float64(model: Model) -> Model:
    """NumPy leaves of one type, so that equal shapes always share a compilation."""
    return jax.tree.map(lambda leaf: np.array(leaf, np.float64), model)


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
