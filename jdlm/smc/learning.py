"""Learning fixed parameters online, by kernel smoothing or by stochastic gradients."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jdlm.kalman.channels import as_channels
from jdlm.kalman.checks import whole_number
from jdlm.kalman.forward import Filtered as Updated
from jdlm.kalman.forward import predict, update
from jdlm.kalman.linalg import covariance_root, matmul
from jdlm.kalman.normals import standard_normals
from jdlm.kalman.tally import Tally
from jdlm.kalman.varying import at_time
from jdlm.smc import laws
from jdlm.smc.engine import Cloud, Filtered, Moves, Options, advance, run
from jdlm.smc.resampling import systematic
from jdlm.smc.spaces import Structured
from jdlm.smc.unknowns import learnable

# How much of a particle's own score survives a step (Nemeth, Fearnhead and Mihaylova, 2016).
_SCORE_MEMORY = 0.95
_ADAM = optax.adam(optax.linear_schedule(0.02, 0.002, 2000))


class Learned(NamedTuple):
    """``mean``, ``sd`` and ``quantiles`` hold ``"params"`` and ``"state"``, by time."""

    # Equally weighted, given all the data.
    draws: dict[str, Array]
    # With the parameters integrated out.
    log_likelihood: Array
    impossible_at: Array
    log_predictive: Array
    ess: Array
    mean: Any
    sd: Any
    quantiles: Any

    @classmethod
    def of(cls, key: Array, moves: Moves, found: Filtered) -> "Learned":
        last = laws.take(
            found.last.particles, systematic(jax.random.fold_in(key, 2), found.last.weights)
        )
        return cls(moves.summary(last)["params"], *found[:7])


class Kernel(Moves):
    """Algorithm 7. A particle is a point and a state; ``params`` are the unknowns."""

    discount: Any

    def start(self, key: Array, count: int) -> Any:
        keys = jax.random.split(key)
        points = jax.vmap(self.params.draw)(jax.random.split(keys[0], count))
        return points, self._first(keys[1], points)

    def prepare(self, cloud: Cloud, y: Array) -> tuple[Any, Array | None, Any]:
        (points, states), weights = cloud.particles, cloud.weights[:, None]
        shrink = jnp.where(jnp.isnan(y).all(), 1, (3 * self.discount - 1) / (2 * self.discount))
        apart = points - jnp.sum(weights * points, axis=0, keepdims=True)
        root = covariance_root((1 - shrink**2) * matmul((weights * apart).T, apart))
        points -= (1 - shrink) * apart
        return (
            (points, states),
            jax.vmap(self._look_ahead, (0, 0, None, None))(points, states, cloud.time, y),
            root,
        )

    def move(self, key: Array, parents: Any, t: Array, y: Array, shared: Any) -> tuple[Any, Array]:
        (points, states), keys = parents, jax.random.split(key)
        points += matmul(
            standard_normals(keys[0], points.size, points.dtype).reshape(points.shape), shared.T
        )
        states, gains = self._next(keys[1], points, states, t, y)
        return (points, states), gains

    def summary(self, particles: Any) -> Any:
        def of_one(point: Array, state: Any) -> Any:
            return {
                "params": self.params.named(point),
                "state": self._shown(state, self.params.params(point)),
            }

        return jax.vmap(of_one)(*particles)

    def _shown(self, state: Any, params: Any) -> Any:
        return self.space.summary(state, params)

    def _first(self, key: Array, points: Array) -> Any:
        return laws.draw(key, lambda point: self.space.initial(self.params.params(point)), points)

    def _log_observed(self, point: Array, state: Any, t: Array, y: Array) -> Array:
        return laws.log_observed(self.space.observation(state, t, self.params.params(point)), y)

    def _look_ahead(self, point: Array, state: Any, t: Array, y: Array) -> Array:
        return self._log_observed(
            point,
            laws.likely_value(self.space.transition(state, t, self.params.params(point))),
            t,
            y,
        )

    def _next(
        self, key: Array, points: Array, states: Any, t: Array, y: Array
    ) -> tuple[Any, Array]:
        new = laws.draw(
            key,
            lambda pair: self.space.transition(pair[1], t, self.params.params(pair[0])),
            (points, states),
        )
        return new, jax.vmap(self._log_observed, (0, 0, None, None))(points, new, t, y)


class CollapsedKernel(Kernel):
    """For a Gaussian model each particle carries a Kalman filter, and a draw from it to report."""

    def _shown(self, state: Any, params: Any) -> Any:
        return state[1]

    def _first(self, key: Array, points: Array) -> Any:
        def moments(point: Array) -> Updated:
            system = self.space.at(0, point)[0]
            return Updated(system.m0, system.C0, 0 * system.m0)

        return (first := jax.vmap(moments)(points)), first.mean

    def _filtered(self, point: Array, state: Updated, t: Array, y: Array) -> tuple[Updated, Array]:
        system, model, _ = self.space.at(t, point)
        y, log_jacobian = model.family._transformed(y)
        system, y = as_channels(system, y[None])
        system = at_time(system, 0)
        state, found = update(system, predict(system, state), y[0], jnp.zeros_like(y[0]))
        return state, Tally.empty(y.dtype).added(
            found.error, found.precision, y
        ).log_likelihood() + jnp.sum(log_jacobian)

    def _look_ahead(self, point: Array, state: Any, t: Array, y: Array) -> Array:
        return self._filtered(point, state[0], t, y)[1]

    def _next(
        self, key: Array, points: Array, states: Any, t: Array, y: Array
    ) -> tuple[Any, Array]:
        new, gains = jax.vmap(self._filtered, (0, 0, None, None))(points, states[0], t, y)
        return (new, laws.draw(key, lambda own: laws.Gaussian.of(*own.moments()), new)), gains


def checked_discount(discount: float) -> float:
    if not 1 / 3 < discount <= 1:
        raise ValueError(
            f"discount must lie in (1/3, 1], usually from 0.95 to 0.99, not {discount!r}."
        )
    return float(discount)


def kernel_for(space: Any, unknowns: Any, discount: float) -> Kernel:
    model = space.source.model if isinstance(space, Structured) else None
    collapses = model is not None and model._is_linear and model.family._is_gaussian
    return (CollapsedKernel if collapses else Kernel)(space, unknowns, checked_discount(discount))


def liu_west(
    key: Array,
    model: Any,
    y: Any,
    params: Any = None,
    particles: int = 10_000,
    resample_below: float = 0.5,
    *,
    discount: float = 0.98,
    X: Any = None,
    **options: Any,
) -> Learned:
    """Liu and West's (2001) filter, on the unconstrained parameters.

    ``params`` is a dict whose NumPyro distributions are the priors; a ``jdlm.Model`` holds its own.
    The states of a Gaussian one are integrated out. It drifts from the posterior on long series.
    """
    space, unknowns, y = learnable(model, y, params, X)
    moves = kernel_for(space, unknowns, discount)
    return Learned.of(key, moves, run(key, moves, y, resample_below, Options(particles, **options)))


class _Scored(Moves):
    """A particle is a state and the score of its path; ``params`` are the unknowns."""

    point: Array

    def _at(self, point: Array) -> Moves:
        return Moves(self.space, self.params.params(point))

    def start(self, key: Array, count: int) -> Any:
        return self._at(self.point).start(key, count), jnp.zeros((count, len(self.point)))

    def move(self, key: Array, parents: Any, t: Array, y: Array, shared: Any) -> tuple[Any, Array]:
        new, gains = self._at(self.point).move(key, parents[0], t, y, shared)

        def log_joint(point: Array) -> Array:
            moves = self._at(point)
            return jax.vmap(moves.log_transition, (0, 0, None))(
                parents[0], new, t
            ) + moves.log_observed(new, t, y)

        return (new, _SCORE_MEMORY * parents[1] + jax.jacfwd(log_joint)(self.point)), gains


class Estimated(NamedTuple):
    # The average over the later half of the steps; and the value after each step.
    estimate: dict[str, Array]
    path: dict[str, Array]


@partial(jax.jit, static_argnums=(4, 5, 6))
def _ascend(
    key: Array, space: Any, unknowns: Any, y: Array, optimizer: Any, count: int, passes: int
) -> Estimated:
    def step(carry: Any, row: Any) -> Any:
        point, state, cloud = carry
        cloud = advance(row[0], _Scored(space, unknowns, point), cloud, row[1], 0.5, "systematic")[
            0
        ]
        # Scores are kept centred, so their mean is that of this observation alone.
        (states, scores), weights = cloud.particles, cloud.weights[:, None]
        gradient = jnp.where(weights > 0, weights * scores, 0).sum(axis=0)
        change, state = optimizer.update(-gradient, state, point)
        return (
            point + change,
            state,
            cloud._replace(particles=(states, scores - gradient[None])),
        ), point + change

    def one_pass(carry: Any, key: Array) -> Any:
        keys = jax.random.split(key, len(y) + 1)
        cloud = Cloud.of(_Scored(space, unknowns, carry[0]).start(keys[0], count))
        carry, points = jax.lax.scan(step, (*carry, cloud), (keys[1:], y))
        return carry[:2], points

    keys = jax.random.split(key, passes + 1)
    first = jnp.median(jax.vmap(unknowns.draw)(jax.random.split(keys[0], 101)), axis=0)
    points = jnp.concatenate(jax.lax.scan(one_pass, (first, optimizer.init(first)), keys[1:])[1])
    return Estimated(
        unknowns.named(points[len(points) // 2 :].mean(axis=0)), jax.vmap(unknowns.named)(points)
    )


def recursive_ml(
    key: Array,
    model: Any,
    y: Any,
    params: Any = None,
    particles: int = 1000,
    *,
    optimizer: Any = None,
    passes: int = 1,
    X: Any = None,
) -> Estimated:
    """Recursive maximum likelihood (Doucet and Tadić, 2003): an optax step after each observation.

    The priors, given as in ``liu_west``, only set the ranges and the start, their median. It needs
    thousands of steps, so take several ``passes`` over a short series. The default ``optimizer``
    is Adam, its rate falling from 0.02 to 0.002 over 2,000 steps.
    """
    space, unknowns, y = learnable(model, y, params, X)
    return _ascend(
        key,
        space,
        unknowns,
        y,
        _ADAM if optimizer is None else optimizer,
        Options(particles).particles,
        whole_number("passes", passes),
    )
