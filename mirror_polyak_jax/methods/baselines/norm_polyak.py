"""The norm-based mirror Polyak step."""

from typing import Any

import jax
import jax.numpy as jnp

from mirror_polyak_jax.certificates.base import Iterate
from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.numerics import add_up, divide
from mirror_polyak_jax.methods.base import (
    Context,
    Method,
    Proposal,
    ending_after,
    has_moved,
)
from mirror_polyak_jax.problems.base import AbstractProblem
from mirror_polyak_jax.status import Status
from mirror_polyak_jax.step.path import MirrorPath


class NormPolyak(Method):
    """Mirror descent with the step size ``sigma (f - f*) / |g|_*^2``.

    Each map supplies its dual norm and its strong-convexity constant ``sigma``; a map with none,
    such as ``Burg``, is refused. The step needs no root-finding, and is never longer than
    ``MirrorPolyak``'s (Proposition 3 of the paper).

    Both methods use the problem's own ``h``. Over several leaves, ``|g|_*^2 / sigma`` stands for
    the sum of each leaf's ``|g|_*^2 / (sigma * scale)``.

    >>> problem = mp.logistic(jnp.eye(2), [0, 1], 1.0)
    >>> bool(mp.solve(problem, method=mp.NormPolyak()).success)
    True
    """

    def check(self, problem: AbstractProblem) -> None:
        """Raises for a map with no norm. Some can tell only while their numbers are concrete."""
        problem.check_lifting()
        lifted = problem.lifted()
        for mirror_map, leaf in zip(
            lifted.maps, jax.tree.leaves(lifted.initial_point), strict=True
        ):
            if mirror_map.l1 is not None:
                raise ValueError(
                    "method: NormPolyak cannot keep an L1 term exact. Use MirrorPolyak."
                )
            jax.eval_shape(lambda g, m=mirror_map: m.squared_dual_norm(g), leaf)

    def formulate(self, problem: AbstractProblem) -> AbstractProblem:
        return problem.lifted()

    def ask(
        self, problem: AbstractProblem, current: Iterate, state: Any, context: Context
    ) -> Proposal:
        points, score, grads = current.points, current.score, current.gradients
        tolerance, dtype = context.tolerance, context.tolerance.dtype
        path = MirrorPath(problem.maps, points, grads, dtype)
        # Divided by its size, the gradient can be squared whatever the objective's units.
        size = path.gradient_size
        squared_norms = (
            m.squared_dual_norm(divide(g, size)) / jnp.asarray(m.scale, dtype)
            for m, g in zip(problem.maps, grads, strict=True)
        )
        squared_norm = add_up(squared_norms, dtype)
        unreachable = path.cannot_reach(score.excess, rounding.SUM * score.excess_noise + tolerance)
        status = jnp.where(unreachable, Status.F_MIN_UNREACHABLE, Status.SUCCESS)
        status = jnp.where(size == 0, Status.ZERO_GRADIENT, status)
        status = jnp.where(score.excess > score.excess_noise, status, Status.PRECISION_LIMIT)
        # A map that is traced says in this way that it has no norm.
        status = jnp.where(jnp.isfinite(squared_norm), status, Status.INVALID_INPUT)
        status = jnp.where(jnp.isfinite(size), status, Status.NON_FINITE)
        stepsize = divide(divide(score.excess, size), size * squared_norm)
        stepsize = jnp.where(status == Status.SUCCESS, stepsize, 0)
        landed = path.follow(stepsize)[0]
        return Proposal(landed, state, stepsize, ending_after(status, has_moved(points, landed)))
