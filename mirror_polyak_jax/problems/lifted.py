"""The primal-dual lifting of a user's own primal and dual (section 4 of the paper)."""

from collections.abc import Callable
from typing import Any, Self

import jax
from jax import Array

from mirror_polyak_jax.core.numerics import working_dtype
from mirror_polyak_jax.core.pytree import owned
from mirror_polyak_jax.geometry.base import Geometry, MirrorMap
from mirror_polyak_jax.geometry.product import maps_for, require_in_domain
from mirror_polyak_jax.problems.base import AbstractProblem, Answer, Block, Problem
from mirror_polyak_jax.problems.objective import Objective, trace_objective
from mirror_polyak_jax.problems.start import as_start, as_warm_start


class Lifted(AbstractProblem):
    """``F(x, y) = f(x) + q(y)``, with ``f`` and ``q`` as objectives without a bound."""

    def __init__(self, f: Objective, q: Objective) -> None:
        self.f, self.q = f, q

    @property
    def maps(self) -> list[Geometry]:  # type: ignore[override]
        return self.f.maps + self.q.maps

    @property
    def mirror(self) -> Any:
        return tuple(jax.tree.unflatten(jax.tree.structure(o.x0), o.maps) for o in (self.f, self.q))

    @property
    def initial_point(self) -> Any:
        return self.f.x0, self.q.x0

    @property
    def may_have_cusp(self) -> bool:
        return self.f.may_have_cusp or self.q.may_have_cusp

    def gap(self, params: Any) -> Array:
        x, y = params
        return self.f.smooth_value(x) + self.q.smooth_value(y)

    def starting_from(self, start: Answer) -> Self:
        x_mirror, y_mirror = self.mirror
        x = as_warm_start(start.x, self.f.x0, x_mirror)
        y = self.q.x0 if start.dual is None else as_warm_start(start.dual, self.q.x0, y_mirror)
        return self._replace(f=self.f._replace(x0=x), q=self.q._replace(x0=y))

    def primal(self) -> AbstractProblem:
        return self.f

    def blocks(self, answer: Answer) -> list[Block]:
        return self.f.blocks(Answer(answer.x)) + self.q.blocks(Answer(answer.dual))


def lift(
    f: Callable[..., Any],
    q: Callable[..., Any],
    x0: Any,
    y0: Any,
    *,
    mirror: Any = None,
    args: tuple[Any, ...] = (),
) -> Problem:
    """The problem ``min f(x) + q(y)``, whose optimal value is 0 by strong duality.

    The gap certifies the answer only if ``-q(y) <= f(x)`` everywhere. It includes a floor of
    ``8 eps (|f| + |q|)`` for the rounding of the sum.

    Args:
        f: The convex primal objective, ``f(x, *args)``.
        q: The negated dual objective, ``q(y, *args)``, with ``min q = -min f``.
        x0: The primal start, any pytree.
        y0: The dual start, any pytree.
        mirror: ``(primal_mirror, dual_mirror)``, or one map for both. Euclidean by default.
        args: Data for both functions.

    >>> f = lambda x, b: jnp.sum((x - b) ** 2 + x**2) / 2
    >>> q = lambda y, b: jnp.sum(y**2 + y * b)
    >>> problem = mp.lift(f, q, jnp.zeros(2), jnp.zeros(2), args=(jnp.array([2.0, 4.0]),))
    >>> round(float(mp.solve(problem).value), 2)
    5.0
    """
    if mirror is None or isinstance(mirror, MirrorMap):
        mirror = (mirror, mirror)
    if not isinstance(mirror, tuple | list) or len(mirror) != 2:
        raise TypeError("mirror must be one map or a pair (primal_mirror, dual_mirror).")
    x0, y0 = as_start("x0", x0), as_start("y0", y0)
    dtype = working_dtype(*(leaf.dtype for leaf in jax.tree.leaves((x0, y0))))

    def objective(name: str, fun: Any, start_name: str, start: Any, own_mirror: Any) -> Objective:
        start = as_start(start_name, start, dtype)
        maps = maps_for(own_mirror, start)
        require_in_domain(start_name, maps, start)
        return Objective(
            owned(trace_objective(name, fun, start, args, keep_source=True)), start, maps
        )

    return Lifted(objective("f", f, "x0", x0, mirror[0]), objective("q", q, "y0", y0, mirror[1]))
