"""The Newton direction of ``ExactCuts``, in the way that the size of the problem makes cheapest.

It is only a suggestion, so a poor one costs steps and never accuracy.
"""

import functools

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.linalg import factorize, solve_factored
from mirror_polyak_jax.core.loops import run_if
from mirror_polyak_jax.core.rounding import epsilon
from mirror_polyak_jax.data.operators import GEMM_SPEEDUP, Operator
from mirror_polyak_jax.methods.linear.exact_cuts.row_sampling import RowScores, sample_size
from mirror_polyak_jax.problems.linear.model import LinearModel
from mirror_polyak_jax.problems.linear.normal_equations import Linear, NormalEquations

# In products with A: the cost of a Hessian that no sample would beat, and of the dearest one that
# is formed at every step.
_CHEAP, _AFFORDABLE = 10, 100
# Samples give way to the whole Hessian after this many steps, or this many without progress.
_SAMPLED_STEPS, _IDLE_STEPS = 30, 4
_FREE_ENTRIES = 2**20  # A Hessian may have as many entries as A holds, or this many.
# Conjugate gradients may take this many more iterations at each step, up to the second number.
_RAMP, _MOST_ITERATIONS = 5, 500
# In wide data most eigenvalues equal lam, and scaling spreads them. So it uses only this share of
# the diagonal.
_SHARE = 0.01


def _cost(operator: Operator, sampled: bool = False) -> float:
    """Of forming and factorising the Hessian, in products with ``A``."""
    (n, d), unit = operator.shape, GEMM_SPEEDUP * operator.product_cost
    gram = sample_size(n, d) * d**2 / 2 / unit if sampled else operator.gram_cost
    return gram + d**3 / 3 / unit


def samples_rows(problem: LinearModel) -> bool:
    operator = problem.operator
    # One whole Hessian solves a quadratic.
    if problem.outputs or problem.datafit.loss.traits.quadratic:
        return False
    pays = _cost(operator) > _CHEAP and _cost(operator, True) <= min(_cost(operator), _AFFORDABLE)
    return pays and operator.has_entries and not operator.is_distributed


def newton_direction(
    problem: LinearModel,
    normal: NormalEquations,
    g: Array,
    forcing: Array,
    scores: RowScores | None,
    steps: Array,
    idle_steps: Array,
) -> Array:
    """Divides ``g`` by the Hessian. An iteration leaves a relative residual of ``forcing``."""
    operator, cost = problem.operator, _cost(problem.operator)

    def whole_if(wanted: Array, otherwise: Array) -> Array:
        def solve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            own = NormalEquations.weighted(operator, carry[0], normal.ridge, problem.has_intercept)
            # The weights must change, or XLA would form the Hessian whether asked to or not.
            return jnp.zeros_like(carry[0]), _cholesky(own.gram(), normal.ridge)(g)

        return run_if(wanted, solve, (normal.weights, otherwise))[1]

    if scores is not None:
        gram = scores.gram(operator, normal.weights, problem.has_intercept)
        rough = _cholesky(gram, normal.ridge)(g)
        return whole_if((steps >= _SAMPLED_STEPS) | (idle_steps > _IDLE_STEPS), rough)
    is_formed = cost <= _AFFORDABLE
    precondition = _cholesky(normal.gram(), normal.ridge) if is_formed else _jacobi(normal)
    fits = operator.shape[1] ** 2 <= max(operator.stored, _FREE_ENTRIES)
    # For outputs that interact, the Gram matrix has only their mean curvature.
    if problem.datafit.couples_outputs or not (is_formed or fits):
        # Far from the solution the line search cuts an accurate direction short anyway.
        ramp = _MOST_ITERATIONS if problem.datafit.loss.traits.quadratic else _RAMP
        most = jnp.minimum(ramp * (steps + 1), _MOST_ITERATIONS)
        return normal.solve_by_products(g, precondition, forcing, most).solution
    if is_formed:
        return precondition(g)
    # Conjugate gradients give way once they have cost as much as the Hessian would.
    found = normal.solve_by_products(g, precondition, forcing, int(cost / 2))
    return whole_if(~found.converged, found.solution)


def _cholesky(gram: Array, ridge: Array) -> Linear:
    diagonal = jnp.broadcast_to(jnp.ravel(ridge), len(gram))
    factor = factorize(gram.astype(ridge.dtype) + jnp.diag(diagonal), epsilon(gram))
    return functools.partial(solve_factored, factor)


def _jacobi(normal: NormalEquations) -> Linear:
    n, d = normal.operator.shape
    diagonal = normal.operator.column_squares(normal.weights) * (1 if n > d else _SHARE)
    diagonal = diagonal.reshape(-1, *[1] * (normal.rows.ndim - 1)) + normal.ridge
    return lambda residual: residual / diagonal
