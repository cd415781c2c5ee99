"""Ready-made linear models. ``fenchel`` describes the arguments they share."""

from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.problems.base import Problem
from mirror_polyak_jax.problems.linear.fenchel import as_lam, check_lam, fenchel, linear_model
from mirror_polyak_jax.problems.linear.losses.classification import (
    Logistic,
    Multinomial,
    SquaredHinge,
)
from mirror_polyak_jax.problems.linear.losses.regression import Huber, Poisson, Squared
from mirror_polyak_jax.problems.linear.penalties.base import Penalty
from mirror_polyak_jax.problems.linear.penalties.elastic_net import L2, ElasticNetPenalty


def ridge(
    A: Any,
    b: Any,
    lam: ArrayLike,
    *,
    intercept: bool = False,
    sample_weight: Any = None,
    nonnegative: bool = False,
) -> Problem:
    """``|A x - b|^2 / 2 + lam |x|^2 / 2``, for one target or for ``b`` of shape ``(n, targets)``.

    ``nonnegative=True`` constrains ``x >= 0``. See ``fenchel`` for the other arguments.

    >>> print(mp.solve(mp.ridge([[1, 0], [0, 1]], [2, 4], 1.0)).x.round(2))
    [1. 2.]
    """
    penalty = L2(nonnegative=nonnegative)
    return fenchel(
        A, Squared(b), lam, regularizer=penalty, intercept=intercept, sample_weight=sample_weight
    )


def logistic(
    A: Any, b: Any, lam: ArrayLike, *, intercept: bool = False, sample_weight: Any = None
) -> Problem:
    """``sum log(1 + exp(-s_i a_i'x)) + lam |x|^2 / 2``.

    ``b`` holds any two labels; ``s_i`` is +1 for the larger and -1 for the other. See ``fenchel``
    for the other arguments.

    >>> bool(mp.solve(mp.logistic([[1.0], [-1.0]], ["yes", "no"], 1.0)).x[0] > 0)
    True
    """
    return fenchel(A, Logistic(b), lam, intercept=intercept, sample_weight=sample_weight)


def multinomial(
    A: Any,
    b: Any,
    lam: ArrayLike,
    *,
    intercept: bool = False,
    sample_weight: Any = None,
    num_classes: int | None = None,
) -> Problem:
    """Softmax regression, ``sum (logsumexp(a_i'X) - (a_i'X)[b_i]) + lam |X|^2 / 2``.

    ``X`` has a column for each label, in sorted order, and the intercepts sum to zero. Traced
    labels must be the indices ``0 .. num_classes - 1``. See ``fenchel`` for the other arguments.

    >>> mp.solve(mp.multinomial(jnp.eye(3)[:, :2], ["a", "b", "c"], 1.0)).x.shape
    (2, 3)
    """
    loss = Multinomial(b, num_classes=num_classes)
    return fenchel(A, loss, lam, intercept=intercept, sample_weight=sample_weight)


def poisson(
    A: Any, b: Any, lam: ArrayLike, *, intercept: bool = False, sample_weight: Any = None
) -> Problem:
    """``sum (exp(a_i'x) - b_i a_i'x) + lam |x|^2 / 2``, for counts ``b >= 0``.

    See ``fenchel`` for the other arguments.
    """
    return fenchel(A, Poisson(b), lam, intercept=intercept, sample_weight=sample_weight)


def huber(
    A: Any,
    b: Any,
    lam: ArrayLike,
    *,
    delta: ArrayLike = 1.0,
    intercept: bool = False,
    sample_weight: Any = None,
) -> Problem:
    """Ridge regression whose loss grows linearly for residuals beyond ``delta``.

    See ``fenchel`` for the other arguments.
    """
    return fenchel(A, Huber(b, delta=delta), lam, intercept=intercept, sample_weight=sample_weight)


def squared_hinge(
    A: Any, b: Any, lam: ArrayLike, *, intercept: bool = False, sample_weight: Any = None
) -> Problem:
    """A support vector machine, ``sum max(0, 1 - s_i a_i'x)^2 + lam |x|^2 / 2``.

    Labels are as in ``logistic``. See ``fenchel`` for the other arguments.
    """
    return fenchel(A, SquaredHinge(b), lam, intercept=intercept, sample_weight=sample_weight)


def elastic_net(
    A: Any,
    b: Any,
    l1: ArrayLike,
    l2: ArrayLike,
    *,
    sample_weight: Any = None,
    nonnegative: bool = False,
) -> Problem:
    """``|A x - b|^2 / 2 + l1 |x|_1 + l2 |x|^2 / 2``, with exact zeros in the solution.

    ``l2`` must be positive, or the dual would not be finite. ``nonnegative=True`` constrains
    ``x >= 0``. See ``fenchel`` for the other arguments.

    >>> float(mp.solve(mp.elastic_net([[1, 0], [0, 1]], [3.0, 0.5], 1.0, 1.0)).x[1])
    0.0
    """
    l1, l2 = checks.positive("l1", l1, or_zero=True), check_lam("l2", l2)

    def penalty_for(dtype: Any) -> Penalty:
        weight = l1.astype(dtype) if isinstance(l1, jax.Array) else np.asarray(l1, dtype)
        return ElasticNetPenalty(as_lam("l2", l2, dtype), weight, bool(nonnegative))

    return linear_model(A, Squared(b), penalty_for, sample_weight=sample_weight)
