"""Liu and West's filter as a method of ``jdlm.fit``."""

from dataclasses import dataclass
from typing import Any

import jax
from jax import Array

from jdlm.kalman.checks import whole_number
from jdlm.kalman.varying import resize_time
from jdlm.models.initial import Diffuse
from jdlm.models.method import Method, Outcome, Task
from jdlm.models.stored import Stored
from jdlm.runtime.batches import map_rows
from jdlm.runtime.randomness import as_key, key_bits
from jdlm.smc.engine import Moves, Options, run
from jdlm.smc.learning import checked_discount, kernel_for
from jdlm.smc.particle_mcmc import drawn_path
from jdlm.smc.spaces import Structured
from jdlm.smc.unknowns import OfModel

_PATHS, _PATH_PARTICLES = 200, 500
_LEAST_ESS = 50


def _path(shared: Any, point: Array, bits: Array) -> Array:
    return drawn_path(as_key(bits), Moves(shared[0], point), shared[1], _PATH_PARTICLES)[1:]


@dataclass(frozen=True)
class LiuWest(Method):
    """Learn the parameters in one pass, with particles (Liu and West, 2001).

    It takes any family. It is an approximation, which drifts on long series; ``MCMC`` is exact. A
    ``discount`` nearer 1 smooths the parameters less, and needs more ``particles``.
    """

    particles: int = 10_000
    discount: float = 0.98
    draws: int = 4000

    _takes_any_family = True

    def __post_init__(self) -> None:
        (
            Options(self.particles),
            checked_discount(self.discount),
            whole_number("draws", self.draws, 4),
        )

    @property
    def _shape(self) -> tuple[int, int]:
        return 1, self.draws

    def _run(self, task: Task) -> Outcome:
        if len(task.plan.centre) == 0 and not task.given.family._is_gaussian:
            raise ValueError(
                "LiuWest has no parameter to learn here. Use jdlm.smc.bootstrap or jdlm.MCMC()."
            )
        return super()._run(task)

    def _learn(self, task: Task) -> Outcome:
        posterior, rng, y = (
            resize_time(task.target, task.length),
            task.rng,
            task.target.y[: task.length],
        )
        if any(isinstance(c.initial, Diffuse) for c in posterior.model.components):
            raise ValueError(
                "LiuWest needs a proper initial=. Give one, or use method=jdlm.MCMC()."
            )
        space = Structured(posterior._replace(y=None))
        moves = kernel_for(space, OfModel(posterior.model), self.discount)
        found = jax.device_get(
            run(as_key(key_bits(rng, 1)[0]), moves, y, 0.5, Options(self.particles))
        )
        if found.impossible_at >= 0:
            raise ValueError(
                f"No particle could give row {found.impossible_at} of y. Check it, or use "
                "method=jdlm.MCMC()."
            )
        rows, least = (
            rng.choice(self.particles, self.draws, p=found.last.weights),
            float(found.ess.min()),
        )
        (points, states), stored = found.last.particles, None
        if not posterior.model.family._is_gaussian:
            # One filter's paths share their early states, so each path has its own filter.
            kept = points[rows[:: (every := -(-self.draws // _PATHS))]]
            paths = map_rows(_path, (space, y), kept, key_bits(rng, len(kept)), batch=16)
            stored = Stored(every, paths[None], states[rows][None])
        problem = (
            f"The particles fell to an ESS of {least:.0f} at row {found.ess.argmin()}. "
            "Raise particles=, narrow the priors, or use method=jdlm.MCMC()."
        )
        return Outcome(
            points[rows][None],
            "Liu-West filter",
            effective=least,
            problem=problem if least < _LEAST_ESS else None,
            stored=stored,
        )
