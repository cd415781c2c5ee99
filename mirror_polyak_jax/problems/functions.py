"""The functions that a problem is made of: a user's own, and those given by a matrix."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import scipy.sparse
from jax import Array
from jax.experimental import sparse as jax_sparse
from jax.flatten_util import ravel_pytree

from mirror_polyak_jax.core.function import TracedFunction
from mirror_polyak_jax.core.pytree import PyTreeNode, owned
from mirror_polyak_jax.data.arrays import as_array, as_finite
from mirror_polyak_jax.data.entries import Entries, Listed
from mirror_polyak_jax.data.matrices import as_matrix, as_operator
from mirror_polyak_jax.data.matrix_free import LinearOperator
from mirror_polyak_jax.data.operators import Dense, Operator
from mirror_polyak_jax.reading import read
from mirror_polyak_jax.reading.structure import Structure

# A matrix with up to this many entries (16 MB) may be formed. A larger one is known by products.
DENSE_ENTRIES = 2**21


def structure_of(function: Any) -> Structure:
    if isinstance(function, TracedFunction):
        return read(function).structure
    return getattr(function, "structure", Structure(math.inf, True))


def is_separable(function: Any) -> bool:
    """Whether it is a sum of functions of one variable each, with a diagonal Hessian."""
    return (read(function) if isinstance(function, TracedFunction) else function).is_separable


class Matrix(PyTreeNode):
    """``x -> A x``, which ignores any variables that were added after its own.

    As a pytree it holds an operator that depends on the shape alone, so that problems stack. A
    sparse matrix is only expanded to that if it has to be. Until then it has its ``entries``.
    """

    _unflattened_fields = ("entries",)
    structure, is_separable = Structure(1), True
    entries: Entries | None = None

    def __init__(self, name: str, matrix: Any, dtype: Any) -> None:
        """A vector is a single row."""
        matrix = matrix.to_bcoo() if isinstance(matrix, jax_sparse.BCSR) else matrix
        if (entries := Entries.of(matrix)) is not None:
            self.entries = entries._replace(values=owned(as_finite(name, entries.values, dtype)))
        if isinstance(matrix, jax_sparse.BCOO | LinearOperator):
            self.operator = as_operator(as_matrix(matrix), dtype).operator
        elif entries is None:
            matrix = matrix.toarray() if scipy.sparse.issparse(matrix) else matrix
            matrix = owned(as_finite(name, as_array(name, matrix), dtype))
            if matrix.ndim not in (1, 2):
                raise ValueError(f"{name} must be a matrix, got shape {matrix.shape}.")
            self.operator = Dense(matrix[None] if matrix.ndim == 1 else matrix)

    @functools.cached_property
    def operator(self) -> Operator:
        assert self.entries is not None
        values, *places, shape = self.entries
        matrix = scipy.sparse.coo_array((values, places), shape)
        if math.prod(shape) <= DENSE_ENTRIES:
            return Dense(matrix.toarray())
        return as_operator(matrix.tocsr(), values.dtype).operator

    @property
    def shape(self) -> tuple[int, int]:
        return (self.entries or self.operator).shape

    def _flatten(self) -> tuple[list[Any], Any]:
        vars(self)["operator"] = self.operator
        return super()._flatten()

    def __call__(self, x: Any) -> Array:
        return self.operator.matvec(ravel_pytree(x)[0][: self.shape[1]])

    def laid_out(self, layout: Listed | None) -> "Matrix":
        """In the layout of its entries, if it has them."""
        if self.entries is None or layout is None:
            return self
        return self._replace(operator=layout.filled(self.entries.values), entries=None)

    def values(self) -> Array:
        """Its entries, in their order, once it is laid out."""
        operator: Any = self.operator
        return operator.entries if operator.array is None else jnp.ravel(operator.array)
