"""The interior-point direction for a function: its Newton system, and how that is solved.

With the gradient ``g``, the Hessian ``H``, and the cones' force ``u`` and stiffness ``S``, it is

    (H + S + diag(damping)) dx = -(g + u + pull + drift)

on the moves that keep the equalities. ``damping`` keeps a step finite where nothing curves, and
``drift`` holds an entry that the objective ignores, which a barrier would push to infinity.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.tangents import Tangent
from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.linalg import (
    as_dense,
    conjugate_gradients,
    estimate_diagonal,
    factorize,
    hessian_product,
    solve_factored,
)
from mirror_polyak_jax.core.loops import run_if
from mirror_polyak_jax.core.numerics import divide, dot, mean_log, soft_threshold
from mirror_polyak_jax.interior.cone import Pair
from mirror_polyak_jax.interior.step import Direction, complementarity, degree, predictor_corrector
from mirror_polyak_jax.methods.barrier.leaves import Leaves
from mirror_polyak_jax.methods.barrier.scaling import Scaling
from mirror_polyak_jax.methods.base import Context

Linear = Callable[[Array], Array]

# The Hessian is formed up to the first size, and the second once conjugate gradients are slow.
_ALWAYS_DENSE, _MOST_DENSE = 48, 1024
# Conjugate gradients leave this relative residual, or its square when they must be careful.
_FORCING, _MOST_ITERATIONS = 0.04, 2000
# An entry that the objective ignores settles this many times as far from its bound as it started.
_DRIFT = 100


class Curvature(NamedTuple):
    """What earlier steps have shown of the objective, with an entry for each variable.

    Attributes:
        diagonal: That of the Hessian, or an estimate.
        steepness: The recent size of the gradient of the Lagrangian.
        depth: The damping is ``steepness^2 / depth`` (Levenberg and Marquardt). So with no
            curvature, a step in any one entry promises a decrease of ``depth``, whatever its units.
        span: The distance from its bound at which the objective last pulled the entry outwards.
        slow_solves: The steps since conjugate gradients first proved slow, or 0.
    """

    diagonal: Array
    steepness: Array
    depth: Array
    span: Array
    slow_solves: Array


class Solved(NamedTuple):
    """A solution of the Newton system.

    Attributes:
        scaled: ``dx`` in the variables of the ``Scaling``.
        force: ``u + pull + drift``, projected as ``dx`` is.
        is_accurate: Whether the system was solved well enough to judge stationarity by.
        iterations: Of conjugate gradients.
    """

    dx: Array
    scaled: Array
    force: Array
    is_accurate: Array
    iterations: Array


class NewtonStep(NamedTuple):
    """``direction.solution`` is ``Solved``. ``bend`` is ``dx' S dx``."""

    direction: Direction
    bend: Array


def unsolved(x: Array) -> Solved:
    zeros = jnp.zeros_like(x)
    return Solved(zeros, zeros, zeros, jnp.zeros((), bool), jnp.zeros((), jnp.int32))


def damping_of(known: Curvature) -> Array:
    return known.steepness * (known.steepness / known.depth)


