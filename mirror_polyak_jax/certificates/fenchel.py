"""The duality gap of a linear model.

For any ``v``, with ``y = grad datafit(v)`` and ``z`` the predictions of ``x``, it is

    D(z, v) + (p(x) + p*(-A'y) + <x, A'y>)

where ``D`` is the datafit's Bregman divergence and ``p`` the penalty. Both terms are non-negative,
so the sum does not cancel. With an intercept, ``y`` must also sum to zero. With an L1 term and
little L2, ``p*`` is huge unless ``|A'y| <= l1``, so ``y`` is also tried scaled down to that.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import Certificate, Iterate, Record, Score
from mirror_polyak_jax.certificates.contract import Contract
from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.loops import while_loop
from mirror_polyak_jax.core.numerics import divide, dot, like, select
from mirror_polyak_jax.problems.base import Answer
from mirror_polyak_jax.problems.linear.intercept import (
    balanced_dual,
    best_intercept_shift,
    is_balanced,
)
from mirror_polyak_jax.problems.linear.lifting import LiftedModel, LossConjugate
from mirror_polyak_jax.problems.linear.model import LinearModel, Position


class FenchelGap(Certificate):
    """The primal part is ``(x, intercept)``, and the witness is ``v``."""

    model: LinearModel

    def __init__(self, problem: LinearModel, contract: Contract) -> None:
        self.problem, self.model, self.contract = problem, problem, contract

    def split(self, points: Any) -> tuple[Any, Any]:
        return (points.x, points.intercept), points.v

    @property
    def nan_means_bad_data(self) -> bool:
        return self.model.warm_start is None  # A warm start can overflow on good data.

    def certify(self, primal: Any, witness: Any) -> tuple[Answer, Score]:
        return self._certify(primal, self.model.predictions(*primal), witness)

    def project(self, primal: Any, witness: Any) -> tuple[Any, Any]:
        return (self.model.penalty.feasible(primal[0]), primal[1]), witness

    def admits(self, primal: Any, witness: Any) -> Any:
        return self.model.penalty.geometry.admits(primal[0])

    def rounding(self, score: Score, change: Array) -> Array:
        """Fitting the targets to their last bit leaves a loss of about this much."""
        model = self.model
        at_zero = model.datafit.value(model.shift(model.zeros(model.operator.shape[0]), None))
        last_bit = (rounding.FORMULA * rounding.epsilon(at_zero)) ** 2 * jnp.abs(at_zero)
        return super().rounding(score, change) + last_bit

    def scale(self, iterate: Iterate) -> Array:
        """``x'H x / 2`` and the L1 term. No constant in the loss, and no outlier, adds to it."""
        model, ((x, _), v) = self.model, self.split(iterate.points)
        hessian, image = model.datafit.hessian(v), v if model.target is None else v + model.target
        if model.has_intercept:
            ones = jnp.ones_like(v)
            weights = model.datafit.weigh(ones) if model.datafit.couples_outputs else hessian(ones)
            image -= like(divide(jnp.sum(weights * image, 0), jnp.sum(weights, 0)), image)
        curvature = dot(image, hessian(image)) + dot(model.penalty.l2 * x, x)
        return curvature / 2 + model.penalty.geometry.penalty(x)

    def _score_pair(self, x: Array, z: Array, v: Array, pulled: Array) -> Score:
        datafit = self.model.datafit
        return self._score(x, datafit.value_and_noise(z), datafit.divergence(z, v), pulled)

    def _score(self, x: Array, loss: Any, divergence: Any, pulled: Array) -> Score:
        """From the datafit's value with its noise, its ``divergence``, and ``A'y``."""
        penalty, (loss, noise), (estimate, bound) = self.model.penalty, loss, divergence
        mismatch, mismatch_noise = penalty.fenchel_young(x, -pulled)
        own = penalty.value(x)
        noise += rounding.SUM * rounding.epsilon(x) * jnp.abs(own)
        gap = bound + jnp.abs(mismatch) + rounding.SUM * mismatch_noise
        return Score(
            loss + own, gap, noise, estimate + mismatch, mismatch_noise, 0 * mismatch_noise
        )

    def _shrunk(self, x: Array, z: Array, y: Array, pulled: Array) -> tuple[Array, Array]:
        """The factor that takes ``y`` to where ``p*`` is 0, and the gap there."""
        datafit, shrunk = self.model.datafit, self.model.penalty.shrunk(x, -pulled)
        if shrunk is None or not datafit.loss.has_conjugate:
            return jnp.ones_like(z, shape=()), jnp.full_like(z, jnp.inf, shape=())
        # D(z, v) + D(v, z) at the v of that dual point. A quadratic's two terms are equal.
        v = LossConjugate(datafit, 1.0).to_dual(shrunk[0] * y)
        both = jnp.abs(dot(datafit.gradient(z) - shrunk[0] * y, z - v))
        gap = (both / 2 if datafit.loss.traits.quadratic else both) + shrunk[1]
        return shrunk[0], jnp.where(jnp.isnan(gap), jnp.inf, gap)

    def _certify(self, primal: Any, z: Array, v: Array) -> tuple[Answer, Score]:
        (x, intercept), datafit = primal, self.model.datafit
        y, extra = (datafit.gradient(v), 0) if intercept is None else balanced_dual(datafit, v, z)
        pulled = self.model.operator.rmatvec(y)
        score, (factor, other) = self._score_pair(x, z, v, pulled), self._shrunk(x, z, y, pulled)
        feasible = intercept is None or is_balanced(datafit, v, jnp.abs(intercept), rounding.SUM)
        gap = jnp.where(jnp.isnan(score.gap + extra), jnp.inf, score.gap + extra)
        y = jnp.where(other < gap, factor * y, y)
        gap = jnp.where(feasible, jnp.minimum(gap, other), jnp.inf)
        if self._is_nonnegative:
            y, gap = jnp.where(score.value < gap, 0, y), jnp.minimum(gap, score.value)
        return Answer(x, y, intercept), score._replace(gap=gap + underflow(datafit.gradient(z)))

    @property
    def _is_nonnegative(self) -> bool:
        """If so, the dual point ``y = 0`` proves that ``f* >= 0``."""
        return self.model.datafit.loss.traits.nonnegative and self.model.penalty.is_elastic_net


