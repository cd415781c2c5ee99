"""Losses for class labels."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import xlogy

from mirror_polyak_jax.core import checks, rounding
from mirror_polyak_jax.core.numerics import matmul
from mirror_polyak_jax.core.rounding import epsilon, smallest_positive
from mirror_polyak_jax.data.labels import as_labels, class_names
from mirror_polyak_jax.geometry.binary_entropy import sigmoid_mover
from mirror_polyak_jax.problems.linear.losses.base import AbstractLoss, TargetLoss, Traits, row_sums


def _as_signs(labels: Any) -> tuple[Any, Any]:
    """+1 for the larger label, -1 for the smaller and NaN for a traced third; and those two labels.

    A single class is positive if its label is.
    """
    if labels.shape[0] == 0:
        return np.zeros(0), labels
    if labels.dtype.kind in "OUS":
        classes, codes = np.unique(labels, return_inverse=True)
        if len(classes) == 1 and isinstance(classes[0], str | bytes):
            raise ValueError(f"b has the one class {classes[0]!r}, of no known sign.")
        return _as_signs(codes + int(len(classes) == 1 and classes[0] > 0))[0], classes
    xp = checks.namespace(labels)
    low, high = labels.min(), labels.max()
    known = (labels == low) | (labels == high)
    checks.require(
        known.all(), "b has more than two classes. Use mp.multinomial, or mp.ridge for numbers."
    )
    positive = (labels == high) & ((high > low) | (high > xp.zeros_like(high)))
    if xp is np:
        return 2.0 * positive - 1, np.unique([low, high])
    if jnp.issubdtype(labels.dtype, jnp.floating):
        known &= jnp.isfinite(labels)
    return jnp.where(known, jnp.where(positive, 1.0, -1.0), np.nan), jnp.stack([low, high])


# The value, the gradient and the curvature are all written in exp(-|z|), so that XLA computes it
# once. The derivative rules are needed at z = 0, where these forms have kinks that cancel.


def _tail(z: Array) -> Array:
    return jnp.exp(-jnp.abs(z))


def _curvature(z: Array) -> Array:
    return _tail(z) * (1 / (1 + _tail(z))) ** 2


@jax.custom_jvp
def _error_probability(z: Array, sign: Array) -> Array:
    """``sigmoid(-sign * z)``."""
    return jnp.where(sign * z < 0, 1, _tail(z)) * (1 / (1 + _tail(z)))


@jax.custom_jvp
def _log_loss(z: Array, sign: Array) -> Array:
    """``softplus(-sign * z)``."""
    return jnp.maximum(-sign * z, 0) + jnp.log1p(_tail(z))


_error_probability.defjvps(lambda dz, _, z, sign: -sign * dz * _curvature(z), None)
_log_loss.defjvps(lambda dz, _, z, sign: -sign * dz * _error_probability(z, sign), None)


class MarginLoss(TargetLoss):
    """Its ``b`` holds the sign of each label."""

    def __init__(self, b: Any) -> None:
        labels, order = as_labels("b", b)
        self.b, classes = _as_signs(labels)
        self.row_index, self.sorted_labels = checks.labels_of(b), class_names(classes, order)

    def _signed_bounds(self, near: float, far: float) -> tuple[Array, Array]:
        """The bounds on ``y`` for ``near <= -b y <= far``."""
        ends = -self.b * near, -self.b * far
        return jnp.minimum(*ends), jnp.maximum(*ends)


class Logistic(MarginLoss):
    """``log(1 + exp(-s z))``, with ``s = +1`` for the larger of two labels and -1 for the other."""

    traits = Traits(nonnegative=True, smoothness=0.25)

    def value(self, z: Array) -> Array:
        return _log_loss(z, self.b)

    def gradient(self, z: Array) -> Array:
        return -self.b * _error_probability(z, self.b)

    def mean(self, z: Array) -> Array:
        return jax.nn.sigmoid(z)

    def conjugate(self, y: Array) -> Array:
        p = -self.b * y
        return xlogy(p, p) + xlogy(1 - p, 1 - p)

    def hessian(self, z: Array) -> Callable[[Array], Array]:
        curvature = _curvature(z)
        return lambda dz: curvature * dz

    def gradient_mover(self, z: Array, direction: Array) -> Callable[[Array], Array]:
        return sigmoid_mover(z, direction)  # The gradient is sigmoid(z) less a constant.

    def dual_bounds(self, y: Array) -> tuple[Array, Array]:
        return self._signed_bounds(smallest_positive(y.dtype), 1 - rounding.FORMULA * epsilon(y))

    def has_best_intercept(self, weights: Any) -> Any:
        xp, b, weights = checks.read(self.b, weights)
        signed = b * weights
        return xp.any(signed > 0) & xp.any(signed < 0)


class SquaredHinge(MarginLoss):
    """``max(0, 1 - s z)^2``, with ``s = +1`` for the larger of two labels and -1 for the other."""

    traits = Traits(nonnegative=True, smoothness=2.0)
    static_fields = ("is_residual",)
    is_residual = False

    def _shortfall(self, z: Array) -> Array:
        shortfall = -self.b * z if self.is_residual else 1 - self.b * z
        return jnp.where(shortfall < 0, 0, shortfall)

    def as_residual(self) -> tuple[Any, AbstractLoss]:
        return self.b, self._replace(is_residual=True)

    def value(self, z: Array) -> Array:
        return self._shortfall(z) ** 2

    def gradient(self, z: Array) -> Array:
        return -2 * self.b * self._shortfall(z)

    def conjugate(self, y: Array) -> Array:
        tilt = 0 if self.is_residual else self.b * y
        return jnp.where(self.b * y <= 0, tilt + y * y / 4, jnp.inf)

    def dual_bounds(self, y: Array) -> tuple[Array, Array]:
        return self._signed_bounds(0.0, np.inf)


class Multinomial(TargetLoss):
    """The softmax cross-entropy ``logsumexp(z) - z[b]``, with an output for each class.

    Args:
        b: Labels of any sortable type. Outputs follow their sorted order.
        num_classes: If given, the labels are the indices ``0 .. num_classes - 1``. Labels that
            are traced or sharded need it.
    """

    traits = Traits(ignores_shifts=True, nonnegative=True, smoothness=0.5)

    def __init__(self, b: Any, *, num_classes: int | None = None) -> None:
        (labels, order), self.row_index = as_labels("b", b), checks.labels_of(b)
        xp = checks.namespace(labels)
        if num_classes is None:
            if xp is not np:
                raise TypeError("b is traced or sharded, so num_classes must be given.")
            classes, labels = np.unique(labels, return_inverse=True)
            if classes.dtype.kind == "f" and np.any(classes != np.round(classes)):
                raise ValueError("b has fractional values, which look like targets, not classes.")
            num_classes, self.sorted_labels = len(classes), class_names(classes, order)
        elif not isinstance(num_classes, int | np.integer) or num_classes < 1:
            raise ValueError(f"num_classes must be a positive integer, got {num_classes!r}.")
        elif labels.dtype.kind in "OUS":
            raise TypeError("With num_classes, b must hold class indices, not text.")
        else:
            self.sorted_labels = np.arange(num_classes)
        matches = labels.astype(float)[:, None] == xp.arange(num_classes, dtype=float)[None, :]
        known = xp.any(matches, axis=1, keepdims=True)
        checks.require(xp.all(known), f"b must hold integers from 0 to {num_classes - 1}.")
        self.b = xp.where(known, matches.astype(float), np.nan)
        self.num_outputs = int(num_classes)

    # Everything is taken relative to the true class, so that a tiny loss keeps its digits.

    def _relative(self, z: Array) -> Array:
        return z - row_sums(self.b * z)[:, None]

    def _wrong_odds(self, z: Array) -> tuple[Array, Array]:
        """``exp(z - top)`` for the wrong classes, and ``top``."""
        relative = self._relative(z)
        top = lax.stop_gradient(jnp.max(relative, axis=1, keepdims=True))
        return (1 - self.b) * jnp.exp(relative - top), top

    def _wrong_probabilities(self, z: Array) -> Array:
        odds, top = self._wrong_odds(z)
        return odds / (row_sums(odds)[:, None] + jnp.exp(-top))

    def _balance(self, wrong: Array) -> Array:
        return wrong - self.b * row_sums(wrong)[:, None]

    def value(self, z: Array) -> Array:
        odds, top = self._wrong_odds(z)
        return top[:, 0] + jnp.log1p(row_sums(odds) + jnp.expm1(-top[:, 0]))

    def gradient(self, z: Array) -> Array:
        return self._balance(self._wrong_probabilities(z))

    def mean(self, z: Array) -> Array:
        return jax.nn.softmax(z, axis=1)

    def conjugate(self, y: Array) -> Array:
        p = y + self.b
        p = p / row_sums(p)[:, None]
        return jnp.sum(xlogy(p, p), axis=1)

    def hessian(self, z: Array) -> Callable[[Array], Array]:
        wrong = self._wrong_probabilities(z)

        def product(dz: Array) -> Array:
            relative = self._relative(dz)
            mean = row_sums(wrong * relative)[:, None]
            return self._balance(wrong * (relative - mean))

        return product

    def summed_hessian(self, z: Array, weigh: Callable[[Array], Array]) -> Array:
        # Each row of it sums to zero, which gives the diagonal without cancellation.
        p = self.mean(z)
        apart = matmul(weigh(p).T, p) * (1 - jnp.eye(z.shape[1], dtype=z.dtype))
        return jnp.diag(jnp.sum(apart, axis=1)) - apart

    def dual_bounds(self, y: Array) -> tuple[Array, Array]:
        return smallest_positive(y.dtype) - self.b * (1 - rounding.FORMULA * epsilon(y)), 1 - self.b

    def has_best_intercept(self, weights: Any) -> Any:
        xp, b, weights = checks.read(self.b, weights)
        weighted = b * xp.reshape(weights, (-1, 1))
        return xp.all(xp.any(weighted > 0, axis=0))
