"""Symmetric positive semi-definite matrices, given as arrays or by their products."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.factorizations import cholesky, solve_triangular
from mirror_polyak_jax.core.loops import fori_loop, packed_while_loop, while_loop
from mirror_polyak_jax.core.numerics import divide, dot, largest_entry

Linear = Callable[[Array], Array]

# By this factor the shift of a failed Cholesky factorisation grows.
_JITTER_GROWTH = 16
# Products taken together when a matrix is formed, which bounds their temporaries.
_BATCH = 64
# Random products, and rounds of them, that estimate a diagonal.
_PROBES, _BALANCING_ROUNDS = 4, 8


def factorize(matrix: Array, eps: object) -> tuple[Array, Array]:
    """The Cholesky factor after scaling to a unit diagonal, and that scaling.

    Only the upper triangle is read. The diagonal is raised by a few ``eps``, or until it works.
    """
    scale = lax.rsqrt(jnp.maximum(jnp.diagonal(matrix), jnp.finfo(matrix.dtype).tiny))

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        scaled = matrix * scale[:, None] * scale[None, :]
        shifted = scaled + carry[0] * jnp.eye(len(matrix), dtype=matrix.dtype)
        # Transposed, the factor is in LAPACK's layout. Flat, XLA cannot give it another.
        return _JITTER_GROWTH * carry[0], cholesky(shifted.T).T.ravel()

    def failed(carry: tuple[Array, Array]) -> Array:
        return ~(carry[1][-1] > 0) & (carry[0] < _JITTER_GROWTH)

    jitter = rounding.FORMULA * jnp.asarray(eps, matrix.dtype)
    upper = while_loop(failed, attempt, (jitter, jnp.zeros_like(matrix).ravel()))[1]
    return upper.reshape(matrix.shape), scale


def solve_factored(factored: tuple[Array, Array], rhs: Array) -> Array:
    upper, scale = factored
    upper = upper.reshape(len(scale), len(scale))
    scale = scale.reshape((-1,) + (1,) * (rhs.ndim - 1))
    return scale * solve_triangular(upper.T, solve_triangular(upper.T, scale * rhs), transpose=True)


def as_dense(product: Linear, like: Array) -> Array:
    """The matrix of a product with vectors such as ``like``."""
    size = like.size
    batches = -(-size // _BATCH)
    width = -(-size // batches)  # Equal batches, since a remainder would be compiled again.
    units = jnp.zeros_like(like, shape=(batches * width, size)) + jnp.eye(
        batches * width, size, dtype=like.dtype
    )
    if batches == 1:
        return jax.vmap(product)(units).T
    return (
        lax.map(jax.vmap(product), units.reshape(batches, width, size)).reshape(-1, size)[:size].T
    )


def fixed_probe(like: Array, *leading: int) -> Array:
    """A generic vector, or a stack of them, that is the same in every run."""
    probe = np.random.default_rng(0).standard_normal((*leading, like.size))
    return jnp.zeros_like(like, shape=probe.shape) + jnp.asarray(probe, like.dtype)


def estimate_diagonal(product: Linear, like: Array) -> Array:
    """The scaling that gives each row of the matrix about unit length."""
    # One bit for each probe of each round. ``jax.random`` would cost more than small products do.
    bits = np.random.default_rng(0).integers(2**32, size=like.size, dtype=np.uint32)

    def signs(k: Array) -> Array:
        places = (_PROBES * k + jnp.arange(_PROBES)).astype(jnp.uint32)
        return 1 - 2 * (bits[None, :] >> places[:, None] & 1).astype(like.dtype)

    def balance(k: Array, diagonal: Array) -> Array:
        unit = divide(1, jnp.sqrt(diagonal))
        rows = jax.vmap(lambda signs: unit * product(unit * signs))(signs(k))
        lengths = jnp.sqrt(jnp.mean(rows**2, axis=0))
        # Later rounds count for less, which averages out the noise of the probes.
        return diagonal * lengths ** jnp.minimum(1, 3 / (k + 1)).astype(like.dtype)

    return fori_loop(_BALANCING_ROUNDS, balance, jnp.ones_like(like))


def hessian_product(function: Callable[[Array], Array], x: Array) -> Linear:
    """By autodiff, or by differences of gradients if JAX can differentiate only once."""
    gradient = jax.grad(function)
    pull_back: Any
    try:
        pull_back = jax.vjp(gradient, x)[1]  # Unlike forward mode, this allows a custom_vjp.
        jax.eval_shape(pull_back, x)
    except AttributeError:  # JAX 0.10 cannot transpose the updates of a Ref twice.

        def pull_back(v: Array) -> Any:
            return jax.jvp(gradient, (x,), (v,))[1:]

    except (TypeError, ValueError, NotImplementedError):
        here, size = gradient(x), jnp.where(jnp.any(x != 0), largest_entry(x), 1)

        @jax.custom_batching.sequential_vmap  # Such a function may not have a rule for vmap.
        def pull_back(v: Array) -> Any:
            # The step that balances a forward difference's error against its rounding.
            step = divide(rounding.epsilon(x) ** 0.5 * size, largest_entry(v), 1)
            return ((gradient(x + step * v) - here) / step,)

    def product(v: Array) -> Array:
        image = pull_back(v)[0]
        return jnp.where(jnp.isfinite(image), image, 0)

    return product


class Iterated(NamedTuple):
    solution: Array
    iterations: Array
    converged: Array


def conjugate_gradients(
    matrix: Linear,
    rhs: Array,
    forcing: Any,
    most: Any,
    active: Any = True,
    *,
    metric: Linear = lambda x: x,
    radius: float | None = None,
) -> Iterated:
    """Solves ``matrix(y) = rhs`` to a relative residual of ``forcing``, in ``most`` iterations.

    Each iterate is a direction of descent. It gives up where the curvature ends, or once ``y`` is
    longer than ``radius``. ``matrix`` is symmetric in the inner product of ``metric``.

    Reference: Nocedal and Wright, "Numerical Optimization", 2006, algorithms 5.2 and 7.1.
    """
    unit = largest_entry(rhs)
    rhs = divide(rhs, unit)  # Keeps squares within range.
    first = dot(rhs, metric(rhs))

    def step(carry: Any) -> Any:
        y, residual, direction, square, count = carry
        image = matrix(direction)
        curvature = dot(metric(direction), image)
        length = divide(square, curvature, (count == 0).astype(rhs.dtype))
        y, residual = y + length * direction, residual - length * image
        sound = (curvature > 0) & (radius is None or unit * jnp.sqrt(dot(y, y)) < radius)
        new = dot(residual, metric(residual))
        direction = residual + new / square * direction
        return y, residual, direction, jnp.where(sound, new, -1), count + 1

    goal = forcing**2 * first
    start = jnp.zeros_like(rhs), rhs, rhs, jnp.where(active, first, -1), jnp.zeros((), jnp.int32)
    y, _, _, square, count = packed_while_loop(lambda c: (c[3] > goal) & (c[4] < most), step, start)
    return Iterated(unit * y, count, (square >= 0) & (square <= goal))
