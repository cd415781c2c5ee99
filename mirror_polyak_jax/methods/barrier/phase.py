"""With rows: when to start anew, to drop the objective, or to give up.

If the rows conflict, the multipliers grow without bound, in a direction that the certificate can
check. But the objective spoils that direction, and the steps get short. So then a new solve seeks
the least squares of the misses, which tells a conflict from a problem that is hard or unbounded.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import Iterate, Score
from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.numerics import dot, select
from mirror_polyak_jax.interior.step import complementarity, degree
from mirror_polyak_jax.methods.barrier import start
from mirror_polyak_jax.methods.barrier.rows import Relaxation
from mirror_polyak_jax.methods.barrier.state import BarrierState, Step
from mirror_polyak_jax.methods.base import Context
from mirror_polyak_jax.problems.constrained.problem import Constrained
from mirror_polyak_jax.status import RUNNING, Status

# After this many steps in a row that the cones cut to less than this, the point is sized anew.
# To avoid a cycle, x must then grow this many times before the next.
_MOST_SHORT, _SHORT, _GROWTH = 3, 0.1, 100
# A value that only creeps down, as on an unbounded problem, is given up after this many steps.
_SLOW_STEPS = 300
# At the least mu, so many idle steps show rounding, however long the solve took to get there.
_IDLE_STEPS = 4


class Phase(NamedTuple):
    """What decides the kind of the next step.

    Attributes:
        short_steps: How many in a row were short.
        sized_at: The extent of ``x`` when short steps last caused a new start, or 0.
        ran_away: Whether a programme's ``x`` went to infinity. It is then unbounded if it is
            feasible.
        is_feasible: Whether the least squares of the misses has found a feasible point.
    """

    relaxation: Relaxation
    short_steps: Array
    sized_at: Array
    ran_away: Array
    is_feasible: Array

    @property
    def is_sizing(self) -> Array:
        return self.short_steps >= _MOST_SHORT


def first_phase(problem: Constrained) -> Phase:
    """A programme's model is exact, so its cold start is sized at once."""
    zeros, no = jnp.zeros_like(problem.prepared.lower), jnp.zeros((), bool)
    short_steps = jnp.int32(_MOST_SHORT * problem.is_programme)
    return Phase(Relaxation(zeros, zeros + 1, no), short_steps, zeros[0], no, no)


def least_mu(problem: Constrained, score: Score, tolerance: Array, cones: Any, gap: Any) -> Array:
    """Far below the tolerance, or at the gap's rounding, a smaller ``mu`` only spoils the steps."""
    eps = rounding.epsilon(tolerance)
    # The margin below the tolerance is a few digits, and at a value of 0 it is a quadratic's rise.
    # On the edge of an entropy's domain that rise is astronomic, so the first mu caps it.
    rise = jnp.minimum(eps**2 * score.scale, problem.notes)
    total = jnp.maximum(eps**0.3 * tolerance, jnp.maximum(score.resolution / 4, rise))
    # On an open side a proof needs multipliers above the slopes' rounding, so mu pauses there.
    pause = rounding.SIGNIFICANT * score.resolution
    total = jnp.where((score.gap == jnp.inf) & (gap > 2 * pause), jnp.maximum(total, pause), total)
    return total / jnp.maximum(degree(cones, total.dtype), 1)


def unavoidable(phase: Phase, at: Iterate) -> Array:
    """The part of the gap that the offsets cause, as far as they are still only rounding here."""
    resolution = at.score.resolution
    terms = resolution / (rounding.FORMULA * rounding.epsilon(resolution))
    caused = dot(jnp.abs(at.points.multipliers), jnp.abs(phase.relaxation.offset))
    return jnp.minimum(caused, _data_rounding(terms) * terms)


def _data_rounding(like: Array) -> float:
    return max(rounding.reproducibility(like), rounding.STORED)


