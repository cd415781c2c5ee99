"""Linear inequalities: bounds, kinks and the L1 ball."""

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.numerics import divide, dot, like
from mirror_polyak_jax.interior.cone import Cone, Pair


class Orthant(Cone):
    """Positive slacks. Those that are not ``present`` stay at 1, with a multiplier of 0."""

    def __init__(self, present: Array, dtype: jnp.dtype) -> None:
        self.present, self.degree = present, jnp.sum(present, dtype=dtype)

    def _pair(self, slack: Array, dual: Array) -> Pair:
        return Pair(jnp.where(self.present, slack, 1), jnp.where(self.present, dual, 0))

    def _shortfall(self, mu: Array, predictor: Pair) -> Array:
        """The right-hand side of ``z ds + s dz``."""
        target = mu - predictor.slack * predictor.dual
        return jnp.where(self.present, target - self.pair.slack * self.pair.dual, 0)

    def rates(self, move: Pair) -> Array:
        pairs = zip(move, self.pair, strict=True)
        return jnp.stack([jnp.max(divide(-change, now), initial=0) for change, now in pairs])


def _tight(pair: Pair, move: Pair) -> Array:
    """Tapia's indicator: a slack will end at 0 if it falls faster than its multiplier."""
    return move.slack * pair.dual < move.dual * pair.slack


def _positive_part(v: Array, product: Array) -> Array:
    """The ``s > 0`` with ``s - product / s = v``."""
    root = jnp.hypot(v, 2 * jnp.sqrt(product)[None])
    return jnp.where(v > 0, (root + v) / 2, 2 * product[None] / (root - v))


class Bounds(Orthant):
    """``lower < r < upper``, with the slacks of both sides stacked. A side may be infinite."""

    has_active_set = True

    def __init__(self, lower: Array, upper: Array) -> None:
        self.lower, self.upper, self.fixed = lower, upper, lower == upper
        super().__init__(jnp.isfinite(jnp.stack([lower, upper])) & ~self.fixed[None], lower.dtype)

    def centered(self, argument: Array, mu: Array) -> Pair:
        slack = jnp.stack([argument - self.lower, self.upper - argument])
        return self._pair(slack, like(mu, slack) / slack)

    def through(self, argument: Array, force: Array, unit: Array, mu: Array) -> Pair:
        v = argument + unit * force
        slack = _positive_part(jnp.stack([v - self.lower, self.upper - v]), unit * mu)
        slack = jnp.minimum(slack, (self.upper - self.lower)[None])
        return self._pair(slack, mu / slack)

    def argument(self, slack: Array) -> Array:
        from_lower = ~self.present[1] | (self.present[0] & (slack[0] < slack[1]))
        nearer = jnp.where(from_lower, self.lower + slack[0], self.upper - slack[1])
        return jnp.where(self.present[0] | self.present[1], nearer, 0)

    def pull(self, dual: Array) -> Array:
        return dual[1] - dual[0]

    def linearize(self) -> None:
        ratio = self.pair.dual / self.pair.slack
        self.diagonal = ratio[0] + ratio[1]

    def move(self, change: Array, mu: Array, predictor: Pair) -> Pair:
        ds = jnp.where(self.present, jnp.stack([change, -change]), 0)
        return Pair(ds, (self._shortfall(mu, predictor) - self.pair.dual * ds) / self.pair.slack)

    def snapped(self, argument: Array, pair: Pair, move: Pair) -> Array:
        low, high = _tight(pair, move)
        return jnp.where(low, self.lower, jnp.where(high, self.upper, argument))


