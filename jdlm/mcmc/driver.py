"""The one chain driver. A sampler is a function ``step(key, state, context) -> state, record``."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jdlm.runtime.progress import progress_bar
from jdlm.runtime.randomness import as_key, key_bits
from jdlm.runtime.threads import parallel_map

Step = Callable[[jax.Array, Any, Any], tuple[Any, Any]]

# Chains return to Python about this often, to move the bar and to notice an interrupt.
_SECONDS_PER_STRETCH = 0.25
_FIRST_STRETCH = 8
_LONGEST_STRETCH = 1024


@partial(jax.jit, static_argnums=0)
def _advance(step: Step, bits: jax.Array, state: Any, context: Any, count: jax.Array) -> Any:
    """Take ``count`` steps. The count is traced, so one compilation serves every run length."""

    def body(index: jax.Array, carry: Any) -> Any:
        state, record = step(as_key(bits[index]), carry[0], context)
        return state, jax.tree.map(lambda stored, new: stored.at[index].set(new), carry[1], record)

    shapes = jax.eval_shape(step, as_key(bits[0]), state, context)[1]
    empty = jax.tree.map(lambda x: jnp.zeros((len(bits), *x.shape), x.dtype), shapes)
    return jax.lax.fori_loop(0, count, body, (state, empty))


def compile_step(step: Step, state: Any, context: Any) -> None:
    """Do ahead the compilation that ``run_chains`` needs for arguments of these shapes."""
    bits = np.zeros((_LONGEST_STRETCH, 2), np.uint32)
    _advance(step, bits, *jax.device_put((state, context)), 0)


def run_chains(
    step: Step,
    states: list[Any],
    context: Any,
    rng: np.random.Generator,
    *,
    warmup: int,
    draws: int,
    thin: int = 1,
    progress: bool | None = False,
) -> Any:
    """Run a chain from each state, on all cores, and return its records as ``(chain, draw, ...)``.

    A draw is the record of every ``thin``-th step, and the first ``warmup`` draws are dropped.
    ``step`` must be a module-level function, with all its data in ``context``. The result depends
    on neither the number of cores nor their speed.
    """
    total = (warmup + draws) * thin
    streams, context = rng.spawn(len(states)), jax.device_put(context)
    states = list(jax.device_put(states))

    def advance(done: int, count: int, chain: int) -> Any:
        bits = np.zeros((_LONGEST_STRETCH, 2), np.uint32)
        bits[:count] = key_bits(streams[chain], count)
        states[chain], records = _advance(step, bits, states[chain], context, count)
        taken = done + 1 + np.arange(count)
        wanted = (taken % thin == 0) & (taken > warmup * thin)
        return jax.tree.map(lambda x: np.asarray(x)[:count][wanted], records)

    stretches, done, count = [], 0, _FIRST_STRETCH
    with progress_bar(progress, "sampling", warmup + draws, "draw") as bar:
        while done < total:
            count, began = min(count, total - done), time.perf_counter()
            chains = parallel_map(partial(advance, done, count), range(len(states)))
            stretches.append(jax.tree.map(lambda *parts: np.stack(parts), *chains))
            bar.update((done + count) // thin - done // thin)
            done += count
            rate = count / max(time.perf_counter() - began, 1e-6)
            count = int(np.clip(rate * _SECONDS_PER_STRETCH, 1, _LONGEST_STRETCH))
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *stretches)
