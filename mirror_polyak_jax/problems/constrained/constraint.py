"""A constraint as users state it."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.core.pytree import PyTreeNode
from mirror_polyak_jax.data.arrays import as_traceable

# From here on a side or a bound stands for infinity, as in HiGHS, OSQP and PIQP.
_OPEN = 1e20


class Constraint(PyTreeNode):
    """``lower <= function(x) <= upper``, for the ``constraints`` of ``minimize``.

    An ``upper`` side needs a convex function and a ``lower`` side a concave one. So ``equal``, or
    both sides at once, needs an affine one. The sides broadcast against the function's result, and
    a side of 1e20 or more is open, as is an infinite one.

    Args:
        function: A JAX function of ``x`` that returns an array, with a *row* for each entry. Or a
            matrix, dense or sparse, with a column for each entry of ``x``. If ``x`` is not a
            vector, its leaves are flattened and joined in the order of ``jax.tree.leaves``.
        lower: The least that each row may be.
        upper: The most that it may be.
        equal: Both at once.

    >>> budget = mp.Constraint(jnp.sum, equal=1.0)
    >>> solution = mp.minimize(lambda x: x @ x, jnp.zeros(2), constraints=budget)
    >>> print(solution.x.round(2), solution.multipliers.round(2))
    [0.5 0.5] -1.0
    """

    static_fields = ("plain_function",)
    plain_function: Callable[[Any], Any] | None = None

    def __init__(
        self,
        function: Any,
        *,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        equal: ArrayLike | None = None,
    ) -> None:
        if (equal is None) == (lower is None and upper is None):
            raise TypeError("A Constraint needs either equal, or one or both of lower and upper.")
        is_table = getattr(function, "ndim", 0) == 2
        labels = {"lower": lower, "upper": upper, "equal": equal}
        labels["the matrix's rows"] = function if is_table else None
        checks.require_one_order({name: checks.labels_of(a) for name, a in labels.items()})
        # A matrix, or a function that is a pytree of arrays, stays open to jit, vmap and grad.
        if callable(function) and jax.tree_util.all_leaves([function]):
            self.plain_function, function = function, None
        self.operand = function
        if equal is None:
            self.lower, self.upper = side("lower", lower, -np.inf), side("upper", upper, np.inf)
        else:
            self.lower = self.upper = side("equal", equal, None)

    @property
    def function(self) -> Any:
        return self.plain_function or self.operand


def side(name: str, value: Any, default: Any) -> Any:
    return default if value is None else checks.as_numbers(name, as_traceable(value))


def opened(lower: Any, upper: Any) -> tuple[Any, Any]:
    """With huge sides made infinite, unless both are out there together and so are meant."""
    xp, lower, upper = checks.read(lower, upper)
    lower, upper = xp.broadcast_arrays(lower, upper)
    below, above = ((lower <= -_OPEN) & (upper > -_OPEN)), ((upper >= _OPEN) & (lower < _OPEN))
    return xp.where(below, -np.inf, lower), xp.where(above, np.inf, upper)


def as_constraint(name: str, node: Any) -> Constraint:
    """SciPy's ``LinearConstraint`` and ``NonlinearConstraint`` are known by their attributes."""
    if isinstance(node, Constraint):
        return node
    function = getattr(node, "A", getattr(node, "fun", None))
    if function is None or not hasattr(node, "lb"):
        raise TypeError(
            f"{name} must be an mp.Constraint or SciPy's LinearConstraint, got {node!r}. Bounds "
            "and sets such as mp.Box go into the map, as in mirror=mp.Euclidean(constraint=...)."
        )
    if np.any(getattr(node, "keep_feasible", False)):
        warnings.warn(
            f"{name} has keep_feasible=True, which is not honoured: rows hold at the solution, but "
            "not at every step. Only a map's own set, such as mp.Box, is never left.",
            stacklevel=4,
        )
    return Constraint(function, lower=node.lb, upper=node.ub)
