"""The linear system of the implicit function theorem, with a verdict on whether it is regular."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mirror_polyak_jax.core import factorizations, rounding
from mirror_polyak_jax.core.linalg import conjugate_gradients, fixed_probe
from mirror_polyak_jax.core.loops import while_loop
from mirror_polyak_jax.core.numerics import divide, dot, matmul
from mirror_polyak_jax.core.rounding import epsilon

Linear = Callable[[Array], Array]

_DENSE_ACCURACY, _ITERATIVE_ACCURACY = 1e-10, 1e-8
# Refinement ends after this many rounds, or when a correction shrinks by less than this.
_MOST_REFINEMENTS, _REFINEMENT_RATE = 30, 0.8
# A system is regular if a probe's residual gets this small before its solution is this over eps.
_PROBE_RESIDUAL, _PROBE_GROWTH = 1e-3, 0.01
# The range of relative residuals for a Newton step.
_FORCING = (1e-4, 0.1)
# Rounding makes conjugate gradients need more than one iteration for each unknown.
_SWEEPS, _MOST_ITERATIONS = 20, 50_000


def target_accuracy(x: Array, *, dense: bool) -> float:
    """The relative error to aim for, which is smaller where an inverse makes digits cheap."""
    return max(_DENSE_ACCURACY if dense else _ITERATIVE_ACCURACY, 2 * rounding.SUM * epsilon(x))


def _damping(x: Array) -> float:
    """What a singular system adds to its diagonal, so that a Newton step still exists."""
    return epsilon(x) ** 0.5


class System(NamedTuple):
    """The operator ``I - J + J H``, in units in which the diagonal of ``H`` is about 1.

    ``J = prox`` is symmetric with eigenvalues in [0, 1], and None for the identity. A system that
    comes with no ``inverse`` is solved by conjugate gradients, which need ``H = hessian`` to be
    symmetric and positive semi-definite.
    """

    prox: Linear | None
    hessian: Linear

    def _combine(self, x: Array, curved: Array) -> Array:
        return curved if self.prox is None else (x - self.prox(x)) + self.prox(curved)

    def apply(self, x: Array) -> Array:
        return self._combine(x, self.hessian(x))

    def invert(self, hessian_matrix: Array) -> tuple[Array, Array]:
        """The inverse, which is damped if the system is singular, and whether it is regular."""
        identity = jnp.eye(len(hessian_matrix), dtype=hessian_matrix.dtype)
        matrix = jax.vmap(self._combine, 1, 1)(identity, hessian_matrix)

        def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            first = carry[2] == 0
            damped = matrix + jnp.where(first, 0, _damping(matrix) * identity)
            if self.prox is None:
                root = factorizations.solve_triangular(factorizations.cholesky(damped), identity)
                inverse = matmul(root.T, root)
            else:
                inverse = factorizations.inverse(damped)
            # The inverse of a singular matrix is made of rounding errors, which a fresh product
            # does not repeat. That shows in the direction which the inverse stretches most.
            weakest = matmul(inverse, fixed_probe(matrix[0]))
            weakest /= jnp.max(jnp.abs(weakest))
            error = weakest - matmul(inverse, self.apply(weakest))
            return inverse, first & (dot(error, error) < dot(weakest, weakest) / 4), carry[2] + 1

        start = matrix, jnp.zeros((), bool), jnp.zeros((), jnp.int32)
        return while_loop(lambda carry: ~carry[1] & (carry[2] < 2), attempt, start)[:2]

    def is_regular(self, like: Array) -> Array:
        """Whether a generic right-hand side has a solution, as it has in no singular system."""
        probe = self.nearest(fixed_probe(like))
        goal = divide(_PROBE_RESIDUAL, jnp.sqrt(dot(probe, probe)))
        return _conjugate_gradients(
            self._reduced, probe, goal, radius=_PROBE_GROWTH / epsilon(like)
        )[1]

    def rough_solve(self, rhs: Array, inverse: Array | None, regular: Array, goal: Array) -> Array:
        """A solution that is good enough for a Newton step towards a residual of ``goal``."""
        if inverse is not None:
            return matmul(inverse, rhs)
        damping = jnp.where(regular, 0, _damping(rhs)).astype(rhs.dtype)
        tolerance = jnp.clip(divide(goal, jnp.sqrt(dot(rhs, rhs))), *_FORCING)
        return self._iterate(rhs, tolerance, damping)[0]

    def solve(self, rhs: Array, inverse: Array | None, usable: Array) -> Array:
        """The solution, as a differentiable linear function of ``rhs``.

        It is NaN if the iteration does not converge, and 0 unless ``usable``.
        """

        def solver(transposed: bool) -> Callable[[Linear, Array], Array]:
            def run(operator: Linear, b: Array) -> Array:
                size = jnp.max(jnp.abs(b))  # Keeps squares within range.
                b = jnp.where(usable, divide(b, size), 0)
                if inverse is not None:
                    x, converged = _refine(operator, inverse.T if transposed else inverse, b)
                else:
                    x, converged = self._iterate(b, target_accuracy(b, dense=False), 0, transposed)
                return jnp.where(usable, size * jnp.where(converged, x, jnp.nan), 0)

            return run

        if self.prox is None:
            return lax.custom_linear_solve(self.apply, rhs, solver(False), symmetric=True)
        return lax.custom_linear_solve(self.apply, rhs, solver(False), solver(True))

    def nearest(self, x: Array) -> Array:
        return x if self.prox is None else self.prox(x)

    def _reduced(self, z: Array) -> Array:
        """The operator on ``x = J z``, where it is symmetric and positive semi-definite."""
        return self.apply(self.nearest(z))

    def _iterate(
        self, rhs: Array, tolerance: Any, damping: Any = 0, transposed: bool = False
    ) -> tuple[Array, Array]:
        def reduced(z: Array) -> Array:
            return self._reduced(z) + damping * z

        if self.prox is None:
            return _conjugate_gradients(reduced, rhs, tolerance)
        # What J removes from the solution can be read off the right-hand side.
        known = rhs - self.prox(rhs)
        if transposed:
            z, converged = _conjugate_gradients(reduced, self.prox(rhs), tolerance)
            return rhs + self.prox(z) - self.hessian(self.prox(z)), converged
        remainder = self.prox(rhs + known - self.hessian(known))
        z, converged = _conjugate_gradients(reduced, remainder, tolerance)
        return known + self.prox(z), converged


def _refine(operator: Linear, inverse: Array, rhs: Array) -> tuple[Array, Array]:
    """Iterative refinement, which makes up for an inverse that is rounded or from a near point."""

    def improve(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        x, last, _, rounds = carry
        change = matmul(inverse, rhs - operator(x))
        size = jnp.sqrt(divide(dot(change, change), dot(x, x)))
        running = (size * size > target_accuracy(x, dense=True) * last) & (
            size < _REFINEMENT_RATE * last
        )
        return x + change, size, running & (rounds < _MOST_REFINEMENTS), rounds + 1

    one = jnp.ones((), rhs.dtype)
    start = matmul(inverse, rhs), one, jnp.ones((), bool), jnp.zeros((), jnp.int32)
    x, error, _, _ = while_loop(lambda carry: carry[2], improve, start)
    # A last change this large shows a singular system: a regular one keeps half of the digits.
    return x, error <= epsilon(rhs) ** 0.25


def _conjugate_gradients(
    operator: Linear, rhs: Array, tolerance: Any, radius: float | None = None
) -> tuple[Array, Array]:
    most = min(_SWEEPS * rhs.size, _MOST_ITERATIONS)
    found = conjugate_gradients(operator, rhs, tolerance, most, radius=radius)
    return found.solution, found.converged
