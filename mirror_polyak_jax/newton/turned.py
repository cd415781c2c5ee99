"""A Jacobian whose rows are given in another orthonormal basis."""

import jax
from jax import Array

from mirror_polyak_jax.data.operators import Dense, Operator
from mirror_polyak_jax.interior.cone import Eigenbasis


class Turned(Operator):
    has_entries = False

    def __init__(self, plain: Operator, basis: Eigenbasis) -> None:
        self.plain, self.basis = plain, basis

    @property
    def shape(self) -> tuple[int, int]:
        return self.plain.shape

    def matvec(self, x: Array) -> Array:
        return self.basis.into(self.plain.matvec(x))

    def rmatvec(self, y: Array) -> Array:
        return self.plain.rmatvec(self.basis.back(y))


def turned(jacobian: Operator, basis: Eigenbasis) -> Operator:
    if jacobian.array is None:
        return Turned(jacobian, basis)
    return Dense(jax.vmap(basis.into, 1, 1)(jacobian.array))
