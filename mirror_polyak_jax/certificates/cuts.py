"""The bound from cuts, for a convex function whose optimal value is unknown.

A cut lies below the objective everywhere, and so does a convex combination of cuts. Its minimum
over the feasible set is therefore below ``f*``. For one cut the gap is that of Frank and Wolfe,
``max <g, x - y>``. That is finite on a bounded set, and on any set if a modulus of strong convexity
bends the cut. Otherwise the same formula over the points near ``x`` shows only stationarity.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import Iterate, Record, Score, gap_between
from mirror_polyak_jax.certificates.known_value import KnownValue
from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.fingerprint import fingerprint
from mirror_polyak_jax.core.loops import run_if
from mirror_polyak_jax.core.numerics import add_up, all_of, divide, dot, largest_entry, like, matmul
from mirror_polyak_jax.geometry.base import Point
from mirror_polyak_jax.problems.base import Answer
from mirror_polyak_jax.problems.probed import Cut, Probed
from mirror_polyak_jax.status import Status


class Tangent(NamedTuple):
    """What one evaluation says of the probed point ``x``, in flat vectors.

    Attributes:
        x: The point.
        value: The objective without its L1 terms.
        gradient: The gradient of that.
        cut: The cut, lowered by its rounding error.
        gap: What that cut alone proves of ``x``.
    """

    x: Array
    value: Array
    gradient: Array
    cut: Cut
    gap: Array


def modulus_of(problem: Probed) -> Array:
    return jnp.asarray(0 if problem.modulus is None else problem.modulus, problem.dtype)


def is_bounded(problem: Probed) -> Any:
    pairs = zip(problem.maps, jax.tree.leaves(problem.x0), strict=True)
    return all_of(m.is_bounded(jnp.asarray(x)) for m, x in pairs)


def combine(cuts: Cut, weights: Array, size: Array) -> Cut:
    """The combination with any weights, lowered by its rounding error near ``size``."""
    shares = divide(jnp.maximum(weights, 0), jnp.sum(jnp.maximum(weights, 0)), jnp.nan)
    constants = jnp.where(shares == 0, 0, cuts.constant)
    terms = dot(shares, jnp.abs(constants) + matmul(jnp.abs(cuts.slope), size))
    return Cut(dot(shares, constants) - rounding.epsilon(terms) * terms, matmul(shares, cuts.slope))


def gap_from(problem: Probed, cut: Cut, points: list[Point], value: Array) -> Array:
    """``value``, which the objective has at ``points``, less the minimum of a cut."""
    x, modulus = problem.flatten(points), modulus_of(problem)
    kept = add_up(
        (m.penalty(p.x) for m, p in zip(problem.cutting_maps, points, strict=True)), x.dtype
    )
    above = (value - cut.constant) - dot(cut.slope + modulus * x / 2, x) - kept
    gap = above + _descent(problem, points, cut.slope + modulus * x)
    return jnp.where(jnp.isnan(gap), jnp.inf, gap)


def _descent(problem: Probed, points: list[Point], slope: Array) -> Array:
    """How far a cut with this slope at ``points`` can fall from there."""
    leaves = list(zip(problem.cutting_maps, points, problem.unflatten(slope), strict=True))
    radius = problem.size_of(problem.flatten(points))
    linear = add_up((m.reach(point, g, radius) for m, point, g in leaves), slope.dtype)
    if problem.modulus is None:
        return linear
    modulus, bent = modulus_of(problem), []
    for m, (x, _), g in leaves:
        step = like(divide(1, modulus), x)
        y = m.prox(x - step * g, step)
        bent.append(m.penalty(x) - m.penalty(y) - jnp.sum((g + modulus * (y - x) / 2) * (y - x)))
        if m.is_cone or (m.constraint is not None and m.constraint.couples_entries):
            bent.append(rounding.FORMULA * rounding.epsilon(x) * jnp.sum(step * g * g))
    proved = jnp.minimum(
        jnp.abs(add_up(bent, slope.dtype)), jnp.where(is_bounded(problem), linear, jnp.inf)
    )
    return jnp.where(modulus > 0, proved, linear)


class CutBound(KnownValue):
    """Scores a ``Probe``, and hands back its ``Tangent``. An ``f_min`` is one more bound."""

    problem: Probed

    def __init__(self, problem: Probed) -> None:
        self.problem, self.is_on_trust = problem, problem.f_min is not None

    @staticmethod
    def applies_to(problem: Any) -> bool:
        return isinstance(problem, Probed)

    @property
    def proves(self) -> Any:
        return self.is_on_trust | self._cuts_prove

    @property
    def _cuts_prove(self) -> Any:
        return is_bounded(self.problem) | (modulus_of(self.problem) > 0)

    def assess(self, points: Any, active: Array) -> Iterate:
        problem, probe = self.problem, points
        x, weights = problem.flatten(probe.points), problem.cut_l1_weights()
        smooth, gradient = jax.value_and_grad(problem.flat_smooth_value)(x)
        value, eps = smooth + problem.flat_penalty(x), rounding.epsilon(x)
        slope, modulus, lost = gradient, modulus_of(problem), jnp.zeros_like(value)
        if weights is not None:
            subgradient = jnp.clip(probe.subgradient, -weights, weights)
            slope, lost = gradient + subgradient, dot(weights * jnp.sign(x) - subgradient, x)
        terms = jnp.sum(jnp.abs(gradient * x) + modulus * x * x) + problem.flat_penalty(x)
        resolution = jnp.where(jnp.isfinite(terms), rounding.FORMULA * eps * terms, 0)

        # The value does not enter this gap, so a constant in the objective costs it no digits.
        own = _descent(problem, probe.points, slope) + lost
        own = jnp.where(jnp.isfinite(own + terms), jnp.abs(own) + resolution, jnp.inf)
        constant = smooth - dot(gradient - modulus * x / 2, x)
        noise = rounding.OPERATION * eps * jnp.abs(smooth) + resolution
        tangent = Tangent(x, smooth, gradient, Cut(constant - noise, slope - modulus * x), own)
        gap = own
        if probe.cut is not None:
            gap = jnp.minimum(own, jnp.abs(gap_from(problem, probe.cut, probe.points, value)))

        def evaluate(_: Array) -> Array:
            return problem.flat_smooth_value(probe.candidate) + problem.flat_penalty(
                probe.candidate
            )

        other = value + jnp.inf
        if any(m.is_closed or m.l1 is not None for m in problem.maps):  # Nothing else is snapped.
            other = run_if(active & jnp.any(probe.candidate != x), evaluate, other)
        better = jnp.isfinite(other) & (other <= value + noise)
        score = self._score(jnp.where(better, other, value), resolution)
        gap = jnp.where(self._cuts_prove | (not self.is_on_trust), gap, jnp.inf)
        score = score._replace(gap=jnp.minimum(score.gap, gap))
        return Iterate(
            probe._replace(candidate=jnp.where(better, probe.candidate, x)), score, tangent
        )

    def verdict(self, old: Iterate, new: Iterate, bound: Score, spread: Array) -> Any:
        a, b, modulus = old.grads, new.grads, modulus_of(self.problem)
        move = b.x - a.x
        bend = modulus * dot(move, move) / 2
        # By how much each point lies below the other's tangent, and the new one below the bound.
        rise = b.value - a.value
        below = jnp.maximum(
            dot(a.gradient, move) + bend - rise, rise - dot(b.gradient, move) + bend
        )
        beneath = (bound.value - new.score.value) - bound.gap
        below = jnp.fmax(below, jnp.where(self._cuts_prove & (not self.is_on_trust), beneath, 0))
        sizes = (jnp.abs(t.value) + dot(jnp.abs(t.gradient), jnp.abs(t.x)) for t in (a, b))
        noise = rounding.reproducibility(rise) * sum(sizes) + self._hidden_noise(a, b, spread)
        status = jnp.where(below > noise, Status.NOT_CONVEX, Status.SUCCESS)
        # Beyond this, squares overflow.
        runaway = largest_entry(b.x) > float(jnp.finfo(rise.dtype).max) ** 0.45
        return jnp.where(runaway & ~jnp.asarray(self._cuts_prove), Status.NON_FINITE, status)

    def _hidden_noise(self, a: Tangent, b: Tangent, spread: Array) -> Array:
        """A function may cancel inside, and so round far more than its value suggests.

        Its terms are about what it changes by over the size of ``x``, if it is quadratic.
        """
        start, eps = self.problem.flat_start, rounding.epsilon(spread)
        travel = jnp.maximum(largest_entry(a.x - start), largest_entry(b.x - start))
        stretch = divide(jnp.maximum(self.problem.size_of(b.x), 1), travel, 1) ** 2
        return spread * jnp.maximum(eps**0.5, rounding.SIGNIFICANT * eps * stretch)

    def split(self, points: Any) -> tuple[Any, Any]:
        return self.problem.unflatten(points.candidate), None

    def certify(self, primal: Any, witness: Any) -> tuple[Answer, Score]:
        probe = self.problem.points(Answer(primal))
        return self.problem.answer(probe), self.assess(probe, jnp.ones((), bool)).score

    def conclude(self, best: Record, bound: Record, first: Record) -> tuple[Answer, Score]:
        probe = self.problem.probe([Point(x, None) for x in best.variables])
        gap = gap_between(bound.score, best.score)
        return self.problem.answer(probe), best.score._replace(gap=gap)

    def seal(self, stored: Any) -> Array | None:
        problem = self.problem._replace(x0=None)
        program = jax.make_jaxpr(self.problem.smooth_value)(self.problem.x0)
        return fingerprint((problem, stored), f"{program}{jax.tree.structure(problem.maps)}")

    def default_atol(self, score: Score, first: Score, rtol: Array) -> Array:
        if self.is_on_trust:
            return super().default_atol(score, first, rtol)
        drop = jnp.minimum(first.value - score.value, first.gap)
        may_be_zero = (jnp.abs(score.value) <= score.gap) & jnp.isfinite(drop)
        return jnp.where(may_be_zero, rtol * jnp.maximum(drop, 0), 0)

    def final_atol(self, score: Score, first: Score, rtol: Array, scale: Any, spread: Any) -> Array:
        if self.is_on_trust:
            return super().final_atol(score, first, rtol, scale, spread)
        # The gap is linear in the gradient's rounding, so a small optimum has no relative accuracy.
        return rtol * spread

    def distance(self, iterate: Iterate) -> Array:
        return jnp.full_like(iterate.score.gap, jnp.inf)
