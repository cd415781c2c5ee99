"""Newton systems: the ways to hold a Hessian, and to solve the optimality conditions with it."""

from mirror_polyak_jax.newton.by_products import Adaptive, ByProducts
from mirror_polyak_jax.newton.dense import Dense
from mirror_polyak_jax.newton.in_rows import InRows
from mirror_polyak_jax.newton.system import NewtonSystem

# With no rows, the Hessian is always formed up to the first size, or the second if it is constant.
# It may be up to the third.
_ALWAYS_DENSE, _CONSTANT_DENSE, _MAY_BE_DENSE = 48, 128, 1024
# Rows need accurate solves, which products give only slowly. So then it is formed up to this size.
_DENSE_WITH_ROWS = 2500


def system_for(
    size: int, rows: int, is_separable: bool, is_quadratic: bool = False
) -> NewtonSystem:
    """The cheapest for so many unknowns and rows. A separable function has a diagonal Hessian."""
    if is_separable:
        return InRows(True) if rows < size else Dense(True)
    without_rows = _CONSTANT_DENSE if is_quadratic else _ALWAYS_DENSE
    if size <= (max(_DENSE_WITH_ROWS, 2 * rows) if rows else without_rows):
        return Dense(False)
    return Adaptive(False) if size <= _MAY_BE_DENSE else ByProducts(False)
