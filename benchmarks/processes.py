"""Measurements that need a process of their own."""

import os
import subprocess
import sys
import time

_PRINT_PEAK = """
print(next(line for line in open("/proc/self/status") if line.startswith("VmHWM")).split()[1])
"""


def in_new_process(*arguments: str) -> tuple[float, str]:
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    began = time.perf_counter()
    output = subprocess.check_output([sys.executable, *arguments], env=environment, text=True)
    return time.perf_counter() - began, output


def with_peak_memory(script: str) -> tuple[float, float]:
    """The seconds and the peak megabytes of a script. Needs Linux."""
    seconds, kilobytes = in_new_process("-c", script + _PRINT_PEAK)
    return seconds, int(kilobytes) / 1000
