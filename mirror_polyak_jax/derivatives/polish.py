"""Newton's method on the optimality conditions, from a point that is already certified.

A gap of 1e-8 leaves an error of about 1e-4 in the point, and so in its derivatives.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.linalg import fixed_probe
from mirror_polyak_jax.core.loops import packed_while_loop, run_if
from mirror_polyak_jax.core.numerics import divide, dot, select
from mirror_polyak_jax.core.rounding import epsilon
from mirror_polyak_jax.derivatives.linear_solve import Linear, target_accuracy
from mirror_polyak_jax.derivatives.optimality import Conditions

_MOST_STEPS = 20
# A Hessian is renewed when moves shrink more slowly than the first; the second shows rounding.
_STALE_RATE, _ROUNDING_RATE = 0.02, 0.5
# A quadratic model's descent may exceed the true one, and so the gap, by this factor.
_LEEWAY = 16


class Model(NamedTuple):
    """The linearised conditions. ``argument``, that of the proximal map, fixes what is active."""

    eta: Array
    argument: Array
    inverse: Array | None
    regular: Array


class Polished(NamedTuple):
    """The point to differentiate at.

    Attributes:
        point: The solution to nearly full precision if ``converged``, and otherwise the start.
        model: The conditions there.
        converged: Whether Newton's method found a solution that the certificate allows.
        stationary: Whether the gradient agrees that ``point`` is optimal. At a kink it does not.
    """

    point: Array
    model: Model
    converged: Array
    stationary: Array


class _Newton(NamedTuple):
    point: Array
    gradient: Array
    model: Model
    change: Array
    move: Array
    stale: Array
    stalled: Array
    converged: Array
    steps: Array
    first: tuple[Array, Array, Array, Array]


def _model(at: Conditions, w: Array, g: Array, hessian: Linear) -> Model:
    if not at.is_dense:
        diagonal = at.diagonal(w, hessian)
        eta = at.stepsizes(w, g, diagonal)
        system = at.system(hessian, w - eta * g, eta)
        regular = jnp.all(diagonal > 0) if at.curvature else system.is_regular(w)
        return Model(eta, w - eta * g, None, regular)
    matrix = at.matrix(w, hessian)
    # The Jacobian of a game has a zero diagonal.
    diagonal = jnp.diagonal(matrix) if at.is_minimum else jnp.full_like(w, jnp.max(jnp.abs(matrix)))
    eta = at.stepsizes(w, g, diagonal)
    system = at.system(hessian, w - eta * g, eta)
    return Model(eta, w - eta * g, *system.invert(matrix * jnp.outer(eta**0.5, eta**0.5)))


def _descent(at: Conditions, w: Array, target: Array, g: Array) -> Array:
    """The decrease from ``w`` to ``target`` along the slope ``g``, less its rounding error."""
    noise = rounding.SIGNIFICANT * epsilon(w) * dot(jnp.abs(g), jnp.abs(w) + jnp.abs(target))
    return at.penalty(w) - at.penalty(target) - dot(g, target - w) - noise


def _is_at_kink(at: Conditions, state: _Newton, allowed: Array) -> Array:
    """Whether the gradient jumps within the reach of the last step.

    Newton's method hops across a kink just as it does on rounding errors. But rounding also spoils
    the Hessian's prediction between two points on the same side, and a kink does not.
    """
    w, eta, unit = state.point, state.model.eta, jnp.sqrt(state.model.eta)
    g, hessian = at.linearize(w)
    argument, eps = w - eta * g, epsilon(w)
    system, move = at.system(hessian, argument, eta), at.prox(argument, eta) - w

    def error(offset: Array) -> Array:
        probe = at.approach(w, at.prox(argument - move + offset, eta))  # With the active set of w.
        return system.nearest(unit * (at.field(probe) - g - hessian(probe - w)))

    least = rounding.SIGNIFICANT * eps * (jnp.abs(w) + unit * jnp.sqrt(allowed))
    least = jnp.copysign(least, state.change + least * fixed_probe(w))
    # The step may have begun on the kink, so a close pair of points lies well beyond either end.
    offsets = jnp.outer(jnp.array([-2.125, -2, 2, 2.125], w.dtype), state.change + least)
    errors = lax.map(error, jnp.vstack([offsets, least]))
    floor = rounding.SUM * eps * (jnp.abs(w) / unit + unit * jnp.abs(g))
    changes, noise = jnp.abs(jnp.diff(errors[:-1], axis=0)), jnp.max(jnp.abs(errors[-1]))
    left, across, right = jnp.where(changes[1] > floor, changes, 0)
    # Curvature can hide the jump in a long hop. That shows as a stall with no rounding to blame.
    hops = state.stalled & (rounding.SUM * noise < jnp.max(jnp.abs(least) / unit))
    hops &= jnp.max(jnp.abs(move) / unit - floor) > rounding.SIGNIFICANT * noise
    return hops | (jnp.max(across) > rounding.SIGNIFICANT * jnp.max(left + right))


def polish(at: Conditions, success: Array, allowed: Array) -> Polished:
    """``allowed`` is the gap that a successful solve may have left."""
    start, eps = at.point, epsilon(at.point)
    tolerance = target_accuracy(start, dense=at.is_dense)

    def step(state: _Newton) -> _Newton:
        w, is_first = state.point, state.steps == 0
        g, hessian = at.linearize(w)
        if at.is_unconstrained_minimum:
            # With no active set to change, one Hessian usually serves every step.
            model = run_if(state.stale, lambda _: _model(at, w, g, hessian), state.model)
        else:
            model = _model(at, w, g, hessian)
        eta, unit = model.eta, jnp.sqrt(model.eta)
        argument = w - eta * g
        target = at.prox(argument, eta)
        residual = (argument - target + eta * g) / unit
        system = at.system(hessian, argument, eta)
        size = jnp.sqrt(dot(w / unit, w / unit) + allowed)
        scaled = system.rough_solve(-residual, model.inverse, model.regular, tolerance * size)
        change = unit * scaled
        if at.is_unconstrained_minimum:
            point = w + change
        else:  # The same point unless the active set changes, but feasible and with exact zeros.
            point = at.approach(w, at.prox(argument + (change - eta * hessian(change)), eta))

        move = jnp.sqrt(dot(scaled, scaled) + dot(residual, residual))
        rate = jnp.minimum(divide(move, state.move, 1), 1)
        # Within eps^(1/3), a Newton step leaves eps^(2/3). So one that gains nothing is rounding.
        at_rounding = ~is_first & (rate > _ROUNDING_RATE) & (move <= eps ** (1 / 3) * size)
        accurate = (rate * move if at.is_unconstrained_minimum else move) <= tolerance * size
        promise = dot(residual, residual) / 2
        first = select(is_first, (g, eta, argument, promise), state.first)
        stale = ~is_first & (rate > _STALE_RATE)
        stalled = ~accurate & (at_rounding | (_LEEWAY * promise > first[-1]))
        converged, steps = accurate | at_rounding, state.steps + 1
        return _Newton(point, g, model, change, move, stale, stalled, converged, steps, first)

    def running(state: _Newton) -> Array:
        return success & ~state.converged & jnp.isfinite(state.move) & (state.steps < _MOST_STEPS)

    no, zero, ones = jnp.zeros((), bool), jnp.zeros((), start.dtype), jnp.ones_like(start)
    inverse = jnp.zeros((start.size, start.size), start.dtype) if at.is_dense else None
    model, first = Model(ones, start, inverse, no), (ones, ones, start, zero)
    state = _Newton(start, ones, model, start, zero, ~no, no, no, jnp.zeros((), jnp.int32), first)
    state = packed_while_loop(running, step, state)

    g, eta, argument, promise = state.first
    converged, stationary = state.converged & at.allows(state.point), success
    if at.is_minimum:
        # A deeper descent refutes the certificate, as when f_min is above the minimum.
        refuted = _descent(at, start, state.point, (g + state.gradient) / 2) > _LEEWAY * allowed
        stationary &= ~(state.converged & refuted) & (converged | (promise <= _LEEWAY * allowed))
        converged &= ~refuted
    if at.block.may_kink:
        kinked = state.model.regular & _is_at_kink(at, state, allowed)
        converged, stationary = converged & ~kinked, stationary & ~kinked
    model = state.model._replace(
        eta=jnp.where(converged, state.model.eta, eta),
        argument=jnp.where(converged, state.model.argument, argument),
    )
    point = jnp.where(converged, at.inside(state.point), start)
    return Polished(point, model, converged, stationary)
