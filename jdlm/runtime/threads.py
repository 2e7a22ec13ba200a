"""Running compiled kernels on every core. One XLA loop uses one thread but releases the GIL."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import jax


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _with_callers_settings(function: Callable[..., Any]) -> Callable[..., Any]:
    # JAX keeps these per thread.
    x64, device = jax.enable_x64.value, jax.default_device.value

    def call(*arguments: Any) -> Any:
        with jax.enable_x64(x64), jax.default_device(device):
            return jax.block_until_ready(function(*arguments))

    return call


def parallel_map(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """``function`` of each item, in order, computed under the caller's precision and device."""
    items = list(items)
    if min(core_count(), len(items)) < 2:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(core_count())
    try:
        return list(pool.map(_with_callers_settings(function), items))
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def meanwhile(task: Callable[[], Any]) -> Iterator[None]:
    """Run ``task`` on another thread during the ``with`` block."""
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(_with_callers_settings(task))
        yield
        running.result()
