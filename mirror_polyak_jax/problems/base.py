"""``Problem``, as users see it, and ``AbstractProblem``, which is what solvers need of one."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.linalg import fixed_probe
from mirror_polyak_jax.core.numerics import working_dtype
from mirror_polyak_jax.core.pytree import PyTreeNode
from mirror_polyak_jax.geometry.base import Geometry, Point
from mirror_polyak_jax.geometry.product import is_valid_start


class Answer(NamedTuple):
    """The variables of a solution."""

    x: Any
    dual: Any = None
    intercept: Any = None


class Curvature(NamedTuple):
    """A gradient and Hessian from a problem's structure, for a flat vector of variables ``w``.

    The Hessian is positive definite wherever its diagonal is positive.

    Attributes:
        linearize: ``w ->`` the gradient, and the product with the Hessian.
        matrix: ``w ->`` the Hessian.
        diagonal: ``w ->`` a scaling for conjugate gradients.
    """

    linearize: Callable[[Array], tuple[Array, Callable[[Array], Array]]]
    matrix: Callable[[Array], Array]
    diagonal: Callable[[Array], Array]


class Block(NamedTuple):
    """Variables that minimise ``objective`` plus their maps' penalties over the feasible set.

    For a saddle point, ``field`` is the monotone operator that takes the gradient's place.
    """

    variables: Any
    maps: list[Geometry]
    objective: Callable[[Any], Array]
    field: Callable[[Any], Any] | None = None
    curvature: Curvature | None = None
    may_kink: bool = False


class Problem(PyTreeNode):
    """A problem whose optimal value is known by lifting. Pass it to ``solve``.

    To drive it from your own loop, give ``mirror`` to ``mirror_polyak``, start from
    ``initial_point``, and use ``gap`` as the loss.
    """

    @property
    def mirror(self) -> Any:
        """The geometry, as a pytree prefix of ``initial_point``."""
        raise NotImplementedError

    @property
    def initial_point(self) -> Any:
        """The start: the pair ``(x, y)`` for a lifted problem."""
        raise NotImplementedError

    def gap(self, params: Any) -> Array:
        """The lifted objective ``f(x) + q(y)`` at ``params = (x, y)``, whose minimum is 0.

        Its gradient leaves out an L1 term, because ``mirror`` keeps that term exact.
        """
        raise NotImplementedError

    def predict(self, solution: Any, A: Any, *, offset: Any = None) -> Array:
        """A linear model's mean on the rows of ``A``, which may take any form that the data may.

        That is the probability of the last of ``classes`` for ``logistic``, of each class for
        ``multinomial``, and the rate for ``poisson``. For any other loss it is ``A x + intercept``,
        whose sign gives a hinge loss's class. A path or a sweep gives a leading axis.

        Args:
            solution: Of this problem, or of one with the same shapes.
            A: The new rows, or one row. A frame's columns are matched by name.
            offset: Theirs, or one number for all. The one that was fitted with is not reused, and
                leaving it out then gives a warning.
        """
        raise TypeError("Only a linear model makes predictions.")

    @property
    def classes(self) -> Any:
        """A classifier's labels in order: negative then positive, or those of ``x``'s columns."""
        raise AttributeError("Only a classifier has classes.")

    @property
    def l1_max(self) -> Array:
        """For a linear model, the least ``l1`` at which all coefficients are 0.

        For ``hinge`` and ``quantile``, ties among the rows can make it larger than the least.
        """
        raise AttributeError("Only a linear model has an l1_max.")


class AbstractProblem(Problem, abc.ABC):
    """The objective, its set and its geometry. It knows nothing of bounds or of methods.

    Methods move its *points*: unless it says otherwise, a ``Point`` for each leaf of
    ``initial_point``, in the geometry ``maps``. During a solve, ``notes`` are the method's.
    """

    maps: list[Geometry]
    notes: Any = None

    @property
    def dtype(self) -> Any:
        """The dtype of the solve."""
        return working_dtype(*(leaf.dtype for leaf in jax.tree.leaves(self.initial_point)))

    @property
    def matrix(self) -> Array | None:
        """A dense data matrix, if all sums are the library's own and may be sharded freely."""
        return None

    @property
    def allows_plain_sums(self) -> bool:
        """Whether its gap is a sum of non-negative terms, which any order of adding gets right."""
        return False

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return sum(leaf.size for leaf in jax.tree.leaves(self.initial_point))

    @property
    def may_have_cusp(self) -> bool:
        """Whether autodiff may give NaN where the value is finite, as for a norm at 0."""
        return False

    def is_valid(self) -> Any:
        """The constructor's checks again, for traced numbers."""
        return is_valid_start(self.maps, jax.tree.leaves(self.initial_point))

    def streamlined(self) -> Self:
        """The same problem in the form that solves fastest, as far as NumPy can read its leaves.

        That depends on values, so it is made for one solve. What users hold has a structure that
        depends on shapes alone, and no sums that could go stale.
        """
        return self

    def prepare(self, *, moments: bool) -> Self:
        """With what it works out once from its own leaves, which a certificate may rely on."""
        return self

    def start(self) -> Any:
        """The first points."""
        return self._placed(self.initial_point)

    def points(self, answer: Answer) -> Any:
        """The feasible points nearest to an answer."""
        return self._placed(answer)

    def answer(self, points: Any) -> Answer:
        """The variables that points stand for."""
        return Answer(*self._variables(points))

    def beside(self, points: Any, share: float) -> Any:
        """Points that differ from these by about this share, in a generic direction."""

        def shaken(x: Array) -> Array:
            return x + share * fixed_probe(x).reshape(x.shape) * jnp.where(x == 0, 1, x)

        return self.points(jax.tree.map(shaken, self.answer(points)))

    def to_user(self, answer: Answer, *, inverse: bool = False) -> Answer:
        """Undoes a change of variables that the problem made to keep digits, or makes it."""
        return answer

    def starting_from(self, start: Answer) -> Self:
        """The same problem with a user's warm start, which it checks."""
        raise NotImplementedError

    def check_lifting(self) -> None:
        """Raises if there is no ``lifted`` form."""

    def lifted(self) -> "AbstractProblem":
        """The form that has a known optimal value, for Polyak's step."""
        return self

    @abc.abstractmethod
    def primal(self) -> "AbstractProblem":
        """The objective alone, for methods that estimate the optimal value."""

    @abc.abstractmethod
    def blocks(self, answer: Answer) -> list[Block]:
        """The optimality conditions. The first block's objective is the problem's value."""

    def answer_from_blocks(self, variables: Sequence[Any], near: Answer) -> Answer:
        """The answer that the variables of ``blocks(near)`` stand for."""
        return Answer(*variables)

    def _placed(self, tree: Any) -> list[Point]:
        leaves = jax.tree.leaves(tree)
        return [m.place(jnp.asarray(x)) for m, x in zip(self.maps, leaves, strict=True)]

    def _variables(self, points: Sequence[Point]) -> Any:
        return jax.tree.unflatten(jax.tree.structure(self.initial_point), [p.x for p in points])
