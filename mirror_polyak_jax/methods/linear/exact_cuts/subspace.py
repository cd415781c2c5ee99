"""The projection onto exact cuts: the minimum of a linear model over a few directions."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.numerics import dot, matmul
from mirror_polyak_jax.core.small_newton import Local, damped_newton, solve_semidefinite
from mirror_polyak_jax.methods.linear.exact_cuts import tuning
from mirror_polyak_jax.problems.linear.model import LinearModel, Position
from mirror_polyak_jax.problems.linear.normal_equations import NormalEquations


def minimize_over_span(
    problem: LinearModel, position: Position, directions: list[Position], active: Array
) -> tuple[Position, Array, Array]:
    """The step to the minimum over the span of the directions, with no product with ``A``.

    Also returns the step's coefficients, and the curvature along the first direction.
    """
    datafit, lam, (x, _, v) = problem.datafit, problem.penalty.l2, position
    # Each direction carries the move of the intercept that keeps it optimal to first order.
    normal = NormalEquations.at(problem, v)

    def completed(direction: Position) -> Position:
        _, shift, image = normal.completed(direction.x, direction.v)
        own: Any = direction.intercept
        return Position(direction.x, shift if own is None else own + shift, image)

    basis = jax.tree.map(lambda *parts: jnp.stack(parts), *map(completed, directions))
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
        )

    zero = jnp.zeros(size, v.dtype)
    if datafit.loss.traits.quadratic:
        t = model(zero).step
    else:
        t, _ = damped_newton(
            model, zero, active, reduction=tuning.SPAN_REDUCTION, rounds=tuning.SPAN_ROUNDS
        )
    curvature = dot(basis.v[0], normal.bend(basis.v[0])) + penalty_curvature[0, 0]
    return jax.tree.map(lambda parts: combine(t, parts), basis), t, curvature
