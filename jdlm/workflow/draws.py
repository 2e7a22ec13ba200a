"""From a sampler's points to named draws and their tables."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jdlm.mcmc.diagnostics import R_HAT_LIMIT, Convergence, convergence
from jdlm.models.paths import draw_paths
from jdlm.models.posterior import Posterior, parameter_values
from jdlm.numpyro.panel import BY_UNIT
from jdlm.numpyro.ready import Problem
from jdlm.numpyro.target import draw_levels, parameters_at
from jdlm.runtime.batches import map_rows

Draws = dict[str, np.ndarray]
_PARAMETER_BATCH = 512


def named_draws(posterior: Posterior, points: np.ndarray, rng: np.random.Generator) -> Draws:
    """The parameters at ``points (chain, draw, d)``, then a draw of the coefficients for each."""
    shape, model = points.shape[:2], posterior.model
    flat = points.reshape(shape[0] * shape[1], points.shape[2])
    draws, unknowns = {}, model._unknowns()
    parameters = parameter_values(model, flat) if unknowns else []
    for unknown, values in zip(unknowns, parameters, strict=True):
        values = np.array(values).reshape(shape + unknown.parameter.shape)
        if isinstance(unknown.key, str):
            draws[unknown.key] = values
        else:
            draws |= {name: values[..., unknown.key.index(name)] for name in unknown.names}
    if coefficients := dict(model._coefficients()):
        last, states = len(posterior.y) - 1, list(coefficients.values())
        values = draw_paths(posterior, flat, rng, lambda path: path.states[:, last, states])
        draws |= {name: values[:, i].reshape(shape) for i, name in enumerate(coefficients)}
    return draws


def panel_draws(problem: Problem, points: np.ndarray, rng: np.random.Generator) -> Draws:
    """The same for a ready model."""
    shape = points.shape[:2]
    flat = points.reshape(shape[0] * shape[1], points.shape[2])
    draws = dict(map_rows(parameters_at, problem, flat, batch=_PARAMETER_BATCH) or {})
    if coefficients := dict(problem.model._coefficients()):
        states = list(coefficients.values())
        values = draw_levels(problem, flat, rng, lambda levels: levels["states"][:, -1, states])
        draws |= dict(zip(coefficients, values.T, strict=True))
    names = sorted(draws, key=lambda name: name.endswith(BY_UNIT))
    return {name: draws[name].reshape(shape + draws[name].shape[1:]) for name in names}


def scalar_draws(model: Any, draws: Draws, labels: Callable[[str], Sequence[Any] | None]) -> Draws:
    """The ``(chain, draw)`` array of each learned scalar. Elements are named ``key[i]``."""
    # A list such as sd=[None, 0.0] leaves some elements fixed.
    listed = [unknown for unknown in model._unknowns() if unknown.element is not None]
    scalars = {}
    for key, values in draws.items():
        names, learned = labels(key), [(u.element,) for u in listed if u.key == key]
        for index in learned if learned and values.ndim > 2 else np.ndindex(values.shape[2:]):
            shown = [names[index[0]], *index[1:]] if names else index
            scalars[f"{key}[{', '.join(map(str, shown))}]" if index else key] = values[:, :, *index]
    return scalars


def statistics(samples: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """The mean, sd, median and central interval of ``samples``, whose first axis is the draw."""
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.9, not {level!r}.")
    median, lower, upper = np.quantile(samples, [0.5, (1 - level) / 2, (1 + level) / 2], axis=0)
    mean, sd = samples.mean(axis=0), samples.std(axis=0, ddof=1)
    return {"mean": mean, "sd": sd, "median": median, "lower": lower, "upper": upper}


def statistic_of(samples: np.ndarray, statistic: str, level: float) -> np.ndarray:
    tables = statistics(samples, level)
    if statistic not in tables:
        raise ValueError(f"statistic must be one of {list(tables)}, not {statistic!r}.")
    return tables[statistic]


def convergence_table(scalars: Draws) -> pd.DataFrame:
    rows = [convergence(values) for values in scalars.values()]
    index = pd.Index(list(scalars), name="parameter")
    return pd.DataFrame(rows, index, Convergence._fields, dtype=float)


def convergence_problem(table: pd.DataFrame, chains: int, draws: int) -> str | None:
    """What is wrong with the chains, and what to do about it."""
    poor = table[[Convergence(*row).is_poor(chains) for row in table.to_numpy()]]
    if len(poor) == 0:
        return None
    return (
        f"The chains have not mixed well for {', '.join(poor.index[:5])}"
        f"{' and others' if len(poor) > 5 else ''}: R-hat is up to {poor['r_hat'].max():.3f} "
        f"(want at most {R_HAT_LIMIT}) and the effective sample size (ESS) is down to "
        f"{poor[['ess', 'ess_tail']].min(axis=None):.0f}. Run longer, with "
        f"method=jdlm.MCMC(draws={max(4 * draws, 1000)}). If that does not help, drop components "
        "that the data cannot tell apart, or give them firmer priors."
    )
