"""Tables of what particular methods and models find."""

from typing import Any

import numpy as np
import pandas as pd

from jdlm.approximate.grid import Models, sequential_probabilities
from jdlm.mcmc.augmentation import Iterations
from jdlm.models.initial import Diffuse
from jdlm.models.method import Outcome
from jdlm.models.posterior import Posterior
from jdlm.models.shrinkage import shrinkage_at
from jdlm.runtime.batches import batch_size, map_rows


def details_of(outcome: Outcome, kind: type, call: str, methods: str) -> Any:
    if not isinstance(outcome.details, kind):
        raise ValueError(
            f"{call} needs unknown parameters, learned with method={methods}; this fit is by "
            f"{outcome.sampler}."
        )
    return outcome.details


def models_table(outcome: Any) -> pd.DataFrame:
    models = details_of(outcome, Models, "models()", "jdlm.Grid(...)")
    table = pd.DataFrame(models.values, columns=models.names).rename_axis("model")
    table = table.assign(log_likelihood=models.log_likelihood, probability=outcome.nodes.weights)
    return table.sort_values("probability", ascending=False, kind="stable")


def probabilities_table(posterior: Posterior, outcome: Outcome, index: pd.Index) -> pd.DataFrame:
    details_of(outcome, Models, "model_probabilities()", "jdlm.Grid(...)")
    table = pd.DataFrame(sequential_probabilities(posterior, outcome), index)
    return table.rename_axis(columns="model")


def iterations_table(outcome: Outcome) -> pd.DataFrame:
    found = details_of(outcome, Iterations, "iterations()", "jdlm.DataAugmentation()")
    index = pd.RangeIndex(1, len(found.paths) + 1, name="iteration")
    table = pd.DataFrame(found.estimates, index).set_axis(["log_evidence", "se", "ess"], axis=1)
    return table.assign(paths=found.paths)


def shrinkage_table(posterior: Posterior, points: np.ndarray, index: pd.Index) -> pd.DataFrame:
    model, p = posterior.model, posterior.model._lags
    if len(model.components) > 1 or not p or isinstance(model.components[0].initial, Diffuse):
        raise ValueError(
            "shrinkage() is for one ExchangeableAR or DriftingAR with a proper initial=. For other "
            "models see state_density()."
        )
    padded = posterior.padded()
    batch = batch_size(padded.y.size * len(model._state_names()) ** 2)
    each = map_rows(shrinkage_at, padded, points, batch=batch)
    found = type(each)(*(x[:, : len(index)].mean(axis=0) for x in each))
    sd = np.sqrt(found.variance + each.estimate[:, : len(index)].var(axis=0))
    names = model._state_names()[:p]
    columns = {"prior_mean": found.prior_mean, "least_squares": found.least_squares}
    for name, weights in zip(names, np.moveaxis(found.weight, 2, 0), strict=True):
        columns["weight" if p == 1 else f"weight_{name}"] = weights
    columns |= {"estimate": found.estimate, "sd": sd}
    rows = index if p == 1 else pd.MultiIndex.from_product([index, names])
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, rows)
