"""Every factorisation and triangular solve that the library makes."""

import jax
import jax.numpy as jnp
from jax import Array, lax


def cholesky(matrix: Array) -> Array:
    """The lower factor, from the lower triangle alone. It is NaN unless that is definite."""
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def solve_triangular(lower: Array, rhs: Array, *, transpose: bool = False) -> Array:
    return jax.scipy.linalg.solve_triangular(lower, rhs, lower=True, trans=int(transpose))


def eigh(matrix: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


def eigvalsh(matrix: Array) -> Array:
    return jnp.linalg.eigvalsh(matrix)


def svd(matrix: Array) -> tuple[Array, Array]:
    """The left singular vectors and the singular values."""
    vectors, values, _ = jnp.linalg.svd(matrix)
    return vectors, values
