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
from mirror_polyak_jax.data.arrays import as_array, as_finite
from mirror_polyak_jax.data.entries import Entries, Listed
from mirror_polyak_jax.data.matrices import as_matrix, entries_of
from mirror_polyak_jax.problems.functions import DENSE_ENTRIES, Matrix
from mirror_polyak_jax.reading.structure import Structure


class QuadraticForm(PyTreeNode):
    """``x'P x / 2 + q'x``, used like a traced function. ``P`` may be its diagonal, or None."""

    def __init__(self, P: Any, q: Array) -> None:
        self.P, self.q = P, q

    def __call__(self, x: Array) -> Array:
        if self.P is None:
            return dot(self.q, x)
        return dot(self.q + (self.P * x if self.is_separable else self.P(x)) / 2, x)

    @property
    def is_separable(self) -> bool:
        return not isinstance(self.P, Matrix)

    @property
    def structure(self) -> Structure:
        return Structure(1) if self.P is None else Structure(2, True)

    def hessian(self, is_listed: bool) -> Array | None:
        """As a dense matrix if it is stored so, or as the entries of ``as_matrix``."""
        if self.is_separable:
            return self.P if is_listed else None
        return self.P.values() if is_listed else self.P.operator.array

    def as_matrix(self) -> Matrix:
        """One with the pattern of ``P``."""
        if not self.is_separable:
            return self.P
        places = np.arange(0 if self.P is None else self.q.size, dtype=np.int32)
        diagonal = Entries(None, places, places, (self.q.size, self.q.size))
        return object.__new__(Matrix)._replace(entries=diagonal)

    def laid_out(self, layout: Listed | None) -> "QuadraticForm":
        return self if self.is_separable else QuadraticForm(self.P.laid_out(layout), self.q)

    def streamlined(self) -> "QuadraticForm":
        """With a diagonal matrix as a vector."""
        if self.is_separable:
            return self
        if (entries := self.P.entries) and checks.namespace(entries[0]) is np:
            values, rows, columns, _ = entries
            diagonal = np.bincount(rows, checks.fetch(values), self.q.size).astype(self.q.dtype)
            return QuadraticForm(diagonal, self.q) if np.all(rows == columns) else self
        matrix = None if entries else self.P.operator.array
        if matrix is None or checks.namespace(matrix) is not np or not _is_diagonal(matrix):
            return self
        return QuadraticForm(checks.fetch(matrix).diagonal(), self.q)


def _is_diagonal(matrix: Any) -> bool:
    """Counted where the matrix lies, since copying it from a GPU takes longer."""
    xp, matrix = (np, checks.fetch(matrix)) if checks.is_on_host(matrix) else (jnp, matrix)
    with jax.core.eval_context():
        return bool(checks.fetch(xp.count_nonzero(matrix) == xp.count_nonzero(matrix.diagonal())))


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
    matrix = Matrix("P", P, dtype)
    if not scipy.sparse.issparse(P):
        P = as_matrix(P) if matrix.operator.array is None else matrix.operator.array
    is_whole = ~_is_triangle(P, dtype)
    checks.require(
        is_whole,
        "P has only one triangle, and the whole symmetric matrix is needed. For a triangle U, "
        "pass U + U.T minus its diagonal.",
    )
    if checks.is_traced(is_whole):
        q = jnp.where(is_whole, q, jnp.nan)
    elif scipy.sparse.issparse(P) and P.count_nonzero() == np.count_nonzero(P.diagonal()):
        is_large = q.size**2 > DENSE_ENTRIES  # Then its pattern is its structure anyway.
        return QuadraticForm(P.diagonal().astype(dtype) if is_large else matrix, q)
    return QuadraticForm(matrix, q)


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
