"""Zero-sum matrix games."""

from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.data.arrays import float_dtype
from mirror_polyak_jax.data.matrices import as_matrix, as_payoffs
from mirror_polyak_jax.data.operators import Operator
from mirror_polyak_jax.geometry.base import Geometry, MirrorMap
from mirror_polyak_jax.geometry.euclidean import Euclidean
from mirror_polyak_jax.geometry.sets.simplex import Simplex, is_capped
from mirror_polyak_jax.geometry.user_map import as_geometry
from mirror_polyak_jax.problems.base import AbstractProblem, Answer, Block, Problem
from mirror_polyak_jax.problems.objective import Objective
from mirror_polyak_jax.problems.start import as_warm_start


class MatrixGame(AbstractProblem):
    """``F(x, y) = max(A'x) - min(A y)`` on two simplices, for ``A = operator + origin``."""

    def __init__(self, operator: Operator, origin: Any, geometry: Geometry, x0: Any) -> None:
        self.operator, self.origin, self.maps, self.x0 = operator, origin, [geometry] * 2, x0

    @property
    def mirror(self) -> Any:
        return tuple(self.maps)

    @property
    def initial_point(self) -> Any:
        return self.x0

    @property
    def matrix(self) -> Array | None:
        return self.operator.array

    def gap(self, params: Any) -> Array:
        x, y = params
        return jnp.max(self.operator.rmatvec(x)) - jnp.min(self.operator.matvec(y))

    def worst_loss(self, x: Array) -> Array:
        return jnp.max(self.operator.rmatvec(x)) + self.origin

    def field(self, strategies: Sequence[Array]) -> list[Array]:
        """The gradient of each player's loss, up to a constant."""
        return [self.operator.matvec(strategies[1]), -self.operator.rmatvec(strategies[0])]

    def starting_from(self, start: Answer) -> Self:
        pair = start.x, self.x0[1] if start.dual is None else start.dual
        return self._replace(x0=as_warm_start(pair, self.x0, self.maps[0]))

    def primal(self) -> AbstractProblem:
        worst_loss = jax.tree_util.Partial(MatrixGame.worst_loss, self)
        return Objective(worst_loss, self.x0[0], self.maps[:1])

    def blocks(self, answer: Answer) -> list[Block]:
        def payoff(pair: tuple[Array, Array]) -> Array:
            return jnp.sum(pair[0] * self.operator.matvec(pair[1]))

        return [Block((answer.x, answer.dual), self.maps, payoff, self.field)]

    def answer_from_blocks(self, variables: Sequence[Any], near: Answer) -> Answer:
        return Answer(*variables[0])


def matrix_game(A: Any, *, mirror: MirrorMap | None = None) -> Problem:
    """The zero-sum game ``min_x max_y x'A y`` over two simplices.

    The solution's ``x`` is the row player's strategy and ``dual`` the column player's. ``value``
    is the most that the row player can lose, and ``gap`` is the exploitability.

    Args:
        A: What the row player pays, in any form that ``fenchel`` accepts.
        mirror: A map with ``constraint=Simplex()``, for both players. Euclidean by default.

    >>> round(float(mp.solve(mp.matrix_game([[2.0, -1.0], [-1.0, 1.0]])).x[0]), 3)
    0.4
    """
    mirror = Euclidean(constraint=Simplex()) if mirror is None else mirror
    if not isinstance(mirror, MirrorMap) or not isinstance(mirror.constraint, Simplex):
        raise ValueError(f"mirror must be a map with constraint=mp.Simplex(), got {mirror!r}.")
    checks.require(not is_capped(mirror.constraint), "mirror: a game's Simplex takes no bounds.")
    xp, total = checks.read(mirror.constraint.total)
    checks.require(xp.all(total == 1), "mirror: strategies must sum to 1.")
    A = as_matrix(A)
    dtype = float_dtype(A.dtype)
    geometry = as_geometry(mirror._replace(scale=1.0, constraint=Simplex()))
    uniform = tuple(np.full(size, 1 / size, dtype) for size in A.shape)
    return MatrixGame(*as_payoffs(A, dtype), geometry, uniform)
