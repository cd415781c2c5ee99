"""Which method solves a problem when the user names none."""

from typing import Any

from mirror_polyak_jax.methods.base import Method
from mirror_polyak_jax.methods.bundle.method import Bundle
from mirror_polyak_jax.methods.games.barrier import GameBarrier
from mirror_polyak_jax.methods.games.lookahead_cuts import LookaheadCuts
from mirror_polyak_jax.methods.handover import Handover
from mirror_polyak_jax.methods.linear.dual_coordinates import DualCoordinates
from mirror_polyak_jax.methods.linear.dual_newton import DualNewton
from mirror_polyak_jax.methods.linear.exact_cuts.method import ExactCuts
from mirror_polyak_jax.methods.linear.kinked import KinkBarrier
from mirror_polyak_jax.methods.linear.proximal_newton.gram import GramNewton
from mirror_polyak_jax.methods.linear.proximal_newton.method import ProximalNewton
from mirror_polyak_jax.methods.linear.sweeps_first import SweepsFirst
from mirror_polyak_jax.methods.mirror_polyak import MirrorPolyak
from mirror_polyak_jax.problems.base import AbstractProblem
from mirror_polyak_jax.problems.constrained.problem import Constrained

# The first that supports a problem is its default.
_METHODS: tuple[Method, ...] = (
    ExactCuts(),
    GramNewton(),
    ProximalNewton(),
    DualNewton(),
    DualCoordinates(),
    SweepsFirst(),
    KinkBarrier(),
    GameBarrier(),
    LookaheadCuts(),
    Handover(),
    MirrorPolyak(),
)


def method_for(problem: AbstractProblem, method: Any) -> Method:
    if method is None:
        method = next(candidate for candidate in _METHODS if candidate.supports(problem))
    elif not isinstance(method, Method):
        raise TypeError(f"method must be an instance such as mp.MirrorPolyak(), got {method!r}.")
    if isinstance(problem, Constrained) and isinstance(method, Bundle):
        return Handover(method)
    if isinstance(problem, Constrained) and not method.takes_constraints:
        raise ValueError(f"method: {type(method).__name__} takes no constraints. Leave out method.")
    method.check(problem)
    return method.specialized(problem)
