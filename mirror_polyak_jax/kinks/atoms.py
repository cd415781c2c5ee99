"""The convex functions ``phi(a) = max <p, a>`` that kinks are made of. Leading axes are a batch.

Each is also the least ``output`` of added variables whose ``rows`` lie in a cone. The multipliers
of those rows give a *selection* ``p``, and with it a linear function below ``phi``.

References: Ben-Tal and Nemirovski, "Lectures on Modern Convex Optimization", 2001, sections 3.3 and
4.2; Rockafellar and Uryasev, "Optimization of conditional value-at-risk", 2000.
"""

import abc
import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from mirror_polyak_jax.core.factorizations import eigvalsh, svd
from mirror_polyak_jax.core.numerics import divide, like, matmul, safe_sqrt
from mirror_polyak_jax.core.spectral import apply_to_spectrum, identity_like, symmetrize
from mirror_polyak_jax.interior.cone import CurvedCone
from mirror_polyak_jax.interior.second_order import SecondOrder
from mirror_polyak_jax.interior.semidefinite import Semidefinite

# It marks an atom in a graph, and is never run.
_kink = core.Primitive("kink")
_kink.def_abstract_eval(lambda a, atom: a.update(shape=a.shape[: a.ndim - atom.axes]))


@dataclasses.dataclass(frozen=True)
class Atom(abc.ABC):
    """Calling it marks a kink in the function that is being traced.

    Attributes:
        count: How many of the largest entries or eigenvalues it adds up, or one for each.
        rises: Whether it may be given convex arguments, since it rises with each.
        is_positive: Whether it is known never to be negative.
        axes: How many of the last axes it takes in.
        cone: That of its rows, or None if each is just non-negative.
        has_parts: Whether its first variable is the positive part of something.
    """

    count: Any = 1
    rises: bool = False
    is_positive: bool = False
    axes: ClassVar[int] = 1
    cone: ClassVar[type[CurvedCone] | None] = None
    has_parts: ClassVar[bool] = False

    def __call__(self, a: Array) -> Array:
        return _kink.bind(a, atom=self)

    @abc.abstractmethod
    def variables(self, a: Array) -> list[Array]:
        """Those at which ``output`` is ``phi(a)``."""

    def output(self, variables: list[Array]) -> Array:
        return variables[0]

    @abc.abstractmethod
    def rows(self, variables: list[Array], a: Array) -> Array: ...

    @abc.abstractmethod
    def selection(self, z: Array, a: Array) -> Array:
        """A point of its set, whatever the multipliers ``z`` are. Those of a solution stay."""


class PositivePart(Atom):
    """``max(a, 0)``, a maximum over ``[0, 1]``."""

    axes, has_parts = 0, True

    def variables(self, a: Array) -> list[Array]:
        return [jnp.maximum(a, 0)]

    def rows(self, variables: list[Array], a: Array) -> Array:
        return variables[0] - a

    def selection(self, z: Array, a: Array) -> Array:
        return jnp.where(a > -jnp.inf, jnp.clip(z, 0, 1), 0)


class Largest(Atom):
    """The largest entry, a maximum over the simplex."""

    def variables(self, a: Array) -> list[Array]:
        return [jnp.max(a, -1)]

    def rows(self, variables: list[Array], a: Array) -> Array:
        return variables[0][..., None] - a

    def selection(self, z: Array, a: Array) -> Array:
        return _capped(z, self.count, a > -jnp.inf)


class SumOfLargest(Largest):
    """``count * level + sum(max(a - level, 0))``, at the level that makes it least."""

    has_parts = True

    def variables(self, a: Array) -> list[Array]:
        places = np.broadcast_to(np.subtract(self.count, 1), a.shape[:-1])[..., None]
        level = jnp.take_along_axis(lax.top_k(a, int(places.max()) + 1)[0], places, -1)[..., 0]
        return [jnp.maximum(a - level[..., None], 0), level]

    def output(self, variables: list[Array]) -> Array:
        return like(self.count, variables[1]) * variables[1] + jnp.sum(variables[0], -1)

    def rows(self, variables: list[Array], a: Array) -> Array:
        return variables[0] + variables[1][..., None] - a


