"""Gaussian likelihoods passed up a hierarchy, and the draws and moments that come back down.

Every array may have leading axes, one entry for each node of a level, and all nodes are handled
at once. Noise enters one direction at a time, so nothing is inverted and it may be singular.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


def _times(matrix: Array, vector: Array) -> Array:
    """``matrix @ vector`` at each node; either may be shared by all the nodes."""
    return jnp.einsum("...ij,...j->...i", matrix, vector, precision="highest")


def _dot(left: Array, right: Array) -> Array:
    shape = jnp.broadcast_shapes(left.shape, right.shape)
    return (jnp.broadcast_to(left, shape) * jnp.broadcast_to(right, shape)).sum(axis=-1)


def _outer(left: Array, right: Array) -> Array:
    return jnp.einsum("...i,...j->...ij", left, right, precision="highest")


def _lifted(vector: Array, like: Array) -> Array:
    return jnp.broadcast_to(vector, like.shape)


class Message(NamedTuple):
    """The log-likelihood ``constant + shift'x - x' precision x / 2`` of each node's state x.

    ``constant`` is one number, the total over the nodes.
    """

    precision: Array
    shift: Array
    constant: Array

    def log_likelihood(self, x: Array) -> Array:
        x = _lifted(x, self.shift)
        return self.constant + jnp.sum(_dot(x, self.shift - _times(self.precision, x) / 2))

    def shifted(self, offset: Array) -> "Message":
        """The same likelihood in z, where ``x = z + offset``."""
        shift = self.shift - _times(self.precision, _lifted(offset, self.shift))
        return Message(self.precision, shift, self.log_likelihood(offset))

    def through(self, G: Array) -> "Message":
        """The same likelihood in z, where ``x = G z``."""
        precision = jnp.einsum("ki,...kl,lj->...ij", G, self.precision, G, precision="highest")
        return Message(precision, _times(G.T, self.shift), self.constant)


class Direction(NamedTuple):
    """One direction of noise, given the state x before it and the data below.

    Its size is ``N(offset - slope'x, sd²)``.
    """

    vector: Array
    offset: Array
    slope: Array
    sd: Array


def less_noise(message: Message, root: Array) -> tuple[Message, list[Direction]]:
    """The likelihood of a state before ``root @ N(0, I)`` is added, and the law of that noise.

    The directions come in the order in which ``add_noise`` applies them.
    """
    (precision, shift, constant), directions = message, []
    for column in root.T:
        vector = _lifted(column, shift)
        pulled, pull = (precision * vector[..., None, :]).sum(axis=-1), _dot(vector, shift)
        ratio = 1 + _dot(vector, pulled)
        slope, offset = pulled / ratio[..., None], pull / ratio
        precision = precision - pulled[..., :, None] * slope[..., None, :]
        shift = shift - pulled * offset[..., None]
        constant += jnp.sum(pull * offset - jnp.log(ratio)) / 2
        directions.append(Direction(vector, offset, slope, ratio**-0.5))
    return Message(precision, shift, constant), directions[::-1]


def add_noise(x: Array, directions: list[Direction], normals: Array) -> Array:
    """States with their noise drawn from its posterior; with zero ``normals``, their means."""
    x = _lifted(x, normals)
    for i, (vector, offset, slope, sd) in enumerate(directions):
        x += vector * (offset - _dot(slope, x) + sd * normals[..., i])[..., None]
    return x


def add_noise_covariance(cov: Array, directions: list[Direction]) -> Array:
    """The covariance that goes with ``add_noise``."""
    for vector, _, slope, sd in directions:
        cross = _times(cov, slope)
        half = cross - vector * ((_dot(slope, cross) + sd**2) / 2)[..., None]
        cov = cov - (_outer(vector, half) + _outer(half, vector))
    return cov
