"""The one chain driver. A sampler is a function ``step(key, state, context) -> state, record``."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdlm.runtime.progress import progress_bar
from jdlm.runtime.randomness import as_key, key_bits
from jdlm.runtime.threads import parallel_map

Step = Callable[[jax.Array, Any, Any], tuple[Any, Any]]

# Chains return to Python about this often, to move the bar and to notice an interrupt.
_SECONDS_PER_STRETCH = 0.25
_FIRST_STRETCH = 8
_LONGEST_STRETCH = 1024
_HEAVY_NUMBERS = 500_000


class Record(NamedTuple):
    """A record in two parts, for steps whose ``heavy`` part is too large to keep for every draw."""

    light: Any
    heavy: Any = None


def _as_record(record: Any) -> Record:
    return record if isinstance(record, Record) else Record(record)


def _heavy_rows(heavy: Any) -> int:
    numbers = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(heavy))
    return int(np.clip(_HEAVY_NUMBERS // max(numbers, 1), 2, _LONGEST_STRETCH))


@partial(jax.jit, static_argnums=0)
def _advance(step: Step, bits: Array, slots: Array, state: Any, context: Any, count: Array) -> Any:
    """Take ``count`` steps. The count is traced, so one compilation serves every run length.

    Each step's heavy record goes to the row given by ``slots``.
    """

    def body(index: Array, carry: Any) -> Any:
        state, record = step(as_key(bits[index]), carry[0], context)
        parts = zip(carry[1], _as_record(record), (index, slots[index]), strict=True)
        return state, [
            jax.tree.map(lambda old, x, i=i: old.at[i].set(x), *own) for *own, i in parts
        ]

    def empty(shapes: Any, rows: int) -> Any:
        return jax.tree.map(lambda x: jnp.zeros((rows, *x.shape), x.dtype), shapes)

    light, heavy = _as_record(jax.eval_shape(step, as_key(bits[0]), state, context)[1])
    start = [empty(light, len(bits)), empty(heavy, _heavy_rows(heavy))]
    return jax.lax.fori_loop(0, count, body, (state, start))


def compile_step(step: Step, state: Any, context: Any) -> None:
    """Do ahead the compilation that ``run_chains`` needs for arguments of these shapes."""
    bits, slots = np.zeros((_LONGEST_STRETCH, 2), np.uint32), np.zeros(_LONGEST_STRETCH, np.int32)
    _advance(step, bits, slots, *jax.device_put((state, context)), 0)


def run_chains(
    step: Step,
    states: list[Any],
    context: Any,
    rng: np.random.Generator,
    *,
    warmup: int,
    draws: int,
    thin: int = 1,
    heavy_every: int | None = None,
    progress: bool | None = False,
) -> Any:
    """Run a chain from each state, on all cores, and return its records as ``(chain, draw, ...)``.

    A draw is the record of every ``thin``-th step, and the first ``warmup`` draws are dropped. Of a
    ``Record``, the heavy part is kept for the first draw and one in ``heavy_every`` after it.
    ``states`` is left holding the last states.

    ``step`` must be a module-level function, with all its data in ``context``. The result depends
    on neither the number of cores nor their speed.
    """
    total, every = (warmup + draws) * thin, heavy_every or 1
    streams, context = rng.spawn(len(states)), jax.device_put(context)
    states[:] = jax.device_put(states)

    def advance(done: int, count: int, chain: int) -> Any:
        bits, slots = (
            np.zeros((_LONGEST_STRETCH, 2), np.uint32),
            np.zeros(_LONGEST_STRETCH, np.int32),
        )
        taken = done + 1 + np.arange(count)
        wanted = (taken % thin == 0) & (taken > warmup * thin)
        stored = wanted & ((taken // thin - warmup - 1) % every == 0)
        # Row 0 takes the heavy records that are not wanted.
        bits[:count], slots[:count] = key_bits(streams[chain], count), np.cumsum(stored) * stored
        states[chain], (light, heavy) = _advance(step, bits, slots, states[chain], context, count)
        light = jax.tree.map(lambda x: np.asarray(x)[:count][wanted], light)
        heavy_part = jax.tree.map(lambda x: np.asarray(x)[1 : 1 + stored.sum()], heavy)
        return Record(light, heavy_part), _heavy_rows(
            jax.tree.map(lambda x: np.asarray(x)[0], heavy)
        )

    stretches, done, count = [], 0, 1 if heavy_every else _FIRST_STRETCH
    with progress_bar(progress, "sampling", warmup + draws, "draw") as bar:
        while done < total:
            count, began = min(count, total - done), time.perf_counter()
            chains, rows = zip(
                *parallel_map(partial(advance, done, count), range(len(states))), strict=True
            )
            stretches.append(jax.tree.map(lambda *parts: np.stack(parts), *chains))
            bar.update((done + count) // thin - done // thin)
            done += count
            rate = count / max(time.perf_counter() - began, 1e-6)
            longest = min(_LONGEST_STRETCH, (rows[0] - 1) * thin * every)
            count = int(np.clip(rate * _SECONDS_PER_STRETCH, 1, longest))
    records = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *stretches)
    return records if heavy_every else records.light
