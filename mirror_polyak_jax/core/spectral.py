"""Functions of symmetric matrices, differentiable at repeated eigenvalues too."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.factorizations import eigh
from mirror_polyak_jax.core.numerics import matmul
from mirror_polyak_jax.core.rounding import epsilon


def symmetrize(x: Array) -> Array:
    return (x + x.mT) / 2


def trace(x: Array) -> Array:
    """The trace of each matrix, shaped to broadcast against the matrices."""
    return jnp.trace(x, axis1=-2, axis2=-1)[..., None, None]


def identity_like(x: Array) -> Array:
    return jnp.broadcast_to(jnp.eye(x.shape[-1], dtype=x.dtype), x.shape)


def diagonal_of(x: Array) -> Array:
    return jnp.diagonal(x, axis1=-2, axis2=-1)


def outer(vector: Array) -> Array:
    return vector[..., :, None] * vector[..., None, :]


def congruence(basis: Array, x: Array) -> Array:
    """``basis' x basis``."""
    return matmul(basis.mT, matmul(x, basis))


def _recompose(values: Array, vectors: Array) -> Array:
    return symmetrize(matmul(vectors * values[..., None, :], vectors.mT))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def apply_to_spectrum(function: Callable[[Array], Array], x: Array) -> Array:
    """Applies an elementwise function to the eigenvalues of ``x``."""
    values, vectors = eigh(x)
    return _recompose(function(values), vectors)


@apply_to_spectrum.defjvp
def _daleckii_krein(
    function: Callable[[Array], Array], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    values, vectors = eigh(primals[0])
    mapped, slopes = jax.jvp(function, (values,), (jnp.ones_like(values),))

    def differences(v: Array) -> tuple[Array, Array]:
        left, right = v[..., :, None], v[..., None, :]
        # Below sqrt(eps), the slope is nearer to the quotient than its own rounding is.
        cancels = jnp.abs(left - right) <= epsilon(v) ** 0.5 * (jnp.abs(left) + jnp.abs(right))
        return left - right, cancels

    (run, run_cancels), (rise, rise_cancels) = differences(values), differences(mapped)
    close = run_cancels | rise_cancels
    mean_slope = (slopes[..., :, None] + slopes[..., None, :]) / 2
    quotients = jnp.where(close, mean_slope, rise / jnp.where(close, 1, run))
    rotated = matmul(vectors.mT, matmul(symmetrize(tangents[0]), vectors))
    return _recompose(mapped, vectors), matmul(vectors, matmul(quotients * rotated, vectors.mT))
