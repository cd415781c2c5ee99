"""The inequalities of one leaf, each with its slacks and multipliers.

A term is a pytree that holds both. It gives its part of the Newton system for the barrier weight
``mu``, and then its own move for a given ``dx``.
"""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from mirror_polyak_jax.core.numerics import divide, dot, like, matmul, safe_sqrt
from mirror_polyak_jax.core.pytree import PyTreeNode
from mirror_polyak_jax.core.spectral import identity_like, symmetrize


class Model(NamedTuple):
    """A term's gradient in ``x``, and its Hessian: ``diag(diagonal) + spike spike'``.

    A cone's Hessian is diagonal in the ``basis`` of its scaling matrix instead.
    """

    gradient: Array
    diagonal: Array
    spike: Array | None = None
    basis: Array | None = None


class Term(PyTreeNode, abc.ABC):
    """Inequalities ``slack > 0`` with multipliers ``dual``. A move is a pair of changes to them.

    Attributes:
        present: Which entries of ``slack`` stand for an inequality. The others stay at 1.
    """

    slack: Array
    dual: Array
    present: Array

    @abc.abstractmethod
    def model(self, x: Array, mu: Array) -> Model: ...

    @abc.abstractmethod
    def slack_move(self, dx: Array, mu: Array) -> Array: ...

    def move(self, model: Model, dx: Array, mu: Array) -> Any:
        ds = jnp.where(self.present, self.slack_move(dx, mu), 0)
        return ds, jnp.where(self.present, (mu - self.dual * ds) / self.slack - self.dual, 0)

    def centered(self, mu: Array) -> Self:
        """With the multipliers of the central path."""
        return self._replace(dual=jnp.where(self.present, mu / self.slack, 0))

    @property
    def count(self) -> Array:
        return jnp.sum(self.present, dtype=self.slack.dtype)

    @property
    def complementarity(self) -> Array:
        return dot(self.slack, self.dual)

    def rates(self, move: Any) -> tuple[Array, Array]:
        """One over the step lengths at which a slack, and a multiplier, reach 0."""
        pairs = (move[0], self.slack), (move[1], self.dual)
        primal, dual = (jnp.max(divide(-change, now), initial=0) for change, now in pairs)
        return primal, dual

    def along(self, move: Any, t: Array, mu: Array) -> tuple[Array, Array]:
        """The change in the term at step length ``t``, and its slope there."""
        rates = move[0] / self.slack
        return -mu * jnp.sum(jnp.log1p(t * rates)), -mu * jnp.sum(rates / (1 + t * rates))

    def advanced(self, move: Any, t: Array, dual_t: Array) -> Self:
        return self._replace(slack=self.slack + t * move[0], dual=self.dual + dual_t * move[1])


class Bounds(Term):
    """``lower < x < upper``, stacked in that order."""

    def __init__(self, x: Array, lower: Array, upper: Array) -> None:
        slack = jnp.stack([x - lower, upper - x])
        self.present = jnp.isfinite(slack) & (lower < upper)[None]
        self.slack = self.dual = jnp.where(self.present, slack, 1)

    def model(self, x: Array, mu: Array) -> Model:
        push, stiffness = jnp.where(self.present, mu / self.slack, 0), self.dual / self.slack
        return Model(push[1] - push[0], stiffness[0] + stiffness[1])

    def slack_move(self, dx: Array, mu: Array) -> Array:
        return jnp.stack([dx, -dx])


class Absolute(Term):
    """``-t < x < t`` for an L1 term ``weight * t``, or for the ball ``sum(t) < radius``.

    The slacks are ``t + x``, ``t - x`` and the ball's, in one vector. ``t`` is eliminated.
    """

    static_fields = ("has_ball",)

    def __init__(self, x: Array, margin: Array, weight: Array, radius: Array | None) -> None:
        self.weight, self.has_ball = weight, radius is not None
        t, counted = jnp.abs(x) + margin, (weight > 0) | self.has_ball
        room = jnp.ones_like(margin) if radius is None else radius - jnp.sum(t)
        self.present = self._join(counted, counted, jnp.asarray(self.has_ball))
        self.slack = self.dual = jnp.where(self.present, self._join(t + x, t - x, room), 1)

    def _join(self, plus: Array, minus: Array, ball: Array) -> Array:
        return jnp.concatenate([plus.ravel(), minus.ravel(), ball[None]])

    def parts(self, stacked: Array) -> tuple[Array, Array, Array]:
        plus, minus = stacked[:-1].reshape(2, *self.weight.shape)
        return plus, minus, stacked[-1]

    def _system(self, mu: Array) -> tuple[Any, ...]:
        push = self.parts(jnp.where(self.present, mu / self.slack, 0))
        plus, minus, ball = self.parts(self.dual / self.slack)
        inverse = divide(1, plus + minus)
        coupling = ball / (1 + ball * jnp.sum(inverse))

        def solve(rhs: Array) -> Array:
            return inverse * (rhs - coupling * dot(inverse, rhs))

        cost = self.weight - push[0] - push[1] + push[2]
        return push, plus, minus, inverse, coupling, solve, cost

    def model(self, x: Array, mu: Array) -> Model:
        push, plus, minus, inverse, coupling, solve, cost = self._system(mu)
        spike = jnp.sqrt(coupling) * (plus - minus) * inverse if self.has_ball else None
        gradient = push[1] - push[0] - (plus - minus) * solve(cost)
        return Model(gradient, 4 * plus * (minus * inverse), spike)

    def slack_move(self, dx: Array, mu: Array) -> Array:
        _, plus, minus, inverse, coupling, _, cost = self._system(mu)
        # dt + dx and dt - dx, in forms that do not cancel when one slack is tiny.
        total = dot(inverse, cost + (plus - minus) * dx)
        common = inverse * (coupling * total - cost)
        ball = total / (1 + self.parts(self.dual / self.slack)[2] * jnp.sum(inverse))
        return self._join(common + 2 * minus * inverse * dx, common - 2 * plus * inverse * dx, ball)

    def along(self, move: Any, t: Array, mu: Array) -> tuple[Array, Array]:
        (change, slope), (plus, minus, _) = super().along(move, t, mu), self.parts(move[0])
        cost = dot(self.weight, plus + minus) / 2
        return change + t * cost, slope + cost

    @property
    def subgradient(self) -> Array:
        plus, minus, _ = self.parts(self.dual)
        return self.weight * divide(minus - plus, minus + plus)