class Kinks(Orthant):
    """The term ``max(lower r, upper r)``, such as an L1 term, a hinge or a quantile loss.

    The slacks are the negative and the positive part of ``r``. The force lies between the two
    slopes, and the multipliers are its distances from them.
    """

    has_active_set = True

    def __init__(self, lower: Array, upper: Array) -> None:
        self.lower, self.upper = lower, upper
        super().__init__(jnp.stack([lower < upper] * 2), lower.dtype)

    def centered(self, argument: Array, mu: Array) -> Pair:
        margin = divide(mu, self.upper - self.lower, 1)
        margin += 2 * margin * (margin / (jnp.hypot(argument, 2 * margin) + jnp.abs(argument)))
        slack = jnp.maximum(jnp.stack([-argument, argument]), 0) + margin[None]
        return self._pair(slack, mu / slack)

    def through(self, argument: Array, force: Array, unit: Array, mu: Array) -> Pair:
        parts = [unit * (self.lower - force) - argument, unit * (force - self.upper) + argument]
        slack = _positive_part(jnp.stack(parts), unit * mu)
        return self._pair(slack, jnp.minimum(mu / slack, (self.upper - self.lower)[None]))

    def halfway(self, argument: Array, mu: Array) -> Pair:
        """A start whose force is midway between the slopes, however far the argument is from 0."""
        half = jnp.stack([(self.upper - self.lower) / 2] * 2)
        return self._pair(jnp.maximum(jnp.stack([-argument, argument]), 0) + divide(mu, half), half)

    def argument(self, slack: Array) -> Array:
        return slack[1] - slack[0]

    def pull(self, dual: Array) -> Array:
        return (dual[0] - dual[1]) / 2

    def force(self, dual: Array) -> Array:
        return jnp.where(dual[0] < dual[1], self.lower + dual[0], self.upper - dual[1])

    def linearize(self) -> None:
        ratio = divide(*self.pair)
        self.diagonal = divide(1, ratio[0] + ratio[1])

    def move(self, change: Array, mu: Array, predictor: Pair) -> Pair:
        free = divide(self._shortfall(mu, predictor), self.pair.dual)
        du = self.diagonal * (change + free[0] - free[1])
        dz = jnp.stack([du, -du])
        return Pair(free - divide(*self.pair) * dz, dz)

    def snapped(self, argument: Array, pair: Pair, move: Pair) -> Array:
        return jnp.where(jnp.all(_tight(pair, move), axis=0), 0, argument)


class CrossPolytope(Orthant):
    """``sum(|r|) < radius``: kinks whose slopes are plus and minus the ball's multiplier.

    One vector holds the negative parts of ``r``, its positive parts and the ball's own slack.
    """

    def __init__(self, radius: Array, shape: tuple[int, ...]) -> None:
        self.radius, self.shape = radius, shape
        super().__init__(jnp.append(jnp.ones((2, *shape), bool), True), radius.dtype)

    def _split(self, vector: Array) -> tuple[Array, Array]:
        return vector[:-1].reshape(2, *self.shape), vector[-1]

    def centered(self, argument: Array, mu: Array) -> Pair:
        margin = (self.radius - jnp.sum(jnp.abs(argument))) / self.degree
        slack = jnp.append(jnp.maximum(jnp.stack([-argument, argument]), 0), 0) + margin
        return Pair(slack, jnp.zeros_like(slack) + mu * self.degree / self.radius)

    def argument(self, slack: Array) -> Array:
        return jnp.diff(self._split(slack)[0], axis=0)[0]

    def pull(self, dual: Array) -> Array:
        return -self.argument(dual) / 2

    def linearize(self) -> None:
        (below, above), own = self._split(self.pair.slack / self.pair.dual)
        self.diagonal = 1 / (below + above)
        # The share of a change in the ball's multiplier that reaches each entry's two sides.
        self.shares = 2 * jnp.stack([above, below]) * self.diagonal[None]
        self.coupling = 1 / (own + 2 * dot(below, self.shares[0]))
        self.signs = (above - below) * self.diagonal
        self.spike = jnp.sqrt(self.coupling) * self.signs

    def move(self, change: Array, mu: Array, predictor: Pair) -> Pair:
        free = self._shortfall(mu, predictor) / self.pair.dual
        parts, own = self._split(free)
        dy = self.coupling * (own + dot(self.shares, parts) + dot(self.signs, change))
        du = self.diagonal * (change + parts[0] - parts[1])
        dz = jnp.append(jnp.stack([du, -du]) + self.shares * dy, dy)
        return Pair(free - self.pair.slack / self.pair.dual * dz, dz)

    def snapped(self, argument: Array, pair: Pair, move: Pair) -> Array:
        parts, on_ball = self._split(_tight(pair, move))
        sparse = jnp.where(parts[0] & parts[1], 0, argument)
        return jnp.where(on_ball, sparse * divide(self.radius, jnp.sum(jnp.abs(sparse))), argument)
