"""Running compiled kernels on every core. One XLA loop uses one thread but releases the GIL."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def parallel_map(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """``function`` of each item, in order, computed under the caller's precision and device."""
    items = list(items)
    # JAX keeps these settings per thread.
    x64, device = jax.enable_x64.value, jax.default_device.value

    def call(item: Any) -> Any:
        with jax.enable_x64(x64), jax.default_device(device):
            return jax.block_until_ready(function(item))

    if min(core_count(), len(items)) < 2:
        return [call(item) for item in items]
    pool = ThreadPoolExecutor(core_count())
    try:
        return list(pool.map(call, items))
    finally:
        pool.shutdown(cancel_futures=True)
