"""The interior-point direction.

With the Lagrangian's gradient ``g`` and Hessian ``H``, the cones' force ``u`` and stiffness ``S``,
and the rows' Jacobian ``J``, it solves

    (H + S + diag(damping)) dx + J' dy = -(g + u + pull + drift)

on the moves that keep the set's equalities, together with the linearised rows. ``damping`` keeps a
step finite where nothing curves, and ``drift`` holds an entry that the objective ignores, which a
barrier would push to infinity. A programme needs neither, since its model is exact.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.numerics import divide, dot
from mirror_polyak_jax.interior.step import Direction, complementarity, degree, predictor_corrector
from mirror_polyak_jax.methods.barrier.leaves import Leaves, Variables
from mirror_polyak_jax.methods.barrier.rows import Relaxation, RowModel
from mirror_polyak_jax.methods.barrier.scaling import Scaling
from mirror_polyak_jax.newton.system import KKT
from mirror_polyak_jax.problems.constrained.problem import Constrained

# Conjugate gradients leave this relative residual, or its square when they must be careful.
_FORCING = 0.04
# An entry that the objective ignores settles this many times as far from its bound as it started.
_DRIFT = 100
# The first step may promise this many times what the start's own size does. After each whole step
# it may promise this many times more.
RELAXATION = 8


class Damping(NamedTuple):
    """It is ``steepness^2 / depth`` (Levenberg and Marquardt).

    So with no curvature, a step in any one entry promises a decrease of ``depth``, in any units.

    Attributes:
        steepness: The recent size of each entry's slope.
        span: The distance from its bound at which the objective last pulled the entry outwards.
        reached: The length of the last step, or that of its multipliers if it is less.
    """

    steepness: Array
    depth: Array
    span: Array
    reached: Array

    def after(self, direction: Direction, share: Array) -> "Damping":
        """Less after a whole step. After one that was cut, so much more that it would be whole.

        A cut may only show a kink nearby, so the depth falls gradually.
        """
        promised = share * direction.lengths[0] * jnp.abs(direction.solution.decrement)
        least = jnp.where(self.depth < jnp.inf, self.depth / 4, 0)
        depth = jnp.where(
            share == 1, RELAXATION * self.depth, jnp.clip(promised, least, self.depth)
        )
        depth = jnp.where(depth > 0, depth, self.depth)
        return self._replace(depth=depth, reached=share * jnp.min(direction.lengths))


class Change(NamedTuple):
    """A solution of the Newton system.

    Attributes:
        decrement: ``dx' (H + S + diag(damping)) dx``, the rate at which the merit function falls.
        bend: The part ``dx' S dx`` of that.
        is_held_back: Whether the damping's part is the greater.
        is_undamped: Whether the greater part is due neither to that, nor to the system's rounding.
        is_accurate: Whether the system was solved well enough to judge stationarity by.
        is_slow: Whether conjugate gradients were.
    """

    dx: Array
    dy: Any
    decrement: Array
    bend: Array
    is_held_back: Array
    is_undamped: Array
    is_accurate: Array
    is_slow: Array

    @staticmethod
    def none(x: Array, y: Any) -> "Change":
        zero = jnp.zeros((), x.dtype)
        return Change(jnp.zeros_like(x), y, zero, zero, *[zero > 0] * 4)


class NewtonModel:
    """The problem's derivatives at a point. ``rows`` is None if there are none."""

    def __init__(
        self,
        leaves: Leaves,
        at: Variables,
        known: Damping | None,
        guess: Any,
        relaxation: Relaxation | None,
    ) -> None:
        problem, x = leaves.problem, at.x
        self.problem, self.leaves, self.at, self.guess = problem, leaves, at, guess
        self.cones = leaves.linearized(at.pairs[: len(leaves.cones)], x)
        self.rows: Any = None
        self.y: Any = None
        self.is_elastic: Any = False
        if isinstance(problem, Constrained) and relaxation is not None:
            self.rows = RowModel(problem, at, relaxation)
            self.y, self.is_elastic = self.rows.y, relaxation.is_elastic
        self.all_cones = self.cones + ([self.rows.cone] if self.rows else [])
        self.gap = complementarity(at.pairs, x.dtype)
        self.mu = divide(self.gap, degree(self.all_cones, x.dtype))

        self.gradient = jax.grad(problem.flat_smooth_value)(x)
        if self.rows:
            self.gradient = jnp.where(self.is_elastic, 0, self.gradient)
        self.hessian, self.product = problem.hessian(x, self.y, guess, self.is_elastic)
        self.curvature = jnp.maximum(self.hessian.diagonal, 0)
        jacobian = self.rows and self.rows.jacobian
        self.scales = problem.scales(x, self.y, self.gradient, self.curvature, jacobian)
        slope = self.gradient + jacobian.rmatvec(self.y) if self.rows else self.gradient
        self.residual = slope + leaves.gather([cone.force(cone.pair.dual) for cone in self.cones])

        self.rho = self.damping = self.drift = jnp.zeros_like(x)
        self.known, self.lag = known, jnp.zeros_like(self.mu)
        steepness = jnp.where(leaves.unbounded(x), jnp.abs(self.residual), 0)
        sides, distances = leaves.open_sides(x)
        if known is not None:
            # On an open side a proof needs each residual below its multiplier, mu / distance.
            self.lag = jnp.minimum(_FORCING * jnp.max(steepness * distances), self.mu)
        if self.rows:
            sizes, power = self.scales.variables, problem.system.powers[0]
            slopes = jnp.abs(self.gradient) + divide(self.scales.cost, sizes)
            self.rho = rounding.epsilon(x) ** power * divide(slopes, sizes)
            # The residual would feed on the multipliers that damping itself inflates.
            steepness = jnp.abs(self.gradient) + divide(problem.notes, sizes)
        if known is not None:
            steepness = jnp.maximum(steepness, known.steepness / 4)
            self.damping = steepness * (steepness / known.depth)
            # A start may be far too small for the pull to outweigh mu. Its own Newton step is not.
            ahead = divide(-sides * slope, self.curvature + self.damping) / _DRIFT
            span = jnp.where(sides * slope * distances < -self.mu / 2, distances, ahead)
            self.known = known = known._replace(
                steepness=steepness, span=jnp.maximum(known.span, span)
            )
            self.drift = divide(sides, _DRIFT * known.span)

    def stiffen(self, dx: Array) -> Array:
        parts = zip(self.cones, self.leaves.spread(dx), strict=True)
        return self.leaves.gather([cone.stiffen(part) for cone, part in parts])

    def direction(
        self, least_mu: Array, predicts: Any, waits: Array, active: Array
    ) -> tuple[Direction, Array]:
        """Its ``solution`` is a ``Change``. The Hessian's diagonal is returned too.

        Unless it ``predicts``, it aims straight at ``least_mu``. If it ``waits``, ``mu`` falls no
        faster than the residual.
        """
        leaves, rows, x = self.leaves, self.rows, self.at.x
        diagonal = self.problem.unflatten(self.curvature + self.rho + self.damping)
        scalings = list(map(Scaling, leaves.regions, leaves.by_leaf(self.cones), diagonal))
        root, transpose, ignored, soft = (
            lambda vector, method=method: leaves.map(method, scalings, vector)
            for method in (Scaling.root, Scaling.transpose, Scaling.ignored, Scaling.soft)
        )
        exact = KKT(
            self.hessian,
            self.product,
            lambda dx: self.stiffen(dx) + self.damping * dx,
            root,
            transpose,
            ignored,
            self.problem.flatten([scaling.scale for scaling in scalings]),
            not any(cone.is_curved for cone in self.cones),
            *((rows.turned, rows.weights(self.scales)) if rows else ()),
        )
        kkt = exact._replace(extra=lambda dx: exact.extra(dx) + self.rho * dx) if rows else exact
        factor = self.problem.system.factorize(kkt, active, self.guess)
        careful = self.guess is None or self.guess.is_stale

        def system(pulls: list[Array], mu: Array, last: Any) -> tuple[Change, list[Array]]:
            a = -transpose(
                self.residual + leaves.gather(pulls[: len(self.cones)]) + mu * self.drift
            )
            if rows:  # The predictor, whose mu is 0, need not be accurate.
                found = rows.solve(exact, factor, a, pulls[-1], active & ((mu > 0) | ~predicts))
                a -= exact.pull(found.dy)
            else:
                # The stiff entries are solved at once, and must not hide what is left of others.
                share = jnp.clip(
                    5 * jnp.sqrt(divide(dot(soft(a), soft(a)), dot(a, a))), _FORCING, 1
                )
                found = factor.solve(
                    a, None, jnp.where(careful, _FORCING * share, share) * _FORCING
                )
            u = found.u - ignored(found.u)
            dx, decrement = root(u), dot(a, u)
            damped = dot(dx, self.damping * dx)
            shifted = damped + rounding.SIGNIFICANT * rounding.epsilon(u) * dot(u, u)
            change = Change(
                dx,
                rows and rows.basis.back(found.dy),
                decrement,
                dot(dx, self.stiffen(dx)),
                damped > jnp.abs(decrement) / 2,
                shifted <= jnp.abs(decrement) / 2,
                jnp.asarray(found.converged & (careful | factor.is_direct)),
                jnp.asarray(found.is_slow),
            )
            own = [divide(found.dy - rows.basis.into(pulls[-1]), rows.basis.values)] if rows else []
            return change, leaves.spread(change.dx) + own

        if self.known is not None:
            # Conjugate gradients skip the predictor. The last step shows how far mu can fall.
            planned = jnp.maximum((1 - self.known.reached) ** 2, _FORCING / 2) * self.mu
            floor = jnp.maximum(waits * self.lag, jnp.where(factor.is_direct, 0, planned))
            least_mu = jnp.maximum(least_mu, jnp.where(predicts, floor, 0))
        like = Change.none(x, self.y)
        found = predictor_corrector(
            self.all_cones, system, like, least_mu, predicts & factor.is_direct
        )
        if rows and rows.problem.structure.degree > 1:  # Curvature ties the multipliers to x.
            found = found._replace(lengths=jnp.full(2, jnp.min(found.lengths)))
        return found, jnp.maximum(factor.diagonal, 0)
