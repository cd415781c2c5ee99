"""The default for least squares with an L1 term or a sign constraint, on few columns."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from mirror_polyak_jax.certificates.base import Iterate
from mirror_polyak_jax.core.factorizations import solve_triangular
from mirror_polyak_jax.core.linalg import factorize
from mirror_polyak_jax.core.numerics import dot, like
from mirror_polyak_jax.core.rounding import epsilon, reproducibility
from mirror_polyak_jax.data.operators import Dense
from mirror_polyak_jax.methods.base import Assess, Context, Method, Proposal
from mirror_polyak_jax.methods.linear.proximal_newton import tuning
from mirror_polyak_jax.methods.linear.proximal_newton.hessians import DenseHessian
from mirror_polyak_jax.methods.linear.proximal_newton.model import (
    exact_forcing,
    uses_all_columns,
)
from mirror_polyak_jax.methods.linear.proximal_newton.orthant import (
    Subproblem,
    minimize_over_orthants,
)
from mirror_polyak_jax.problems.base import AbstractProblem
from mirror_polyak_jax.problems.linear.datafit import Datafit
from mirror_polyak_jax.problems.linear.least_squares import LeastSquares, Pair
from mirror_polyak_jax.problems.linear.model import LinearModel


class GramNewton(Method[LeastSquares]):
    """``ProximalNewton`` where the Newton model is the objective. Later steps only refine."""

    uses_moments = True

    def supports(self, problem: AbstractProblem) -> bool:
        return (
            isinstance(problem, LinearModel)
            and problem.datafit.loss.traits.quadratic
            and not problem.outputs
            and problem.penalty.is_elastic_net
            and uses_all_columns(problem)
        )

    def formulate(self, problem: LinearModel) -> AbstractProblem:
        return LeastSquares.of(problem)

    def stand_in(self, problem: LinearModel) -> AbstractProblem | None:
        if problem.operator.stored - problem.moments.gram.size < tuning.STAND_IN:
            return None
        # A square least-squares problem with the same Hessian and the same gradient at 0.
        problem = jax.tree.map(lax.stop_gradient, problem)
        upper, scale = factorize(problem.moments.gram, epsilon(problem.moments.gram))
        target = solve_triangular(upper.T, scale * LeastSquares.of(problem).centred_targets[0])
        datafit, operator = Datafit(problem.datafit.loss, None), Dense(upper / scale[None, :])
        return LinearModel(operator, target, datafit, problem.penalty, None)

    def patience(self, state: Any) -> Any:
        return tuning.PATIENCE

    def init(self, problem: LeastSquares, first: Iterate, assess: Assess) -> tuple[Iterate, Any]:
        """The state says whether a step has been taken."""
        return first, jnp.zeros((), bool)

    def ask(
        self, problem: LeastSquares, current: Iterate, state: Any, context: Context
    ) -> Proposal:
        (x, near), penalty, gram = current.points, problem.penalty, problem.moments.gram
        hessian = DenseHessian(gram + jnp.diag(like(penalty.l2, x)))
        gradient = current.pulled + penalty.l2 * near
        model = Subproblem(near, gradient, penalty.threshold(x), jnp.ones_like(x, bool))
        forcing, active = exact_forcing(x), context.active
        new = minimize_over_orthants(hessian, model, penalty.nonnegative, forcing, active)
        # A new x has new rounding in its residuals. So once x is good, only the witness moves.
        slope = gradient + hessian.multiply((x + new) / 2 - near) + model.threshold * jnp.sign(x)
        unseen = jnp.minimum(context.tolerance / 2, reproducibility(x) * current.score.value)
        stays = state & (jnp.abs(dot(slope, new - x)) <= unseen)
        stays &= jnp.all(jnp.sign(new) == jnp.sign(x))
        points = Pair(jnp.where(stays, x, new), new)
        return Proposal(points, jnp.ones_like(state), jnp.ones_like(current.score.gap))
