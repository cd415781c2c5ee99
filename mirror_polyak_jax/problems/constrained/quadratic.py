"""Linear and quadratic programmes, for those who have the matrices."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.core.numerics import working_dtype
from mirror_polyak_jax.data.arrays import as_array, float_dtype
from mirror_polyak_jax.data.frames import column_labels
from mirror_polyak_jax.geometry.euclidean import Euclidean
from mirror_polyak_jax.geometry.sets.box import Box
from mirror_polyak_jax.problems.base import Problem
from mirror_polyak_jax.problems.constrained.constraint import Constraint, side
from mirror_polyak_jax.problems.constrained.problem import Constrained
from mirror_polyak_jax.problems.constrained.quadratic_form import as_quadratic_form
from mirror_polyak_jax.problems.constrained.rows import Rows
from mirror_polyak_jax.problems.objective import Objective


def quadratic_program(
    P: Any,
    q: ArrayLike,
    A: Any = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    *,
    bounds: Any = None,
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
        lower: Their lower sides. None is no constraint, nor is a side of 1e20 or more.
        upper: Their upper sides. Where the two are equal, the row is an equality.
        bounds: The least and the most that each entry of ``x`` may be, as a pair in which either
            may be None. Or SciPy's ``Bounds``, or linprog's list of ``(low, high)`` for each entry.
            With two unknowns and no None, such a list is read as the pair, with a warning.

    >>> problem = mp.quadratic_program(None, [1.0, 2.0], [[1.0, 1.0]], 3.0, bounds=(0.0, 2.0))
    >>> solution = mp.solve(problem)
    >>> print(solution.x.round(2), solution.multipliers.round(2), solution.success)
    [2. 1.] [-2.] True
    """
    labels = {
        "q": checks.labels_of(q),
        "the rows of P": checks.labels_of(P),
        "the columns of P": column_labels(P),
    }
    q = as_array("q", q)
    if q.ndim != 1 or q.size == 0:
        raise ValueError(f"q must be a vector with an entry for each unknown, got {q.shape}.")
    given = [a.dtype for a in (P, q, A) if hasattr(a, "dtype")]
    floats = [dtype for dtype in given if jnp.issubdtype(dtype, jnp.floating)]
    dtype = float_dtype(working_dtype(*floats) if floats else np.float64)
    function, box = (
        as_quadratic_form(P, q, dtype),
        None if bounds is None else _as_box(bounds, q.size),
    )
    geometry, x0 = Euclidean(constraint=box), np.zeros(q.size, dtype)
    geometry.check_shape(x0.shape)
    if (A is None) != (lower is None and upper is None):
        raise TypeError("A needs lower or upper, and they need A.")
    A = np.zeros((0, q.size)) if A is None else A
    rows = Constraint(A, lower=-np.inf if lower is None else lower, upper=upper)
    labels["bounds"] = box and box.labels
    return Constrained.from_rows(Objective(function, x0, [geometry]), Rows(rows, x0, labels, "A"))


def _as_box(bounds: Any, size: int) -> Box:
    if hasattr(bounds, "lb"):  # SciPy's. No step leaves a box, so keep_feasible holds.
        bounds = bounds.lb, bounds.ub
    elif getattr(bounds, "shape", None) == (size, 2) and size != 2:
        bounds = tuple(as_array("bounds", bounds).T)
    elif _are_pairs(bounds, size):
        lows, highs = zip(*bounds, strict=True)
        bounds = (
            [-np.inf if a is None else a for a in lows],
            [np.inf if a is None else a for a in highs],
        )
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(
            "bounds must be a pair (least, most), SciPy's Bounds, or a list with a pair (low, "
            f"high) for each of the {size} unknowns, got {bounds!r}."
        )
    ends = (-np.inf if bounds[0] is None else bounds[0], np.inf if bounds[1] is None else bounds[1])
    return Box(*(end if hasattr(end, "iloc") else side("bounds", end, None) for end in ends))


def _are_pairs(bounds: Any, size: int) -> bool:
    """Whether they are to be read as linprog's. Two pairs could also be ``(least, most)``."""
    if not isinstance(bounds, tuple | list) or len(bounds) not in (1, size):
        return False
    if len(bounds) != 2:
        return all(
            len(pair) == 2 if isinstance(pair, tuple | list) else np.shape(pair) == (2,)
            for pair in bounds
        )
    if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in bounds):
        return False
    if any(end is None for pair in bounds for end in pair):
        return True
    xp, first, second = checks.read(bounds[0][1], bounds[1][0])
    if xp is not np or first != second:
        warnings.warn(
            f"bounds={bounds!r} is read as (least, most), with an entry for each unknown in both. "
            "linprog would read a pair (low, high) for each unknown. To leave no doubt, pass "
            "scipy.optimize.Bounds(least, most) or two arrays.",
            stacklevel=4,
        )
    return False