def newton_step(
    leaves: Leaves,
    base: Tangent,
    pairs: list[Pair],
    known: Curvature,
    reached: Array,
    context: Context,
    careful: Array,
    is_warm: Any,
    active: Array,
) -> tuple[NewtonStep, Curvature]:
    """The step from ``base``. A ``careful`` one measures the diagonal and solves accurately.

    One that ``is_warm`` keeps ``mu`` as it is.
    """
    x, cones, size = base.x, leaves.linearized(pairs, base.x), base.x.size
    force = leaves.gather([cone.force(cone.pair.dual) for cone in cones])
    hessian = hessian_product(leaves.problem.flat_smooth_value, x)
    mu = divide(complementarity(pairs, x.dtype), degree(cones, x.dtype))
    sides, distances = leaves.open_sides(x)
    pulled_out = sides * base.gradient * distances < -mu / 2
    residual = jnp.where(leaves.unbounded(x), jnp.abs(base.gradient + force), 0)
    known = known._replace(
        steepness=jnp.maximum(residual, known.steepness / 4),
        span=jnp.where(pulled_out, jnp.maximum(known.span, distances), known.span),
    )
    is_dense = size <= _ALWAYS_DENSE or (size <= _MOST_DENSE and known.slow_solves > 0)
    if is_dense is not True:
        measure = active & (careful | (known.slow_solves == 1)) & ~jnp.asarray(is_dense)
        diagonal = run_if(measure, lambda _: _measured_diagonal(hessian, x), known.diagonal)
        known = known._replace(diagonal=diagonal)

    damping = damping_of(known)
    curvatures = leaves.problem.unflatten(known.diagonal + damping)
    scalings = list(map(Scaling, leaves.regions, leaves.by_leaf(cones), curvatures))
    root, transpose, ignored, soft = (
        lambda vector, method=method: leaves.map(method, scalings, vector)
        for method in (Scaling.root, Scaling.transpose, Scaling.ignored, Scaling.soft)
    )

    def stiffen(dx: Array) -> Array:
        return leaves.gather([c.stiffen(r) for c, r in zip(cones, leaves.spread(dx), strict=True)])

    def product(y: Array, hessian: Linear) -> Array:
        dx = root(y)
        return transpose(hessian(dx) + stiffen(dx) + damping * dx) + ignored(y)

    def factored(_: Any) -> Any:
        exact = as_dense(hessian, x)
        matrix = jax.vmap(transpose)(jax.vmap(transpose)(exact).T)
        matrix += as_dense(lambda y: product(y, jnp.zeros_like), x)
        upper, scale = factorize(matrix, rounding.epsilon(x))
        return (upper.ravel(), scale), jnp.maximum(jnp.diagonal(exact), 0)

    if size <= _MOST_DENSE:
        nothing = (jnp.zeros_like(x, shape=size * size), x), known.diagonal
        factor, diagonal = (
            factored(None) if is_dense is True else run_if(active & is_dense, factored, nothing)
        )
        known = known._replace(diagonal=diagonal)

    def system(pulls: list[Array], mu: Array, last: Solved) -> tuple[Solved, list[Array]]:
        pushed = force + leaves.gather(pulls) + divide(mu * sides, _DRIFT * known.span)
        rhs, accurate, count = (
            -transpose(base.gradient + pushed),
            jnp.asarray(is_dense),
            last.iterations,
        )
        y = last.scaled
        if is_dense is not True:
            # Forming the Hessian costs about as much as a product for every fourth unknown.
            most = size // 4 if size <= _MOST_DENSE else _MOST_ITERATIONS
            shift = rounding.FORMULA * rounding.epsilon(x)
            forcing = jnp.where(careful, _FORCING**2, _FORCING).astype(x.dtype)
            # The stiff entries are solved at once, and must not hide what is left of the others.
            share = jnp.sqrt(divide(dot(soft(rhs), soft(rhs)), dot(rhs, rhs)))
            forcing *= jnp.clip(5 * share, _FORCING, 1)
            found = conjugate_gradients(
                lambda y: product(y, hessian) + shift * y, rhs, forcing, most, active & ~accurate
            )
            y, count = found.solution, found.iterations
            accurate |= careful & found.converged
        if is_dense is True:
            y = solve_factored(factor, rhs)
        elif size <= _MOST_DENSE:
            y = run_if(active & is_dense, lambda _: solve_factored(factor, rhs), y)
        y -= ignored(y)
        dx = root(y)
        return Solved(dx, y, pushed, accurate, count), leaves.spread(dx)

    # On an open side a proof needs each entry's residual below its multiplier, mu / distance. So
    # mu waits for the residual, unless that has stopped falling.
    lag = jnp.where(context.idle_steps > 2, 0, _FORCING * jnp.max(residual * distances))
    # Conjugate gradients skip the predictor, and judge by the last step how far mu can fall.
    planned = jnp.where(is_dense, 0, jnp.maximum((1 - reached) ** 2, _FORCING / 2) * mu)
    least_mu = jnp.where(is_warm, mu, jnp.maximum(jnp.minimum(lag, mu), planned))
    predicts = is_dense if is_warm is False else is_dense & ~is_warm
    direction = predictor_corrector(cones, system, unsolved(x), least_mu, predicts)
    dx, iterations = direction.solution.dx, direction.solution.iterations
    slow = iterations >= (size // 4 if size <= _MOST_DENSE else _ALWAYS_DENSE)
    known = known._replace(
        slow_solves=known.slow_solves + (slow | (known.slow_solves > 0)).astype(jnp.int32)
    )
    return NewtonStep(direction, dot(dx, stiffen(dx))), known


def _measured_diagonal(hessian: Linear, x: Array) -> Array:
    """From random products. Entries within their noise of the typical one are set to it."""
    diagonal = estimate_diagonal(hessian, x)
    typical, logs = mean_log(diagonal), jnp.log(jnp.where(diagonal > 0, diagonal, 1))
    return jnp.where(
        diagonal > 0, jnp.exp(typical + soft_threshold(logs - typical, jnp.ones_like(x))), 0
    )
