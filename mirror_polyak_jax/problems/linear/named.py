"""Ready-made linear models. ``fenchel`` describes the options that they share."""

from typing import Any

from jax.typing import ArrayLike

from mirror_polyak_jax.problems.base import Problem
from mirror_polyak_jax.problems.linear.fenchel import linear_model
from mirror_polyak_jax.problems.linear.losses.classification import (
    Logistic,
    Multinomial,
    SquaredHinge,
)
from mirror_polyak_jax.problems.linear.losses.kinked import Hinge, Quantile
from mirror_polyak_jax.problems.linear.losses.regression import Huber, Poisson, Squared
from mirror_polyak_jax.problems.linear.penalties.elastic_net import L2


def ridge(
    A: Any,
    b: Any,
    lam: ArrayLike,
    *,
    l1: ArrayLike = 0.0,
    intercept: bool = False,
    sample_weight: Any = None,
    offset: Any = None,
    penalty_weight: Any = None,
    nonnegative: bool = False,
) -> Problem:
    """``|A x - b|^2 / 2 + lam |x|^2 / 2``, for one target or for ``b`` of shape ``(n, targets)``.

    See ``fenchel`` for the options.

    >>> print(mp.solve(mp.ridge([[1, 0], [0, 1]], [2, 4], 1.0)).x.round(2))
    [1. 2.]
    """
    penalty = L2(nonnegative=nonnegative), lam, l1, penalty_weight
    return linear_model(A, Squared(b), *penalty, intercept, sample_weight, offset)


def lasso(
    A: Any,
    b: Any,
    l1: ArrayLike,
    *,
    intercept: bool = False,
    sample_weight: Any = None,
    offset: Any = None,
    penalty_weight: Any = None,
    nonnegative: bool = False,
) -> Problem:
    """``|A x - b|^2 / 2 + l1 |x|_1``, with exact zeros in the solution.

    See ``fenchel`` for the options.

    >>> print(mp.solve(mp.lasso([[1, 0], [0, 1]], [3.0, 0.5], 1.0)).x.round(2))
    [2. 0.]
    """
    penalty = L2(nonnegative=nonnegative), 0.0, l1, penalty_weight
    return linear_model(A, Squared(b), *penalty, intercept, sample_weight, offset, lam_name="")


def elastic_net(
    A: Any,
    b: Any,
    l1: ArrayLike,
    l2: ArrayLike,
    *,
    intercept: bool = False,
    sample_weight: Any = None,
    offset: Any = None,
    penalty_weight: Any = None,
    nonnegative: bool = False,
) -> Problem:
    """``|A x - b|^2 / 2 + l1 |x|_1 + l2 |x|^2 / 2``. Either weight may be 0, but not both.

    See ``fenchel`` for the options.

    >>> float(mp.solve(mp.elastic_net([[1, 0], [0, 1]], [3.0, 0.5], 1.0, 1.0)).x[1])
    0.0
    """
    penalty = L2(nonnegative=nonnegative), l2, l1, penalty_weight
    return linear_model(A, Squared(b), *penalty, intercept, sample_weight, offset, lam_name="l2")


def logistic(
    A: Any,
    b: Any,
    lam: ArrayLike,
    *,
    l1: ArrayLike = 0.0,
    intercept: bool = False,
    sample_weight: Any = None,
    offset: Any = None,
    penalty_weight: Any = None,
    nonnegative: bool = False,
) -> Problem:
    """``sum log(1 + exp(-s_i a_i'x)) + lam |x|^2 / 2``.

    ``b`` holds any two labels; ``s_i`` is +1 for the larger and -1 for the other.
    See ``fenchel`` for the options.

    >>> bool(mp.solve(mp.logistic([[1.0], [-1.0]], ["yes", "no"], 1.0)).x[0] > 0)
    True
    """
    penalty = L2(nonnegative=nonnegative), lam, l1, penalty_weight
    return linear_model(A, Logistic(b), *penalty, intercept, sample_weight, offset)


