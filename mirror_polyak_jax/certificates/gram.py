"""The duality gap of least squares from its Gram matrix ``G``, with no pass over the rows.

The dual point is the exact residual ``y`` of a point, so ``A'y = G x - A'b``. But that rounds with
the size of the targets, not of the residuals. The gap allows for it, and where the allowance is too
large for the tolerance, as with a nearly perfect fit or in float32, ``A'y`` comes from the rows.
The gap itself is the one that ``fenchel.py`` describes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import Iterate, Score
from mirror_polyak_jax.certificates.contract import Contract
from mirror_polyak_jax.certificates.fenchel import FenchelGap, underflow
from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.loops import packed_while_loop, run_if
from mirror_polyak_jax.core.numerics import dot, matmul, select
from mirror_polyak_jax.problems.base import Answer
from mirror_polyak_jax.problems.linear.least_squares import LeastSquares, Pair


class _Fit(NamedTuple):
    """In brief, the residual ``z`` of a point, and that of the witness, ``v``, which has mean 0.

    Attributes:
        intercept: The point's.
        shift: What is taken from the witness's residual at that intercept, to leave ``v``.
        loss: That of ``z``.
        apart: ``|z - v|^2 / 2``, in the rows' weights.
        cross: ``<z - v, v>``.
        dual_loss: ``|v|^2 / 2``.
        pulled: ``A'y``, where ``y`` is ``v`` times the weights.
        error: The rounding of that, for a column of length 1.
        noise: The rounding of ``loss``, beyond that of any sum.
    """

    intercept: Array | None
    shift: Array
    loss: Array
    apart: Array
    cross: Array
    dual_loss: Array
    pulled: Array
    error: Array
    noise: Array


class GramGap(FenchelGap):
    """The primal part and the witness are both coefficients."""

    model: LeastSquares

    def __init__(self, problem: LeastSquares, contract: Contract) -> None:
        super().__init__(problem, contract)
        self.moments = moments = problem.moments
        squares = jnp.diagonal(moments.gram)
        if problem.has_intercept:  # Columns round with their length before centring.
            squares += moments.a**2 / moments.weight
        self.lengths = jnp.sqrt(squares)
        n = problem.operator.shape[0]
        self.relative_error = rounding.SUM * n**0.5 * rounding.epsilon(squares)

    def split(self, points: Any) -> tuple[Any, Any]:
        return points.x, points.witness

    def project(self, primal: Any, witness: Any) -> tuple[Any, Any]:
        return self.model.penalty.feasible(primal), witness

    def admits(self, primal: Any, witness: Any) -> Any:
        return self.model.penalty.geometry.admits(primal)

    def scale(self, iterate: Iterate) -> Array:
        return self._scale(iterate.points.x)

    def assess(self, points: Any, active: Array, ledger: Any = None) -> Iterate:
        def wants_rows(score: Score) -> Array:
            """A cold start is about to be left, unless it is optimal."""
            return active & (jnp.any(points.x != 0) | (score.gap <= 2 * score.noise))

        fit, _, score = self._settled(points.x, points.witness, wants_rows)
        # An infinity in A shows only here, and NaN is how the driver hears of bad data.
        gap = jnp.where(jnp.all(jnp.isfinite(fit.pulled)), score.gap, jnp.nan)
        return Iterate(points, score._replace(gap=gap), pulled=fit.pulled)

    def certify(self, primal: Any, witness: Any) -> tuple[Answer, Score]:
        model, (fit, factor, score) = self.model, self._settled(primal, witness, lambda _: True)
        z = model.predictions(witness, fit.intercept)
        # The dual point takes this pass anyway, and it gives the value all its digits.
        value = model.datafit.value(z) + model.penalty.value(primal)
        score = score._replace(value=jnp.where(jnp.all(witness == primal), value, score.value))
        return Answer(primal, factor * model.datafit.gradient(z - fit.shift), fit.intercept), score

    def _settled(
        self, x: Array, witness: Array, wants_rows: Callable[[Score], Any]
    ) -> tuple[_Fit, Array, Score]:
        """By the Gram matrix, and again by the rows if that does not reach the goal."""

        def read_rows(old: tuple[Pair, _Fit]) -> tuple[Pair, _Fit]:
            # This copy must change, or XLA would read the rows whether asked to or not.
            return jax.tree.map(jnp.zeros_like, old[0]), self._by_rows(*old[0])

        def attempt(carry: Any) -> Any:
            fit = run_if(carry[1], read_rows, (Pair(x, witness), carry[2][0]))[1]
            factor, score = self._score_fit(x, fit)
            proved = score.gap <= self.contract.goal(score.value, self._scale(x))
            return ~carry[1] & ~proved & wants_rows(score), yes, (fit, factor, score)

        # A loop, so that the score is compiled once.
        fit, yes = self._by_gram(x, witness), jnp.ones((), bool)
        blank = fit, fit.loss, Score(*[fit.loss] * 6)
        return packed_while_loop(lambda carry: carry[0], attempt, (yes, ~yes, blank))[2]

    def _by_gram(self, x: Array, witness: Array) -> _Fit:
        model, moments, (ab, bb) = self.model, self.moments, self.model.centred_targets
        pulled, step = matmul(moments.gram, witness) - ab, x - witness
        dual_loss = jnp.maximum(bb + dot(pulled - ab, witness), 0) / 2
        apart, cross = dot(step, matmul(moments.gram, step)) / 2, dot(step, pulled)
        loss = jnp.maximum(dual_loss + cross + apart, 0)
        # The size of the terms that these were summed from.
        size = dot(self.lengths, jnp.abs(witness) + jnp.abs(step)) + jnp.sqrt(moments.bb)
        error = self.relative_error * size
        shift = -dot(moments.a, step) / moments.weight if model.has_intercept else 0 * size
        intercept = model.best_intercept(x)
        return _Fit(intercept, shift, loss, apart, cross, dual_loss, pulled, error, error * size)

    def _by_rows(self, x: Array, witness: Array) -> _Fit:
        model, datafit, image = self.model, self.model.datafit, self.model.operator.matvec(x)
        zero = jnp.zeros_like(x, shape=())

        def mean(z: Array) -> Array:
            return jnp.sum(datafit.weigh(z)) / self.moments.weight if model.has_intercept else zero

        if (intercept := model.best_intercept(x)) is not None:
            intercept -= mean(model.shift(image, intercept))
        z = model.shift(image, intercept)

        def move(old: tuple[Array, Array]) -> tuple[Array, Array]:
            return jnp.zeros_like(x), old[1] + model.operator.matvec(old[0])

        v = run_if(jnp.any(witness != x), move, (witness - x, z))[1]
        shift = mean(v)
        v -= shift
        y = datafit.gradient(v)
        sums = datafit.value(z), datafit.value(z - v), dot(z - v, y), dot(y, v) / 2
        return _Fit(intercept, shift, *sums, model.operator.rmatvec(y), zero, underflow(y))

    def _score_fit(self, x: Array, fit: _Fit) -> tuple[Array, Score]:
        """The factor on the dual point, and the score."""
        penalty, value = self.model.penalty, fit.loss + self.model.penalty.value(x)
        outwards = 1 if penalty.nonnegative else jnp.where(fit.pulled > 0, -1, 1)
        u = outwards * fit.error * self.lengths - fit.pulled
        # The best of three factors: 0, 1, and the one at which p* is 0.
        factor, gap = jnp.zeros_like(value), value
        whole = jnp.ones_like(value), penalty.fenchel_young(x, u)[0]
        for f, mismatch in filter(None, (whole, penalty.shrunk(x, u))):
            divergence = fit.apart + (1 - f) * (fit.cross + (1 - f) * fit.dual_loss)
            total = jnp.abs(divergence) + jnp.abs(mismatch)
            factor, gap = select(total <= gap, (f, total), (factor, gap))
        # <x, u> may be off by its rounding, and as much again from moving u outwards.
        allowance = 2 * factor * fit.error * dot(self.lengths, jnp.abs(x)) + fit.noise
        noise = fit.noise + rounding.SUM * rounding.epsilon(value) * value
        return factor, Score(value, gap + allowance, noise, gap, 0 * noise, 0 * noise)

    def _scale(self, x: Array) -> Array:
        curvature = jnp.maximum(dot(x, matmul(self.moments.gram, x)), 0)
        return curvature / 2 + self.model.penalty.value(x)
