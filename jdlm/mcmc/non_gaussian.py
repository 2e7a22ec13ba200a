"""The default sampler for a family whose states cannot be integrated out: tuning, then the run."""

import math
from typing import Any

import numpy as np

from jdlm.mcmc import disturbance_sweep
from jdlm.mcmc.blocks import Anchor, BlockSweep, Context, Marginal, State, moving_coordinates
from jdlm.mcmc.diagnostics import convergence
from jdlm.mcmc.driver import run_chains
from jdlm.mcmc.exploration import explore
from jdlm.mcmc.metropolis import Proposal
from jdlm.mcmc.walks import FIRST_LOG_STEP
from jdlm.models.method import Outcome, Task
from jdlm.models.search_plan import Scan, SearchPlan
from jdlm.models.stored import Stored, storing_interval
from jdlm.runtime.randomness import as_key, key_bits

STATE_SAMPLERS = ("auxiliary", "block", "disturbance")
_NEWTON_STEPS, _NEWTON_DRAWS, _LONGEST_NEWTON_STEP = 12, 8, 2.0
_PILOT_CHAINS, _PILOT_SWEEPS, _PILOT_ROUNDS, _PILOT_PATHS = 4, 200, 3, 50
_WIDEST_ANCHOR = 1.0
# Fixed working observations are worth their cost from this acceptance rate on.
_LEAST_ACCEPTANCE = 0.1
_LOCAL_EVERY = 8
_WARMUP = 50
# A draw should be worth about this much of an independent one; a run under a third of it is redone.
_WANTED_EFFICIENCY = 0.35
_MOST_THIN = 60


