"""``Loss``, which users subclass, and ``AbstractLoss``, which is what solvers need of one."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.numerics import like, matmul
from mirror_polyak_jax.core.pytree import PyTreeNode
from mirror_polyak_jax.core.subclasses import overridden, restore_defaults


def row_sums(array: Array) -> Array:
    # As a product, since XLA is slow to reduce a short last axis.
    return array if array.ndim == 1 else matmul(array, jnp.ones(array.shape[1], array.dtype))


class Loss(PyTreeNode):
    """A smooth convex loss of the predictions ``z = A x``. Subclass it to define your own.

    Only ``value`` is required. Attributes are pytree leaves, unless named in the class's
    ``static_fields`` tuple. Set ``num_outputs`` for predictions of shape ``(n, num_outputs)``.
    A subclass of a built-in loss that replaces ``value`` inherits none of its parent's formulas.

    >>> class LogCosh(mp.losses.Loss):
    ...     def __init__(self, b):
    ...         self.b = b
    ...     def value(self, z):
    ...         return jnp.logaddexp(z - self.b, self.b - z)
    >>> bool(mp.solve(mp.fenchel(jnp.eye(3), LogCosh(jnp.arange(3.0)), 0.1)).success)
    True
    """

    static_fields: ClassVar[tuple[str, ...]] = ("num_outputs",)
    num_outputs: int | None = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        restore_defaults(cls, Loss, {"gradient": ("value",), "conjugate": ("value",)})

    def value(self, z: Array) -> Array:
        """The loss of each row, of shape ``(n,)``. Row ``i`` may depend on ``z[i]`` only."""
        raise NotImplementedError(f"{type(self).__name__} must define value.")

    def gradient(self, z: Array) -> Array:
        """The gradient of the summed loss. By default from autodiff."""
        return jax.grad(lambda z: jnp.sum(self.value(z)))(z)

    def conjugate(self, y: Array) -> Array:
        """The conjugate of each row's loss.

        ``Problem.gap`` in your own loop needs it, and so does the gap of a model with ``lam = 0``.
        """
        raise NotImplementedError(
            f"{type(self).__name__} must define conjugate to be driven from your own loop."
        )


class Traits(NamedTuple):
    """What is known of a loss before seeing any number. The defaults promise nothing.

    Attributes:
        quadratic: The Hessian is the identity.
        separable: The outputs of a row do not interact.
        ignores_shifts: Adding one number to all outputs of a row changes nothing.
        nonnegative: The loss is never below 0.
        kinked: It is linear on either side of a kink.
        smoothness: A bound on the curvature of each entry.
    """

    quadratic: bool = False
    separable: bool = False
    ignores_shifts: bool = False
    nonnegative: bool = False
    kinked: bool = False
    smoothness: float | None = None


class AbstractLoss(Loss):
    """What solvers need of a loss. The defaults use only ``value`` and ``gradient``.

    Built-in losses override them with forms that are faster or do not cancel.
    """

    traits: ClassVar[Traits] = Traits()

    def hessian(self, z: Array) -> Callable[[Array], Array]:
        """The product with the Hessian at ``z``."""
        pull_back = jax.vjp(self.gradient, z)[1]  # Unlike forward mode, this allows a custom_vjp.
        return lambda dz: pull_back(dz)[0]

    def summed_hessian(self, z: Array, weigh: Callable[[Array], Array]) -> Array:
        """The sum of the weighted rows' Hessians, for several outputs."""
        product, identity = self.hessian(z), jnp.eye(z.shape[1], dtype=z.dtype)
        return lax.map(lambda unit: jnp.sum(weigh(product(like(unit, z))), axis=0), identity)

    def divergence(self, z: Array, v: Array) -> tuple[Array, Array]:
        """An estimate of each row's Bregman divergence ``D(z, v)``, and a bound above it."""
        at_z, at_v, slope = self.value(z), self.value(v), self.gradient(v)
        direct = at_z - at_v - row_sums(slope * (z - v))
        noise = rounding.FORMULA * rounding.epsilon(z) * (jnp.abs(at_z) + jnp.abs(at_v))
        # D(z, v) + D(v, z) does not cancel, and tends to 2 D(z, v).
        symmetric = jnp.abs(row_sums((self.gradient(z) - slope) * (z - v)))
        estimate = jnp.where(symmetric < rounding.SIGNIFICANT * noise, symmetric / 2, direct)
        return estimate, jnp.minimum(symmetric, jnp.abs(direct) + noise)

    def mean(self, z: Array) -> Array:
        """What the model predicts, given ``A x`` plus the intercept."""
        return z

    def gradient_mover(self, z: Array, direction: Array) -> Callable[[Array], Array] | None:
        """``a -> gradient(z + a * direction) - gradient(z)``, if it can avoid the subtraction."""
        return None

    def dual_bounds(self, y: Array) -> tuple[Array, Array]:
        """Bounds on ``y`` within which the conjugate and its gradient are finite."""
        return jnp.full_like(y, -jnp.inf), jnp.full_like(y, jnp.inf)

    @property
    def has_conjugate(self) -> bool:
        return type(self).conjugate is not Loss.conjugate

    def as_residual(self) -> tuple[Any, "AbstractLoss"]:
        """``(target, loss)`` with ``self(z) = loss(z - target)``: small residuals keep digits."""
        return None, self

    def has_best_intercept(self, weights: Any) -> Any:
        """False if moving the intercept to infinity lowers the loss for ever."""
        return True

    def check_rows(self, n: int, dtype: Any) -> None:
        """Raises unless it is a loss of ``n`` rows."""
        shape = (n,) if self.num_outputs is None else (n, self.num_outputs)
        try:
            result = jax.eval_shape(self.value, jax.ShapeDtypeStruct(shape, dtype)).shape
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"loss.value fails on predictions of shape {shape}: {error}"
            ) from error
        if result != (n,):
            raise ValueError(f"loss.value must give one number for each of {n} rows, got {result}.")


class TargetLoss(AbstractLoss):
    """A built-in loss, whose ``b`` has a row for each sample, and from pandas a ``row_index``."""

    _unflattened_fields = ("row_index", "sorted_labels")
    b: Any
    row_index: Any = None
    sorted_labels: Any = None

    def check_rows(self, n: int, dtype: Any) -> None:
        if self.b.shape[0] != n:
            raise ValueError(f"b has {self.b.shape[0]} rows, but A has {n}.")


class UserLoss(AbstractLoss):
    """A user's own loss, or subclass of a built-in one, seen through its public methods alone."""

    def __init__(self, inner: Loss) -> None:
        self.inner, self.num_outputs = inner, inner.num_outputs

    def value(self, z: Array) -> Array:
        return self.inner.value(z)

    def gradient(self, z: Array) -> Array:
        return self.inner.gradient(z)

    def conjugate(self, y: Array) -> Array:
        return self.inner.conjugate(y)

    def mean(self, z: Array) -> Array:
        return self.inner.mean(z) if isinstance(self.inner, AbstractLoss) else z

    @property
    def has_conjugate(self) -> bool:
        return type(self.inner).conjugate is not Loss.conjugate


def as_abstract_loss(loss: Loss) -> AbstractLoss:
    return loss if isinstance(loss, AbstractLoss) and not overridden(type(loss)) else UserLoss(loss)
