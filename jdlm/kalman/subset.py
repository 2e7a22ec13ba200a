"""A fixed subset of the states: those that are observed, or those that receive noise."""

from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
from jax import Array


@jax.tree_util.register_static
@dataclass(frozen=True)
class Subset:
    """Increasing ``indices`` among ``size`` states, moved by slices instead of gathers."""

    size: int
    indices: tuple[int, ...]

    @classmethod
    def whole(cls, size: int) -> "Subset":
        return cls(size, tuple(range(size)))

    @cached_property
    def _runs(self) -> list[tuple[int, int]]:
        members = set(self.indices)
        starts = [i for i in self.indices if i - 1 not in members]
        stops = [i + 1 for i in self.indices if i + 1 not in members]
        return list(zip(starts, stops, strict=True)) or [(0, 0)]

    def take(self, x: Array, axis: int = 0) -> Array:
        """The subset's entries of ``x``."""
        runs = [jax.lax.slice_in_dim(x, start, stop, axis=axis) for start, stop in self._runs]
        return jnp.concatenate(runs, axis)

    def embed(self, x: Array, axis: int = 0) -> Array:
        """The transpose of ``take``: ``x`` at the subset's places and zero elsewhere."""

        def zeros(count: int) -> Array:
            shape = list(x.shape)
            shape[axis] = count
            return jnp.zeros(shape, x.dtype)

        pieces, used, filled = [], 0, 0
        for start, stop in self._runs:
            run = jax.lax.slice_in_dim(x, used, used + stop - start, axis=axis)
            pieces += [zeros(start - filled), run]
            used, filled = used + stop - start, stop
        return jnp.concatenate([*pieces, zeros(self.size - filled)], axis)

    def take_square(self, matrix: Array) -> Array:
        return self.take(self.take(matrix), 1)

    def embed_square(self, matrix: Array) -> Array:
        return self.embed(self.embed(matrix), 1)