class LiftedFenchelGap(FenchelGap):
    """For the paper's iteration, where ``x`` and ``y`` move independently."""

    problem: LiftedModel

    def __init__(self, problem: LiftedModel, contract: Contract) -> None:
        self.problem, self.model, self.contract = problem, problem.model, contract

    def assess(self, points: Any, active: Array, ledger: Any = None) -> Iterate:
        z, pulled, gradients = self.problem.evaluate(points)
        score = self._score_pair(points[0].x, z, points[1].u, pulled)
        gap = score.gap + underflow(self.model.datafit.gradient(z))
        return Iterate(points, score._replace(gap=gap), gradients)

    def split(self, points: Any) -> tuple[Any, Any]:
        return (points[0].x, None), points[1].u


class PairGap(FenchelGap):
    """For methods that move ``v`` and derive ``x`` from it."""

    def assess(self, points: Any, active: Array, ledger: Any = None) -> Iterate:
        if points.intercept is not None:
            shift = best_intercept_shift(self.model.datafit, points.v, active)[0]
            points = points._replace(v=points.v + like(shift, points.v))
        return Iterate(points, self.certify(*self.split(points))[1])


class ResidualGap(FenchelGap):
    """For methods that keep ``v`` at the predictions, which leaves only the second term.

    Scores in the loop take the method's word for ``v``, to save a product. They only decide when
    to stop: ``conclude`` computes the predictions again, and its gap is the one reported.
    """

    def assess(self, points: Any, active: Array, ledger: Any = None) -> Iterate:
        datafit, (x, intercept, v) = self.model.datafit, points
        if intercept is None:
            y, loss, feasible = datafit.gradient(v), datafit.value_and_noise(v), jnp.bool(True)
        else:
            shift, local = best_intercept_shift(datafit, v, active)
            intercept, v = intercept + shift, v + like(shift, v)
            # As in ``balanced_dual``, but the search has left its last Newton step and its value.
            y = datafit.gradient(v) + datafit.hessian(v)(like(local.step, v))
            loss, feasible = (local.value, local.noise), local.settled
        pulled = self.model.operator.rmatvec(y)
        score = self._score(x, loss, (0, 0), pulled)
        score = score._replace(gap=jnp.minimum(score.gap, self._shrunk(x, v, y, pulled)[1]))
        gap, excess = (jnp.where(feasible, a, jnp.inf) for a in (score.gap, score.excess))
        gap = jnp.minimum(gap, score.value) if self._is_nonnegative else gap
        # An infinity in A shows only here, and NaN is how the driver hears of bad data.
        gap = jnp.where(jnp.all(jnp.isfinite(pulled)), gap, jnp.nan)
        return Iterate(
            Position(x, intercept, v), score._replace(gap=gap, excess=excess), pulled=pulled
        )

    def conclude(
        self, best: Record, bound: Record, first: Record, ledger: Any
    ) -> tuple[Answer, Score]:
        """Falls back on the start if fresh predictions show that the best point is worse."""

        def predict(carry: Any) -> Any:
            primal = select(carry[0] == 0, best.variables, first.variables)
            z = self.model.predictions(*primal)
            value = self.model.datafit.value(z) + self.model.penalty.value(primal[0])
            return carry[0] + 1, ~(value <= first.score.value + first.score.noise), primal, z

        # A loop, so that the product is compiled once.
        start = jnp.zeros((), jnp.int32), jnp.ones((), bool), best.variables, bound.variables
        _, _, primal, z = while_loop(lambda carry: carry[1] & (carry[0] < 2), predict, start)
        return self._certify(primal, z, bound.variables)


def underflow(y: Array) -> Array:
    """The loss that can round to zero unseen, given its gradient."""
    tiny = y.size * float(jnp.finfo(y.dtype).tiny)
    return jnp.where(jnp.any(y != 0), jnp.asarray(tiny, y.dtype), 0)
