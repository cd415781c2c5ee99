"""``min f(x)`` over a set, with ``lower <= c(x) <= upper``.

Its Lagrangian is ``f(x) + <y, c(x) - side>``, where a positive multiplier goes with the upper side
and a negative one with the lower. For rows in a curved cone, ``-y`` lies in that cone.
"""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from mirror_polyak_jax.core.linalg import Linear, hessian_product
from mirror_polyak_jax.core.numerics import clamp, divide, dot, largest_entry
from mirror_polyak_jax.core.rounding import SUM, epsilon
from mirror_polyak_jax.data.bordered import Bordered
from mirror_polyak_jax.data.entries import Listed
from mirror_polyak_jax.data.operators import Operator
from mirror_polyak_jax.geometry.base import Geometry, Point
from mirror_polyak_jax.geometry.sets.box import Box
from mirror_polyak_jax.newton import system_for
from mirror_polyak_jax.newton.system import LARGEST_ORDER, Guess, Hessian, NewtonSystem
from mirror_polyak_jax.problems.base import Answer
from mirror_polyak_jax.problems.constrained.constraint import opened
from mirror_polyak_jax.problems.constrained.quadratic_form import QuadraticForm
from mirror_polyak_jax.problems.constrained.rows import Rows
from mirror_polyak_jax.problems.constrained.units import common_factor, proportions, row_sizes
from mirror_polyak_jax.problems.functions import Matrix, is_separable, structure_of
from mirror_polyak_jax.problems.objective import Objective
from mirror_polyak_jax.problems.probed import Probe, Probed, Scales
from mirror_polyak_jax.problems.start import as_warm_start
from mirror_polyak_jax.reading.structure import Structure, joined

# In nanoseconds. A proof is worth a dense step that takes up to this long.
_SLOW_STEP = 1e9


class Prepared(NamedTuple):
    """What is worked out once, at a point well inside the set.

    Attributes:
        lower: The rows' lower sides, and ``upper`` their upper ones.
        jacobian: Theirs, if it is formed and constant.
        hessian: The objective's at that point.
        gradient: Likewise.
        units: The natural size of each variable, which is 0 if its bounds fix it.
        row_units: That of each row, which is 0 if it is empty and satisfied.
        least_terms: The size of a row's terms where each variable has its ``least_sizes``.
        furthest: The largest of all sides, bounds and minima of the curvature, in those units.
    """

    lower: Array
    upper: Array
    jacobian: Operator | None
    hessian: Hessian
    gradient: Array
    units: Array
    row_units: Array
    least_terms: Array
    furthest: Array