def after_step(
    new: BarrierState, step: Step, floor: Array, current: Iterate, context: Context
) -> tuple[BarrierState, Array]:
    """With the next phase and any new start that it needs, and the status."""
    model, old, change = step.model, new.phase, step.direction.solution
    problem, at, score = model.rows.problem, model.at, current.score
    # The multipliers have grown so large that the objective is lost in the rounding of the rows.
    diverges = model.scales.cost * _data_rounding(floor) > problem.notes
    phase, restarts, is_unbounded = _next_phase(step, old, diverges, score.violation == 0, context)
    is_plain = ~step.is_sizing & ~step.is_whole
    phase = select(is_plain, phase, old._replace(short_steps=0 * old.short_steps))

    if problem.is_programme:  # Its sizing finds its own way.
        anew = start.first_start(problem), problem.flatten(problem.start().points)
        x = model.leaves.feasible(at.x + change.dx)
    else:
        near, x = start.near(problem, current), at.x
        anew = select(phase.is_feasible, near, start.first_start(problem)), current.tangent.x
    free = at.free + jnp.where(model.rows.cone.fixed, change.dy, 0)
    following = select(restarts & is_plain, (*anew, 0 * free), (new.start, new.at.x, new.at.free))
    cold, x, free = select(step.is_sizing, (start.sized(model, step.direction), x, free), following)

    # A curved cone's own rounding may hold mu a little above the floor.
    least = jnp.maximum(floor * degree(model.all_cones, x.dtype), score.resolution)
    at_floor = complementarity(new.at.pairs, x.dtype) <= 2 * least
    at_floor &= ~(step.is_whole | diverges | change.is_held_back)
    # Multipliers can take a hundred idle steps to grow into a proof that the rows conflict.
    patience = jnp.where(at_floor, jnp.where(score.violation == 0, 2, 10), 100)
    is_rounded = (score.gap <= rounding.FORMULA * score.resolution) & ~step.is_whole
    is_lost = (~step.is_sound & ~step.is_whole) | (context.slow_steps >= _SLOW_STEPS)
    is_lost |= at_floor & (score.violation == 0) & (context.idle_steps >= _IDLE_STEPS)
    ending = jnp.where(is_lost, Status.PRECISION_LIMIT, RUNNING)
    return new._replace(
        at=new.at._replace(x=x, free=free),
        start=cold,
        decrement=jnp.abs(change.decrement - change.bend),
        patience=jnp.where(is_rounded, 1, patience).astype(jnp.int32),
        phase=phase,
    ), jnp.where(is_unbounded, Status.NON_FINITE, ending)


def _next_phase(
    step: Step, old: Phase, diverges: Array, holds: Array, context: Context
) -> tuple[Phase, Array, Array]:
    """After one of Mehrotra's steps. Also whether to start anew, and whether it is unbounded."""
    model, (change, moves, lengths), rows = step.model, step.direction, step.model.rows
    problem = rows.problem
    is_short, extent = jnp.min(lengths) < _SHORT, 1 + problem.extent(model.at.x)
    short_steps = jnp.where(is_short & (extent >= _GROWTH * old.sized_at), old.short_steps + 1, 0)
    left = rows.unmet(change.dx, moves[-1])
    share = rows.share_after(jnp.abs(left), change.dy, model.scales, model.gap)
    new = old._replace(
        relaxation=old.relaxation._replace(share=share),
        short_steps=short_steps,
        sized_at=jnp.where(short_steps >= _MOST_SHORT, extent, old.sized_at),
    )

    runs = problem.is_programme & (extent * rounding.epsilon(extent) > problem.prepared.furthest)
    is_jammed, was_elastic = diverges & is_short & ~holds, old.relaxation.is_elastic
    begins, ends = (runs | (is_jammed & ~old.is_feasible)) & ~was_elastic, was_elastic & holds
    # Rows may disagree by less than they are allowed to miss by. Then no step gets nearer to them,
    # and each makes the multipliers add far more to the gap than it had.
    disagree = (
        holds
        & ~old.is_feasible
        & ~was_elastic
        & (
            dot(jnp.abs(left), jnp.abs(change.dy))
            > rounding.SIGNIFICANT * (context.tolerance + model.gap)
        )
    )
    disagree &= dot(jnp.abs(change.dy), jnp.abs(left) - jnp.abs(rows.residual) / 2) > 0
    offset = jnp.where(disagree, left, 0)
    anew = first_phase(problem)._replace(ran_away=runs, is_feasible=ends | disagree)
    anew = anew._replace(relaxation=anew.relaxation._replace(offset=offset, is_elastic=begins))
    restarts = begins | ends | disagree
    return select(restarts, anew, new), restarts, old.ran_away & (runs | holds)