class Norm(Atom):
    """The length, a maximum over the unit ball. If it ``rises``, ``a`` is not negative."""

    cone = SecondOrder

    def variables(self, a: Array) -> list[Array]:
        return [safe_sqrt(jnp.sum(a * a, -1))]

    def rows(self, variables: list[Array], a: Array) -> Array:
        return jnp.concatenate([variables[0][..., None], a], -1)

    def selection(self, z: Array, a: Array) -> Array:
        p = jnp.maximum(-z[..., 1:], 0) if self.rises else -z[..., 1:]
        return p / jnp.maximum(self.variables(p)[0], 1)[..., None]


class LargestNorm(Norm):
    """Of the rows of a matrix, whose cones then share one variable."""

    axes = 2

    def variables(self, a: Array) -> list[Array]:
        return [jnp.max(super().variables(a)[0], -1)]

    def rows(self, variables: list[Array], a: Array) -> Array:
        return super().rows([jnp.broadcast_to(variables[0][..., None], a.shape[:-1])], a)

    def selection(self, z: Array, a: Array) -> Array:
        total = jnp.sum(super().variables(z[..., 1:])[0], -1)
        return -z[..., 1:] / jnp.maximum(total, 1)[..., None, None]


class LargestEigenvalue(Atom):
    """Of a symmetric matrix: a maximum over semidefinite ones of trace 1."""

    axes, cone = 2, Semidefinite

    def variables(self, a: Array) -> list[Array]:
        return [eigvalsh(a)[..., -1]]

    def rows(self, variables: list[Array], a: Array) -> Array:
        return variables[0][..., None, None] * identity_like(a) - a

    def selection(self, z: Array, a: Array) -> Array:
        return apply_to_spectrum(lambda p: _capped(p, self.count, True), symmetrize(z))


class SumOfEigenvalues(LargestEigenvalue):
    """As ``SumOfLargest``, with the positive part of a matrix."""

    def variables(self, a: Array) -> list[Array]:
        level = eigvalsh(a)[..., -self.count]
        above = -super().rows([level], a)
        return [level, _packed(apply_to_spectrum(jax.nn.relu, above))]

    def output(self, variables: list[Array]) -> Array:
        return self.count * variables[0] + _trace(variables[1])

    def rows(self, variables: list[Array], a: Array) -> Array:
        part = _unpacked(variables[1])
        return jnp.stack([part + super().rows(variables, a), part], -3)

    def selection(self, z: Array, a: Array) -> Array:
        return super().selection(z[..., 0, :, :], a)


class NuclearNorm(Atom):
    """The sum of singular values, a maximum over matrices that have none above 1."""

    axes, cone = 2, Semidefinite

    def variables(self, a: Array) -> list[Array]:
        def root(a: Array) -> Array:
            vectors, values = svd(a)
            vectors = vectors[..., : values.shape[-1]]
            return _packed(matmul(vectors * values[..., None, :], vectors.mT))

        return [root(a), root(a.mT)]

    def output(self, variables: list[Array]) -> Array:
        return (_trace(variables[0]) + _trace(variables[1])) / 2

    def rows(self, variables: list[Array], a: Array) -> Array:
        return jnp.block([[_unpacked(variables[0]), a], [a.mT, _unpacked(variables[1])]])

    def selection(self, z: Array, a: Array) -> Array:
        p = -2 * z[..., : a.shape[-2], a.shape[-2] :]
        return p / jnp.maximum(svd(p)[1][..., :1, None], 1)


def _capped(z: Array, count: Any, counts: Any) -> Array:
    """Entries in ``[0, 1]`` with this sum, and 0 unless it ``counts``. Such a ``z`` stays."""
    most, total = jnp.where(counts, jnp.ones_like(z), 0), like(count, z[..., 0])[..., None]
    p = jnp.clip(z, 0, most)
    found, room = (jnp.sum(a, -1, keepdims=True) for a in (p, most - p))
    spread = (most - p) * divide(total - found, room)
    return jnp.where(found > total, p * divide(total, found), p + spread)


def _packed(matrix: Array) -> Array:
    """The lower triangle of a symmetric matrix, row by row."""
    return matrix[..., *np.tril_indices(matrix.shape[-1])]


def _places(packed: Array) -> np.ndarray:
    i, j = np.indices((int((2 * packed.shape[-1]) ** 0.5),) * 2, np.int32)
    return np.maximum(i, j) * (np.maximum(i, j) + 1) // 2 + np.minimum(i, j)


def _unpacked(packed: Array) -> Array:
    return packed[..., _places(packed)]


def _trace(packed: Array) -> Array:
    return jnp.sum(packed[..., _places(packed).diagonal()], -1)
