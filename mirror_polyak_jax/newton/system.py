"""What the interior-point method, the certificate and the derivatives need of a Newton system.

In variables ``dx = root(u)``, with the Jacobian ``J`` of the rows and ``B = J root``, it is

    K u + B' dy = a,        B u - dy / W = b,        K = root' (H + extra) root + ignored.

``H`` is the Hessian of the Lagrangian. The weights ``W`` are finite, which makes dependent rows
harmless. With no rows, only ``K u = a`` is left.

Reference: Nocedal and Wright, "Numerical Optimization", 2006, sections 16.2 and 16.3.
"""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.linalg import Linear
from mirror_polyak_jax.newton.definite import Definiteness, dense_definiteness

# Several copies of a matrix of this order take a few GB, and its factorisation several seconds.
LARGEST_ORDER = 10_000


def dense_cost(order: int, other: int) -> float:
    """Nanoseconds for a step that factorises a matrix, to which ``other`` dense rows contribute."""
    return order * (order * (order / 40 + other / 20 + 5) + 8 * other)


class Hessian(NamedTuple):
    """``matrix`` is in the system's own format, or None. Then ``diagonal`` may be an estimate."""

    diagonal: Array
    matrix: Any = None


class Guess(NamedTuple):
    """What earlier steps have shown, for a system that does not form the Hessian.

    Attributes:
        diagonal: An estimate of the Hessian's.
        slow_solves: The steps since conjugate gradients first proved slow, or 0.
        is_stale: Whether to measure the diagonal again.
    """

    diagonal: Array
    slow_solves: Array
    is_stale: Array


class KKT(NamedTuple):
    """The system above. ``root`` scales ``K`` to about the identity.

    Attributes:
        product: That with ``H``.
        scale: ``root`` multiplies by this, if the set is made of boxes and simplices.
        is_diagonal: Whether ``K`` is exactly the identity if ``H`` is diagonal.
        weights: A row whose weight is 0 is left out.
    """

    hessian: Hessian
    product: Linear
    extra: Linear
    root: Linear
    transpose: Linear
    ignored: Linear
    scale: Array
    is_diagonal: bool
    jacobian: Any = None
    weights: Any = None

    def top_left(self, u: Array) -> Array:
        """``K u``."""
        dx = self.root(u)
        return self.transpose(self.product(dx) + self.extra(dx)) + self.ignored(u)

    def push(self, u: Array) -> Array:
        """``B u``."""
        return self.jacobian.matvec(self.root(u))

    def pull(self, dy: Array) -> Array:
        """``B' dy``."""
        return self.transpose(self.jacobian.rmatvec(dy))


class Solved(NamedTuple):
    """``dy`` is None with no rows. ``is_slow`` says that conjugate gradients were."""

    u: Array
    dy: Any
    converged: Any = True
    is_slow: Any = False


class Factor(NamedTuple):
    """A system that is ready to be solved.

    Attributes:
        solve: ``(a, b, forcing) -> Solved``. An iteration may leave the relative residual
            ``forcing``.
        is_direct: Whether a further solve is cheap and accurate.
        diagonal: The Hessian's, as well as it is known by now.
    """

    solve: Callable[[Array, Any, Any], Solved]
    is_direct: Any
    diagonal: Array


class NewtonSystem(abc.ABC):
    """It holds none of the problem's numbers.

    Attributes:
        powers: Those of ``eps`` for the least proximal terms on ``x`` and on the multipliers. The
            block that is eliminated needs ``sqrt(eps)``, so that dividing by it leaves half of the
            digits. The other barely needs one.
    """

    powers: ClassVar[tuple[float, float]]

    def __init__(self, is_separable: bool) -> None:
        self.is_separable = is_separable

    def hessian(
        self, product: Linear, x: Array, guess: Guess | None = None, given: Array | None = None
    ) -> Hessian:
        """From its ``product`` with vectors like ``x``, unless the matrix is ``given``."""
        return Hessian(product(jnp.ones_like(x)))

    def product(self, hessian: Hessian, by_autodiff: Linear) -> Linear:
        """The cheapest way to multiply by it."""
        return (lambda v: hessian.diagonal * v) if self.is_separable else by_autodiff

    def definiteness(self, hessian: Hessian) -> Definiteness | None:
        """What a constant Hessian proves, if it is known exactly."""
        return dense_definiteness(*hessian)

    def cost(self, size: int, rows: int) -> float:
        """Nanoseconds for a step, roughly."""
        order = self.order(size, rows)
        return dense_cost(order, size + rows - order) if order <= LARGEST_ORDER else math.inf

    def describe(self, size: int, rows: int) -> str:
        return f"a dense factorisation of order {self.order(size, rows):,}"

    @abc.abstractmethod
    def order(self, size: int, rows: int) -> int:
        """That of the dense matrix that it factorises."""

    @abc.abstractmethod
    def factorize(self, kkt: KKT, active: Any, guess: Guess | None = None) -> Factor:
        """Under vmap, ``active`` is false for a lane whose solves may be skipped."""
