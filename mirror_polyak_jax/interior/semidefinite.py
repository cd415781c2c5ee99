"""Positive definite matrices. Leading axes are a batch of them.

Reference: Todd, Toh and Tütüncü, "On the Nesterov-Todd direction in semidefinite programming",
1998.
"""

import functools
import math

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.factorizations import cholesky, eigh, eigvalsh, solve_triangular, svd
from mirror_polyak_jax.core.numerics import matmul
from mirror_polyak_jax.core.rounding import OPERATION, epsilon
from mirror_polyak_jax.core.spectral import (
    apply_to_spectrum,
    congruence,
    diagonal_of,
    identity_like,
    outer,
    symmetrize,
)
from mirror_polyak_jax.interior.cone import CurvedCone, Eigenbasis, Pair, share_below


class Semidefinite(CurvedCone):
    """The slack is the matrix ``X`` itself, and its multiplier is a matrix ``Z``.

    The scaling ``R`` of Nesterov and Todd makes ``R^-1 X R^-T`` and ``R' Z R`` the same diagonal
    matrix, ``levels``. In those coordinates a step is that of a scalar inequality.
    """

    axes = (-2, -1)
    map_eigenvalues = staticmethod(apply_to_spectrum)

    def __init__(self, x: Array) -> None:
        self.degree = jnp.asarray(math.prod(x.shape[:-1]), x.dtype)

    def centered(self, argument: Array, mu: Array) -> Pair:
        root = solve_triangular(cholesky(argument), identity_like(argument))
        return Pair(argument, mu * matmul(root.mT, root))

    def linearize(self) -> None:
        factor = cholesky(self.pair.slack)
        squares, vectors = eigh(congruence(factor, self.pair.dual))
        self.levels = jnp.sqrt(jnp.abs(squares))
        self.root = matmul(factor, vectors) / jnp.sqrt(self.levels)[..., None, :]
        self.inverse = matmul(self.root.mT, self.pair.dual) / self.levels[..., :, None]
        self.metric = matmul(self.inverse.mT, self.inverse)
        self.diagonal = outer(diagonal_of(self.metric))

    def _scaled(self, move: Pair) -> Array:
        return jnp.stack(
            [congruence(self.inverse.mT, move.slack), congruence(self.root, move.dual)]
        )

    def stiffen(self, change: Array) -> Array:
        return congruence(self.metric, change)

    def move(self, change: Array, mu: Array, predictor: Pair) -> Pair:
        ds, levels = symmetrize(change), self.levels[..., None]
        second_order = 2 * symmetrize(matmul(*self._scaled(predictor))) / (levels + levels.mT)
        target = (mu / levels - levels) * identity_like(ds) - second_order
        dz = congruence(self.inverse, target - congruence(self.inverse.mT, ds))
        return Pair(ds, symmetrize(dz))

    def off_edge(self, pair: Pair) -> Pair:
        return Pair(*(x + OPERATION * epsilon(x) * x * identity_like(x) for x in pair))

    def rates(self, move: Pair) -> Array:
        relative = self._scaled(move) * outer(self.levels**-0.5)[None]
        return -jnp.min(eigvalsh(relative).reshape(2, -1), axis=1)

    def eigenvectors(self) -> Eigenbasis:
        basis, values = svd(self.root)
        return _in_basis(outer(values**-2), basis)

    @staticmethod
    def outward_shares(x: Array) -> Eigenbasis:
        values, basis = eigh(x)
        return _in_basis(share_below(values[..., :, None], values[..., None, :]), basis)

    def eigenbasis(self, curvature: Array) -> tuple[Array | None, Array]:
        # Entry (i, j) is given the geometric mean of the curvatures of (i, i) and (j, j).
        units = diagonal_of(curvature + epsilon(curvature) ** 2 * self.diagonal)[..., None] ** 0.25
        vectors, values = svd(units * self.root)
        return vectors / units, 1 + outer(values**-2)


def _in_basis(values: Array, basis: Array) -> Eigenbasis:
    return Eigenbasis(values, *(functools.partial(congruence, a) for a in (basis, basis.mT)))