class Constrained(Probed):
    """Its ``Probe`` also holds multipliers. ``x`` and ``y`` are flat vectors in every method here.

    Attributes:
        multipliers: Those of a warm start.
    """

    has_rows = True
    rows: Rows
    prepared: Any = None
    multipliers: Any = None

    @classmethod
    def from_rows(cls, objective: Objective, rows: Rows) -> Any:
        return cls.of(objective)._replace(rows=rows, maps=list(map(_with_open_box, objective.maps)))

    @property
    def may_have_cusp(self) -> bool:
        return False  # Its methods leave the start anyway.

    @property
    def structure(self) -> Structure:
        """That of the Lagrangian."""
        return joined(map(structure_of, self.functions))

    @property
    def functions(self) -> list[Any]:
        return [self.function, *self.rows.blocks]

    @property
    def is_quadratic(self) -> bool:
        """Whether the objective is."""
        return structure_of(self.function).degree <= 2

    @property
    def has_affine_rows(self) -> bool:
        return joined(map(structure_of, self.rows.blocks)).degree <= 1

    @property
    def is_programme(self) -> bool:
        return self.is_quadratic and self.has_affine_rows

    @property
    def system(self) -> NewtonSystem:
        if self.sparsity:
            return self.sparsity.system
        return system_for(self.size, self.rows.size, all(map(is_separable, self.functions)))

    @property
    def softness(self) -> Any:
        """The proximal term on each row's multiplier, in its natural unit."""
        return float(jnp.finfo(self.dtype).eps) ** self.system.powers[1]

    def is_valid(self) -> Any:
        return super().is_valid() & self.rows.is_valid(self.dtype)

    def streamlined(self) -> Self:
        if not isinstance(self.function, QuadraticForm):
            return self
        return self._replace(function=self.function.streamlined()).with_sparsity()

    def with_sparsity(self) -> Self:
        function, blocks = self.function, self.rows.blocks
        is_given = isinstance(function, QuadraticForm)
        # Without all of a quadratic's Hessian, its curvature would prove nothing.
        has_links = (
            not self.is_quadratic or self.system.cost(self.size, self.rows.size) > _SLOW_STEP
        )
        functions = [function.as_matrix() if is_given else function, *blocks]
        found = self._sparsity(functions, self.rows.size, has_links, self.rows.cones)
        if found is None:
            return self
        function, *blocks = (
            part.laid_out(layout) if isinstance(part, Matrix | QuadraticForm) else part
            for part, layout in zip(self.functions, found.layouts, strict=True)
        )
        rows = self.rows._replace(blocks=blocks)
        return self._replace(function=function, rows=rows, sparsity=found._replace(layouts=None))

    def _given_hessian(self) -> Array | None:
        is_given = isinstance(self.function, QuadraticForm)
        return self.function.hessian(bool(self.sparsity)) if is_given else None

    def _weights(self, y: Any, is_elastic: Any) -> list[Any]:
        return [1 - jnp.asarray(is_elastic, y.dtype), *self.rows.split(y)]

    def starting_from(self, start: Answer) -> Self:
        zeros = jax.eval_shape(
            self.rows.unflatten, jax.ShapeDtypeStruct((self.rows.size,), self.dtype)
        )
        known = start.dual is not None and jax.tree.leaves(zeros)
        multipliers = as_warm_start(start.dual, zeros) if known else None
        return super().starting_from(start)._replace(multipliers=multipliers)

    def probe(self, points: list[Point]) -> Probe:
        probe = super().probe(points)
        return probe._replace(multipliers=jnp.zeros_like(probe.candidate, shape=self.rows.size))

    def start(self) -> Any:
        return self.points(Answer(self.x0, self.multipliers))

    def points(self, answer: Answer) -> Any:
        probe = self.probe(self._placed(answer.x))
        if answer.dual is None:
            return probe
        return probe._replace(
            multipliers=self.rows.flatten(jax.tree.leaves(answer.dual), self.dtype)
        )

    def answer(self, points: Any) -> Answer:
        return Answer(self._variables(points.points), self.rows.unflatten(points.multipliers))

    def as_variables(self, x: Array) -> Any:
        return self._variables([Point(leaf, None) for leaf in self.unflatten(x)])

    def values(self, x: Array) -> Array:
        """``c(x)``."""
        return self.rows.values(self.as_variables(x), x.dtype)

    def jacobian(self, x: Array) -> Operator:
        known = self.prepared and self.prepared.jacobian
        return known or self.rows.jacobian(self.as_variables(x), x.dtype, self.sparsity)

    def curved_terms(self, x: Array, y: Any, is_elastic: Any = False) -> Array:
        # An objective that is left out may be NaN here, which must not reach the derivatives.
        value = self.flat_smooth_value(jnp.where(is_elastic, lax.stop_gradient(x), x))
        value = jnp.where(is_elastic, 0, value)
        return value if self.has_affine_rows else value + dot(y, self.values(x))

    def hessian(
        self, x: Array, y: Any, guess: Guess | None = None, is_elastic: Any = False
    ) -> tuple[Hessian, Linear]:
        if self.prepared is None or not self.is_programme:
            return super().hessian(x, y, guess, is_elastic)
        hessian = jax.tree.map(lambda part: jnp.where(is_elastic, 0, part), self.prepared.hessian)
        product = hessian_product(lambda x: self.curved_terms(x, y, is_elastic), x)
        return hessian, self.system.product(hessian, product)

    def misses(self, values: Array) -> Array:
        """By how much each row is above its upper side or, if negative, below its lower."""
        nearest = clamp(values, self.prepared.lower, self.prepared.upper)
        return values - self.rows.cones.raised(nearest, values, jnp.zeros_like(values))

    def admitted(self, y: Array) -> tuple[Array, Array]:
        """The nearest multipliers that have the right signs, and the side that each goes with."""
        y, cones = jnp.where(jnp.isfinite(y), y, 0), self.rows.cones
        side = jnp.where(y > 0, self.prepared.upper, self.prepared.lower)
        signed = jnp.where(jnp.isfinite(side), y, 0)
        y = -cones.raised(-signed, -y, jnp.zeros_like(y)) if cones else signed
        return y, jnp.where(jnp.isfinite(side), side, 0)

    def row_sizes(self, jacobian: Operator, sizes: Array) -> Array:
        """The length of each row's terms. The rows of one cone have one size."""
        return self.rows.cones.pooled(row_sizes(jacobian, sizes))

    def extent(self, x: Array) -> Array:
        """The largest entry of ``x``, in its unit."""
        return jnp.max(divide(jnp.abs(x), self.prepared.units))

    def sizes(self, x: Array) -> Array:
        """That of each variable. Units grow with ``x``, since tiny sides can make them all tiny."""
        # So the proximal terms, which divide by their squares, span at most half of the digits.
        units = self.prepared.units * jnp.maximum(epsilon(x) ** 0.25 * self.extent(x), 1)
        return jnp.where(units > 0, jnp.abs(x) + units, 0)

    def scales(self, x: Array, y: Any, gradient: Array, curvature: Any, jacobian: Any) -> Scales:
        sizes = self.sizes(x)
        rows = self.row_sizes(jacobian, sizes)
        # A curved row's unit is from the start, where it may have been far steeper.
        rows = jnp.where(rows > 0, rows, self.prepared.row_units)
        least, most = self.flat_bounds(x)
        # A cost that a bound holds has no say, however large it is.
        reach = jnp.minimum(sizes, jnp.minimum(x - least, most - x))
        # An entropy's curvature holds only as far as its edge is away.
        bends = curvature * (sizes if self.is_programme else reach)
        own = dot(jnp.abs(gradient) + self.l1_weights(), reach) + dot(bends, sizes)
        cost = (own + dot(jnp.abs(y), rows)) / (x.size + y.size)
        return Scales(sizes, rows, jnp.where(cost > 0, cost, 1))

    @property
    def least_sizes(self) -> Array:
        return jnp.minimum(self.prepared.units, 1)

    def prepare(self, *, moments: bool) -> Self:
        order = self.system.order(self.size, self.rows.size)
        if order > LARGEST_ORDER:
            raise ValueError(
                f"constraints: {self.size:,} unknowns and {self.rows.size:,} rows need a dense "
                f"matrix of order {order:,}, and the limit is {LARGEST_ORDER:,}. A sparse "
                "factorisation is as large, or cannot be used here: see mp.analyze."
            )
        return self._replace(prepared=_prepare(lax.stop_gradient(self)))


