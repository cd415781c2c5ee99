"""The Jacobian of rows with many added variables, each of which is in few of them."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mirror_polyak_jax.core.numerics import matmul
from mirror_polyak_jax.data.operators import Dense, Operator


class Layout(NamedTuple):
    """The last variables are *local*. Each has a few of the last rows to itself.

    Attributes:
        groups: How many local variables there are with how many rows each, in their order.
        border: The few other rows that they are in.
    """

    groups: tuple[tuple[int, int], ...]
    border: tuple[int, ...]

    @property
    def size(self) -> int:
        return sum(count for count, _ in self.groups)

    @property
    def picks(self) -> np.ndarray:
        return np.array(self.border, np.int32)

    def spread(self, local: Array, rows: int) -> Array:
        """Each variable's number on its own rows, and 0 on the others."""
        parts = jnp.split(local, list(itertools.accumulate(c for c, _ in self.groups))[:-1])
        own = jnp.concatenate(
            [jnp.repeat(a, k) for a, (_, k) in zip(parts, self.groups, strict=True)]
        )
        return jnp.pad(own, (rows - own.size, 0))

    def gather(self, rows: Array) -> Array:
        """The transpose of that."""
        sizes = [count * each for count, each in self.groups]
        parts = jnp.split(rows[rows.size - sum(sizes) :], list(itertools.accumulate(sizes))[:-1])
        return jnp.concatenate(
            [a.reshape(g).sum(1) for a, g in zip(parts, self.groups, strict=True)]
        )


class Bordered(Operator):
    """Its columns for the other variables are ``kept``, and dense.

    Attributes:
        own: For each row, its entry for the local variable that owns it.
        border: The border's entries for all local variables.
    """

    static_fields = ("layout",)
    has_entries = False

    def __init__(self, products: Operator, layout: Layout, dtype: Any) -> None:
        (rows, size), self.layout = products.shape, layout
        count = size - layout.size

        def column(unit: Array) -> Array:
            return products.matvec(jnp.pad(unit, (0, layout.size)))

        self.kept = Dense(jax.vmap(column, out_axes=1)(jnp.eye(count, dtype=dtype)))
        ones = jnp.ones(layout.size, dtype)
        self.own = layout.spread(ones, rows) * products.matvec(jnp.pad(ones, (count, 0)))
        units = jax.nn.one_hot(layout.picks, rows, dtype=dtype)
        self.border = jax.vmap(products.rmatvec)(units)[:, count:]

    @property
    def shape(self) -> tuple[int, int]:
        return self.kept.shape[0], self.kept.shape[1] + self.layout.size

    def _times(self, product: Any, x: Array, power: int) -> Array:
        kept, local = jnp.split(x, [self.kept.shape[1]])
        image = product(kept) + self.own**power * self.layout.spread(local, self.own.size)
        if not self.layout.border:
            return image
        return image.at[self.layout.picks].add(matmul(self.border**power, local))

    def _transposed(self, product: Any, y: Array, power: int) -> Array:
        local = self.layout.gather(self.own**power * y)
        if self.layout.border:
            local += matmul(y[self.layout.picks], self.border**power)
        return jnp.concatenate([product(y), local])

    def matvec(self, x: Array) -> Array:
        return self._times(self.kept.matvec, x, 1)

    def rmatvec(self, y: Array) -> Array:
        return self._transposed(self.kept.rmatvec, y, 1)

    def row_squares(self, weights: Array) -> Array:
        return self._times(self.kept.row_squares, weights, 2)

    def column_squares(self, weights: Array) -> Array:
        return self._transposed(self.kept.column_squares, weights, 2)
