"""Applying one kernel to many rows, compiled once however many there are."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from jdlm.runtime.threads import parallel_map

_NUMBERS_PER_BATCH = 2_000_000
_LARGEST_BATCH = 128


def batch_size(numbers: int) -> int:
    """How many rows to take at once, if each gives this many numbers."""
    return int(np.clip(_NUMBERS_PER_BATCH // numbers, 1, _LARGEST_BATCH))


@partial(jax.jit, static_argnums=0)
def _map_batch(kernel: Callable[..., Any], shared: Any, rows: Any, count: jax.Array) -> Any:
    def store(index: jax.Array, results: Any) -> Any:
        result = kernel(shared, *jax.tree.map(lambda x: x[index], rows))
        return jax.tree.map(lambda stored, new: stored.at[index].set(new), results, result)

    shapes = jax.eval_shape(kernel, shared, *jax.tree.map(lambda x: x[0], rows))
    empty = jax.tree.map(lambda x: jax.numpy.zeros((len(rows[0]), *x.shape), x.dtype), shapes)
    # On a CPU a loop is as fast as vmap, keeps one filter in cache, and can stop early.
    return jax.lax.fori_loop(0, count, store, empty)


def map_rows(
    kernel: Callable[..., Any],
    shared: Any,
    *rows: np.ndarray,
    batch: int,
    keep: Callable[[Any], Any] = lambda results: results,
) -> Any:
    """Stack ``kernel(shared, *row)`` over the rows, as NumPy arrays, using every core.

    ``kernel`` must be a module-level function. ``keep`` cuts each batch of results down to what
    is wanted, so that the whole is never held.
    """

    def run(start: int) -> Any:
        count = min(batch, len(rows[0]) - start)
        taken = tuple(x.take(range(start, start + batch), axis=0, mode="clip") for x in rows)
        results = _map_batch(kernel, shared, taken, count)
        return jax.tree.map(np.array, keep(jax.tree.map(lambda x: np.asarray(x)[:count], results)))

    batches = parallel_map(run, range(0, len(rows[0]), batch))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *batches)
