"""``datafit(A x + intercept - target) + penalty(x)``."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from mirror_polyak_jax.core.numerics import like, matmul
from mirror_polyak_jax.data.matrices import streamlined
from mirror_polyak_jax.data.operators import Operator
from mirror_polyak_jax.geometry.base import Geometry
from mirror_polyak_jax.geometry.euclidean import Euclidean
from mirror_polyak_jax.problems.base import AbstractProblem, Answer, Block
from mirror_polyak_jax.problems.linear.conditions import has_dual_conditions, optimality_block
from mirror_polyak_jax.problems.linear.datafit import Datafit
from mirror_polyak_jax.problems.linear.intercept import best_intercept_shift
from mirror_polyak_jax.problems.linear.lifting import LiftedModel, LossConjugate, require_lifting
from mirror_polyak_jax.problems.linear.moments import Moments
from mirror_polyak_jax.problems.linear.penalties.base import Penalty
from mirror_polyak_jax.problems.linear.prediction import predict
from mirror_polyak_jax.problems.objective import Objective
from mirror_polyak_jax.problems.start import as_warm_start


class Position(NamedTuple):
    """A point, or a direction. Its dual point is ``y = grad datafit(v)``.

    A method keeps ``v`` near the predictions of ``x``. No certificate relies on that.
    """

    x: Array
    intercept: Array | None
    v: Array


class Origin(NamedTuple):
    """What was subtracted from the rows of ``A`` and from the target. The intercept absorbs it."""

    row: Any
    target: Any


class LinearModel(AbstractProblem):
    """Its points are a ``Position``. It has an intercept if it has an ``origin``."""

    # They serve only ``predict``, and must neither recompile nor keep problems from stacking.
    _unflattened_fields = ("labels", "columns", "has_offset")
    labels: Any = None
    columns: Any = None
    has_offset = False
    moments: Any = None  # For a squared loss: ``Moments``, during a solve.

    def __init__(
        self,
        operator: Operator,
        target: Any,
        datafit: Datafit,
        penalty: Penalty,
        origin: Origin | None,
    ) -> None:
        self.operator, self.target, self.origin = operator, target, origin
        self.datafit, self.penalty = datafit, penalty
        self.warm_start: Answer | None = None

    @property
    def mirror(self) -> Any:
        return tuple(self.lifted().maps)

    @property
    def initial_point(self) -> Any:
        return LiftedModel(self).initial_point

    def gap(self, params: Any) -> Array:
        return self.lifted().gap(params)

    @property
    def dtype(self) -> Any:
        return self.penalty.lam.dtype

    @property
    def matrix(self) -> Array | None:
        return self.operator.array

    def predict(self, solution: Any, A: Any, *, offset: Any = None) -> Array:
        return predict(self, solution, A, offset)

    @property
    def classes(self) -> Any:
        if self.labels is None:
            raise AttributeError(
                "Only a classifier has classes, and they do not pass through jit or vmap. Read "
                "them from the problem where it was built."
            )
        return self.labels

    @property
    def l1_max(self) -> Array:
        return _l1_max(self)

    @property
    def is_smooth(self) -> bool:
        return not self.datafit.loss.traits.kinked

    @property
    def allows_plain_sums(self) -> bool:
        return self.is_smooth and self.penalty.is_elastic_net and not self.outputs

    @property
    def has_intercept(self) -> bool:
        return self.origin is not None

    @property
    def outputs(self) -> tuple[int, ...]:
        """The shape of one row's prediction."""
        count = self.datafit.loss.num_outputs
        return () if count is None else (count,)

    def zeros(self, *leading: int) -> Array:
        return jnp.zeros_like(self.penalty.lam, shape=(*leading, *self.outputs))

    def predictions(self, x: Array, intercept: Array | None) -> Array:
        """The argument of the datafit."""
        return self.shift(self.operator.matvec(x), intercept)

    def shift(self, image: Array, intercept: Array | None) -> Array:
        """The predictions, given ``A x``."""
        if self.target is None:
            return image if intercept is None else image + like(intercept, image)
        # Targets far from 0 cancel against the intercept first, which keeps the image's digits.
        return image + (-self.target if intercept is None else like(intercept, image) - self.target)

    def smooth_value(self, variables: tuple[Array, Array | None]) -> Array:
        x, intercept = variables
        return self.datafit.value(self.predictions(x, intercept)) + self.penalty.smooth_value(x)

    def is_valid(self) -> Any:
        valid = self.penalty.is_valid() & self.datafit.is_valid()
        # NaN or infinity in A or b needs no pass of its own: it makes the first score NaN.
        for array in jax.tree.leaves((self.target, self.warm_start)):
            valid &= jnp.all(jnp.isfinite(array))
        return valid & (not self.has_intercept or self.datafit.has_best_intercept(self.dtype))

    def streamlined(self) -> Self:
        return self._replace(operator=streamlined(self.operator))

    def prepare(self, *, moments: bool) -> Self:
        if not moments or self.moments is not None:
            return self
        return self._replace(moments=Moments.of(lax.stop_gradient(self)))

    def start(self) -> Any:
        if self.warm_start is not None:
            return self._position(self.warm_start)
        n, d = self.operator.shape
        intercept = self.zeros() if self.has_intercept else None
        start = Position(self.zeros(d), intercept, self.shift(self.zeros(n), None))
        return start if self.penalty.is_elastic_net else self._position(Answer(start.x))

    def points(self, answer: Answer) -> Any:
        position = self._position(answer)
        if self.penalty.is_elastic_net or not self.datafit.loss.has_conjugate:
            return position
        # With a user's penalty, x follows from the dual point and not the other way round.
        return position._replace(v=LossConjugate(self.datafit, 1.0).to_dual(answer.dual))

    def answer(self, points: Any) -> Answer:
        return Answer(points.x, self.datafit.gradient(points.v), points.intercept)

    def to_user(self, answer: Answer, *, inverse: bool = False) -> Answer:
        if self.origin is None or answer.intercept is None:
            return answer
        moved = self.origin.target - matmul(self.origin.row, answer.x)
        return answer._replace(intercept=answer.intercept + (-moved if inverse else moved))

    def starting_from(self, start: Answer) -> Self:
        shape = (self.operator.shape[1], *self.outputs)
        x = as_warm_start(start.x, jax.ShapeDtypeStruct(shape, self.dtype))
        intercept = None
        if self.has_intercept and start.intercept is not None:
            intercept = as_warm_start(start.intercept, jax.ShapeDtypeStruct(shape[1:], self.dtype))
        return self._replace(warm_start=self.to_user(Answer(x, None, intercept), inverse=True))

    def check_lifting(self) -> None:
        require_lifting(self)

    def null_dual(self) -> Array:
        """The dual point of the best fit with ``x = 0``."""
        v = self.shift(self.zeros(self.operator.shape[0]), None)
        if self.has_intercept:
            v += like(best_intercept_shift(self.datafit, v, jnp.ones((), bool))[0], v)
        return self.datafit.gradient(v)

    def lifted(self) -> AbstractProblem:
        self.check_lifting()
        return LiftedModel(self)

    def primal(self) -> AbstractProblem:
        value = jax.tree_util.Partial(LinearModel.smooth_value, self)
        return Objective(value, self.start()[:2], self.primal_maps, splits_intercept=True)

    def blocks(self, answer: Answer) -> list[Block]:
        return [optimality_block(self, answer)]

    def answer_from_blocks(self, variables: Sequence[Any], near: Answer) -> Answer:
        x, intercept = variables[0]
        x = self.penalty.maximizer(x) if has_dual_conditions(self) else x
        return Answer(x, self.datafit.gradient(self.predictions(x, intercept)), intercept)

    @property
    def primal_maps(self) -> list[Geometry]:
        return [self.penalty.geometry] + [Euclidean()] * self.has_intercept

    def _position(self, answer: Answer) -> Position:
        x, intercept = self.penalty.feasible(jnp.asarray(answer.x)), answer.intercept
        if self.has_intercept and intercept is None:
            intercept = self.zeros()
        return Position(x, intercept, self.predictions(x, intercept))


@jax.jit
def _l1_max(model: LinearModel) -> Array:
    u = -model.operator.rmatvec(lax.stop_gradient(model).null_dual())
    weights = getattr(model.penalty, "weights", None)
    pressure = (u if model.penalty.nonnegative else jnp.abs(u)) / (
        1 if weights is None else weights
    )
    return jnp.max(pressure, initial=0)