class _Tuner:
    """Chains with a context that they improve. Nothing that it does biases the final run."""

    def __init__(self, task: Task, sweep: BlockSweep) -> None:
        self.task, self.sweep, self.moving = task, sweep, moving_coordinates(task.target)
        posterior, d = task.target, len(self.moving)
        x, y = posterior.inputs.family, posterior.y.reshape(len(posterior.y), -1)
        rough = posterior.model.family._rough_signal(y, x and x.array)
        signal = np.where(np.isnan(rough), np.nanmean(rough), rough)
        zero, last = np.int32(0), np.int32(task.length - 1)
        anchor = Anchor(signal, 0 * signal)
        self.context = Context(posterior, anchor, None, None, zero, zero, np.False_, zero, last)
        self._fit_proposal(np.concatenate([np.eye(d), -np.eye(d)]))
        path = np.zeros((len(y), len(posterior.model._state_names())))
        steps = np.full(posterior.dimension, FIRST_LOG_STEP)
        self.states: list[Any] = [State(task.plan.centre, path, signal, steps, np.int32(0))]  # type: ignore[arg-type]

    def set(self, **changes: Any) -> None:
        typed: Any = {k: np.asarray(v, getattr(self.context, k).dtype) for k, v in changes.items()}
        self.context = self.context._replace(**typed)

    def _fit_proposal(self, points: np.ndarray) -> None:
        if points.shape[1] and np.ptp(points, axis=0).all():
            cov = np.atleast_2d(np.cov(points.T))
            root = np.linalg.cholesky(0.99 * cov + 0.01 * np.diag(np.diag(cov)))
            self.context = self.context._replace(
                proposal=Proposal.fitted(points, self.task.rng), root=root
            )

    def run(self, sweeps: int, every: int) -> Any:
        options: Any = {"warmup": 0, "draws": sweeps, "heavy_every": every}
        return run_chains(self.sweep, self.states, self.context, self.task.rng, **options)

    def find_mode(self) -> None:
        """Iterate the working observations at the first parameters, as for a GLM."""
        seen = ~np.isnan(self.task.target.y.reshape(len(self.task.target.y), -1)[:, :1])
        for _ in range(_NEWTON_STEPS):
            signals, mean = self.run(_NEWTON_DRAWS, 1).heavy[1][0], self.context.anchor.mean
            change = np.clip(
                signals.mean(axis=0) - mean, -_LONGEST_NEWTON_STEP, _LONGEST_NEWTON_STEP
            )
            self.context = self.context._replace(anchor=Anchor(mean + seen * change, 0 * mean))
            if np.all(seen * abs(change) < 3 * signals.std(axis=0) + 1e-3):
                break

    def explore(self) -> None:
        plan, rng, start = self.task.plan, self.task.rng, self.states[0]
        points = np.tile(np.asarray(start.point), (_PILOT_CHAINS, 1))
        if len(moving := self.moving):
            scans = [
                Scan(np.searchsorted(moving, s.coordinates).tolist(), s.values) for s in plan.scans
            ]
            own = SearchPlan(plan.centre[moving], plan.width[moving], tuple(scans))
            cloud = explore(
                Marginal(self.task.target, self.context.anchor, points[0]),
                own,
                rng,
                self.task.progress,
            ).cloud
            self._fit_proposal(cloud.points)
            points[:, moving] = rng.choice(cloud.points, _PILOT_CHAINS)
        self.states = [start._replace(point=point) for point in points]
        self.set(moves=2 + len(moving) // 3, warmup=_PILOT_SWEEPS * (_PILOT_ROUNDS + 1))

    def pilot(self, earlier: np.ndarray) -> Any:
        """Run a round, and refit to it and to the ``earlier`` points."""
        trace, (_, signals) = self.run(_PILOT_SWEEPS, _PILOT_SWEEPS // _PILOT_PATHS)
        settled = signals[:, _PILOT_PATHS // 5 :]
        anchor = Anchor(
            settled.mean(axis=(0, 1)), np.minimum(settled.std(axis=(0, 1)), _WIDEST_ANCHOR)
        )
        self.context = self.context._replace(anchor=anchor)
        points = np.concatenate(trace.point[:, _PILOT_SWEEPS // 5 :])[:, self.moving]
        self._fit_proposal(np.concatenate([earlier, points]))
        return trace, points


def _tuned(task: Task, states: str | None) -> tuple[_Tuner, Any]:
    tuner, concave = (
        _Tuner(task, BlockSweep(states != "block")),
        task.target.model.family._is_log_concave,
    )
    tuner.find_mode()
    tuner.explore()
    seen = np.zeros((0, len(tuner.moving)))
    tuner.set(local_every=0 if concave else 1)
    tuner.pilot(seen)
    tuner.set(exact=True, local_every=_LOCAL_EVERY if concave and states != "auxiliary" else 1)
    for index in range(_PILOT_ROUNDS):
        trace, points = tuner.pilot(seen)
        if index == 1 and trace.accepted.mean() < _LEAST_ACCEPTANCE:
            tuner.set(local_every=1)
        seen = points
    return tuner, trace


def _efficiency(trace: Any) -> float:
    columns = np.moveaxis(np.concatenate([trace.point, trace.last_signal], axis=2), 2, 0)
    checks = [convergence(column) for column in columns if np.ptp(column) > 0]
    return min((min(c.ess, c.ess_tail) for c in checks), default=columns[0].size) / columns[0].size


def sample(task: Task, chains: int, draws: int, warmup: int | None, states: str | None) -> Outcome:
    posterior, rng = task.target, task.rng
    if states in ("block", "disturbance") and not posterior.model.family._is_log_concave:
        raise ValueError(f'states="{states}" is for exponential families. Use states="auxiliary".')
    tuner, trace = _tuned(task, states)
    step: Any = tuner.sweep
    starts, context = [tuner.states[i % _PILOT_CHAINS] for i in range(chains)], tuner.context
    thin = int(np.clip(round(_WANTED_EFFICIENCY / _efficiency(trace)), 1, _MOST_THIN))
    name = (
        "block proposals from working observations"
        if context.local_every > 1 or states == "block"
        else "auxiliary variables"
    )
    if states == "disturbance":
        keys, name, thin = map(as_key, key_bits(rng, chains)), "one disturbance at a time", 1
        step, starts = (
            disturbance_sweep.step,
            [
                disturbance_sweep.init(k, context, s.point)
                for k, s in zip(keys, starts, strict=True)
            ],
        )
        warmup = 10 * _WARMUP if warmup is None else warmup
        context = context._replace(warmup=np.int32(warmup))
    else:
        context = context._replace(warmup=np.int32(0))
    every = storing_interval(chains, draws, tuner.states[0].path.size)
    options: Any = {
        "warmup": _WARMUP if warmup is None else warmup,
        "draws": draws,
        "heavy_every": every,
    }
    for _ in range(2):
        trace, (paths, _signals) = run_chains(
            step, list(starts), context, rng, thin=thin, progress=task.progress, **options
        )
        efficiency = _efficiency(trace) if chains * draws >= 200 else 1
        if efficiency > _WANTED_EFFICIENCY / 2 or thin == _MOST_THIN or states == "disturbance":
            break
        thin = min(math.ceil(thin * _WANTED_EFFICIENCY / efficiency), _MOST_THIN)
    return Outcome(
        trace.point,
        f"Metropolis with {name}",
        stored=Stored(every, paths[:, :, : task.length], trace.last_state),
    )
