"""From a model and a method to the arrays of a sequential analysis."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist

from jdlm.kalman.dlm import system_of
from jdlm.kalman.varying import Varying, resize_time
from jdlm.mcmc.variances import conjugate_squares
from jdlm.models.assemble import Inputs, assemble
from jdlm.models.defaults import in_float64, scales_for, with_default_initials
from jdlm.models.families.family import WithSd
from jdlm.models.initial import Diffuse
from jdlm.models.model import Model
from jdlm.models.nonlinear import Effect, GrowthCurve, LearnedTransfer
from jdlm.models.parameters import SD, Variance
from jdlm.models.regressors import Transfer
from jdlm.models.scales import Scales
from jdlm.sequential.conjugate import has_conjugate
from jdlm.sequential.discounting import Belief, Setup
from jdlm.sequential.interventions import Edit
from jdlm.sequential.methods import Discount, MultiProcess, OnePass
from jdlm.sequential.monitor import Runs
from jdlm.sequential.multi_process import Mixture, Regimes

# Default priors see only this many observations, so that no forecast knows the future.
OPENING = 10
# A short opening understates the spread of the data.
_WIDENING = 3.0
_CEILING = 1e4
_USUAL_CHANGES = {"level": (0.02, 100.0), "slope": (0.01, 1.0)}

system_for = jax.jit(lambda model, inputs: system_of(assemble(model, inputs)))


class Prepared(NamedTuple):
    # The model with its priors, for the user; and the setup, with an inflation for each factor.
    model: Model
    setup: Setup
    # A Belief or a Mixture.
    start: Any
    regimes: Regimes | None = None
    regime_names: tuple[str, ...] = ()


def extended(model: Model, method: OnePass) -> Model:
    """With the states that an unknown decay and an added effect need."""
    components = [
        LearnedTransfer.of(c)
        if type(c) is Transfer and not isinstance(c.decay, float | np.ndarray)
        else c
        for c in model.components
    ]
    for item in getattr(method, "interventions", ()):
        if item.kind == "effect" and not any(
            isinstance(c, Effect) and c.name == item.name for c in model.components
        ):
            components.append(
                Effect(
                    initial=dist.Normal(item.mean, item.cov**0.5, validate_args=False),
                    name=item.name,
                )
            )
    return model._replace(components=tuple(components))


def _require_suitable(model: Model, method: Any) -> None:
    family, is_discount = model.family, isinstance(method, Discount)
    only_normal = (
        not is_discount or method.monitor or method.variance_law or method.variance_discount < 1
    )
    found = {
        "a vector series": model._series,
        f"the {type(family).__name__} family{' with these options' * has_conjugate(family)}": not (
            family._is_gaussian or (has_conjugate(family) and not only_normal)
        ),
        "a Diffuse start": any(isinstance(c.initial, Diffuse) for c in model.components),
        "a nonlinear component": not (is_discount or model._is_linear),
    }
    for feature in filter(found.get, found):
        raise ValueError(
            f"{type(method).__name__} does not take {feature}. Change it, or use "
            "method=jdlm.MCMC()."
        )
    for unknown in model._unknowns():
        is_sd, is_conjugate = (
            unknown.parameter.domain is SD,
            unknown.owner == 0 and conjugate_squares(unknown) is not None,
        )
        if not is_sd or (
            unknown.prior is not None and not (is_conjugate and not unknown.is_matrix)
        ):
            other = "leave it out" if unknown.owner else "give it jdlm.Variance(InverseGamma)"
            advice = f"Fix it at a number, {other}," if is_sd else "Fix it at a number,"
            raise ValueError(
                f"{type(method).__name__} cannot learn {unknown.names[0]} under this prior. "
                f"{advice} or use method=jdlm.MCMC()."
            )


def opening_scales(model: Model, y: np.ndarray, inputs: Inputs) -> tuple[Scales, np.ndarray]:
    """The scales and the rows of the first observations; more if those are all equal."""
    rows, is_gaussian = np.flatnonzero(~np.isnan(y)), model.family._is_gaussian
    rows = rows[: max(OPENING, np.argmax(y[rows] != y[rows[0]]) + 1 if is_gaussian else 0)]
    scales = scales_for(
        model, y[rows], Inputs((), inputs.family and Varying(inputs.family.array[rows]))
    )
    return replace(scales, spread=_WIDENING * scales.spread) if is_gaussian else scales, rows


def default_variance(scales: Scales) -> float:
    return scales.step**2 / 2


def ceiling_for(model: Model, inputs: Inputs, cov: np.ndarray) -> np.ndarray:
    """How far each state of ``cov (..., n, n)`` may be discounted."""
    least = np.repeat([x is None for x in inputs.components], np.diff(model._first_states()))
    return _CEILING * np.maximum(
        np.diagonal(cov, axis1=-2, axis2=-1), least * (1 if model.family._is_gaussian else _CEILING)
    )


def _opening(
    model: Model, y: np.ndarray, inputs: Inputs
) -> tuple[Scales, tuple[Any, ...], np.ndarray]:
    scales, rows = opening_scales(model, y, inputs)

    def sample(x: np.ndarray) -> Varying:
        """A column that starts at 0 is represented by its first other value."""
        first = x[np.argmax(x != 0, axis=0), np.arange(x.shape[1])]
        pattern = np.outer(np.arange(len(rows))[::-1] % 2 == 0, np.where(first == 0, 1, first))
        return Varying(np.where(x[rows].any(axis=0), x[rows], pattern))

    return scales, tuple(x and sample(x.array) for x in inputs.components), y[rows]


def _law(method: Any) -> Any:
    law = getattr(method, "variance_law", None)
    return None if law is None else np.array([1.0, 1.0] if law == "binomial" else [law, 0.0], float)


def _with_priors(model: Model, method: OnePass, y: np.ndarray, inputs: Inputs) -> Model:
    scales, own, values = _opening(model, y, inputs)
    components = tuple(
        c._started(values) if isinstance(c, GrowthCurve) else c for c in model.components
    )
    model = with_default_initials(model._replace(components=components), scales, own)
    if isinstance(model.family, WithSd) and model.family.sd is None:
        if scales.step == 0:
            raise ValueError(
                "y has no variation, so nothing sets the prior of observation_sd. Give it a value."
            )
        level, law = abs(np.array([values.mean(), 1 - values.mean()])), _law(method)
        weight = 1 if inputs.family is None else inputs.family.array[np.argmax(~np.isnan(y)), 0]
        guess = weight * default_variance(scales) / (1 if law is None else np.prod(level**law))
        model = model._replace(
            family=model.family._replace(sd=Variance(dist.InverseGamma(0.5, guess / 2)))
        )
    return in_float64(model)


def _inflation(model: Model, factor: Any) -> np.ndarray:
    labels, firsts = model._labels(), model._first_states()
    owner = np.repeat(np.arange(len(labels)), np.diff(firsts))
    if np.ndim(factor) == 0 and not isinstance(factor, Mapping):
        free = np.isin(owner + 1, [unknown.owner for unknown in model._unknowns()])
        if factor < 1 and not free.any():
            raise ValueError(
                "Every component has a given sd, so one factor has nothing to discount. Leave out "
                "an sd, pass a factor of 1, or give a factor for each component."
            )
        return np.outer(free, free) * (1 / factor - 1)
    own = [
        label
        for label, c in zip(labels, model.components, strict=True)
        if not isinstance(c, Effect)
    ]
    by_name = dict(factor) if isinstance(factor, Mapping) else dict(zip(own, factor, strict=False))
    needed = {labels[unknown.owner - 1] for unknown in model._unknowns() if unknown.owner}
    if not needed <= set(by_name) <= set(own) or not (
        isinstance(factor, Mapping) or len(factor) == len(own)
    ):
        raise ValueError(
            f"Give one discount factor for each of {own}, not {factor!r}. To try several, use "
            "grid=."
        )
    rates = np.array([1 / by_name.get(label, 1) - 1 for label in labels])[owner]
    return (owner[:, None] == owner) * rates


def state_indices(model: Model, names: Any) -> list[int]:
    """The states of some states or components, by name; ``None`` is all but any added effects."""
    places = {
        label: range(first, first + c._size * c._copies) for label, c, first in model._placed()
    }
    if names is None:
        names = [label for label, c, _ in model._placed() if not isinstance(c, Effect)]
    places |= {name: range(i, i + 1) for i, name in enumerate(model._state_names())}
    names = [names] if isinstance(names, str) else list(names)
    if strangers := [name for name in names if name not in places]:
        raise ValueError(f"{strangers[0]!r} is no state or component. Choose among {list(places)}.")
    return list(dict.fromkeys(i for name in names for i in places[name]))


def _edits(model: Model, method: Any) -> Any:
    if not (items := getattr(method, "interventions", ())):
        return None
    n, edits = len(model._state_names()), []
    for item in items:
        effect = state_indices(model, item.name)[0] if item.kind == "effect" else None
        edits.append(Edit.of(item, state_indices(model, item.states), effect, n))
    return jax.tree.map(lambda *parts: np.stack(parts), Edit.nothing(n), *edits)


def _regimes(model: Model, method: MultiProcess) -> tuple[Regimes, tuple[str, ...]]:
    names = model._state_names()
    changes = (
        {k: v for k, v in _USUAL_CHANGES.items() if k in names}
        if method.changes is None
        else method.changes
    )
    jumps = np.zeros((2 + len(changes), len(names)))
    for row, (name, (_, variance)) in enumerate(changes.items(), start=2):
        jumps[row, state_indices(model, name)] = variance
    chances = np.array([method.outlier[0], *(chance for chance, _ in changes.values())])
    multipliers = np.array([1.0, method.outlier[1], *[1.0] * len(changes)])
    regimes = Regimes(np.append(1 - chances.sum(), chances), multipliers, jumps)
    return regimes, ("steady", "outlier", *(f"{name}_change" for name in changes))


def prepare(given: Model, method: Any, y: np.ndarray, inputs: Inputs) -> Prepared:
    """Default priors come from the first observations of ``y``."""
    _require_suitable(given, method)
    model = _with_priors(in_float64(given), method, y, inputs)
    inflations, family = (
        np.array([_inflation(model, factor) for factor in method._factors]),
        model.family,
    )
    variance, df = 1.0, np.inf
    if isinstance(family, WithSd):
        if isinstance(family.sd, Variance):
            df, squares = (float(part[0]) for part in conjugate_squares(model._unknowns()[0]) or ())
        if (variance := squares / df if df < np.inf else float(family.sd) ** 2) == 0:
            raise ValueError(f"{type(method).__name__} needs an observation_sd above 0.")
    working = model._filled([np.zeros(()) for _ in model._unknowns()])
    working = working._replace(
        family=family._replace(sd=np.ones(())) if isinstance(family, WithSd) else family
    )
    system = jax.device_get(system_for(*resize_time((working, inputs), 1)))
    cov = system.C0 / (1 if family._scales_states else variance)
    setup = Setup(
        working,
        inputs,
        None,
        inflations,
        ceiling_for(model, inputs, cov),
        np.float64(method.variance_discount) if df < np.inf else None,
        np.bool_(not family._scales_states),
        _law(method),
        in_float64(getattr(method, "monitor", None)),
        _edits(model, method),
    )
    runs = Runs(np.zeros(3), np.zeros(3, np.int32))  # type: ignore[arg-type]
    first: Any = (
        system.m0,
        cov,
        *map(np.float64, (variance, df)),
        0 * cov,
        np.True_,
        runs,
        np.False_,
        np.float64(0),
    )
    if isinstance(method, Discount):
        return Prepared(
            model, setup, jax.tree.map(lambda x: np.stack([x] * len(inflations)), Belief(*first))
        )
    regimes, names = _regimes(model, method)
    beliefs = jax.tree.map(lambda x: np.stack([x] * len(names)), Belief(*first))
    return Prepared(model, setup, Mixture(beliefs, regimes.chances), regimes, names)
