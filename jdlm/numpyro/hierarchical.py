"""The dynamic hierarchical model of Gamerman and Migon (1993)."""

from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array

from jdlm.kalman.dlm import DLM, from_system, system_of
from jdlm.kalman.linalg import ldl, matmul
from jdlm.kalman.messages import Message, add_noise, less_noise
from jdlm.kalman.subset import Subset
from jdlm.kalman.varying import Varying, unwrap
from jdlm.models.assemble import assemble
from jdlm.models.immutable import STATIC
from jdlm.models.model import Model
from jdlm.models.parameters import SD, Parameter
from jdlm.models.regressors import Regression
from jdlm.models.scales import Scales, root_mean_square
from jdlm.numpyro.priors import sample_model, sample_part
from jdlm.numpyro.ready import OnComponents
from jdlm.numpyro.sites import standard_normals, states


class Hierarchical(OnComponents):
    """Units whose coefficients scatter, afresh at each time, round ones that evolve::

        y_it    = x_it' unit_it + N(0, observation_sd²)
        unit_it = top_t + N(0, diag(unit_sd²))                      two levels
        unit_it = group_gt + N(0, diag(unit_sd²))                   three, with ``groups``
        group_gt = top_t + N(0, diag(group_sd²))

    ``model`` describes the top. Each ``Regression`` column is one coefficient, and all the other
    components add up to the first, ``mean``. So ``Trend()`` gives exchangeable growing means, and
    ``Level() + Regression("x", sd=None)`` a cross-sectional regression with moving coefficients.
    ``groups`` maps each unit to its group. The draws are ``mean_unit_sd``, ``x_group_sd``, etc.

    A unit may have any number of observations at a time. With at most one, the data fix only the
    sum of ``observation_sd²`` and ``mean_unit_sd²``. The cost is linear in the number of units.
    """

    groups: Any = field(default=None, repr=False, metadata=STATIC)
    unit_sd: Any = None
    group_sd: Any = None

    _takes_replicates = True

    def __post_init__(self) -> None:
        if self.groups is not None:
            if not hasattr(self.groups, "items"):
                raise TypeError("groups must map each unit to its group: a dict or a Series.")
            vars(self)["groups"] = tuple(dict.fromkeys(self.groups.items()))
            if len(dict(self.groups)) < len(self.groups):
                raise ValueError("groups puts a unit in two groups. Give each unit one.")
        elif self.group_sd is not None:
            raise ValueError("group_sd needs groups=, a map from each unit to its group.")
        super().__post_init__()

    def _masks(self) -> dict[str, np.ndarray]:
        """For each coefficient, the top-level states that add up to it."""
        size = len(self.model._state_names())
        slopes: dict[str, np.ndarray] = {}
        for label, component, start in self.model._placed():
            if isinstance(component, Regression):
                slopes |= {
                    name: np.eye(size)[start + i] for name, i in component._coefficients(label)
                }
        rest = 1 - sum(slopes.values(), np.zeros(size))
        return ({"mean": rest} if rest.any() else {}) | slopes

    def _parameters(self) -> tuple[Parameter, ...]:
        fields = ("unit_sd",) if self.groups is None else ("unit_sd", "group_sd")
        return tuple(Parameter(name, SD, (len(self._masks()),)) for name in fields)

    def _key(self, label: str, field: str) -> tuple[str, ...]:
        return tuple(f"{name}_{field}" for name in self._masks())

    def _regressors(self, inputs: tuple[Any, ...], cells: tuple[int, ...]) -> list[Any]:
        """The columns of x, in pieces."""
        pairs = zip(self.model.components, inputs, strict=True)
        slopes = [unwrap(own) for component, own in pairs if isinstance(component, Regression)]
        return [np.ones((*cells, 1))] * ("mean" in self._masks()) + slopes

    def _typical(self, field: str, scales: Scales, inputs: Any) -> Any:
        x = np.concatenate(self._regressors(inputs, scales.seen.shape), axis=1)[scales.seen]
        return scales.spread / root_mean_square(x)

    def _design(self, units: list[Any]) -> Any:
        """Each unit's group number, and an array whose length is the number of groups."""
        if self.groups is None:
            return None
        groups = dict(self.groups)
        if absent := [unit for unit in units if unit not in groups]:
            raise ValueError(f"groups gives no group for the units {absent[:5]}.")
        numbers = {group: i for i, group in enumerate(dict.fromkeys(groups[u] for u in units))}
        return np.array([numbers[groups[unit]] for unit in units]), np.arange(len(numbers))

    def _top(self, model: Model, inputs: tuple[Any, ...], length: int) -> tuple[DLM, Array]:
        """The top level, and the matrices ``(T, p, n)`` that take its states to coefficients."""

        def of_time(component: Any, values: Any) -> Varying | None:
            if values is None:
                return None
            # The top holds each coefficient whole, so its regressors are ones.
            first = values[:, 0, 0]
            return Varying(jnp.ones_like(first) if isinstance(component, Regression) else first)

        dlm = assemble(
            model.components, model.family, tuple(map(of_time, model.components, inputs))
        )
        rows = jnp.broadcast_to(unwrap(dlm.F), (length, len(dlm.m0)))
        return dlm, rows[:, None, :] * np.array(list(self._masks().values()))[None]

    def _run(self, y: Any, inputs: tuple[Any, ...], design: Any) -> dict[str, Any]:
        model, own = sample_model(self.model), sample_part("", self)
        x, sd = (
            jnp.concatenate(self._regressors(inputs, y.shape), axis=-1),
            model.family._value("sd"),
        )
        dlm, loadings = self._top(model, inputs, len(y))

        # Sums of squares are taken about the data's mean, to keep their digits.
        centre = jnp.nanmean(y) * ("mean" in self._masks())
        centre = jnp.nan_to_num(centre) * jnp.eye(x.shape[-1])[0]
        message = _data_message(x, y - centre[0], sd)
        message, to_units = less_noise(message, jnp.diag(own._value("unit_sd")))
        if design is not None:
            message = _summed(message, *design)
            message, to_groups = less_noise(message, jnp.diag(own._value("group_sd")))
        total = Message(message.precision.sum(axis=1), message.shift.sum(axis=1), message.constant)
        path = _observe(dlm, loadings, centre, total)

        levels = {"top": jax.vmap(matmul)(loadings, path)}
        above = (levels["top"] - centre[None])[:, None]
        if design is not None:
            above = add_noise(
                above, to_groups, standard_normals("group_normals", message.shift.shape)
            )
            levels["group"], above = above + centre[None, None], above[:, design[0]]
        normals = standard_normals("unit_normals", (*y.shape[:2], x.shape[-1]))
        levels["unit"] = add_noise(above, to_units, normals) + centre[None, None]
        signal = (x[:, :, 0] * levels["unit"]).sum(axis=-1)
        return levels | {"states": path, "signal": signal, "observation_sd": sd}


