"""Running compiled kernels on every core. One XLA loop uses one thread but releases the GIL."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import jax

from jdlm.runtime.devices import free_devices


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


_worker = threading.local()


def _with_callers_settings(function: Callable[..., Any]) -> Callable[..., Any]:
    # JAX keeps these per thread.
    x64, device = jax.enable_x64.value, jax.default_device.value

    def call(*arguments: Any) -> Any:
        with jax.enable_x64(x64), jax.default_device(device):
            return jax.block_until_ready(function(*arguments))

    return call


def parallel_map(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """``function`` of each item, under the caller's precision, on each device in turn."""
    items, devices = list(items), free_devices()
    workers = max(core_count(), len(devices))
    if min(workers, len(items)) < 2 or hasattr(_worker, "stop"):
        return [function(_unless_stopped(item)) for item in items]
    pool, stop = ThreadPoolExecutor(workers), threading.Event()

    def call(index: int) -> Any:
        _worker.stop = stop
        with jax.default_device(
            devices[index % len(devices)] if len(devices) > 1 else jax.default_device.value
        ):
            return function(items[index])

    try:
        return list(pool.map(_with_callers_settings(call), range(len(items))))
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


def _unless_stopped(item: Any) -> Any:
    """Ends a worker's long task soon after its caller has been interrupted."""
    if hasattr(_worker, "stop") and _worker.stop.is_set():
        raise CancelledError
    return item


@contextmanager
def meanwhile(task: Callable[[], Any]) -> Iterator[None]:
    """Run ``task`` on another thread during the ``with`` block."""
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(_with_callers_settings(task))
        yield
        running.result()
