"""Linear operators: what solvers need of the data matrix, and its dense form."""

import abc
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.core.loops import fori_loop
from mirror_polyak_jax.core.numerics import matmul
from mirror_polyak_jax.core.pytree import PyTreeNode
from mirror_polyak_jax.data.columns import Columns, DenseColumns

# A matrix product runs about this many times faster per entry than a product with a vector.
GEMM_SPEEDUP = 5.0
# Random products that estimate a column's squared length to about a third.
_PROBES = 16
# A block of rows has this many entries, to stay in the cache, but enough rows for a fast product.
_BLOCK_ENTRIES, _BLOCK_ROWS = 2**16, 512


class Operator(PyTreeNode, abc.ABC):
    """An ``n x d`` matrix. Products take a vector, or a matrix with a column for each output."""

    has_entries: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @property
    def stored(self) -> int:
        """How many numbers it holds, which bounds the memory worth spending beside it."""
        return sum(np.size(leaf) for leaf in jax.tree.leaves(self))

    @property
    def array(self) -> Array | None:
        """The matrix itself, if it is stored dense."""
        return None

    @property
    def is_distributed(self) -> bool:
        return self.array is not None and checks.is_distributed(self.array)

    @property
    def product_cost(self) -> float:
        """The time of one product, in units of one entry of a dense product."""
        return float(max(self.stored, sum(self.shape)))

    @property
    def gram_cost(self) -> float:
        """The time of ``gram``, in products with a vector."""
        return 2 * self.shape[1]

    @abc.abstractmethod
    def matvec(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def rmatvec(self, y: Array) -> Array: ...

    def gram(self, weights: Array, center: Array | None) -> Array:
        """``B' diag(weights) B``, where the rows of ``B`` are those of ``A`` minus ``center``."""

        def column(j: Array) -> Array:
            image = self.matvec(jax.nn.one_hot(j, self.shape[1], dtype=weights.dtype))
            if center is None:
                return self.rmatvec(weights * image)
            weighted = weights * (image - center[j])
            return self.rmatvec(weighted) - center * jnp.sum(weighted)

        return lax.map(column, jnp.arange(self.shape[1]))

    def kernel(self, weights: Array) -> Array:
        """``A diag(weights) A'``."""

        def column(i: Array) -> Array:
            unit = jax.nn.one_hot(i, self.shape[0], dtype=weights.dtype)
            return self.matvec(weights * self.rmatvec(unit))

        return lax.map(column, jnp.arange(self.shape[0]))

    def column_squares(self, weights: Array) -> Array:
        """``weights @ A**2``, here estimated from a few random products."""
        return _estimate_squares(self.rmatvec, weights, self.shape[1])

    def take_rows(self, picks: Array) -> Array:
        """``A[picks]`` as a dense matrix, if it ``has_entries``. A pick of ``n`` gives any row."""
        raise NotImplementedError

    def row_squares(self, weights: Array) -> Array:
        """``A**2 @ weights``, likewise."""
        return _estimate_squares(self.matvec, weights, self.shape[0])

    def by_columns(self) -> Columns:
        """The form in which single columns are read, if it ``has_entries``."""
        raise NotImplementedError

    def by_rows(self) -> Columns:
        """That of the transpose."""
        raise NotImplementedError


def _estimate_squares(product: Callable[[Array], Array], weights: Array, size: int) -> Array:
    def add_probe(k: Array, total: Array) -> Array:
        signs = jax.random.rademacher(jax.random.key(k), weights.shape, weights.dtype)
        return total + product(jnp.sqrt(weights) * signs) ** 2

    zeros = jnp.zeros((size, *weights.shape[1:]), weights.dtype)
    return fori_loop(_PROBES, add_probe, zeros) / _PROBES


class Dense(Operator):
    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    @property
    def array(self) -> Array:
        return self.matrix

    @property
    def gram_cost(self) -> float:
        return self.shape[1] / GEMM_SPEEDUP

    def matvec(self, x: Array) -> Array:
        return matmul(self.matrix, x)

    def rmatvec(self, y: Array) -> Array:
        return matmul(y.T, self.matrix).T  # Several times faster on the CPU than A.T @ y.

    def _sum_blocks(self, term: Callable[[Array, Array], Array], weights: Array) -> Array:
        """``term(rows, weights)``, summed over blocks of rows.

        Blocks stay within the cache, and keep temporaries a small part of A.
        """
        n, d = self.shape
        count = -(-n // max(min(_BLOCK_ENTRIES // d, -(-n // 4)), _BLOCK_ROWS))
        if count == 1 or self.is_distributed:  # A slice across shards would gather them.
            return term(self.matrix, weights)
        size = -(-n // count)

        def add_block(k: Array, total: Array) -> Array:
            first = jnp.minimum(k * size, n - size)  # The last block overlaps the one before.
            rows, own = (lax.dynamic_slice_in_dim(a, first, size) for a in (self.matrix, weights))
            fresh = first + lax.broadcasted_iota(first.dtype, own.shape, 0) >= k * size
            return total + term(rows, jnp.where(fresh, own, 0))

        total = jax.eval_shape(term, self.matrix, weights)
        return fori_loop(count, add_block, jnp.zeros(total.shape, total.dtype))

    def gram(self, weights: Array, center: Array | None) -> Array:
        def term(rows: Array, own: Array) -> Array:
            rows = rows if center is None else rows - center[None, :]
            return matmul((rows * own[:, None]).T, rows)

        return self._sum_blocks(term, weights)

    def kernel(self, weights: Array) -> Array:
        return matmul(self.matrix * weights[None, :], self.matrix.T)

    def column_squares(self, weights: Array) -> Array:
        return self._sum_blocks(lambda rows, own: matmul(own.T, rows**2).T, weights)

    def row_squares(self, weights: Array) -> Array:
        return matmul(self.matrix**2, weights)

    def take_rows(self, picks: Array) -> Array:
        return jnp.take(self.matrix, picks, axis=0, mode="clip")

    def by_columns(self) -> Columns:
        return DenseColumns(self.matrix)

    def by_rows(self) -> Columns:
        return DenseColumns(self.matrix.T)
