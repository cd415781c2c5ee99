"""The paper's primal-dual lifting of a linear model (its section 4).

For a loss ``phi`` and a penalty ``p``, the primal and the negated Fenchel dual are

    f(x) = phi(A x) + p(x),        q(y) = phi*(y) + p*(-A'y).

By strong duality (Proposition 11), ``F(x, y) = f(x) + q(y)`` has the minimum 0. So Polyak's step,
which needs the optimal value, applies to ``F`` although that of ``f`` is unknown. For ``p = lam
|x|^2 / 2``, the geometry is ``h(x, y) = |x|^2 / 2 + phi*(y) / lam``. Relative to it, ``F`` has the
smoothness and the strong convexity that ``f`` has in the Euclidean norm (Proposition 12).
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.core.numerics import clamp, divide
from mirror_polyak_jax.geometry.base import Geometry, Point, Ray
from mirror_polyak_jax.geometry.separable import update_within
from mirror_polyak_jax.problems.base import AbstractProblem, Answer, Block
from mirror_polyak_jax.problems.linear.datafit import Datafit


class LiftedModel(AbstractProblem):
    """``F(x, y)`` for a ``LinearModel``. Each ``y = grad phi(v)`` is kept with its ``v``."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self.maps = [model.penalty.geometry, LossConjugate(model.datafit, 1 / model.penalty.lam)]

    def gap(self, params: Any) -> Array:
        (x, y), model, dual_map = params, self.model, self.maps[1]
        u = -model.operator.rmatvec(y)
        tilt = 0 if model.target is None else jnp.sum(model.target * y)
        direct = model.smooth_value((x, None)) + dual_map.h(y) + tilt + model.penalty.conjugate(u)
        # f + q cancels. The value is that of a form which does not, with the plain derivatives.
        accurate = model.datafit.divergence(model.predictions(x, None), dual_map.to_dual(y))[0]
        accurate += model.penalty.fenchel_young(x, u)[0]
        return lax.stop_gradient(accurate) + (direct - lax.stop_gradient(direct))

    def evaluate(self, points: Sequence[Any]) -> tuple[Array, Array, list[Array]]:
        """``A x``, ``A'y``, and the gradients of ``F`` in ``x`` and ``y``, which are

        A' grad phi(A x) + grad p(x),        grad phi*(y) - A grad p*(-A'y).
        """
        model, ((x, _), (y, v)) = self.model, points
        z = model.predictions(x, None)
        both = jnp.stack([model.datafit.gradient(z), y])
        pulled_primal, pulled_dual = jax.vmap(model.operator.rmatvec)(both)  # One pass over A.
        x_gradient = pulled_primal + jax.grad(model.penalty.smooth_value)(x)
        y_gradient = v - model.predictions(model.penalty.maximizer(-pulled_dual), None)
        return z, pulled_dual, [x_gradient, y_gradient]

    @property
    def initial_point(self) -> Any:
        x, v = self._first()
        return x, self.model.datafit.gradient(v)

    def start(self) -> Any:
        x, v = self._first()
        return [Point(x, None), self.maps[1].place(v, v)]

    def _first(self) -> tuple[Array, Array]:
        """The paper starts at ``x = 0`` and ``v = 0``. A warm start has ``v = A x``."""
        x, _, v = self.model.start()
        return x, jnp.zeros_like(v) if self.model.warm_start is None else v

    def points(self, answer: Answer) -> Any:
        x, _, v = self.model.points(answer)
        # A loss that has no conjugate takes its dual point from the predictions.
        if self.model.datafit.loss.has_conjugate:
            v = self.maps[1].to_dual(answer.dual)
        return [Point(x, None), self.maps[1].place(v, v)]

    def primal(self) -> AbstractProblem:
        return self.model.primal()

    def blocks(self, answer: Answer) -> list[Block]:
        return self.model.blocks(answer)

    def answer_from_blocks(self, variables: Sequence[Any], near: Answer) -> Answer:
        return self.model.answer_from_blocks(variables, near)


def require_lifting(model: Any) -> None:
    if model.has_intercept:
        raise ValueError(
            "intercept=True adds the dual constraint sum(y) = 0, which MirrorPolyak, "
            "NormPolyak and your own loop cannot keep. Use ExactCuts or the default method, "
            "or append a column of ones to A."
        )
    checks.require(
        model.penalty.lam > 0,
        "lam: with no L2 term the dual is infinite almost everywhere, so MirrorPolyak, "
        "NormPolyak and your own loop have no finite gap. Leave out method.",
    )


class LossConjugate(Geometry):
    """``h = scale * phi*``. The dual coordinates of ``y`` are predictions, ``y = grad phi(v)``.

    A solver that keeps ``v`` never evaluates ``phi*``.
    """

    domain = "the domain of the loss's conjugate"

    def __init__(self, datafit: Datafit, scale: Any) -> None:
        self.datafit, self.scale = datafit, scale

    def h(self, x: Array) -> Array:
        return jnp.sum(self.datafit.weigh(self.datafit.loss.conjugate(self._unweigh(x))))

    def h_conjugate(self, u: Array) -> Array:
        return self.datafit.value(u)

    def to_dual(self, x: Array) -> Array:
        inside = self._unweigh(clamp(x, *self._bounds(x)))
        return jax.grad(lambda y: jnp.sum(self.datafit.loss.conjugate(y)))(inside)

    def to_primal(self, u: Array) -> Array:
        return self.datafit.gradient(u)

    def squared_dual_norm(self, g: Array) -> Array:
        smoothness = self.datafit.loss.traits.smoothness
        if smoothness is None:
            raise ValueError(
                "method: this loss has no known smoothness constant, so its dual geometry is not "
                "strongly convex and the norm-based Polyak step is not defined. Use MirrorPolyak."
            )
        return smoothness * jnp.sum(self.datafit.weigh(g * g))

    @property
    def is_separable(self) -> bool:
        return not self.datafit.couples_outputs

    def contains(self, x: Array) -> Any:
        return jnp.all(jnp.isfinite(x))

    def ray(self, point: Point, g: Array) -> Ray:
        assert point.u is not None
        loss, weigh = self.datafit.loss, self.datafit.weigh
        ray, move = super().ray(point, g), loss.gradient_mover(point.u, -g)
        if move is None:
            return ray
        return Ray(lambda a: -jnp.sum(g * weigh(move(a))), ray.land, linear=loss.traits.quadratic)

    def update_to(self, x: Array, target: Array) -> Array:
        return update_within(x, target, *self._bounds(x))

    def _bounds(self, y: Array) -> tuple[Array, Array]:
        lower, upper = self.datafit.loss.dual_bounds(y)
        return self.datafit.weigh(lower), self.datafit.weigh(upper)

    def _unweigh(self, y: Array) -> Array:
        if self.datafit.weights is None:
            return y
        return divide(y, self.datafit.row_weights(y), self.datafit.loss.gradient(jnp.zeros_like(y)))
