"""Handing a fit to ArviZ, whose interface changed between 0.x and 1.x."""

from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from jdlm.models.unknowns import CORRELATION
from jdlm.workflow.draws import Draws


def inference_data(
    draws: Draws,
    y: pd.Series | pd.DataFrame,
    labels: Callable[[str], Sequence[Any] | None],
    states: tuple[Any, list[str]] | None,
) -> Any:
    """``labels`` names the elements of a vector of draws; ``states`` are paths and their names."""
    try:
        import arviz
    except ImportError:
        raise ImportError("to_arviz needs ArviZ: install it, or jdlm's `arviz` extra.") from None
    times = y.index.to_timestamp() if isinstance(y.index, pd.PeriodIndex) else y.index
    coords, dims, posterior = {"time": times.rename("time")}, {"y": ["time"]}, dict(draws)
    if isinstance(y, pd.DataFrame):
        coords["unit"], dims["y"] = list(y.columns), ["time", "unit"]
    dims |= {key: ["unit"] for key in draws if labels(key) is not None}
    for key in [key for key in draws if key in dims and key.endswith(CORRELATION)]:
        coords["other_unit"], dims[key] = coords["unit"], ["unit", "other_unit"]
    if states is not None:
        posterior["states"], coords["state"], dims["states"] = *states, ["time", "state"]
    # ArviZ looks up dimensions by a variable's name, whatever its group.
    observed = "y_observed" if "y" in posterior else "y"
    dims[observed] = dims.pop("y")
    groups = {"posterior": posterior, "observed_data": {observed: y.to_numpy()}}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, coords=coords, dims=dims)
    return arviz.from_dict(groups, coords=coords, dims=dims)