def multinomial(
    A: Any,
    b: Any,
    lam: ArrayLike,
    *,
    num_classes: int | None = None,
    l1: ArrayLike = 0.0,
    intercept: bool = False,
    sample_weight: Any = None,
    offset: Any = None,
    penalty_weight: Any = None,
    nonnegative: bool = False,
) -> Problem:
    """Softmax regression, ``sum (logsumexp(a_i'X) - (a_i'X)[b_i]) + lam |X|^2 / 2``.

    ``X`` has a column for each label, in sorted order, and the intercepts sum to zero. Traced
    labels must be the indices ``0 .. num_classes - 1``. See ``fenchel`` for the options.

    >>> mp.solve(mp.multinomial(jnp.eye(3)[:, :2], ["a", "b", "c"], 1.0)).x.shape
    (2, 3)
    """
    penalty = L2(nonnegative=nonnegative), lam, l1, penalty_weight
    return linear_model(
        A, Multinomial(b, num_classes=num_classes), *penalty, intercept, sample_weight, offset
    )


def poisson(
    A: Any,
    b: Any,
    lam: ArrayLike,
    *,
    l1: ArrayLike = 0.0,
    intercept: bool = False,
    sample_weight: Any = None,
    offset: Any = None,
    penalty_weight: Any = None,
    nonnegative: bool = False,
) -> Problem:
    """``sum (exp(z_i) - b_i z_i) + lam |x|^2 / 2`` for counts ``b >= 0``, with ``z = A x``.

    For rates, pass the logarithm of the exposure as ``offset``. See ``fenchel`` for the options.
    """
    penalty = L2(nonnegative=nonnegative), lam, l1, penalty_weight
    return linear_model(A, Poisson(b), *penalty, intercept, sample_weight, offset)


def huber(
    A: Any,
    b: Any,
    lam: ArrayLike,
    *,
    delta: ArrayLike = 1.0,
    l1: ArrayLike = 0.0,
    intercept: bool = False,
    sample_weight: Any = None,
    offset: Any = None,
    penalty_weight: Any = None,
    nonnegative: bool = False,
) -> Problem:
    """Ridge regression whose loss grows linearly for residuals beyond ``delta``.

    See ``fenchel`` for the options.
    """
    penalty = L2(nonnegative=nonnegative), lam, l1, penalty_weight
    return linear_model(A, Huber(b, delta=delta), *penalty, intercept, sample_weight, offset)


def squared_hinge(
    A: Any,
    b: Any,
    lam: ArrayLike,
    *,
    l1: ArrayLike = 0.0,
    intercept: bool = False,
    sample_weight: Any = None,
    offset: Any = None,
    penalty_weight: Any = None,
    nonnegative: bool = False,
) -> Problem:
    """A smooth support vector machine, ``sum max(0, 1 - s_i a_i'x)^2 + lam |x|^2 / 2``.

    Labels are as in ``logistic``. See ``fenchel`` for the options.
    """
    penalty = L2(nonnegative=nonnegative), lam, l1, penalty_weight
    return linear_model(A, SquaredHinge(b), *penalty, intercept, sample_weight, offset)


def hinge(
    A: Any,
    b: Any,
    lam: ArrayLike,
    *,
    l1: ArrayLike = 0.0,
    intercept: bool = False,
    sample_weight: Any = None,
    offset: Any = None,
    penalty_weight: Any = None,
    nonnegative: bool = False,
) -> Problem:
    """A support vector machine, ``sum max(0, 1 - s_i a_i'x) + lam |x|^2 / 2``.

    Labels are as in ``logistic``. See ``fenchel`` for the options.

    >>> print(mp.solve(mp.hinge([[2.0], [-2.0]], [1, 0], 1.0)).x.round(2))
    [0.5]
    """
    penalty = L2(nonnegative=nonnegative), lam, l1, penalty_weight
    return linear_model(A, Hinge(b), *penalty, intercept, sample_weight, offset)


def quantile(
    A: Any,
    b: Any,
    lam: ArrayLike,
    *,
    level: ArrayLike = 0.5,
    l1: ArrayLike = 0.0,
    intercept: bool = False,
    sample_weight: Any = None,
    offset: Any = None,
    penalty_weight: Any = None,
    nonnegative: bool = False,
) -> Problem:
    """Quantile regression, ``sum max(level r_i, (level - 1) r_i) + lam |x|^2 / 2``.

    Here ``r = b - A x``, and ``0 < level < 1``. See ``fenchel`` for the options.

    >>> problem = mp.quantile(jnp.zeros((3, 1)), [1.0, 2.0, 9.0], 1.0, intercept=True)
    >>> round(float(mp.solve(problem).intercept), 2)
    2.0
    """
    penalty = L2(nonnegative=nonnegative), lam, l1, penalty_weight
    return linear_model(A, Quantile(b, level), *penalty, intercept, sample_weight, offset)
