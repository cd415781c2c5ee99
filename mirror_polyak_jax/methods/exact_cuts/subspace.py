"""The projection onto exact cuts: the minimum of a linear model over a few directions."""

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.numerics import dot, matmul
from mirror_polyak_jax.core.small_newton import Local, damped_newton, solve_semidefinite
from mirror_polyak_jax.methods.exact_cuts import tuning
from mirror_polyak_jax.problems.linear.intercept import intercept_solver
from mirror_polyak_jax.problems.linear.model import LinearModel, Position


def minimize_over_span(
    problem: LinearModel, position: Position, directions: list[Position], active: Array
) -> tuple[Position, Array, Array]:
    """The step to the minimum over the span of the directions, with no product with ``A``.

    Also returns the step's coefficients, and the curvature along the first direction.
    """
    datafit, lam, (x, _, v) = problem.datafit, problem.penalty.l2, position
    if problem.has_intercept:
        zero = problem.zeros()
        directions = [d._replace(intercept=zero) if d.intercept is None else d for d in directions]
    basis = jax.tree.map(lambda *parts: jnp.stack(parts), *directions)
    if basis.intercept is not None:
        # Each direction carries the move of the intercept that keeps it optimal to first order.
        hessian = datafit.hessian(v)
        solve = intercept_solver(datafit, v, datafit.gradient(v))
        shifts = jax.vmap(lambda image: -solve(jnp.sum(hessian(image), axis=0)))(basis.v)
        basis = Position(basis.x, basis.intercept + shifts, basis.v + shifts[:, None])

    size = len(directions)
    flat_v, bent = basis.v.reshape(size, -1), [lam * direction.x for direction in directions]
    # XLA is slow at a product of two long, thin matrices.
    penalty_slope = jnp.stack([dot(row, x) for row in bent])
    pairs = {(i, j): dot(bent[i], directions[j].x) for i in range(size) for j in range(i + 1)}
    penalty_curvature = jnp.array(
        [[pairs[max(i, j), min(i, j)] for j in range(size)] for i in range(size)]
    )

    def combine(t: Array, parts: Array) -> Array:
        return sum((t[k] * parts[k] for k in range(1, size)), t[0] * parts[0])

    def model(t: Array) -> Local:
        trial = v + combine(t, basis.v)
        (value, noise), bend = datafit.value_and_noise(trial), combine(t, penalty_curvature)
        hessian = datafit.hessian(trial)
        terms = jnp.stack([datafit.gradient(trial), *map(hessian, basis.v)]).reshape(size + 1, -1)
        sums = matmul(terms, flat_v.T)
        slope, curvature = sums[0] + penalty_slope + bend, sums[1:] + penalty_curvature
        return Local(
            value=value + jnp.sum(t * (penalty_slope + bend / 2)),
            noise=noise,
            gradient=slope,
            step=-solve_semidefinite(curvature, slope),
            settled=jnp.zeros((), bool),
            hessian=curvature,
        )

    zero = jnp.zeros(size, v.dtype)
    if datafit.loss.traits.quadratic:
        t = model(zero).step
    else:
        t, _ = damped_newton(
            model, zero, active, reduction=tuning.SPAN_REDUCTION, rounds=tuning.SPAN_ROUNDS
        )
    curvature = dot(basis.v[0], datafit.hessian(v)(basis.v[0])) + penalty_curvature[0, 0]
    return jax.tree.map(lambda parts: combine(t, parts), basis), t, curvature
