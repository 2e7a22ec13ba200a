"""Finding the posterior before the chains start, by tempering (Del Moral, Doucet and Jasra, 2006).

A cloud of points begins spread over many orders of magnitude and is cooled towards the posterior,
which keeps every mode that holds real mass. It only tunes the chains and starts them, so its own
error biases no draw.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jdlm.mcmc.metropolis import Proposal
from jdlm.runtime.batches import map_rows
from jdlm.runtime.progress import progress_bar

_START_DEGREES = 4
# Each stage cools as far as leaves this share of the cloud effective.
_EFFECTIVE_SHARE = 0.4
# Each stage moves the cloud until about this share of it is new.
_RENEWED_SHARE = 0.7
_MOST_MOVES = 8
_MOST_STAGES = 200
_FINAL_ROUNDS = 3
_BATCH = 128


class Cloud(NamedTuple):
    points: np.ndarray
    log_density: np.ndarray

    def take(self, rows: np.ndarray) -> "Cloud":
        return Cloud(self.points[rows], self.log_density[rows])


class Exploration(NamedTuple):
    cloud: Cloud
    proposal: Proposal
    # The share of the proposal's jumps that a chain can expect to accept.
    acceptance: float


def _log_density(target: Any, point: jax.Array) -> jax.Array:
    return target.log_density(point)


def evaluated(target: Any, points: np.ndarray) -> Cloud:
    return Cloud(points, map_rows(_log_density, target, points, batch=_BATCH))


class _Path(NamedTuple):
    """The geometric path from independent Student-t laws, at power 0, to the target, at 1."""

    target: Any
    centre: np.ndarray
    width: np.ndarray

    def log_start(self, points: np.ndarray) -> np.ndarray:
        squares = np.square((points - self.centre) / self.width)
        return -(_START_DEGREES + 1) / 2 * np.log1p(squares / _START_DEGREES).sum(axis=1)

    def log_density(self, cloud: Cloud, power: float) -> np.ndarray:
        return power * cloud.log_density + (1 - power) * self.log_start(cloud.points)


def explore(
    target: Any,
    centre: np.ndarray,
    width: np.ndarray,
    rng: np.random.Generator,
    progress: bool | None,
) -> Exploration:
    """Temper from a rough law of the given centre and width to ``target.log_density``."""
    path, d = _Path(jax.device_put(target), centre, width), len(centre)
    size = 2 * _BATCH * int(np.clip(np.ceil(d / 2), 2, 12))
    with progress_bar(progress, "finding the posterior", None, " stages") as bar:
        cloud = evaluated(path.target, centre + width * rng.standard_t(_START_DEGREES, (size, d)))
        if not np.isfinite(cloud.log_density).any():
            raise ValueError(
                "The data are impossible under every parameter value tried. Check the fixed "
                "values and the priors: a model with no noise cannot fit data that have some."
            )
        power = 0.0
        for stage in range(_MOST_STAGES):
            gap = cloud.log_density - path.log_start(cloud.points)
            rise = 1 - power if stage == _MOST_STAGES - 1 else _largest_rise(gap, 1 - power)
            power = 1.0 if rise == 1 - power else power + rise
            cloud = cloud.take(_resample(rise * gap, rng))
            cloud, _ = _renew(path, power, cloud, Proposal.fitted(cloud.points, rng), rng)
            bar.update()
            if power == 1:
                break
        clouds = [cloud]
        for _ in range(_FINAL_ROUNDS):
            proposal = Proposal.fitted(np.concatenate([c.points for c in clouds]), rng)
            cloud, acceptance = _renew(path, 1.0, cloud, proposal, rng)
            clouds.append(cloud)
            bar.update()
    pooled = Cloud(*map(np.concatenate, zip(*clouds, strict=True)))
    return Exploration(pooled, Proposal.fitted(pooled.points, rng), acceptance)


def _largest_rise(gap: np.ndarray, most: float) -> float:
    """How far the power can rise before the weights ``exp(rise * gap)`` get too uneven."""
    gap = gap[np.isfinite(gap)] - gap.max()

    def is_even(rise: float) -> bool:
        weights = np.exp(rise * gap)
        return bool(weights.sum() ** 2 >= _EFFECTIVE_SHARE * len(gap) * np.square(weights).sum())

    if is_even(most):
        return most
    low, high = np.log(np.finfo(float).tiny), np.log(most)
    for _ in range(16):
        middle = (low + high) / 2
        low, high = (middle, high) if is_even(np.exp(middle)) else (low, middle)
    return float(np.exp(low))


def _resample(log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Systematic resampling."""
    totals = np.cumsum(np.exp(log_weights - log_weights.max()))
    marks = (np.arange(len(totals)) + rng.random()) / len(totals)
    return np.searchsorted(totals / totals[-1], marks, side="right")


def _renew(
    path: _Path, power: float, cloud: Cloud, proposal: Proposal, rng: np.random.Generator
) -> tuple[Cloud, float]:
    """Move the cloud until it is mostly new. Also gives the acceptance rate of the jumps."""
    stale, rates = np.ones(len(cloud.points)), []
    for move in range(_MOST_MOVES):
        walks = move % 3 == 2
        cloud, accepted = _move(path, power, cloud, proposal, rng, walks=walks)
        rates += [] if walks else [accepted.mean()]
        # A walk covers about 1/d of the ground that a jump does.
        stale *= 1 - accepted / (cloud.points.shape[1] if walks else 1)
        if 1 - stale.mean() >= _RENEWED_SHARE:
            break
    return cloud, float(np.mean(rates))


def _move(
    path: _Path,
    power: float,
    cloud: Cloud,
    proposal: Proposal,
    rng: np.random.Generator,
    *,
    walks: bool,
) -> tuple[Cloud, np.ndarray]:
    """One Metropolis move of every point, with the likelihoods computed in bulk."""
    warp, mixture = proposal
    here, here_jacobian = warp.forward(cloud.points)
    normals = rng.standard_normal((len(here), mixture.normals_needed))
    there = here + mixture.walk(normals) if walks else mixture.jump(normals)
    points, there_jacobian = warp.inverse(there)
    new = evaluated(path.target, points)
    log_ratio = path.log_density(new, power) - path.log_density(cloud, power)
    log_ratio += there_jacobian - here_jacobian
    if not walks:
        log_ratio += mixture.log_density(here) - mixture.log_density(there)
    accepted = -rng.standard_exponential(len(here)) < log_ratio
    moved = Cloud(
        np.where(accepted[:, None], points, cloud.points),
        np.where(accepted, new.log_density, cloud.log_density),
    )
    return moved, accepted