def _with_open_box(geometry: Geometry) -> Geometry:
    box = geometry.constraint
    if type(box) is not Box:
        return geometry
    lower, upper = opened(box.lower, box.upper)
    return geometry._replace(constraint=box._replace(lower=lower, upper=upper))


def _typical_point(problem: Constrained, start: Array) -> Array:
    """Further inside the set. But how far that is in a box depends on the units, so there the
    start stays unless its derivatives are infinite."""
    slopes = jax.grad(lambda x: problem.curved_terms(x, jnp.ones(problem.rows.size, x.dtype)))(
        start
    )

    def of_leaf(m: Geometry, x: Array, slope: Array) -> Array:
        inside = m.region(x).inside(x, jnp.asarray(0.1, x.dtype))
        return jnp.where(isinstance(m.region(x), Box) & jnp.isfinite(slope), x, inside)

    return problem.flatten(
        list(map(of_leaf, problem.maps, *map(problem.unflatten, (start, slopes))))
    )


def _prepare(problem: Constrained) -> Prepared:
    x = start = problem.flatten(problem.start().points)
    if not problem.is_programme:
        x = _typical_point(problem, start)
    (lower, upper), (least, most) = problem.rows.bounds(x.dtype), problem.flat_bounds(x)
    jacobian, hessian = problem.jacobian(x), problem.hessian(x, jnp.zeros_like(lower))[0]
    gradient, values = jax.grad(problem.flat_smooth_value)(x), problem.values(x)
    gradient, values = (jnp.where(jnp.isfinite(a), a, 0) for a in (gradient, values))
    curvature = jnp.maximum(hessian.diagonal, 0)

    counts = (jnp.isfinite(lower) | jnp.isfinite(upper)).astype(x.dtype)
    slopes = jnp.abs(gradient) + problem.l1_weights()
    units = proportions(jacobian, counts, slopes, curvature)
    units = jnp.where(least < most, jnp.where(jnp.isfinite(units), units, 1), 0)
    lengths, misses = row_sizes(jacobian, units), jnp.abs(values - clamp(values, lower, upper))
    room = jnp.minimum(
        jnp.where(values > lower, values - lower, jnp.inf),
        jnp.where(values < upper, upper - values, jnp.inf),
    )
    distances = jnp.concatenate([divide(misses, lengths), divide(start, units)])
    others = [divide(room, lengths), divide(most - least, units), divide(slopes, curvature * units)]
    factor = common_factor(distances, jnp.concatenate(others))
    far = jnp.concatenate([distances, *others, divide(least, units), divide(most, units)])
    furthest = jnp.maximum(largest_entry(jnp.where(jnp.isfinite(far), far, 0)) / factor, 1)
    units = jnp.minimum(factor * units, most - least)
    row_units = problem.row_sizes(jacobian, units)
    if problem.has_affine_rows:
        # A row that no variable can move is left out if it misses by what a cancellation leaves.
        is_void = (row_units == 0) & (misses > 0) & (misses <= SUM * math.ulp(1.0))
        lower, upper = jnp.where(is_void, -jnp.inf, lower), jnp.where(is_void, jnp.inf, upper)
    # A row with no slope here is sized by its distance from its side.
    flat = (
        misses
        if problem.has_affine_rows
        else jnp.where(room < jnp.inf, room, jnp.maximum(misses, misses == 0))
    )
    is_formed = jacobian.array is not None or isinstance(jacobian, Listed | Bordered)
    return Prepared(
        lower,
        upper,
        jacobian if problem.has_affine_rows and is_formed else None,
        hessian,
        gradient,
        units,
        jnp.where(row_units > 0, row_units, flat),
        problem.row_sizes(jacobian, jnp.minimum(units, 1)),
        furthest,
    )
