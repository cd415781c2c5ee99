"""With no rows: how far a point seems to be above the minimum, and whether there is progress."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import Iterate
from mirror_polyak_jax.certificates.tangents import Tangent, tangent_gap
from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.numerics import divide, dot
from mirror_polyak_jax.interior.step import complementarity
from mirror_polyak_jax.methods.barrier.newton import Change
from mirror_polyak_jax.methods.barrier.start import PUSH, Start
from mirror_polyak_jax.methods.barrier.state import BarrierState, Step
from mirror_polyak_jax.methods.base import Outcome
from mirror_polyak_jax.newton.system import Guess
from mirror_polyak_jax.problems.probed import Probed
from mirror_polyak_jax.status import Status


class Evidence(NamedTuple):
    """The last step, as far as it is needed to judge the point that it led to.

    Attributes:
        slope: The merit function's at its end, if the gradient had not changed.
        is_shrinking: Whether the decrement is at most twice the one before.
        is_rounded: Whether the gradient has been as small as the value can resolve.
    """

    change: Change
    slope: Array
    is_shrinking: Array
    is_rounded: Array


def is_rounding(change: Change, diagonal: Array, x: Array, gain: Array) -> Array:
    """Whether a few roundings of ``x`` are worth ``gain``, and the step was not damped to that."""
    small = jnp.abs(gain) <= (rounding.SUM * rounding.epsilon(x)) ** 2 * dot(x, diagonal * x)
    return small & change.is_undamped


def after_step(old: BarrierState, new: BarrierState, step: Step) -> BarrierState:
    """A direction along which nothing is accepted is given up for a new start."""
    model, change, x = step.model, step.direction.solution, step.model.at.x
    is_lost = (~step.is_sound | (step.share == 0)) & ~step.is_whole
    change = change._replace(
        is_accurate=change.is_accurate & ~is_lost,
        is_held_back=change.is_held_back & (step.share == 1),
    )
    t = jnp.where(step.is_whole, 1, step.share * step.direction.lengths[0])
    # A start that was moved has no gradient on record.
    is_shrinking = change.decrement <= 2 * old.decrement
    is_shrinking = jnp.where(step.is_first, jnp.all(x == old.at.x), is_shrinking)
    slope, slow_solves = t * change.bend - change.decrement, model.guess.slow_solves
    slow_solves += (change.is_slow | (slow_solves > 0)).astype(jnp.int32)
    # At rest, only luck in the rounding could lower the gap.
    is_at_rest = is_rounding(change, step.diagonal, x, change.decrement) & change.is_accurate
    return new._replace(
        start=Start(jnp.where(is_lost, PUSH**2, 0 * t)),
        guess=Guess(step.diagonal, slow_solves, change.is_accurate),
        decrement=jnp.abs(change.decrement),
        patience=jnp.where(is_at_rest & ~step.is_whole, 1, 8).astype(jnp.int32),
        evidence=Evidence(change, slope, is_shrinking, old.evidence.is_rounded & ~step.is_first),
    )


def judged(problem: Probed, outcome: Outcome, old: Tangent, new: Iterate) -> Outcome:
    """With the estimate for the point that the step from ``old`` led to."""
    state, (x, value, gradient, _, is_finite) = outcome.state, new.tangent
    evidence, diagonal, is_warm = state.evidence, state.guess.diagonal, state.warm_steps > 0
    estimate = jnp.where(is_finite, _estimate(problem, evidence, diagonal, old, new), jnp.inf)
    terms = jnp.abs(value) + dot(jnp.abs(gradient) + jnp.abs(old.gradient), jnp.abs(x))
    noise = jnp.where(terms < jnp.inf, rounding.SUM * rounding.epsilon(x) * terms, 0)
    settled = is_warm & evidence.is_rounded & (estimate <= noise) & ~jnp.asarray(problem.has_bound)
    # Where a gap is to come, the complementarity shows progress long before the gap does.
    left = jnp.maximum(complementarity(state.at.pairs, x.dtype), noise)
    left = jnp.where((state.start.push == 0) & ~is_warm & (state.patience > 1), left, jnp.inf)
    # A diagonal that was not measured is scaled to fit the step.
    ratio = divide(dot(x - old.x, gradient - old.gradient), dot(diagonal, (x - old.x) ** 2))
    fits = (ratio > 0) & (ratio < jnp.inf) & ~evidence.change.is_accurate
    # At the tip of a cone Newton's model promises nothing, and yet cuts could still give a proof.
    error = jnp.where(problem.has_bound, new.tangent.gap, estimate)
    is_rounded = evidence.is_rounded | (error <= rounding.SUM * noise)
    return outcome._replace(
        state=state._replace(
            guess=state.guess._replace(diagonal=jnp.where(fits, ratio, 1) * diagonal),
            evidence=evidence._replace(is_rounded=is_rounded),
            # After a warm start that failed, the cold one must first catch up with it.
            patience=jnp.where(state.warm_steps < 0, 40, state.patience),
        ),
        ending=jnp.where(settled, Status.PRECISION_LIMIT, outcome.ending).astype(jnp.int32),
        estimate=jnp.where(problem.has_bound, left, estimate),
        # A step that the damping held back says nothing of progress: the next is longer.
        is_searching=is_warm | evidence.change.is_held_back,
    )


def _estimate(
    problem: Probed, seen: Evidence, diagonal: Array, old: Tangent, new: Iterate
) -> Array:
    """Infinite unless the step bears out Newton's model.

    It is the decrement, plus what the new gradient promises if each entry takes a Newton step of
    its own. Neither depends on any variable's units.
    """
    if problem.has_bound is True:
        return new.tangent.gap
    x, gradient, (dx, _, decrement, *_) = new.tangent.x, new.tangent.gradient, seen.change
    radius = divide(jnp.abs(gradient + problem.l1_weights() * jnp.sign(x)), diagonal, jnp.inf)
    estimate = jnp.abs(decrement) + tangent_gap(problem, new.points, gradient, radius)
    # Wolfe's condition: the curvature that the model assumed was really there. A decrement that
    # grows shows a Hessian that held only nearby, as it does beside a kink.
    confirmed = seen.is_shrinking & (
        seen.slope + dot(gradient - old.gradient, dx) >= -decrement / 2
    )
    # Where the step lies in entries that it makes much larger, the minimum may be at infinity.
    growing = jnp.where(dx * old.x > old.x**2 / 4, dx, 0)
    confirmed &= dot(growing, diagonal * growing) <= decrement / 10
    # A step of a few roundings of x confirms nothing, but needs no confirming.
    rounded = is_rounding(seen.change, diagonal, x, estimate)
    estimate = jnp.where(rounded, 0, jnp.where(confirmed, estimate, jnp.inf))
    return jnp.where(seen.change.is_accurate, estimate, jnp.inf)
