"""Each family as a normalised law of one observation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln, ndtr

from jdlm.models.families.box_cox import BoxCox
from jdlm.models.families.choices import Bernoulli, Binomial, Multinomial
from jdlm.models.families.counts import NegativeBinomial, Poisson
from jdlm.models.families.heavy_tails import NormalMixture, StudentT
from jdlm.models.families.log_scales import Gamma


class _Powered:
    def __init__(self, family: BoxCox, signal: Array) -> None:
        self.family, self.normal = family, dist.Normal(signal, family._value("sd"))

    def log_prob(self, y: Array) -> Array:
        value, log_jacobian = self.family._transformed(y)
        return self.normal.log_prob(value) + log_jacobian

    def sample(self, key: Array) -> Array:
        power, centre = self.family._value("power"), self.family.centre
        shifted = self.normal.sample(key) - jnp.log(centre)
        logs = jnp.log1p(jnp.maximum(power * shifted, -1)) / jnp.where(power == 0, 1, power)
        return centre * jnp.exp(jnp.where(power == 0, shifted, logs))


class _Categories:
    """Unlike NumPyro's multinomial, it takes its total from the counts."""

    def __init__(self, signal: Array, trials: Any) -> None:
        self.logs, self.trials = jax.nn.log_softmax(jnp.pad(signal, (1, 0))), trials

    def log_prob(self, y: Array) -> Array:
        return gammaln(y.sum() + 1.0) + jnp.sum(y * self.logs - gammaln(y + 1.0))

    def sample(self, key: Array) -> Array:
        if self.trials is None:
            raise ValueError("To draw counts, give Multinomial(trials=column).")
        return jax.random.multinomial(key, self.trials, jnp.exp(self.logs))


def family_law(family: Any, signals: Array, x: Any) -> Any:
    """For any family but ``Normal``. ``x`` is its exposure or trials at that time, or None."""
    signal, size, value = signals[0], 1.0 if x is None else x, family._value
    if isinstance(family, Multinomial):
        return _Categories(signals, x)
    if isinstance(family, NegativeBinomial):
        return dist.NegativeBinomial2(size * jnp.exp(signal), value("dispersion"))
    if isinstance(family, Poisson):
        return dist.Poisson(size * jnp.exp(signal))
    if isinstance(family, Bernoulli | Binomial):
        trials = jnp.asarray(size, int)
        return (
            dist.Binomial(trials, logits=signal)
            if family.link == "logit"
            else dist.Binomial(trials, ndtr(signal))
        )
    if isinstance(family, Gamma):
        return dist.Gamma(value("shape"), value("shape") * jnp.exp(-signal))
    if isinstance(family, StudentT):
        return dist.StudentT(value("df"), signal, value("sd"))
    if isinstance(family, NormalMixture):
        parts = dist.Normal(signal + value("means"), value("scales") * value("sd"))
        return dist.MixtureSameFamily(dist.Categorical(value("weights")), parts)
    return (
        _Powered(family, signal)
        if isinstance(family, BoxCox)
        else dist.Normal(0.0, jnp.exp(signal / 2))
    )
