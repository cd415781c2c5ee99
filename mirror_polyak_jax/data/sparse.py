"""Sparse matrices in a layout whose products XLA compiles to fast gathers."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mirror_polyak_jax.core.kernels import has_fast_loops
from mirror_polyak_jax.core.numerics import add_up, materialize
from mirror_polyak_jax.data.arrays import aligned
from mirror_polyak_jax.data.columns import SparseColumns
from mirror_polyak_jax.data.operators import Operator

# The time for a pair of entries in one row, in units of one entry of a dense product.
_PAIR_COST = 15.0


class Chunks(NamedTuple):
    """Rows cut into chunks of equal width, the last of each row padded with zeros.

    A product gathers within each chunk, which vectorises, and then scatters one number for each
    chunk, not for each entry. Unlike whole padded rows, one long row costs the others nothing.

    Attributes:
        rows: The row of each chunk, ``(chunks,)``.
        columns: The column of each entry, ``(chunks, width)``.
        values: The value of each entry, ``(chunks, width)``.
    """

    rows: Array
    columns: Array
    values: Array

    def multiply(self, x: Array, size: int) -> Array:
        values = self.values.reshape(self.values.shape + (1,) * (x.ndim - 1))
        trusted: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
        x, slots = materialize(x), range(values.shape[1])
        # Unrolled, since XLA fuses this sum with the gathers but not a reduction.
        terms = (values[:, k] * x.at[self.columns[:, k]].get(**trusted) for k in slots)
        result = jnp.zeros((size, *x.shape[1:]), x.dtype)
        return result.at[self.rows].add(add_up(terms, x.dtype), **trusted)

    def squared(self) -> "Chunks":
        return self._replace(values=self.values**2)

    def as_columns(self, count: int, is_sorted: bool) -> SparseColumns:
        """The ``count`` rows, as the columns of the transpose."""
        order = slice(None) if is_sorted else jnp.argsort(self.rows)
        chunks = jnp.zeros(count + 1, jnp.int32).at[self.rows + 1].add(1)
        starts = jnp.cumsum(chunks, dtype=jnp.int32)
        return SparseColumns(starts, self.columns[order], self.values[order])


def chunk(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray) -> Chunks:
    lengths = np.diff(indptr)
    mean_length = len(data) / max(len(lengths), 1)
    width = 8 if mean_length >= 10 else 4 if mean_length >= 3 else 1
    counts = (lengths + (width - 1)) // width
    used = max(int(counts.sum()), 1)
    # Rounded up, so that matrices with about as many entries share a compiled solver.
    granule = 1 << max(used.bit_length() - 4, 3)
    total = -(-used // granule) * granule

    rows = np.full(total, len(lengths) - 1, np.int32)
    rows[: counts.sum()] = np.repeat(np.arange(len(lengths), dtype=np.int32), counts)
    filled, some = np.full(counts.sum(), width, np.int8), counts > 0
    filled[np.cumsum(counts)[some] - 1] = (lengths[some] - 1) % width + 1
    occupied = np.take(np.tri(width + 1, width, -1, dtype=bool), filled, axis=0).ravel()
    columns, values = (aligned((total, width), dtype) for dtype in (np.int32, data.dtype))
    for table, entries in (columns, indices), (values, data):
        table.reshape(-1)[: len(occupied)][occupied] = entries
    return Chunks(*jax.device_put((rows, columns, values)))


class Sparse(Operator):
    """Chunks of ``A`` and of its transpose."""

    static_fields = ("size", "is_sorted")

    def __init__(self, forward: Chunks, backward: Chunks, size: Any, is_sorted: bool) -> None:
        self.forward, self.backward, self.is_sorted = forward, backward, is_sorted
        self.size = (int(size[0]), int(size[1]))

    @classmethod
    def from_csr(cls, csr: Any) -> "Sparse":
        csc = csr.tocsc()
        chunks = [chunk(m.indptr, m.indices, m.data) for m in (csr, csc)]
        return cls(chunks[0], chunks[1], csr.shape, True)

    @classmethod
    def from_traced(cls, values: Array, rows: Array, columns: Array, shape: Any) -> "Sparse":
        """Chunks of width one, which need no sorting."""
        forward = Chunks(rows, columns[:, None], values[:, None])
        return cls(forward, Chunks(columns, rows[:, None], values[:, None]), shape, False)

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    @property
    def stored(self) -> int:
        return self.forward.values.size

    @property
    def product_cost(self) -> float:
        return 3.0 * self.forward.values.size + 8.0 * self.forward.rows.size

    def matvec(self, x: Array) -> Array:
        return self.forward.multiply(x, self.size[0])

    def rmatvec(self, y: Array) -> Array:
        return self.backward.multiply(y, self.size[1])

    def column_squares(self, weights: Array) -> Array:
        return self.backward.squared().multiply(weights, self.size[1])

    def take_rows(self, picks: Array) -> Array:
        (rows, columns, values), (n, d), count = self.forward, self.size, len(picks)
        slots = jnp.full(n, count, jnp.int32).at[picks].set(jnp.arange(count, dtype=jnp.int32))
        places = slots[rows][:, None] * d + columns
        return jnp.zeros(count * d, values.dtype).at[places].add(values).reshape(count, d)

    def by_columns(self) -> SparseColumns:
        return self.backward.as_columns(self.size[1], self.is_sorted)

    def by_rows(self) -> SparseColumns:
        return self.forward.as_columns(self.size[0], self.is_sorted)

    @property
    def gram_cost(self) -> float:
        if not has_fast_loops():
            return super().gram_cost
        n, d = self.size
        return _PAIR_COST * (self.stored * max(self.stored / n, 1) + d * d) / self.product_cost

    def gram(self, weights: Array, center: Array | None) -> Array:
        if not has_fast_loops():
            return super().gram(weights, center)
        gram = self.by_columns().gram(self.by_rows(), weights)
        if center is None:
            return gram
        cross = jnp.outer(center, self.rmatvec(weights) - center * jnp.sum(weights) / 2)
        return gram - cross - cross.T

    def kernel(self, weights: Array) -> Array:
        if not has_fast_loops():
            return super().kernel(weights)
        return self.by_rows().gram(self.by_columns(), weights)

    def row_squares(self, weights: Array) -> Array:
        return self.forward.squared().multiply(weights, self.size[0])
