"""``python particles_run.py DATA.npy COUNT``: time the ``particles`` package."""

import sys
import time

import numpy as np
import particles
from particles import state_space_models


def main(source: str, count: int) -> None:
    model = state_space_models.StochVol(mu=-0.87, rho=0.978, sigma=0.158)
    problem = state_space_models.Bootstrap(ssm=model, data=np.load(source))
    for _ in range(20):
        began, run = (
            time.perf_counter(),
            particles.SMC(fk=problem, N=count, ESSrmin=1.0, resampling="systematic"),
        )
        run.run()
        print(time.perf_counter() - began, run.logLt)


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