def _data_message(x: Array, y: Array, sd: Array) -> Message:
    seen = ~jnp.isnan(y)
    x, y = jnp.where(seen[..., None], x, 0) / sd, jnp.where(seen, y, 0) / sd
    constant = -(jnp.sum(y**2) + seen.sum() * jnp.log(2 * jnp.pi * sd**2)) / 2
    precision = (x[..., :, None] * x[..., None, :]).sum(axis=2)
    return Message(precision, (x * y[..., None]).sum(axis=2), constant)


def _summed(message: Message, group_of: Array, groups: Array) -> Message:
    def by_group(part: Array) -> Array:
        return jax.ops.segment_sum(part.swapaxes(0, 1), group_of, len(groups)).swapaxes(0, 1)

    return Message(by_group(message.precision), by_group(message.shift), message.constant)


def _observe(dlm: DLM, loadings: Array, centre: Array, message: Message) -> Array:
    """The top states, given one pseudo-observation a coefficient that says all the units say."""
    factor, precisions = jax.vmap(ldl)(message.precision)
    used = precisions > 0
    variances = 1 / jnp.where(used, precisions, 1)
    values = variances * jnp.linalg.solve(factor, message.shift[..., None])[..., 0]
    left_over = jnp.where(used, values**2 / variances + jnp.log(2 * jnp.pi * variances), 0)
    numpyro.factor("units", message.constant + left_over.sum() / 2)
    system = system_of(dlm)._replace(
        observed=Subset.whole(len(dlm.m0)),
        F=Varying(matmul(factor.mT, loadings)),
        V=Varying(variances),
        observation_offset=Varying(-matmul(factor.mT, centre)),
    )
    return states("states", from_system(system, scalar=False), jnp.where(used, values, jnp.nan))
