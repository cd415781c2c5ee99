"""Builds a linear model from what the user passed, or says what is wrong with it."""

import itertools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.data.arrays import as_finite, as_targets, float_dtype
from mirror_polyak_jax.data.frames import row_labels, warn_if_reordered
from mirror_polyak_jax.data.matrices import as_matrix, as_operator
from mirror_polyak_jax.data.origin import column_origins
from mirror_polyak_jax.problems.base import Problem
from mirror_polyak_jax.problems.linear.datafit import Datafit
from mirror_polyak_jax.problems.linear.losses.base import Loss, as_abstract_loss
from mirror_polyak_jax.problems.linear.model import LinearModel, Origin
from mirror_polyak_jax.problems.linear.penalties.base import Penalty, Regularizer
from mirror_polyak_jax.problems.linear.penalties.elastic_net import L2, as_penalty

# The rounding error of a typical target, as a share of the targets' spread.
_NOTICEABLY_LOST, _MOSTLY_LOST = 1e-4, 1e-2


def check_lam(name: str, lam: Any) -> Any:
    lam = checks.as_numbers(name, lam)
    if np.ndim(lam) == 0 and not checks.is_traced(lam) and float(lam) == 0:
        raise ValueError(
            f"{name} must be positive, got 0. Without an L2 term the dual is infinite almost "
            f"everywhere, so the lifting has no finite gap. Use a small {name}, or mp.minimize."
        )
    return checks.positive(name, lam)


def _cast(name: str, tree: Any, dtype: Any) -> Any:
    def cast(leaf: Any) -> Any:
        array = leaf if isinstance(leaf, jax.Array) else np.array(leaf)
        if array.dtype == dtype or not jnp.issubdtype(array.dtype, jnp.floating):
            return array
        return as_finite(name, array, dtype)

    return jax.tree.map(cast, tree)


def _as_weights(sample_weight: Any, n: int, dtype: Any) -> Any:
    weights = as_finite("sample_weight", as_targets("sample_weight", sample_weight), dtype)
    if weights.shape != (n,):
        raise ValueError(f"sample_weight has {weights.shape[0]} entries, but A has {n} rows.")
    xp = checks.namespace(weights)
    checks.require(xp.all(xp.asarray(weights) >= 0), "sample_weight must be non-negative.")
    checks.require(xp.any(xp.asarray(weights) > 0), "sample_weight is zero everywhere.")
    return weights


def _dtype_for(matrix: Any, target: Any) -> Any:
    """That of ``A``, unless float32 would round away what varies in the target."""
    dtype = float_dtype(matrix.dtype)
    if target is None or target.dtype.itemsize <= dtype.itemsize:
        return dtype
    if checks.namespace(target) is not np:
        return dtype
    spread = np.median(np.abs(target - np.median(target, axis=0)), axis=0)
    error = np.finfo(dtype).eps * np.median(np.abs(target), axis=0)
    lost = np.max(np.divide(error, spread, out=np.zeros_like(error), where=spread > 0))
    widest = float_dtype(np.float64)
    if widest == dtype and lost > _MOSTLY_LOST:
        warnings.warn(
            "b varies by too little for its size to be held in float32, and so will the "
            "predictions. Subtract a typical value, or turn on jax_enable_x64.",
            stacklevel=2,
        )
    return widest if lost > _NOTICEABLY_LOST else dtype


def linear_model(
    A: Any,
    loss: Loss,
    penalty_for: Callable[[Any], Penalty],
    *,
    intercept: bool = False,
    sample_weight: Any = None,
) -> LinearModel:
    """``penalty_for`` takes the dtype of the solve, which the data decides."""
    if not isinstance(intercept, bool | np.bool_):
        raise TypeError(f"intercept must be True or False, got {intercept!r}.")
    rows = {"A": row_labels(A), "b": getattr(loss, "row_index", None)}
    for (name, labels), (other_name, other) in itertools.combinations(
        {**rows, "sample_weight": row_labels(sample_weight)}.items(), 2
    ):
        warn_if_reordered(other_name, other, name, labels)
    matrix, whole_loss = as_matrix(A), as_abstract_loss(loss)
    n = matrix.shape[0]
    target, residual_loss = whole_loss.as_residual()
    whole_loss.check_rows(n, float_dtype(matrix.dtype))
    dtype = _dtype_for(matrix, target)
    weights = None if sample_weight is None else _as_weights(sample_weight, n, dtype)
    datafit, penalty = Datafit(_cast("b", residual_loss, dtype), weights), penalty_for(dtype)
    operator, row = as_operator(matrix, dtype, centred=bool(intercept), weights=weights)
    if not intercept:
        return LinearModel(operator, _cast("b", target, dtype), datafit, penalty, None)

    if not penalty.is_ridge:
        raise ValueError(
            "intercept=True needs a plain L2 penalty: no method handles it together with an L1 "
            "term or a constraint. For a squared loss, centre A and b instead."
        )
    checks.require(
        datafit.has_best_intercept(dtype),
        "b: with intercept=True there is no minimiser, because a class has no rows of positive "
        "weight (or all counts are zero) and the intercept would go to infinity.",
    )
    level = np.zeros((), dtype)
    if target is not None:
        level = column_origins(target, weights, dtype)
        xp = checks.namespace(target, level)
        target = xp.asarray(target) - xp.broadcast_to(level.astype(target.dtype), target.shape)
    return LinearModel(operator, _cast("b", target, dtype), datafit, penalty, Origin(row, level))


def as_lam(name: str, lam: Any, dtype: Any) -> Any:
    lam = lam.astype(dtype) if isinstance(lam, jax.Array) else _cast(name, lam, dtype)
    if not checks.is_traced(lam):
        checks.require(float(lam) >= np.finfo(dtype).tiny, f"{name} is too small for {dtype}.")
    return lam


def fenchel(
    A: Any,
    loss: Loss,
    lam: ArrayLike,
    *,
    regularizer: Regularizer | None = None,
    intercept: bool = False,
    sample_weight: Any = None,
) -> Problem:
    """The problem ``sum_i w_i loss_i(a_i'x + c) + lam r(x)``, lifted by Fenchel duality.

    It is solved in the floating dtype of ``A``, and in JAX's default one for integer data.

    Args:
        A: The ``(n, d)`` data: an array, a list, a pandas frame, a SciPy sparse matrix, a JAX
            ``BCOO`` or ``BCSR``, or a ``LinearOperator``.
        loss: One of ``mp.losses``, or your own.
        lam: The positive weight of the regulariser.
        regularizer: One of ``mp.regularizers``, or your own. By default ``|x|^2 / 2``.
        intercept: Whether to fit an unpenalised ``c``. Needs the default regulariser.
        sample_weight: A non-negative ``w_i`` for each row.

    >>> loss, regularizer = mp.losses.Logistic([0, 1, 1]), mp.regularizers.ElasticNet(0.1)
    >>> bool(mp.solve(mp.fenchel(jnp.eye(3), loss, 1.0, regularizer=regularizer)).success)
    True
    """
    regularizer = L2() if regularizer is None else regularizer
    if not isinstance(loss, Loss):
        raise TypeError(f"loss must be an mp.losses.Loss, got {loss!r}.")
    if not isinstance(regularizer, Regularizer):
        raise TypeError(f"regularizer must be an mp.regularizers.Regularizer, got {regularizer!r}.")
    lam = check_lam("lam", lam)

    def penalty_for(dtype: Any) -> Penalty:
        return as_penalty(_cast("regularizer", regularizer, dtype), as_lam("lam", lam, dtype))

    return linear_model(A, loss, penalty_for, intercept=intercept, sample_weight=sample_weight)
