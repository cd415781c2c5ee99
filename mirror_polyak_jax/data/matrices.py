"""Picks the operator for whatever was passed as ``A``."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental import sparse as jax_sparse

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.data.arrays import (
    aligned,
    as_array,
    as_finite,
    float_dtype,
    require_finite,
)
from mirror_polyak_jax.data.matrix_free import LinearOperator, MatrixFree
from mirror_polyak_jax.data.operators import Dense, Operator
from mirror_polyak_jax.data.origin import column_origins, full_column_origins, origin_of
from mirror_polyak_jax.data.sparse import Sparse

# Up to this many entries (2 MB), expanding a sparse matrix is faster than laying it out.
_SMALL = 2**18
# Below this share of non-zeros in a sample of rows, sparse products repay the conversion.
_SPARSE, _SAMPLE = 1 / 16, 256


class Shifted(NamedTuple):
    """``A = operator + origin``, where ``origin`` is a row or a number."""

    operator: Operator
    origin: Any


def as_matrix(A: Any) -> Any:
    """``A`` as an array, a SciPy sparse matrix, a ``BCOO`` with traced parts, or matrix-free."""
    if isinstance(A, scipy.sparse.linalg.LinearOperator):
        raise TypeError("A: a SciPy LinearOperator cannot be jitted. Use mp.LinearOperator.")
    A = A.to_bcoo() if isinstance(A, jax_sparse.BCSR) else A
    if not (isinstance(A, jax_sparse.BCOO | LinearOperator) or scipy.sparse.issparse(A)):
        A = as_array("A", A)
    if len(A.shape) != 2:
        raise ValueError(f"A must have shape (samples, features), got {A.shape}.")
    if 0 in A.shape:
        raise ValueError(f"A must have at least one row and one column, got shape {A.shape}.")
    if np.dtype(A.dtype).kind == "c":
        raise TypeError(f"A must hold real numbers, got dtype {A.dtype}.")
    if isinstance(A, jax_sparse.BCOO):
        if A.n_batch or A.n_dense:
            raise ValueError("A must be a plain BCOO. Call A.update_layout(n_batch=0, n_dense=0).")
        if checks.namespace(A.data, A.indices) is np:
            values, *indices = entries_of(A)
            values = values.astype(float_dtype(values.dtype))
            A = scipy.sparse.coo_array((values, indices), A.shape)
    if scipy.sparse.issparse(A):
        # Narrow integers are widened first, since summing duplicates could overflow them.
        A = (A if A.dtype.kind == "f" else A.astype(float)).tocsr()
        return A.toarray() if A.shape[0] * A.shape[1] <= _SMALL else A
    return A


def streamlined(operator: Operator) -> Operator:
    """A large array on the host is made sparse if it is mostly zeros."""
    array = operator.array
    if array is None or array.size <= _SMALL or not checks.is_on_host(array):
        return operator
    table = checks.fetch(array)
    if np.mean(table[:: -(-len(table) // _SAMPLE)] != 0) > _SPARSE:
        return operator
    csr = _compressed(table)
    return Sparse.from_csr(csr) if csr.nnz <= 2 * _SPARSE * table.size else operator


def _compressed(table: np.ndarray) -> Any:
    """As CSR. SciPy's own conversion takes five times as long."""
    (n, d), places = table.shape, np.flatnonzero(table != 0)
    starts = np.searchsorted(places, np.arange(n + 1) * d)
    columns = places - np.repeat(np.arange(n) * d, np.diff(starts))
    return scipy.sparse.csr_array((table.ravel()[places], columns, starts), (n, d))


def as_operator(A: Any, dtype: Any, *, centred: bool = False, weights: Any = None) -> Shifted:
    """``A`` from ``as_matrix``. If ``centred``, columns that lie far from 0 are moved there."""
    origin: Any = np.zeros(A.shape[1], dtype)
    if isinstance(A, LinearOperator):
        return Shifted(MatrixFree(A, dtype), origin)
    if isinstance(A, jax_sparse.BCOO):
        values, rows, columns = entries_of(A)
        values = values.astype(dtype)
        if centred:
            origin = full_column_origins(values, rows, columns, A.shape)
            values = jnp.where(values != 0, values - origin[columns], values)
        return Shifted(Sparse.from_traced(values, rows, columns, A.shape), origin)
    if scipy.sparse.issparse(A):
        return _from_csr(A, dtype, centred)
    origin = column_origins(A, weights, dtype) if centred else origin
    return _from_dense(A, dtype, origin)


def as_payoffs(A: Any, dtype: Any) -> Shifted:
    """``A`` from ``as_matrix``, with a number that all its entries are close to taken out."""
    if not isinstance(A, np.ndarray | jax.Array):
        return Shifted(as_operator(A, dtype).operator, np.zeros((), dtype))
    xp, entries = checks.read(A)
    return _from_dense(A, dtype, origin_of(xp.min(entries), xp.max(entries), dtype))


def _from_dense(A: Any, dtype: Any, origin: Any) -> Shifted:
    moves = checks.namespace(origin) is jnp or origin.any()
    matrix: Any
    if isinstance(A, jax.Array):
        matrix = A.astype(dtype) - jnp.broadcast_to(origin, A.shape) if moves else A.astype(dtype)
    else:
        matrix = aligned(A.shape, dtype, np.empty)  # A copy, since the caller may reuse A.
        with np.errstate(over="ignore", invalid="ignore"):
            if moves:
                np.subtract(A, origin, out=matrix, casting="unsafe")
            else:
                np.copyto(matrix, A, casting="unsafe")
    require_finite("A", matrix, A)
    # A CPU reads the copy where it lies.
    return Shifted(
        Dense(matrix if jax.default_backend() == "cpu" else jax.device_put(matrix)), origin
    )


def _from_csr(csr: Any, dtype: Any, centred: bool) -> Shifted:
    if not csr.has_canonical_format:
        csr = csr.copy()
        csr.sum_duplicates()
    values, (n, d) = csr.data, csr.shape
    origin = np.zeros(d, dtype)
    if centred:  # Only a column with no implicit zero can lie far from 0.
        full = np.flatnonzero(np.bincount(csr.indices, minlength=d) == n)
        if len(full):
            origin[full] = column_origins(csr[:, full].toarray(), None, dtype)
            values = values - origin[csr.indices]
    entries = as_finite("A", values, dtype), csr.indices, csr.indptr
    return Shifted(Sparse.from_csr(scipy.sparse.csr_array(entries, csr.shape)), origin)


def entries_of(A: jax_sparse.BCOO) -> tuple[Any, Any, Any]:
    """As JAX reads them: a negative index counts from the end, and one out of range pads."""
    (xp, indices), (own, values) = checks.read(A.indices), checks.read(A.data)
    indices, shape = indices.astype(int), xp.asarray([A.shape])
    indices = xp.where(indices < 0, indices + shape, indices)
    real = xp.all((indices >= 0) & (indices < shape), axis=1)
    rows, columns = xp.where(real[:, None], indices, 0).astype(np.int32).T
    own = own if xp is np else jnp
    return own.where(real, values, own.zeros_like(values)), rows, columns
