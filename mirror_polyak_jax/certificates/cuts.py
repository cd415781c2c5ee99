"""The bound from cuts, for a convex function whose optimal value is unknown.

The certificate makes every cut itself, at a point that it has found feasible. A method only says
where to take the next tangent, and with which weights to combine the cuts so far.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import Iterate, Record, Score, gap_between, polyak_distance
from mirror_polyak_jax.certificates.contract import Contract
from mirror_polyak_jax.certificates.known_value import KnownValue
from mirror_polyak_jax.certificates.tangents import (
    Cut,
    Tangent,
    at_origin,
    combine,
    curvatures,
    cut_at,
    cut_gap,
    lost_to_rounding,
    tangent_gap,
)
from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.loops import run_if
from mirror_polyak_jax.core.numerics import divide, dot, entry, largest_entry, select, with_entry
from mirror_polyak_jax.geometry.base import Point
from mirror_polyak_jax.problems.base import Answer
from mirror_polyak_jax.problems.probed import Filing, Probe, Probed
from mirror_polyak_jax.status import RUNNING, Status


class Ledger(NamedTuple):
    """A stack of cuts, and the one cut that serves as the bound."""

    cuts: Cut
    bound: Cut


class CutBound(KnownValue):
    """Scores a ``Probe``, and hands back its ``Tangent``. An ``f_min`` is one more bound."""

    problem: Probed

    def __init__(self, problem: Probed, contract: Contract) -> None:
        super().__init__(problem, contract)
        self.is_on_trust = problem.f_min is not None

    @property
    def expects_proof(self) -> Any:
        return self.is_on_trust or self.problem.has_bound

    def assess(self, points: Any, active: Array, ledger: Any = None) -> Iterate:
        problem, probe, modulus = self.problem, points, self.problem.strong_convexity
        inner = self._off_edge(probe)
        x = problem.flatten(inner.points)
        smooth, gradient = jax.value_and_grad(problem.flat_smooth_value)(x)
        penalty, eps = problem.flat_penalty(x), rounding.epsilon(x)
        value = jnp.where(problem.admits(x), smooth + penalty, jnp.inf)
        terms = jnp.sum(jnp.abs(gradient * x) + modulus * x * x) + penalty
        is_finite = jnp.isfinite(value + terms)
        resolution = jnp.where(is_finite, rounding.FORMULA * eps * terms, 0)
        noise = rounding.OPERATION * eps * jnp.abs(smooth) + resolution

        gap = jnp.where(
            is_finite, tangent_gap(problem, inner, gradient, None) + resolution, jnp.inf
        )
        tangent = Tangent(x, smooth, gradient, gap, is_finite)
        if problem.capacity:
            cut = cut_at(problem, inner, smooth, gradient, noise)
            ledger = filed(ledger, probe.filing, cut, is_finite, jnp.abs(x))
            steepness = jnp.max(jnp.abs(ledger.cuts.slope), axis=0)
            combined = cut_gap(problem, ledger.bound, inner.points, value, steepness, None)
            gap = jnp.minimum(gap, jnp.abs(combined))

        def evaluate(_: Array) -> Array:
            other = problem.flat_smooth_value(probe.candidate) + problem.flat_penalty(
                probe.candidate
            )
            return jnp.where(problem.admits(probe.candidate), other, jnp.inf)

        other = jnp.full_like(value, jnp.inf)
        if problem.has_exact_edges:
            other = run_if(active & jnp.any(probe.candidate != x), evaluate, other)
        better = jnp.isfinite(other) & ~(other > value + noise)
        score = self._score(jnp.where(better, other, value), resolution)
        if problem.relies_on_cuts:
            score = score._replace(gap=jnp.minimum(score.gap, gap))
        probe = probe._replace(candidate=jnp.where(better, probe.candidate, x))
        return Iterate(probe, score, tangent=tangent, ledger=ledger)

    def _off_edge(self, probe: Probe) -> Probe:
        """On an edge, what autodiff returns need not be a subgradient. Just inside, it is one."""
        leaves = zip(self.problem.maps, probe.points, strict=True)
        return probe._replace(points=[p._replace(x=m.region(p.x).off_edge(p.x)) for m, p in leaves])

    def verdict(self, old: Iterate, new: Iterate, bound: Score, spread: Array) -> Any:
        if not self.problem.relies_on_cuts:
            return RUNNING
        below_bound = 0 * spread if self.is_on_trust else bound.value - new.score.value - bound.gap
        contradicts = self._lies_below(old.tangent, new.tangent, below_bound, spread)
        status = jnp.where(contradicts, Status.NOT_CONVEX, RUNNING)
        # Beyond this, squares overflow.
        runaway = largest_entry(new.tangent.x) > float(jnp.finfo(spread.dtype).max) ** 0.45
        return jnp.where(runaway & ~jnp.asarray(self.problem.has_bound), Status.NON_FINITE, status)

    def _lies_below(self, a: Tangent, b: Tangent, below_bound: Array, spread: Array) -> Array:
        """Whether either point is clearly below the other's tangent, or ``b`` below the bound."""
        move, rise = b.x - a.x, b.value - a.value
        below = self._bend(move) + jnp.maximum(
            dot(a.gradient, move) - rise, rise - dot(b.gradient, move)
        )
        below = jnp.fmax(jnp.where(a.is_finite & b.is_finite, below, 0), below_bound)
        sizes = (jnp.abs(t.value) + dot(jnp.abs(t.gradient), jnp.abs(t.x)) for t in (a, b))
        return below > rounding.reproducibility(rise) * sum(sizes) + self._hidden_noise(
            a, b, spread
        )

    def _bend(self, move: Array) -> Array:
        return self.problem.strong_convexity * dot(move, move) / 2

    def _hidden_noise(self, a: Tangent, b: Tangent, spread: Array) -> Array:
        """A function may cancel inside, and so round far more than its value suggests.

        Its terms are about what it changes by over the size of ``x``, if it is quadratic.
        """
        start, eps = self.problem.flat_start, rounding.epsilon(spread)
        travel = jnp.maximum(largest_entry(a.x - start), largest_entry(b.x - start))
        stretch = divide(jnp.maximum(largest_entry(b.x), 1), travel, 1) ** 2
        # However near the start, a function may lose half of its digits.
        return spread * jnp.maximum(eps**0.5, rounding.SIGNIFICANT * eps * stretch)

    def split(self, points: Any) -> tuple[Any, Any]:
        return self.problem.unflatten(points.candidate), None

    def certify(self, primal: Any, witness: Any) -> tuple[Answer, Score]:
        probe = self.problem.points(Answer(primal))
        return self.problem.answer(probe), self.assess(probe, jnp.ones((), bool)).score

    def conclude(
        self, best: Record, bound: Record, first: Record, ledger: Any
    ) -> tuple[Answer, Score]:
        probe = self.problem.probe([Point(x, None) for x in best.variables])
        score = best.score._replace(gap=gap_between(bound.score, best.score))
        if self.is_on_trust:
            return self.problem.answer(probe), score._replace(lost=self._jitter(best.variables))
        problem, x = self.problem, self.problem.flatten(self._off_edge(probe).points)
        slope = jax.grad(problem.flat_smooth_value)(x)
        terms = jnp.abs(slope) + curvatures(problem, problem.flat_smooth_value, x)[0]
        steepness = jnp.abs(slope) if ledger is None else jnp.max(jnp.abs(ledger.cuts.slope), 0)
        lost = lost_to_rounding(problem, x, slope, terms) + at_origin(problem, x, steepness)
        return problem.answer(probe), score._replace(lost=lost)

    def admits(self, primal: Any, witness: Any) -> Any:
        return True  # No other point ever got a finite value.

    def seal(self, stored: Any) -> Array | None:
        return self.problem.fingerprint(stored, self.problem.flat_smooth_value)

    def distance(self, iterate: Iterate) -> Array:
        gradients = self.problem.unflatten(iterate.tangent.gradient)
        distance = polyak_distance(self.problem.maps, iterate._replace(gradients=gradients))
        return jnp.where(self.problem.relies_on_cuts, jnp.inf, distance)


def filed(ledger: Ledger | None, filing: Filing, new: Cut, is_finite: Array, size: Array) -> Ledger:
    """The ledger after a method's instructions. Whatever they are, it holds only true cuts."""

    def put(cuts: Cut, slot: Array, cut: Cut, valid: Array) -> Cut:
        return jax.tree.map(
            lambda stack, part: with_entry(stack, slot, jnp.where(valid, part, entry(stack, slot))),
            cuts,
            cut,
        )

    if ledger is None:
        nothing = jax.tree.map(jnp.zeros_like, new)._replace(
            constant=jnp.full_like(new.constant, -jnp.inf)
        )
        new = select(is_finite, new, nothing)
        count = len(filing.weights)
        return Ledger(jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), new), new)
    combination = combine(ledger.cuts, filing.weights, size)
    cuts = put(ledger.cuts, jnp.int32(0), combination, jnp.isfinite(combination.constant))
    promoted = jax.tree.map(lambda stack: entry(stack, filing.promoted), cuts)
    bound = select(filing.promoted >= 0, promoted, ledger.bound)
    return Ledger(put(cuts, filing.slot, new, is_finite), bound)
