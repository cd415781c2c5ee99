"""Derivatives of a solution with constraints, from the Karush-Kuhn-Tucker conditions.

With the Lagrangian's gradient ``G`` and the set's proximal map ``P``, a solution has

    x = P(x - eta G(x, y)),        c(x) = side on the active rows,        y = 0 on the others.

Their linearisation is the interior-point method's own system, with the Jacobian of ``P`` in place
of the cones. In a curved cone a row may be active in part: with the Jacobian ``Q`` of what the
projection takes from ``c + unit y``, the change in ``y`` is ``Q w`` and that in ``c`` is
``unit (w - Q w)``. Proximal terms let dependent rows be factorised, and refinement removes them.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.anderson import accelerated, no_secants
from mirror_polyak_jax.core.compilation import full_precision
from mirror_polyak_jax.core.linalg import Linear, fixed_probe
from mirror_polyak_jax.core.loops import packed_while_loop
from mirror_polyak_jax.core.numerics import divide, dot, largest_entry
from mirror_polyak_jax.core.rounding import epsilon
from mirror_polyak_jax.derivatives.linear_solve import System
from mirror_polyak_jax.derivatives.motion import Motion, Result
from mirror_polyak_jax.derivatives.optimality import Conditions
from mirror_polyak_jax.newton.system import KKT
from mirror_polyak_jax.newton.turned import turned
from mirror_polyak_jax.problems.base import Answer, Block
from mirror_polyak_jax.problems.constrained.problem import Constrained

_LEAST_REFINEMENTS, _MOST_REFINEMENTS = 12, 50


def _conditions(problem: Constrained, x: Any, y: Array) -> Conditions:
    def lagrangian(x: Any) -> Array:
        return problem.smooth_value(x) + dot(y, _excess(problem, x, y))

    return Conditions(Block(x, problem.maps, lagrangian))


def _excess(problem: Constrained, x: Any, y: Array) -> Array:
    """``c(x) - side``, for the side that each multiplier goes with."""
    lower, upper = problem.rows.bounds(y.dtype)
    side = jnp.where((y > 0) | (lower == -jnp.inf), upper, lower)
    return problem.rows.values(x, y.dtype) - jnp.where(jnp.isfinite(side), side, 0)


class _Active:
    """What is held fixed: the active set, and a solver for the system near it.

    Attributes:
        rows: Which rows are active, outside the curved cones.
        unit: With ``shifted = c + unit y``, that says which parts of those cones are.
        argument: That of the proximal map, which says which bounds and zeros are.
        is_stationary: Whether the gradient agrees that the point is optimal. At a kink it does not.
    """

    def __init__(self, problem: Constrained, variables: Any, y: Array, allowed: Array) -> None:
        problem = problem if problem.prepared else problem.prepare(moments=False)
        at = _conditions(problem, variables, y)
        x, eps, g = at.point, epsilon(y), at.field(at.point)
        jacobian, (hessian, product) = problem.jacobian(x), problem.hessian(x, y)
        curvature = jnp.maximum(hessian.diagonal, 0)
        sizes, rows, cost = problem.scales(x, y, g - jacobian.rmatvec(y), curvature, jacobian)
        # Of a row's slack and its multiplier, one is next to 0 in their natural units.
        excess, cones, self.unit = (
            _excess(problem, variables, y),
            problem.rows.cones,
            rows**2 / cost,
        )
        self.rows = jnp.abs(y) * self.unit > jnp.abs(excess)
        self.rows |= problem.prepared.lower == problem.prepared.upper
        self.shifted = excess + self.unit * y
        bases = [block.kind.outward_shares(block.read(self.shifted)) for block in cones]
        shares, into, back = basis = cones.joined(self.rows.astype(x.dtype), bases)
        natural = divide(cost, sizes**2, 1)
        self.eta = eta = at.stepsizes(x, g, curvature + natural)
        self.argument = x - eta * g
        settled = at.prox(self.argument, eta)
        self.is_stationary = dot(x - settled, (x - settled) / eta) <= rounding.SIGNIFICANT * allowed
        # The step size serves as the proximal term too. It is larger than the method's own, since
        # no barrier helps here, and refinement removes it.
        rho = eps ** (problem.system.powers[0] - 0.2) * natural
        self.eta = at.stepsizes(x, g, curvature + rho)
        self.argument = settled + self.eta / eta * (self.argument - settled)

        unit = jnp.sqrt(self.eta)
        self.free = free = at.system(product, self.argument, self.eta).nearest
        is_held = free(fixed_probe(x)) == 0
        # A row counts by its entries that can move. The others may be far larger.
        # A row whose entries are all held still needs a length, a few digits below theirs.
        moves = jnp.where(is_held, eps**0.25, jnp.ones_like(x))
        lengths = problem.row_sizes(jacobian, moves * jnp.sqrt(eta))
        self.lengths = jnp.where(cones.pooled(shares) > 0, lengths, 0)
        softness = shares * eps**0.4 * self.lengths**2 + (1 - shares) * self.unit
        # The two powers of eps multiply to eps: the floor stays above the rounding of B'WB,
        # and each round of refinement gains 0.4 of the digits.
        kkt = KKT(
            hessian,
            product,
            lambda dx: rho * dx,
            lambda z: unit * free(z),
            lambda g: free(unit * g),
            lambda z: free(z - free(z)) + jnp.where(is_held, z, eps**0.6 * z),
            jnp.where(is_held, 0, unit),
            False,
            turned(jacobian, basis) if cones else jacobian,
            divide(shares, softness),
        )
        factor = problem.system.factorize(kkt, True)

        def solve(a: Array, b: Array) -> tuple[Array, Array]:
            u, dy, *_ = factor.solve(a, divide(into(b), shares), eps**0.25)
            return u, back(divide(dy, shares))

        self.solve = solve

    def refined(self, usable: Array, operator: Linear, both: Array) -> Array:
        """The solution, with NaN for ``x`` or the multipliers if they are not unique."""
        rhs = self.split(both)
        size = largest_entry((rhs[0], divide(rhs[1], self.lengths)))  # Keeps squares within range.
        a, b = (jnp.where(usable, divide(part, size), 0) for part in rhs)

        def measured(both: Array) -> Array:
            z, dy = self.split(both)
            return jnp.concatenate([self.free(z), self.lengths * dy])

        def improve(carry: Any) -> Any:
            now, secants, errors, _, rounds = carry
            top, bottom = self.split(operator(now))
            change = jnp.concatenate(self.solve(a - top, b - bottom))
            # Rows that are nearly parallel would make plain refinement crawl.
            step, secants = accelerated(secants, now, change, measured, rounds >= 2)
            pairs = zip(*(self.split(measured(v)) for v in (step, now + step)), strict=True)
            new = jnp.stack([largest_entry(s) / (1 + largest_entry(whole)) for s, whole in pairs])
            may_fall = (new < 0.8 * errors) | (rounds < _LEAST_REFINEMENTS)
            # The next round would take that to rounding.
            running = jnp.any((new > epsilon(a) ** 0.6) & may_fall) & (rounds < _MOST_REFINEMENTS)
            return now + step, secants, new, usable & running, rounds + 1

        zeros, far = jnp.zeros_like(both), jnp.full(2, jnp.inf, a.dtype)
        first = zeros, no_secants(zeros), far, usable, jnp.zeros((), jnp.int32)
        found, _, errors, *_ = packed_while_loop(lambda carry: carry[3], improve, first)
        z, dy = self.split(found)
        # Where the solution is not unique, each round moves it as far as the one before.
        settled = errors <= epsilon(a) ** 0.25
        z, dy = jnp.where(settled[0], z, jnp.nan), jnp.where(jnp.all(settled), dy, jnp.nan)
        return jnp.where(usable, size * jnp.concatenate([z, dy]), 0)

    def split(self, both: Array) -> list[Array]:
        """The parts for ``x`` and for the rows. JAX can only transpose a solve for one vector."""
        return jnp.split(both, [self.eta.size])


@jax.custom_jvp
def with_constraints(
    problem: Constrained, result: Result, success: Array, allowed: Array
) -> Result:
    """``result``, which is within ``allowed`` of optimal, as a function of ``problem``."""
    return result


@full_precision()
def _with_constraints_jvp(primals: Any, tangents: Any) -> tuple[Result, Result]:
    problem, _, success, allowed = primals
    result = with_constraints(*primals)  # Through the rule again, for derivatives of any order.
    x, y = result.answer.x, problem.rows.flatten(jax.tree.leaves(result.answer.dual), problem.dtype)
    active = _Active(*lax.stop_gradient((problem, x, y, allowed)))
    if problem.structure.may_kink:
        success &= active.is_stationary
    motion, at = Motion(problem, tangents[0], success), _conditions(problem, x, y)
    w, eta, unit = at.point, active.eta, jnp.sqrt(active.eta)
    g, hessian = at.linearize(w)
    # The active set is fixed, but a second derivative sees the argument move.
    argument = active.argument + ((w - eta * g) - lax.stop_gradient(w - eta * g))
    system: System = at.system(hessian, argument, eta)
    push = jax.linearize(problem.values, w)[1]
    pull = jax.linear_transpose(push, w)
    shifted = _excess(problem, x, y) + active.unit * y
    shifted = active.shifted + (shifted - lax.stop_gradient(shifted))
    outward = jax.linearize(
        lambda v: v - problem.rows.cones.projected(jnp.where(active.rows, 0, v), v), shifted
    )[1]

    def operator(unknowns: Array) -> Array:
        z, dy = active.split(unknowns)
        u, force = system.nearest(z), unit * pull(outward(dy))[0]
        top = system.nearest(z - u + system.hessian(u) + force)
        return jnp.concatenate([top, outward(push(unit * u) - active.unit * (dy - outward(dy)))])

    slope = unit * motion.of(lambda p: _conditions(p, x, y).field(w))
    misses = motion.of(lambda p: _excess(p, x, y))
    value = motion.of_scalar(lambda p: _conditions(p, x, y).value(w), w.dtype)
    shift = jnp.zeros_like(w)
    if system.prox is not None:
        shift = motion.of(lambda p: _conditions(p, x, y).prox(argument, eta))  # From bounds and L1.
        slope += system.hessian(shift / unit) - shift / unit
        misses += push(shift)
        value += dot(jax.grad(at.value)(w), shift)
    rhs = -jnp.concatenate([system.nearest(slope), outward(misses)])
    solver = functools.partial(active.refined, success)
    z, dy = active.split(lax.custom_linear_solve(operator, rhs, solver, symmetric=True))

    dx = at.unravel(motion.nan_unless(success, shift + unit * system.nearest(z)))
    dy = problem.rows.unflatten(motion.nan_unless(success, outward(dy)))
    value = motion.nan_unless(success, value.astype(result.value.dtype))
    return result, Result(Answer(dx, dy), value, tuple(dx for _ in result.estimates))


with_constraints.defjvp(_with_constraints_jvp, symbolic_zeros=True)
