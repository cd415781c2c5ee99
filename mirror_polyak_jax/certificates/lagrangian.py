"""The bound for a problem with constraints.

For any multipliers ``y`` of the right signs, the Lagrangian ``f(x) + <y, c(x) - side>`` is convex,
and lies below ``f`` wherever the constraints hold. So the minimum of its tangent over the set is a
lower bound on ``f*``, and the gap at ``x`` is at most

    sum |y (c(x) - side)|  +  how far that tangent can fall from x.

The absolute values make a violation count too, by what it gains to first order. A point has a gap
only if its violation is within the tolerance.

Reference: Boyd and Vandenberghe, "Convex Optimization", 2004, sections 5.1 and 5.5.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import Iterate, Record, Score, gap_between
from mirror_polyak_jax.certificates.contract import Contract
from mirror_polyak_jax.certificates.cuts import CutBound, Ledger, filed
from mirror_polyak_jax.certificates.feasibility import RowCheck, check_rows
from mirror_polyak_jax.certificates.infeasibility import farkas, wrongly_curved
from mirror_polyak_jax.certificates.tangents import (
    Tangent,
    at_origin,
    curvatures,
    cut_at,
    cut_gap,
    lost_to_rounding,
    tangent_gap,
)
from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.linalg import fixed_probe
from mirror_polyak_jax.core.numerics import (
    clamp,
    divide,
    dot,
    largest_entry,
    select,
    soft_threshold,
)
from mirror_polyak_jax.data.operators import Operator
from mirror_polyak_jax.problems.base import Answer
from mirror_polyak_jax.problems.constrained.problem import Constrained
from mirror_polyak_jax.problems.probed import Probe
from mirror_polyak_jax.status import RUNNING, Status

# Once a conflict is proved, up to this many steps may narrow it down to the rows at fault.
_SHARPENING_STEPS = 4


class Evidence(NamedTuple):
    """The certificate's own memory.

    Attributes:
        status: ``INFEASIBLE`` or ``NOT_CONVEX`` if the last point showed that, or ``RUNNING``.
        culprits: The multipliers that show it.
        proved_for: The steps since a conflict was first proved, or 0.
        is_balanced: Whether no slope at the last point would carry a variable off to infinity.
        last: The last point and the rows' values there, if they may curve.
        cuts: Those of the Lagrangian, for a method that combines them.
    """

    status: Array
    culprits: Array
    proved_for: Array
    is_balanced: Any
    last: tuple[Array, Array] | None
    cuts: Ledger | None


class Linearised(NamedTuple):
    """The Lagrangian's tangent at ``x``.

    Attributes:
        smooth: The objective without its L1 terms, and ``gradient`` its gradient.
        values: Those of the rows, and ``stated`` those by which their violation is judged.
        excess: ``c(x) - side``, for the side that each multiplier goes with.
        slackness: How far the tangent lies below the objective at ``x``, at most.
        is_exact: Which entries of the ``slope`` are 0 by construction.
        is_convex: False if the tangent may not lie below the Lagrangian.
    """

    x: Array
    smooth: Array
    gradient: Array
    values: Array
    stated: Array
    excess: Array
    jacobian: Operator
    slope: Array
    slackness: Array
    is_exact: Any = False
    is_convex: Any = True


class LagrangianBound(CutBound):
    """The primal part holds the multipliers too, since they prove a gap only beside their ``x``."""

    problem: Constrained
    leeway = rounding.SIGNIFICANT  # The value is often far smaller than the rows' terms.

    def __init__(self, problem: Constrained, contract: Contract) -> None:
        super().__init__(problem, contract)
        hessian, system = problem.prepared.hessian, problem.system
        self.quadratic = system.definiteness(hessian) if problem.is_quadratic else None

    @property
    def expects_proof(self) -> Any:
        return self.problem.has_bound

    @property
    def status_of_proof(self) -> Any:
        return Status.SUCCESS

    @property
    def nan_means_bad_data(self) -> bool:
        return self.problem.is_programme

    def _evaluated(self, x: Array) -> tuple[Array, Array, Array]:
        """The point that counts for ``x``, with its smooth value and those of its rows."""
        return x, self.problem.flat_smooth_value(x), self.problem.values(x)

    def _linearised(self, x: Array, y: Array, side: Array) -> Linearised:
        problem, pooled = self.problem, self.problem.rows.cones.pooled
        smooth, gradient = jax.value_and_grad(problem.flat_smooth_value)(x)
        values, jacobian = problem.values(x), problem.jacobian(x)
        excess = jnp.where(pooled(jnp.abs(y)) == 0, 0, values - side)
        slope, slackness = gradient + jacobian.rmatvec(y), jnp.sum(jnp.abs(pooled(y * excess)))
        return Linearised(x, smooth, gradient, values, values, excess, jacobian, slope, slackness)

    def assess(self, points: Any, active: Array, ledger: Any = None) -> Iterate:
        problem, probe = self.problem, self._off_edge(points)
        y, side = problem.admitted(probe.multipliers)
        at = self._linearised(problem.flatten(probe.points), y, side)
        x, smooth, gradient, values, _, excess, jacobian, slope, slackness, *_ = at
        # Where the objective has no slope, it needs no help from the rows.
        is_level = jnp.all(gradient == 0) & jnp.all(problem.l1_weights() == 0)
        rows, eps = check_rows(problem, self.contract, x, at.stated, jacobian), rounding.epsilon(x)

        slopes, pulls = (
            jnp.abs(gradient) + problem.l1_weights(),
            jnp.sqrt(jacobian.column_squares(y**2)),
        )
        own_terms, row_terms = dot(slopes, jnp.abs(x)), dot(jnp.abs(y), rows.terms)
        terms = own_terms + row_terms
        value = jnp.where(problem.admits(x), smooth + problem.flat_penalty(x), jnp.inf)
        value = jnp.where(jnp.isnan(rows.violation), jnp.nan, value)
        is_finite = jnp.isfinite(value + terms)
        resolution = jnp.where(is_finite, rounding.FORMULA * eps * terms, 0)
        rounded = jnp.where(at.is_exact, -jnp.inf, jnp.abs(gradient) + pulls)
        descent, linear = self._descent(probe, slope, rounded)
        slackness = jnp.where(at.is_convex, slackness, jnp.inf)
        gap = slackness + descent + resolution

        # Multipliers that cancel each other can be of any size, and must not buy an allowance.
        sizes = jnp.abs(x) + problem.least_sizes
        share = jnp.minimum(
            divide(rounding.SIGNIFICANT * dot(slopes, sizes), dot(pulls, sizes), 1), 1
        )
        own, plain = curvatures(problem, lambda x: problem.curved_terms(x, share * y), x)
        forces = jnp.abs(gradient) + share * pulls
        lost = jnp.minimum(lost_to_rounding(problem, x, linear, forces + own), descent)
        lost += at_origin(problem, x, forces)
        scale = dot(slopes + share * pulls + plain, problem.plain_sizes(x))
        clear = jnp.where(
            problem.in_box(x), soft_threshold(slope, rounding.SUM * eps * (forces + own)), slope
        )
        nearby = slackness + tangent_gap(problem, probe, clear, problem.sizes(x))

        evidence = self._evidence(x, y, values, excess, rows, jacobian, ledger)
        evidence = evidence._replace(
            status=jnp.where(at.is_convex, evidence.status, jnp.int32(Status.NOT_CONVEX)),
            is_balanced=self._is_balanced(x, gradient, clear, slopes + pulls + plain),
        )
        if problem.capacity:
            assert probe.filing is not None
            noise = rounding.OPERATION * eps * jnp.abs(smooth) + resolution
            cut = cut_at(problem, probe, smooth + dot(y, excess), slope, noise)
            cut = cut._replace(multipliers=y)
            cuts = filed(ledger and ledger.cuts, probe.filing, cut, is_finite, jnp.abs(x))
            gain = dot(jnp.abs(cuts.bound.multipliers), jnp.abs(problem.misses(values)))
            steepness = jnp.max(jnp.abs(cuts.cuts.slope), axis=0)
            combined = cut_gap(problem, cuts.bound, probe.points, value, steepness, None)
            gap = jnp.minimum(gap, jnp.abs(combined) + 2 * gain)
            y = jnp.where(jnp.any(probe.filing.weights > 0), cuts.bound.multipliers, y)
            evidence = evidence._replace(cuts=cuts)

        if self.quadratic is not None and x.dtype != jnp.float32:
            least, most = problem.flat_bounds(x)
            gap += self.quadratic.sag(jnp.maximum(x - least, most - x))
        feasible = is_finite & rows.hold
        gap, y = select(feasible & is_level, (0 * resolution, 0 * y), (gap, y))
        score = self._score(value, resolution * divide(own_terms + share * row_terms, terms))
        score = score._replace(
            gap=jnp.where(feasible, jnp.fmin(gap, jnp.abs(score.excess) + slackness), jnp.inf),
            excess=jnp.where(feasible, score.excess + slackness, jnp.inf),
            violation=jnp.where(feasible, 0, jnp.where(is_finite, rows.excess, jnp.inf)),
            scale=jnp.where(is_finite, scale, 0),
            is_tight=rows.are_tight,
            lost=lost,
        )
        tangent = Tangent(x, smooth, gradient, nearby, is_finite)
        return Iterate(probe._replace(multipliers=y), score, tangent=tangent, ledger=evidence)

    def _is_balanced(self, x: Array, gradient: Array, slope: Array, terms: Array) -> Array:
        """A small cost can make a problem unbounded, yet be lost in the sum over all entries."""
        slope = soft_threshold(slope, self.problem.l1_weights())
        is_open = self.problem.is_open(x, slope)
        return jnp.all(~is_open | (gradient == 0) | self.contract.is_balanced(slope, terms))

    def _descent(self, probe: Probe, slope: Array, terms: Array) -> tuple[Array, Array]:
        """How far the Lagrangian can fall, and the slopes that no curvature stops."""
        problem = self.problem
        if self.quadratic is None or problem.modulus is not None:
            return tangent_gap(problem, probe, slope, None, terms), slope
        x, weights = problem.flatten(probe.points), problem.l1_weights()
        lower, upper = problem.flat_bounds(x)
        # An L1 term cancels as much of the slope as it would at the entry's own minimum.
        cancelled = jnp.clip(slope - problem.prepared.hessian.diagonal * x, -weights, weights)
        rest = slope - cancelled
        curves = self.quadratic.is_cheaper(rest, jnp.where(rest > 0, x - lower, upper - x))
        curves &= problem.in_box(x)
        left = jnp.where(curves, cancelled, slope)
        by_bounds = tangent_gap(problem, probe, left, None, jnp.where(curves, -jnp.inf, terms))
        return by_bounds + self.quadratic.descent(jnp.where(curves, slope - left, 0)), left

    def _evidence(
        self,
        x: Array,
        y: Array,
        values: Array,
        excess: Array,
        rows: RowCheck,
        jacobian: Operator,
        old: Any,
    ) -> Evidence:
        problem, last = self.problem, None
        status, culprits = jnp.asarray(RUNNING, jnp.int32), jnp.zeros_like(y)
        proved_for = jnp.zeros((), jnp.int32)
        if old is not None:
            is_coarse = old.proved_for > 0
            conflict = farkas(problem, self.contract, jacobian, x, y, excess, rows, is_coarse)
            is_proved = conflict.is_proved & problem.admits(x)
            culprits = jnp.where(is_proved, conflict.multipliers, old.culprits)
            proved_for = jnp.where(is_proved | (old.proved_for > 0), old.proved_for + 1, 0)
            ends = (is_proved & conflict.is_sharp) | (proved_for > _SHARPENING_STEPS)
            status = jnp.where(ends, Status.INFEASIBLE, status)
        if not problem.has_affine_rows:
            last = self._beside(x) if old is None else (x, values)
        if not problem.has_affine_rows and old is not None:
            wrong = wrongly_curved(problem, jacobian, (x, values), old.last)
            status = jnp.where(jnp.any(wrong != 0), Status.NOT_CONVEX, status)
            culprits = jnp.where(jnp.any(wrong != 0), wrong, culprits)
        return Evidence(status.astype(jnp.int32), culprits, proved_for, None, last, None)

    def _beside(self, x: Array) -> tuple[Array, Array]:
        """A second point to test the curvature with, since a wrong one can prevent any step."""
        problem = self.problem
        lower, upper = problem.flat_bounds(x)
        other = clamp(x + problem.sizes(x) * fixed_probe(x) / 10, (x + lower) / 2, (x + upper) / 2)
        other = problem.flatten(self._probe((other, None)).points)
        return other, problem.values(other)

    def is_convex(self) -> Any:
        return self.quadratic is None or self.quadratic.is_convex

    def verdict(self, old: Iterate, new: Iterate, bound: Score, spread: Array) -> Any:
        status = new.ledger.status
        if self.quadratic is None or self.problem.modulus is not None:
            spread += jnp.abs(new.tangent.value - old.tangent.value)
            a, b = self._tangent_to_test(old.tangent), self._tangent_to_test(new.tangent)
            below = self._lies_below(a, b, 0 * spread, spread)
            status = jnp.where(below, Status.NOT_CONVEX, status)
        size = jnp.maximum(largest_entry(self.problem.prepared.units), self.problem.has_bound * 1.0)
        # Even after a shift, no solution is so far out that its unit is a rounding's rounding.
        runaway = largest_entry(new.tangent.x) * rounding.epsilon(size) ** 2 > size
        return jnp.where(
            runaway & (size > 0) & ~jnp.asarray(self.problem.has_bound), Status.NON_FINITE, status
        )

    def _tangent_to_test(self, tangent: Tangent) -> Tangent:
        return tangent

    def trusted(self, estimate: Array, score: Score) -> Array:
        return jnp.where(score.violation == 0, estimate, jnp.inf)

    def split(self, points: Any) -> tuple[Any, Any]:
        return (self.problem.flatten(points.points), points.multipliers, points.candidate), None

    def project(self, primal: Any, witness: Any) -> tuple[Any, Any]:
        return (self.problem.flatten(self._probe(primal).points), *primal[1:]), None

    def _probe(self, primal: Any) -> Probe:
        probe = self.problem.points(Answer(self.problem.as_variables(primal[0])))
        return probe._replace(multipliers=primal[1])

    def certify(self, primal: Any, witness: Any) -> tuple[Answer, Score]:
        probe = self._probe(primal)
        return self.problem.answer(probe), self.assess(probe, jnp.ones((), bool)).score

    def conclude(
        self, best: Record, bound: Record, first: Record, ledger: Any
    ) -> tuple[Answer, Score]:
        """Prefers the candidate, which has exact zeros and bounds, if it is as good."""
        problem, (x, y, candidate), score = self.problem, best.variables, best.score
        jacobian, gap = problem.jacobian(x), gap_between(bound.score, score)

        def examine(x: Array) -> tuple[Array, ...]:
            x, smooth, values = self._evaluated(x)
            gain = jnp.sum(jnp.maximum(y * problem.misses(values), 0))
            value = smooth + problem.flat_penalty(x)
            rows = check_rows(problem, self.contract, x, values, jacobian)
            return value, gain, rows.violation, rows.hold, rows.are_tight

        value = score.value
        if problem.has_exact_edges:
            values, gains, violations, hold, tight = jax.lax.map(examine, jnp.stack([x, candidate]))
            # A point's own gap counts what its violation gains twice, which leaves room for more.
            room = jnp.where(gap == score.gap, 2 * gains[0], 0) + score.noise + score.resolution
            better = (values[1] + 2 * gains[1] <= values[0] + room) & jnp.isfinite(values[1])
            better &= problem.admits(candidate) & (tight[1] | (hold[1] & ~tight[0]))
            better &= score.violation == 0
            x, value, violation = select(
                better, (candidate, values[1], violations[1]), (x, value, violations[0])
            )
        else:
            violation = examine(x)[2]
        y = jnp.where(ledger.status == RUNNING, y, ledger.culprits)
        score = score._replace(
            value=value,
            gap=jnp.where(score.violation == 0, gap, jnp.inf),
            violation=jnp.where(jnp.isnan(violation), jnp.inf, violation),
        )
        return Answer(problem.as_variables(x), problem.rows.unflatten(y)), score

    def seal(self, stored: Any) -> Array | None:
        problem = self.problem._replace(prepared=None, multipliers=None)
        return problem.fingerprint(
            stored, lambda x: (problem.flat_smooth_value(x), problem.values(x))
        )

    def scale(self, iterate: Iterate) -> Array | None:
        return iterate.score.scale
