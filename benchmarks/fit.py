"""The default fit of log air passengers, against NumPyro's NUTS on dynamax's likelihood.

Each side runs in processes of its own, so that neither inherits the other's compilations or flags.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import jdlm
from benchmarks.report import Row
from jdlm.mcmc.diagnostics import convergence

NAMES = ("observation_sd", "level_sd", "slope_sd", "seasonal_sd")
COLD_RUNS, WARM_RUNS = 3, 5
FIRST_FIT = """
import numpy as np, jdlm
y = np.log(jdlm.datasets.air_passengers())
jdlm.fit(jdlm.Trend() + jdlm.Seasonal(12), y).summary()
print(next(line for line in open("/proc/self/status") if line.startswith("VmHWM")).split()[1])
"""


def in_new_process(*arguments: str) -> tuple[float, str]:
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    began = time.perf_counter()
    output = subprocess.check_output([sys.executable, *arguments], env=environment, text=True)
    return time.perf_counter() - began, output


def run_peer(fit: jdlm.Fit) -> tuple[float, dict[str, Any]]:
    observation, *others = (fit.priors[name] for name in NAMES)
    trend, seasonal = fit.priors.initial.values()
    problem = {
        "y": fit.y.to_numpy(),
        "scales": [observation.base_dist.scale, *(prior.scale for prior in others)],
        "least_observation_sd": observation.low,
        "m0": np.concatenate([trend.loc, seasonal.loc]),
        "initial_sd": np.concatenate([trend.scale, seasonal.scale]),
    }
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder) / "problem.npz", **problem)
        seconds, output = in_new_process(str(Path(__file__).with_name("peer_nuts.py")), str(path))
    return seconds, json.loads(output)


def measure() -> list[Row]:
    model, y = jdlm.Trend() + jdlm.Seasonal(12), np.log(jdlm.datasets.air_passengers())
    fit, rates = jdlm.fit(model, y), []
    for seed in range(1, WARM_RUNS + 1):
        began = time.perf_counter()
        ess = jdlm.fit(model, y, seed=seed).summary()["ess"].min()
        rates.append(ess / (time.perf_counter() - began))
    cold = [in_new_process("-c", FIRST_FIT) for _ in range(COLD_RUNS)]
    seconds, megabytes = np.median([s for s, _ in cold]), max(int(kb) for _, kb in cold) / 1000

    peer_seconds, peer = run_peer(fit)
    checks = [convergence(draws[None]) for draws in np.transpose(peer["draws"])]
    errors = np.hypot([check.mcse for check in checks], fit.diagnostics()["mcse"])
    gaps = np.mean(peer["draws"], axis=0) - fit.summary()["mean"]
    np.testing.assert_array_less(abs(gaps / errors), 4)
    rate, peer_rate = np.median(rates), min(check.ess for check in checks) / peer["run_seconds"]
    return [
        Row("Fit: smallest ESS a second", f"{rate:.0f}", f"{peer_rate:.1f}", rate / peer_rate, 100),
        Row(
            "Fit in a new process",
            f"{seconds:.1f} s",
            f"{peer_seconds:.0f} s",
            peer_seconds / seconds,
            5,
        ),
        Row("Fit: peak GB", f"{megabytes:.0f} MB", "", megabytes / 1000, 1, at_most=True),
    ]
