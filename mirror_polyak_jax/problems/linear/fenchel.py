"""Builds a linear model from what the user passed, or says what is wrong with it."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.core.pytree import owned
from mirror_polyak_jax.data.arrays import as_finite, as_offset, as_targets, float_dtype
from mirror_polyak_jax.data.frames import column_names, in_column_order, warn_of_row_order
from mirror_polyak_jax.data.matrices import as_matrix, as_operator
from mirror_polyak_jax.data.origin import column_origins
from mirror_polyak_jax.problems.base import Problem
from mirror_polyak_jax.problems.linear.datafit import Datafit
from mirror_polyak_jax.problems.linear.kinked_model import KinkedModel
from mirror_polyak_jax.problems.linear.losses.base import Loss, as_abstract_loss
from mirror_polyak_jax.problems.linear.model import LinearModel, Origin
from mirror_polyak_jax.problems.linear.penalties.base import Regularizer
from mirror_polyak_jax.problems.linear.penalties.elastic_net import L2, as_penalty

# The rounding error of a typical target, as a share of the targets' spread.
_NOTICEABLY_LOST, _MOSTLY_LOST = 1e-4, 1e-2


def _cast(name: str, leaf: Any, dtype: Any) -> Any:
    """Floats in the dtype of the solve. They were checked before, but may overflow."""
    array = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
    if array.dtype == dtype or not jnp.issubdtype(array.dtype, jnp.floating):
        return array
    return as_finite(name, array, dtype)


def _owned_in(name: str, tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda leaf: _cast(name, owned(leaf), dtype), tree)


def _as_vector(name: str, data: Any, size: int, of: str, dtype: Any) -> Any:
    vector = _cast(name, as_targets(name, data), dtype)
    if len(vector) != size:
        raise ValueError(f"{name} has {len(vector)} entries, but A has {size} {of}.")
    return vector


def _as_weights(sample_weight: Any, n: int, dtype: Any) -> Any:
    weights = _as_vector("sample_weight", sample_weight, n, "rows", dtype)
    xp, values = checks.read(weights)
    checks.require(xp.all(values >= 0), "sample_weight must be non-negative.")
    checks.require(xp.any(values > 0), "sample_weight is zero everywhere.")
    return weights


def _dtype_for(matrix: Any, target: Any) -> Any:
    """That of ``A``, unless float32 would round away what varies in the target."""
    dtype = float_dtype(matrix.dtype)
    if target is None or target.dtype.itemsize <= dtype.itemsize:
        return dtype
    xp, target = checks.read(target)
    if xp is not np:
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


def _as_column_weights(penalty_weight: Any, d: int, columns: Any, dtype: Any) -> Any:
    weights = _as_vector("penalty_weight", penalty_weight, d, "columns", dtype)
    checks.require(
        checks.is_positive(weights),
        "penalty_weight must be positive, or no gap would be finite. For a constant column use "
        "intercept=True. For any other, a weight of 1e-3 leaves it all but unpenalised.",
    )
    return in_column_order("penalty_weight", weights, column_names(penalty_weight), columns)


def _as_strength(name: str, value: Any, dtype: Any) -> Any:
    value = checks.positive(name, value, or_zero=True)
    if checks.is_traced(value):
        return value.astype(dtype)
    if 0 < (number := float(checks.fetch(value))) < float(np.finfo(dtype).tiny):
        raise ValueError(f"{name} is too small for {dtype}.")
    return _cast(name, number, dtype)


def linear_model(
    A: Any,
    loss: Loss,
    regularizer: Regularizer,
    lam: Any,
    l1: Any,
    penalty_weight: Any,
    intercept: Any,
    sample_weight: Any,
    offset: Any,
    *,
    lam_name: str = "lam",
) -> LinearModel:
    """``lam_name`` is empty for ``lasso``. For ``elastic_net``, a path keeps ``l1 / l2``."""
    if not isinstance(intercept, bool | np.bool_):
        raise TypeError(f"intercept must be True or False, got {intercept!r}.")
    warn_of_row_order(
        A=checks.labels_of(A),
        b=getattr(loss, "row_index", None),
        sample_weight=checks.labels_of(sample_weight),
        offset=checks.labels_of(offset),
    )
    matrix, whole_loss = as_matrix(A), as_abstract_loss(loss)
    (n, d), outputs = matrix.shape, () if loss.num_outputs is None else (loss.num_outputs,)
    whole_loss.check_rows(n, float_dtype(matrix.dtype))
    target, residual_loss = whole_loss.as_residual()
    if offset is not None:
        offset = as_offset(offset, n, outputs)
        target = -offset if target is None else target - offset
    dtype = _dtype_for(matrix, target)

    lam, l1 = _as_strength(lam_name, lam, dtype), _as_strength("l1", l1, dtype)
    if checks.is_zero(lam) and checks.is_zero(l1):
        rule = f"{lam_name} must be positive unless l1 is" if lam_name else "l1 must be positive"
        raise ValueError(
            f"{rule}. With no penalty the dual is infinite almost everywhere, so no gap is finite. "
            "For an unpenalised fit, pass its loss to mp.minimize."
        )
    if checks.is_zero(lam) and not (whole_loss.has_conjugate or whole_loss.traits.kinked):
        raise ValueError(f"loss: with {lam_name} = 0, {type(loss).__name__} must define conjugate.")
    if penalty_weight is not None:
        penalty_weight = _as_column_weights(penalty_weight, d, column_names(A), dtype)
        penalty_weight = penalty_weight.reshape(d, *[1] * len(outputs))
    regularizer = _owned_in("regularizer", regularizer, dtype)
    penalty = as_penalty(regularizer, lam, None if checks.is_zero(l1) else l1, penalty_weight)
    if lam_name == "l2":
        penalty = penalty._replace(l1_follows_lam=not checks.is_zero(l1))

    weights = None if sample_weight is None else _as_weights(sample_weight, n, dtype)
    datafit = Datafit(_owned_in("b", residual_loss, dtype), weights)
    operator, row = as_operator(matrix, dtype, centred=bool(intercept), weights=weights)
    origin = None
    if intercept:
        checks.require(
            datafit.has_best_intercept(dtype),
            "b: with intercept=True there is no minimiser, because a class has no rows of positive "
            "weight (or all counts are zero) and the intercept would go to infinity.",
        )
        origin = Origin(row, np.zeros((), dtype))
        if target is not None:
            origin = Origin(row, column_origins(target, weights, dtype))
            xp, target, typical = checks.read(target, origin.target)
            target = target - xp.broadcast_to(typical.astype(target.dtype), target.shape)
        if whole_loss.traits.ignores_shifts:  # Its intercepts must go on summing to zero.
            origin = origin._replace(target=origin.target - origin.target.mean())
    kind = KinkedModel if whole_loss.traits.kinked else LinearModel
    target = None if target is None else _cast("b", target, dtype)
    model = kind(operator, target, datafit, penalty, origin)
    labels = getattr(loss, "sorted_labels", None)
    return model._replace(labels=labels, columns=column_names(A), has_offset=offset is not None)


def fenchel(
    A: Any,
    loss: Loss,
    lam: ArrayLike,
    *,
    l1: ArrayLike = 0.0,
    regularizer: Regularizer | None = None,
    intercept: bool = False,
    sample_weight: Any = None,
    offset: Any = None,
    penalty_weight: Any = None,
) -> Problem:
    """The problem ``sum_i w_i loss_i(a_i'x + c + offset_i) + lam r(x) + l1 |x|_1``.

    It is solved in the floating dtype of ``A``, and in JAX's default one for integer data.

    Args:
        A: The ``(n, d)`` data: an array, a list, a pandas, polars or pyarrow frame, a SciPy
            sparse matrix, a JAX ``BCOO`` or ``BCSR``, or a ``LinearOperator``.
        loss: One of ``mp.losses``, or your own.
        lam: The weight of the regulariser. It may be 0 if ``l1`` is not.
        l1: The weight of an L1 term, which gives exact zeros.
        regularizer: One of ``mp.regularizers``, or your own. By default ``|x|^2 / 2``.
        intercept: Whether to fit an unpenalised ``c``.
        sample_weight: A non-negative ``w_i`` for each row.
        offset: A known number to add to each row's prediction.
        penalty_weight: A positive factor for each column, on both its L1 and its L2 term. A
            pandas series is matched to a frame's columns by name.

    The named models also take ``nonnegative=True``, which constrains ``x >= 0``.

    >>> loss, regularizer = mp.losses.Logistic([0, 1, 1]), mp.regularizers.ElasticNet(0.1)
    >>> bool(mp.solve(mp.fenchel(jnp.eye(3), loss, 1.0, regularizer=regularizer)).success)
    True
    """
    regularizer = L2() if regularizer is None else regularizer
    if not isinstance(loss, Loss):
        raise TypeError(f"loss must be an mp.losses.Loss, got {loss!r}.")
    if not isinstance(regularizer, Regularizer):
        raise TypeError(f"regularizer must be an mp.regularizers.Regularizer, got {regularizer!r}.")
    penalty = regularizer, lam, l1, penalty_weight
    return linear_model(A, loss, *penalty, intercept, sample_weight, offset)
