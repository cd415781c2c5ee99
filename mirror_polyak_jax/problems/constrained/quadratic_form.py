"""The objective of a linear or quadratic programme."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental import sparse as jax_sparse

from mirror_polyak_jax.core import checks, rounding
from mirror_polyak_jax.core.numerics import dot
from mirror_polyak_jax.core.pytree import PyTreeNode, owned
from mirror_polyak_jax.core.smoothness import Shape
from mirror_polyak_jax.core.structure import Structure
from mirror_polyak_jax.data.arrays import as_array, as_finite
from mirror_polyak_jax.data.matrices import as_matrix, entries_of
from mirror_polyak_jax.data.operators import Operator
from mirror_polyak_jax.problems.constrained.rows import as_rectangular


class QuadraticForm(PyTreeNode):
    """``x'P x / 2 + q'x``, used like a traced function. ``P`` may be its diagonal, or None."""

    def __init__(self, P: Any, q: Array) -> None:
        self.P, self.q = P, q

    def __call__(self, x: Array) -> Array:
        if self.P is None:
            return dot(self.q, x)
        return dot(self.q + (self.P.matvec(x) if self._is_full else self.P * x) / 2, x)

    @property
    def _is_full(self) -> bool:
        return isinstance(self.P, Operator)

    @property
    def matrix(self) -> Array | None:
        return self.P.array if self._is_full else None

    def shape(self) -> Shape:
        return Shape(self.P is not None, False)

    def structure(self) -> Structure:
        return Structure(1 if self.P is None else 2, not self._is_full)

    def streamlined(self) -> "QuadraticForm":
        """With a diagonal matrix as a vector."""
        if self.matrix is None or not checks.is_on_host(self.matrix):
            return self
        matrix = checks.fetch(self.matrix)
        is_diagonal = np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal())
        return QuadraticForm(matrix.diagonal(), self.q) if is_diagonal else self


def as_quadratic_form(P: Any, q: Any, dtype: Any) -> QuadraticForm:
    q = owned(as_finite("q", q, dtype))
    if P is None:
        return QuadraticForm(None, q)
    P = (
        P
        if hasattr(P, "shape") and not hasattr(P, "iloc") and not hasattr(P, "columns")
        else as_array("P", P)
    )
    if P.shape not in ((q.size,), (q.size, q.size)):
        raise ValueError(f"P has shape {P.shape}, but q has {q.size} entries.")
    if len(P.shape) == 1:
        return QuadraticForm(owned(as_finite("P", as_array("P", P), dtype)), q)
    operator = as_rectangular("P", P, dtype)[0]
    P = as_matrix(P) if operator.array is None else operator.array
    is_whole = ~_is_triangle(P, dtype)
    checks.require(
        is_whole,
        "P has only one triangle, and the whole symmetric matrix is needed. For a triangle U, "
        "pass U + U.T minus its diagonal.",
    )
    if checks.is_traced(is_whole):
        q = jnp.where(is_whole, q, jnp.nan)
    elif scipy.sparse.issparse(P) and P.count_nonzero() == np.count_nonzero(P.diagonal()):
        return QuadraticForm(P.diagonal().astype(dtype), q)  # Its pattern is its structure anyway.
    return QuadraticForm(operator, q)


def _is_triangle(P: Any, dtype: Any) -> Any:
    """Whether all of one side of the diagonal is 0, and the other has more than rounding."""
    xp: Any
    if scipy.sparse.issparse(P):
        entries = P.tocoo()
        xp, values, (rows, columns), diagonal = np, entries.data, entries.coords, P.diagonal()
    elif isinstance(P, jax_sparse.BCOO):
        xp, (values, rows, columns) = jnp, entries_of(P)
        diagonal = jax.ops.segment_sum(jnp.where(rows == columns, values, 0), rows, P.shape[0])
    elif isinstance(P, np.ndarray | jax.Array):
        xp, values = checks.read(P)
        (rows, columns), diagonal = xp.indices(P.shape, sparse=True), xp.diagonal(values)
    else:
        return np.False_  # Products do not show the entries.
    roots = xp.sqrt(xp.abs(diagonal).astype(dtype))
    noise = rounding.SIGNIFICANT * rounding.epsilon(roots) * roots[rows] * roots[columns]
    stored, clear = values != 0, xp.abs(values).astype(dtype) > noise
    below, above = rows > columns, rows < columns
    return (xp.any(clear & below) & ~xp.any(stored & above)) | (
        xp.any(clear & above) & ~xp.any(stored & below)
    )
