"""Linear operators: what solvers need of the data matrix, and its dense form."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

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

    def on_host(self) -> np.ndarray | None:
        """The same as a view, if NumPy can read it."""
        return None

    @property
    def is_distributed(self) -> bool:
        return self.array is not None and checks.is_distributed(self.array)

    @property
    def product_cost(self) -> float:
        """The time of one product, in units of one entry of a dense product."""
        return float(max(self.stored, sum(self.shape)))

    def gram_cost(self, transposed: bool = False) -> float:
        """The time of ``gram``, or of ``kernel``, in the same units."""
        return 2 * self.product_cost * self.shape[0 if transposed else 1]

    @abc.abstractmethod
    def matvec(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def rmatvec(self, y: Array) -> Array: ...

    def rmatvec_pair(self, first: Array, second: Array) -> tuple[Array, Array]:
        return self.rmatvec(first), self.rmatvec(second)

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

    def typical_squares(self, dtype: Any) -> Array:
        """For each column, the mean square of the entries that it stores."""
        return self.column_squares(jnp.full(self.shape[0], 1 / self.shape[0], dtype))

    @property
    def most_rows(self) -> int:
        """How many rows ``take_rows`` may expand."""
        return 0

    def take_rows(self, picks: Array | None, slots: Array | None) -> Array:
        """``A[picks]`` as a dense matrix, or all of ``A`` if ``picks`` is None.

        ``slots`` gives each row's place among the picks, and their number for a row left out.
        """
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

    return (
        fori_loop(_PROBES, add_probe, jnp.zeros((size, *weights.shape[1:]), weights.dtype))
        / _PROBES
    )


def weighted_gram(rows: Array, weights: Array, center: Array | None) -> Array:
    rows = rows if center is None else rows - center[None, :]
    return matmul((rows * weights[:, None]).T, rows)


class Dense(Operator):
    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    @property
    def array(self) -> Array:
        return self.matrix

    def on_host(self) -> np.ndarray | None:
        return checks.fetch(self.matrix) if checks.is_on_host(*jax.tree.leaves(self)) else None

    def gram_cost(self, transposed: bool = False) -> float:
        return self.product_cost * self.shape[0 if transposed else 1] / GEMM_SPEEDUP

    def matvec(self, x: Array) -> Array:
        return matmul(self.matrix, x)

    def rmatvec(self, y: Array) -> Array:
        return matmul(y.T, self.matrix).T  # Several times faster on the CPU than A.T @ y.

    def rmatvec_pair(self, first: Array, second: Array) -> tuple[Array, Array]:
        if first.ndim > 1:
            return super().rmatvec_pair(first, second)
        both = matmul(jnp.stack([first, second]), self.matrix)  # One pass over the matrix.
        return both[0], both[1]

    def _fold_blocks(
        self, visit: Callable[[Array, Array, Array, Array], Array], start: Array
    ) -> Array:
        """Folds ``visit(result, rows, first, fresh)`` over blocks of rows, which may overlap.

        Blocks stay within the cache, and keep temporaries a small part of A.
        """
        n, d = self.shape
        count = -(-n // max(min(_BLOCK_ENTRIES // d, -(-n // 4)), _BLOCK_ROWS))
        if count == 1 or self.is_distributed:  # A slice across shards would gather them.
            return visit(start, self.matrix, jnp.zeros((), int), jnp.ones(n, bool))
        size = -(-n // count)

        def visit_block(k: Array, result: Array) -> Array:
            first = jnp.minimum(k * size, n - size)
            fresh = first + jnp.arange(size, dtype=first.dtype) >= k * size
            return visit(result, lax.dynamic_slice_in_dim(self.matrix, first, size), first, fresh)

        return fori_loop(count, visit_block, start)

    def _sum_blocks(
        self, term: Callable[[Array, Array], Array], weights: Array, *shape: int
    ) -> Array:
        def add(total: Array, rows: Array, first: Array, fresh: Array) -> Array:
            own = lax.dynamic_slice_in_dim(weights, first, len(rows))
            return total + term(rows, jnp.where(fresh.reshape(-1, *[1] * (own.ndim - 1)), own, 0))

        return self._fold_blocks(add, jnp.zeros(shape, weights.dtype))

    def _map_blocks(self, product: Callable[[Array], Array], factor: Array) -> Array:
        def write(result: Array, rows: Array, first: Array, fresh: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(result, product(rows), first, 0)

        return self._fold_blocks(write, jnp.zeros((self.shape[0], *factor.shape[1:]), factor.dtype))

    def gram(self, weights: Array, center: Array | None) -> Array:
        d = self.shape[1]
        return self._sum_blocks(lambda rows, own: weighted_gram(rows, own, center), weights, d, d)

    def kernel(self, weights: Array) -> Array:
        return matmul(self.matrix * weights[None, :], self.matrix.T)

    def column_squares(self, weights: Array) -> Array:
        shape = self.shape[1], *weights.shape[1:]
        return self._sum_blocks(lambda rows, own: matmul(own.T, rows**2).T, weights, *shape)

    def by_columns(self) -> Columns:
        return DenseColumns(self.matrix)

    def by_rows(self) -> Columns:
        return DenseColumns(self.matrix.T)

    @property
    def most_rows(self) -> int:
        return 0 if self.is_distributed else self.shape[0]

    def take_rows(self, picks: Array | None, slots: Array | None) -> Array:
        if picks is None:
            return self.matrix
        return self.matrix.at[picks].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def row_squares(self, weights: Array) -> Array:
        return self._map_blocks(lambda rows: matmul(rows**2, weights), weights)


class ColumnMajor(Dense):
    """Stored as its transpose. On a CPU, products with short rows are then up to twice as fast."""

    def __init__(self, transposed: Array) -> None:
        self.transposed = transposed

    @property
    def shape(self) -> tuple[int, int]:
        return self.transposed.shape[1], self.transposed.shape[0]

    @property
    def matrix(self) -> Array:  # type: ignore[override]
        return self.transposed.T

    def on_host(self) -> np.ndarray | None:
        rows = Dense(self.transposed).on_host()
        return None if rows is None else rows.T

    def matvec(self, x: Array) -> Array:
        return Dense(self.transposed).rmatvec(x)

    def rmatvec(self, y: Array) -> Array:
        return Dense(self.transposed).matvec(y)

    def rmatvec_pair(self, first: Array, second: Array) -> tuple[Array, Array]:
        return self.rmatvec(first), self.rmatvec(second)
