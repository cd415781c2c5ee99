"""The paper's iteration."""

from typing import Any

import jax.numpy as jnp

from mirror_polyak_jax.certificates.base import Iterate
from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.numerics import select
from mirror_polyak_jax.methods.base import (
    Context,
    Method,
    Proposal,
    ending_after,
    has_moved,
)
from mirror_polyak_jax.problems.base import AbstractProblem
from mirror_polyak_jax.status import RUNNING, Status
from mirror_polyak_jax.step.projection import is_sequential, project_onto_cut

# A gradient that is still not finite after this many steps aside is not at a cusp.
_SHAKES = 8


class MirrorPolyak(Method):
    """The Bregman projection onto the cut ``f(x) + <g, y - x> <= f*``, as in the paper.

    Each step takes one gradient. It is the default of ``minimize`` given ``f_min``, and of
    ``solve`` for ``lift``. Theorems 6 to 9 of the paper give its rates, for objectives that are
    smooth or Lipschitz relative to the map, with or without strong convexity.

    Args:
        projection: ``"joint"`` projects onto the cut and the constraint together, and has all of
            the paper's rates. ``"sequential"`` projects onto one and then the other, which is
            cheaper and has the rates for Lipschitz objectives only.

    >>> problem = mp.ridge(jnp.eye(2), jnp.array([2.0, 4.0]), 1.0)
    >>> bool(mp.solve(problem, method=mp.MirrorPolyak()).success)
    True
    """

    static_fields = ("sequential",)

    def __init__(self, *, projection: str = "joint") -> None:
        self.sequential = is_sequential(projection)

    def check(self, problem: AbstractProblem) -> None:
        problem.check_lifting()

    def formulate(self, problem: AbstractProblem) -> AbstractProblem:
        return problem.lifted()

    def ask(
        self, problem: AbstractProblem, current: Iterate, state: Any, context: Context
    ) -> Proposal:
        points, score = current.points, current.score
        step = project_onto_cut(
            problem.maps,
            points,
            current.gradients,
            score.excess * (score.excess > score.excess_noise).astype(score.excess.dtype),
            slack=rounding.SUM * score.excess_noise + context.tolerance,
            sequential=self.sequential,
        )
        status = ending_after(step.status, has_moved(points, step.points))
        proposal = Proposal(step.points, state, step.stepsize, status)
        if not problem.may_have_cusp:
            return proposal
        # A norm has no gradient where it is exactly 0, but has one a few roundings away.
        at_cusp = (status == Status.NON_FINITE) & score.is_finite & (context.idle_steps < _SHAKES)
        beside = problem.beside(points, rounding.SUM * rounding.epsilon(score.value))
        return select(
            at_cusp, Proposal(beside, state, 0 * step.stepsize, jnp.int32(RUNNING)), proposal
        )
