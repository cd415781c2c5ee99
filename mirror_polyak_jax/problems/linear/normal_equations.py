"""The one linear system of every Newton method for a linear model.

With a curvature ``D`` for the rows and a diagonal ``ridge`` for the columns, a step solves

    ridge dx + A' dy = -gradient,    sum(dy) = -imbalance,    dy = pull + D (A dx + dc)

where the second equation and the intercept's change ``dc`` exist only with an intercept. That is
eliminated, which centres the columns of ``A`` in the metric ``D``. What is left is solved in the
columns, with the Gram matrix ``A' D A + ridge``; in the rows, with the kernel ``A ridge^-1 A'``
(Woodbury's identity); or by conjugate gradients on products with either.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.linalg import Iterated, conjugate_gradients, factorize, solve_factored
from mirror_polyak_jax.core.loops import fori_loop
from mirror_polyak_jax.core.numerics import divide, like
from mirror_polyak_jax.core.rounding import epsilon
from mirror_polyak_jax.data.operators import Operator
from mirror_polyak_jax.problems.linear.datafit import output_curvatures
from mirror_polyak_jax.problems.linear.intercept import intercept_solver

Linear = Callable[[Array], Array]


class Change(NamedTuple):
    """A solution. ``image`` is ``A dx + dc``."""

    x: Array
    intercept: Array | None
    image: Array


class NormalEquations:
    """``bend`` multiplies by ``D``, and ``divide_sum`` divides by the sum of its rows' blocks.

    Without an intercept, ``divide_sum`` is None. ``rows`` is shaped like the predictions.
    """

    def __init__(
        self, operator: Operator, bend: Linear, ridge: Any, divide_sum: Linear | None, rows: Array
    ) -> None:
        self.operator, self.bend, self.ridge = operator, bend, ridge
        self.divide_sum, self.rows = divide_sum, rows

    @classmethod
    def weighted(
        cls, operator: Operator, weights: Array, ridge: Any, intercept: bool
    ) -> "NormalEquations":
        """For a diagonal ``D``."""
        divide_sum = functools.partial(divide, denominator=jnp.sum(weights)) if intercept else None
        return cls(operator, lambda dz: weights * dz, ridge, divide_sum, weights)

    @classmethod
    def at(cls, model: Any, v: Array, extra: Array | None = None) -> "NormalEquations":
        """The model's own at the predictions ``v``, with ``extra`` added to their curvature."""
        datafit, exact = model.datafit, model.datafit.hessian(v)

        def bend(dz: Array) -> Array:
            if extra is None:
                return exact(dz)
            # A shift that the loss ignores stays free, or the L1 term could only crawl along it.
            return exact(dz) + datafit.without_shift(extra * datafit.without_shift(dz))

        divide_sum = intercept_solver(datafit, v, extra) if model.has_intercept else None
        return cls(model.operator, bend, model.penalty.l2, divide_sum, v)

    @functools.cached_property
    def curvatures(self) -> Array:
        """The diagonal of ``D``."""
        return jnp.maximum(output_curvatures(self.bend, self.rows), 0)

    @functools.cached_property
    def weights(self) -> Array:
        """The curvature of each row, averaged over the outputs."""
        return self.curvatures if self.rows.ndim == 1 else jnp.mean(self.curvatures, axis=1)

    @functools.cached_property
    def center(self) -> Array | None:
        """The mean row. Subtracting it from ``A`` eliminates the intercept."""
        shares = divide(self.weights, jnp.sum(self.weights))
        return None if self.divide_sum is None else self.operator.rmatvec(shares)

    def completed(self, dx: Array, image: Array) -> Change:
        """Adds the intercept's change that leaves ``sum(dy)`` as it is. ``image`` is ``A dx``."""
        if self.divide_sum is None:
            return Change(dx, None, image)
        shift = -self.divide_sum(jnp.sum(self.bend(image), axis=0))
        return Change(dx, shift, image + like(shift, image))

    def multiply(self, dx: Array) -> Array:
        image = self.completed(dx, self.operator.matvec(dx)).image
        return self.operator.rmatvec(self.bend(image)) + self.ridge * dx

    def gram(self) -> Array:
        """``A' D A`` for one output, and for several with ``D`` averaged over them."""
        return self.operator.gram(self.weights, self.center)

    def solve_by_products(
        self, rhs: Array, precondition: Linear, forcing: Any, most: Any
    ) -> Iterated:
        """Divides by ``multiply``, with preconditioned conjugate gradients."""
        found = conjugate_gradients(
            lambda y: self.multiply(precondition(y)), rhs, forcing, most, metric=precondition
        )
        return found._replace(solution=precondition(found.solution))

    def in_columns(
        self, invert: Linear, gradient: Array, pull: Array, imbalance: Array, refines: Array
    ) -> Change:
        """The solution for one output, given what divides by ``multiply``.

        A stiff row turns the rounding of its image into a large error in ``dy``. If it ``refines``,
        a second solve starts from that same rounded image, and removes the error.
        """

        def improve(_: Any, total: Change) -> Change:
            dy = pull + self.weights * total.image
            shift = 0 if self.divide_sum is None else -self.divide_sum(imbalance + jnp.sum(dy))
            pulled = self.operator.rmatvec(dy + self.weights * shift)
            dx = -invert(gradient + self.ridge * total.x + pulled)
            _, dc, image = self.completed(dx, self.operator.matvec(dx))
            rest = Change(dx, None if dc is None else dc + shift, image + shift)
            return jax.tree.map(jnp.add, total, rest)

        like_change = Change(gradient, None if self.divide_sum is None else imbalance, pull)
        return fori_loop(
            jnp.where(refines, 2, 1), improve, jax.tree.map(jnp.zeros_like, like_change)
        )

    def factored_rows(self) -> Linear:
        """Divides by ``I + R kernel R``, where ``R`` is the square root of ``D``."""
        roots, kernel = jnp.sqrt(self.weights), self.operator.kernel(1 / self.ridge)
        matrix = kernel * roots[:, None] * roots[None, :] + jnp.eye(len(roots), dtype=roots.dtype)
        return functools.partial(solve_factored, factorize(matrix, epsilon(roots)))

    def iterated_rows(self, forcing: float, most: int) -> Linear:
        """The same by conjugate gradients."""
        operator, inverse = self.operator, 1 / self.ridge
        scale = (1 + self.weights * operator.row_squares(inverse)) ** -0.5
        outer = scale * jnp.sqrt(self.weights)

        def product(y: Array) -> Array:
            return scale**2 * y + outer * operator.matvec(inverse * operator.rmatvec(outer * y))

        return lambda rhs: scale * conjugate_gradients(product, scale * rhs, forcing, most).solution

    def in_rows(
        self, invert: Linear, ones: Array, gradient: Array, pull: Any, imbalance: Any
    ) -> Change:
        """The solution, given one of those two, and ``ones``, its result for ``R 1``."""
        roots, image = jnp.sqrt(self.weights), self.operator.matvec(gradient / self.ridge)
        dy, dc = roots * invert(divide(pull, roots) - roots * image), None
        if self.divide_sum is not None:
            dc = -divide(imbalance + jnp.sum(dy), jnp.sum(roots * ones))
            dy += roots * ones * dc
        dx = -(gradient + self.operator.rmatvec(dy)) / self.ridge
        return Change(dx, dc, divide(dy - pull, roots**2))
