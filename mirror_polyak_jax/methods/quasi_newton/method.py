"""Limited-memory BFGS in the dual coordinates of the mirror maps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mirror_polyak_jax.certificates.base import Iterate
from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.line_search import judge
from mirror_polyak_jax.core.numerics import divide, dot, largest_entry, select
from mirror_polyak_jax.geometry.base import Geometry, Point
from mirror_polyak_jax.methods.base import Assess, Context, Method, Outcome, Proposal
from mirror_polyak_jax.methods.quasi_newton.estimate import Evidence
from mirror_polyak_jax.methods.quasi_newton.face import (
    centered,
    face_at,
    has_faces,
    landing,
    metric_of,
)
from mirror_polyak_jax.methods.quasi_newton.memory import Memory
from mirror_polyak_jax.problems.base import AbstractProblem
from mirror_polyak_jax.problems.probed import Probed
from mirror_polyak_jax.status import RUNNING, Status

# A trial is a long one if it promises this many tolerances. None may promise more than this many
# times what any step has.
_LONG = 1000
# The idle steps that show a stall, and those that do if steps are as small as the rounding of x.
_PATIENCE, _PATIENCE_AT_REST = 100, 8


class QuasiNewtonState(NamedTuple):
    """``length`` is that of the next trial. The last two are from the ``Context``."""

    memory: Memory
    evidence: Evidence
    length: Array
    asked: Array
    is_idle: Array


class MirrorLBFGS(Method[Probed]):
    """L-BFGS on the dual coordinates ``u = grad h(x)``, for a smooth function of any size.

    Inner products are those of the map's metric at the current point, and a step size is learnt
    for each entry. So entries may span many decades. A step takes one gradient, and ends with the
    Bregman projection onto the set. It needs no ``f_min`` and no second derivative.

    It takes ``Entropy``, ``BinaryEntropy``, ``Burg``, ``Euclidean`` and a diagonal ``Quadratic``,
    with a ``Box``, a ``Simplex`` or an ``L1`` term. With ``Euclidean``, bounds and zeros are exact.

    Args:
        memory: How many steps to remember. Each takes two arrays of the size of ``x``.

    >>> fun = lambda x: jnp.sum(x - jnp.array([1e-3, 1e3]) * jnp.log(x))
    >>> solution = mp.minimize(fun, jnp.ones(2), mirror=mp.Entropy(), method=mp.MirrorLBFGS())
    >>> print(jnp.log10(solution.x).round(2), solution.converged)
    [-3.  3.] True

    Reference: Liu and Nocedal, "On the limited memory BFGS method for large scale optimization",
    1989.
    """

    static_fields = ("memory",)

    def __init__(self, *, memory: int = 10) -> None:
        if isinstance(memory, bool) or not isinstance(memory, int | np.integer) or memory < 1:
            raise ValueError(f"memory must be a positive integer, got {memory!r}.")
        self.memory = int(memory)

    def check(self, problem: AbstractProblem) -> None:
        for m in problem.primal().maps:
            if not has_faces(m):
                on = f" on this {type(m.constraint).__name__}" * (m.constraint is not None)
                on += " with an L1 term" * (m.l1 is not None)
                raise ValueError(
                    f"method: MirrorLBFGS cannot take {m.label}{on}. It needs a built-in map that "
                    "acts on each entry alone, and no set but a Box or a Simplex. A Simplex with "
                    "bounds of its own can have no L1 term. Leave out method."
                )

    def formulate(self, problem: AbstractProblem) -> AbstractProblem:
        return Probed.of(problem.primal())

    def patience(self, state: Any) -> Any:
        return _PATIENCE

    def init(self, problem: Probed, first: Iterate, assess: Assess) -> tuple[Iterate, Any]:
        x, zero = first.points.candidate, jnp.zeros_like(first.score.value)
        parts = map(_first_step, problem.maps, problem.unflatten(x))
        diagonal, sizes = map(problem.flatten, zip(*parts, strict=True))
        slope, lower, upper, _ = face_at(problem, x, first.tangent.gradient, diagonal)
        step = jnp.where(jnp.where(slope > 0, x > lower, x < upper), diagonal * slope, 0)
        diagonal *= divide(1, largest_entry(step / sizes), 1)
        memory = Memory.empty(self.memory, diagonal)
        evidence = Evidence.none(diagonal * _metric(problem, x))
        return first, QuasiNewtonState(memory, evidence, zero + 1, zero, zero > 0)

    def ask(self, problem: Probed, current: Iterate, state: Any, context: Context) -> Proposal:
        x, memory = current.points.candidate, state.memory
        face = face_at(problem, x, current.tangent.gradient, memory.diagonal)
        ascent = memory.times(face.slope, face.metric)
        ascent = jnp.where(face.metric > 0, ascent, memory.diagonal * face.slope)
        # Where there is next to no curvature, the model's step would overflow.
        most, promise = _LONG * state.evidence.largest, dot(face.metric * face.slope, ascent)
        length = state.length * jnp.where((most > 0) & (most < promise), most / promise, 1)
        leaves = landing(problem, x, face, -length * ascent, memory.diagonal, state.evidence.gain)
        points = [
            Point(leaf, m.to_dual(leaf) if m.keeps_dual else None)
            for m, leaf in zip(problem.maps, leaves, strict=True)
        ]
        state = state._replace(asked=context.asked, is_idle=context.idle_steps > _PATIENCE_AT_REST)
        return Proposal(problem.probe(points), state, state.length, jnp.int32(RUNNING))

    def tell(self, problem: Probed, old: Iterate, proposal: Proposal, new: Iterate) -> Outcome:
        state, start, end = proposal.state, old.points.candidate, proposal.points.candidate
        memory, eps = state.memory, rounding.epsilon(start)
        before = face_at(problem, start, old.tangent.gradient, memory.diagonal)
        after = face_at(problem, end, new.tangent.gradient, memory.diagonal)

        # The function is convex along the chord, however the path to its end was bent.
        dx, y, slope = end - start, new.tangent.gradient - old.tangent.gradient, before.slope
        y = centered(problem, y, memory.diagonal * after.metric)
        first, bend = dot(slope, dx), dot(y, dx)
        noise = rounding.SUM * (old.score.noise + old.score.resolution)
        rise = jnp.where(new.tangent.is_finite, new.score.value - old.score.value, jnp.inf)
        accepted, shorter = judge(jnp.ones_like(first), first, rise, first + bend, noise)
        accepted &= first < 0
        x, face = select(accepted, (end, after), (start, before))

        # An entry whose step was lost in its rounding must be able to learn a longer one.
        metric, long = _metric(problem, start + dx / 2), _LONG * (state.asked + noise)
        meant = jnp.where(dx == 0, -state.length * memory.diagonal * slope, dx / metric)
        counts = (face.metric > 0) & ((dx != 0) | (start + metric * meant == start))
        # A trial that is far too long would show a curvature that is not there.
        memory = memory.with_means(meant, y, bend, counts & (accepted | (bend <= long)))
        memory = memory.with_pair(dx / metric, y, face.metric, state.length, accepted)

        # A direction along which nothing is accepted is given up for the gradient's.
        is_lost = ~accepted & (jnp.all(dx == 0) | (state.length * shorter < eps**2))
        is_stuck = is_lost & (memory.added == 0)
        memory = memory._replace(added=jnp.where(is_lost, 0, memory.added))
        length = jnp.where(accepted | is_lost, 1, state.length * shorter)

        evidence = state.evidence.after(
            -first, state.length, accepted, before, memory.diagonal * metric, long
        )
        evidence = evidence.at(x, face, memory.curvature, is_stuck)
        terms = dot(jnp.abs(face.slope), jnp.where(face.metric > 0, jnp.abs(x), 0))
        is_at_rest = jnp.abs(first) <= rounding.OPERATION * eps * terms
        is_stuck |= is_at_rest & state.is_idle & (evidence.estimate <= state.asked)
        return Outcome(  # The proposal's points are exactly on the edges, and the scored ones not.
            select(accepted, new._replace(points=proposal.points), old),
            state._replace(memory=memory, evidence=evidence, length=length),
            proposal.stepsize,
            jnp.where(is_stuck, Status.PRECISION_LIMIT, RUNNING).astype(jnp.int32),
            evidence.estimate,
            is_searching=~accepted,
        )


def _metric(problem: Probed, x: Array) -> Array:
    return problem.flatten(list(map(metric_of, problem.maps, problem.unflatten(x))))


def _first_step(m: Geometry, x: Array) -> tuple[Array, Array]:
    """The diagonal that gives the map's own mirror step, and how far that step may go."""
    stiffness = jax.jvp(m.to_dual, (x,), (metric_of(m, x),))[1] * jnp.asarray(m.scale, x.dtype)
    size = largest_entry(x) / 2 if m.is_closed else jnp.ones((), x.dtype)
    return 1 / stiffness, jnp.full_like(x, jnp.where(size > 0, size, 1))
