"""Linear and quadratic programmes, for those who have the matrices."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.typing import ArrayLike

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.core.numerics import dot, working_dtype
from mirror_polyak_jax.core.pytree import PyTreeNode, owned
from mirror_polyak_jax.core.smoothness import Shape
from mirror_polyak_jax.core.structure import Structure
from mirror_polyak_jax.data.arrays import as_array, as_finite, float_dtype
from mirror_polyak_jax.data.operators import Operator
from mirror_polyak_jax.geometry.euclidean import Euclidean
from mirror_polyak_jax.geometry.sets.box import Box
from mirror_polyak_jax.problems.base import Problem
from mirror_polyak_jax.problems.constrained.constraint import Constraint, side
from mirror_polyak_jax.problems.constrained.problem import Constrained
from mirror_polyak_jax.problems.constrained.rows import Rows, as_rectangular
from mirror_polyak_jax.problems.objective import Objective


class QuadraticForm(PyTreeNode):
    """``x'P x / 2 + q'x``, used like a traced function. ``P`` may be its diagonal, or None."""

    def __init__(self, P: Any, q: Array) -> None:
        self.P, self.q = P, q

    def __call__(self, x: Array) -> Array:
        if self.P is None:
            return dot(self.q, x)
        return dot(self.q + (self.P.matvec(x) if self._is_full else self.P * x) / 2, x)

    @property
    def _is_full(self) -> bool:
        return isinstance(self.P, Operator)

    @property
    def matrix(self) -> Array | None:
        return self.P.array if self._is_full else None

    def shape(self) -> Shape:
        return Shape(self.P is not None, False)

    def structure(self) -> Structure:
        return Structure(1 if self.P is None else 2, not self._is_full)


def quadratic_program(
    P: Any,
    q: ArrayLike,
    A: Any = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    *,
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
) -> Problem:
    """Minimises ``x'P x / 2 + q'x`` with ``lower <= A x <= upper`` and bounds on ``x``.

    The solution has a multiplier for each row of ``A``. It is proved optimal if ``P`` is positive
    definite, if the bounds are finite, or if the slopes hold ``x`` against the bounds that it has.
    Otherwise it is ``STATIONARY``.

    Args:
        P: A positive semidefinite matrix, dense or sparse, and whole, not one triangle. A vector
            stands for a diagonal matrix, and None gives a linear programme.
        q: The linear term.
        A: The rows, dense or sparse.
        lower: Their lower sides. None or an infinite side is no constraint.
        upper: Their upper sides. Where the two are equal, the row is an equality.
        bounds: The least and the most that each entry of ``x`` may be. Either may be None.

    >>> problem = mp.quadratic_program(None, [1.0, 2.0], [[1.0, 1.0]], 3.0, bounds=(0.0, 2.0))
    >>> solution = mp.solve(problem)
    >>> print(solution.x.round(2), solution.multipliers.round(2), solution.success)
    [2. 1.] [-2.] True
    """
    q = as_array("q", q)
    if q.ndim != 1 or q.size == 0:
        raise ValueError(f"q must be a vector with an entry for each unknown, got {q.shape}.")
    given = [a.dtype for a in (P, q, A) if hasattr(a, "dtype")]
    floats = [dtype for dtype in given if jnp.issubdtype(dtype, jnp.floating)]
    dtype = float_dtype(working_dtype(*floats) if floats else np.float64)
    function = QuadraticForm(_as_hessian(P, q.size, dtype), owned(as_finite("q", q, dtype)))

    if bounds is not None and (not isinstance(bounds, tuple | list) or len(bounds) != 2):
        raise TypeError(f"bounds must be a pair (least, most), got {bounds!r}.")
    box = bounds and Box(side("bounds", bounds[0], -np.inf), side("bounds", bounds[1], np.inf))
    geometry, x0 = Euclidean(constraint=box or None), np.zeros(q.size, dtype)
    geometry.check_shape(x0.shape)
    if (A is None) != (lower is None and upper is None):
        raise TypeError("A needs lower or upper, and they need A.")
    A = np.zeros((0, q.size)) if A is None else A
    rows = Constraint(A, lower=-np.inf if lower is None else lower, upper=upper)
    return Constrained.from_rows(Objective(function, x0, [geometry]), Rows(rows, x0, "A"))


def _as_hessian(P: Any, size: int, dtype: Any) -> Any:
    if P is None:
        return None
    P = P if hasattr(P, "shape") and not hasattr(P, "columns") else as_array("P", P)
    if P.shape not in ((size,), (size, size)):
        raise ValueError(f"P has shape {P.shape}, but q has {size} entries.")
    is_readable = isinstance(P, np.ndarray | jax.Array) and checks.namespace(P) is np
    if len(P.shape) == 2 and (is_readable or scipy.sparse.issparse(P)):
        whole = np.asarray(P) if is_readable else P
        tools = np if is_readable else scipy.sparse
        below, above = ((part != 0).sum() for part in (tools.tril(whole, -1), tools.triu(whole, 1)))
        if (below == 0) != (above == 0):
            raise ValueError("P has only one triangle, and the whole symmetric matrix is needed.")
        P = P if below else whole.diagonal()
    if len(P.shape) == 1:
        return owned(as_finite("P", as_array("P", P), dtype))
    return as_rectangular("P", P, dtype)[0]