class _SelfScaled(Term):
    """A cone. A move also holds the eigenvalues of each change, relative to what it changes."""

    share: ClassVar[float] = 1.0  # Of the barrier that each eigenvalue has.

    def rates(self, move: Any) -> tuple[Array, Array]:
        return jnp.max(-move[2][0], initial=0), jnp.max(-move[2][1], initial=0)

    def along(self, move: Any, t: Array, mu: Array) -> tuple[Array, Array]:
        rates, mu = move[2][0], self.share * mu
        return -mu * jnp.sum(jnp.log1p(t * rates)), -mu * jnp.sum(rates / (1 + t * rates))


class Sphere(_SelfScaled):
    """``|x| < radius`` as the second-order cone of ``(radius, x)``, with Nesterov-Todd scaling."""

    share = 0.5

    def __init__(self, x: Array, radius: Array) -> None:
        self.slack = self.dual = jnp.append(radius, x)
        self.present = jnp.ones((), bool)

    def centered(self, mu: Array) -> Self:
        return self._replace(dual=mu * _reflect(self.slack) / _determinant(self.slack))

    def _scaling(self) -> tuple[Array, Array]:
        """``(factor, w)``, where the Hessian is ``factor * (2 w w' - reflection)``."""
        sizes = [jnp.sqrt(_determinant(u)) for u in (self.slack, self.dual)]
        s, z = self.slack / sizes[0], self.dual / sizes[1]
        return sizes[1] / sizes[0], (_reflect(s) + z) / jnp.sqrt(2 + 2 * dot(s, z))

    def model(self, x: Array, mu: Array) -> Model:
        factor, w = self._scaling()
        gradient, spike = -self.centered(mu).dual[1:], jnp.sqrt(2 * factor) * w[1:]
        return Model(gradient.reshape(x.shape), like(factor, x), spike.reshape(x.shape))

    def slack_move(self, dx: Array, mu: Array) -> Array:
        return jnp.pad(dx.ravel(), (1, 0))

    def move(self, model: Model, dx: Array, mu: Array) -> Any:
        (factor, w), ds = self._scaling(), self.slack_move(dx, mu)
        dz = self.centered(mu).dual - self.dual - factor * (2 * dot(w, ds) * w + ds)

        def eigenvalues(u: Array, change: Array) -> Array:
            mean = dot(u, _reflect(change)) / _determinant(u)
            spread = safe_sqrt(mean**2 - _determinant(change) / _determinant(u))
            return jnp.stack([mean - spread, mean + spread])

        return ds, dz, jnp.stack([eigenvalues(self.slack, ds), eigenvalues(self.dual, dz)])


def _reflect(u: Array) -> Array:
    return jnp.append(u[0], -u[1:])


def _determinant(u: Array) -> Array:
    length = jnp.sqrt(dot(u[1:], u[1:]))
    return (u[0] - length) * (u[0] + length)


class Cone(_SelfScaled):
    """Positive definite matrices, with the scaling of Nesterov and Todd."""

    def __init__(self, x: Array) -> None:
        self.slack = self.dual = x
        self.present = jnp.ones(x.shape[:-1], bool)

    def _whiten(self, matrix: Array, change: Array) -> Array:
        factor = jnp.linalg.cholesky(matrix)
        return solve_triangular(factor, solve_triangular(factor, change, lower=True).mT, lower=True)

    def _inverse(self) -> Array:
        factor = jnp.linalg.cholesky(self.slack)
        root = solve_triangular(factor, identity_like(factor), lower=True)
        return matmul(root.mT, root)

    def centered(self, mu: Array) -> Self:
        return self._replace(dual=mu * self._inverse())

    def model(self, x: Array, mu: Array) -> Model:
        factor = jnp.linalg.cholesky(self.slack)
        values, vectors = jnp.linalg.eigh(matmul(factor.mT, matmul(self.dual, factor)))
        # The scaling matrix W, with W dual W = slack, is root root'.
        root = matmul(factor, vectors) * jnp.abs(values[..., None, :]) ** -0.25
        basis, singular, _ = jnp.linalg.svd(root)
        diagonal = (singular[..., :, None] * singular[..., None, :]) ** -2
        return Model(-mu * self._inverse(), diagonal, basis=basis)

    def slack_move(self, dx: Array, mu: Array) -> Array:
        return symmetrize(dx)

    def move(self, model: Model, dx: Array, mu: Array) -> Any:
        dx = self.slack_move(dx, mu)
        bent = rotate(model.diagonal * rotate(dx, model.basis), model.basis, back=True)
        dual = symmetrize(-model.gradient - self.dual - bent)
        whitened = self._whiten(jnp.stack([self.slack, self.dual]), jnp.stack([dx, dual]))
        return dx, dual, jnp.linalg.eigvalsh(whitened)


def rotate(matrix: Array, basis: Array | None, *, back: bool = False) -> Array:
    if basis is None:
        return matrix
    basis = basis.mT if back else basis
    return matmul(basis.mT, matmul(matrix, basis))
