"""What ``ExactCuts`` needs of a preconditioner."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.methods.linear.exact_cuts import tuning
from mirror_polyak_jax.problems.linear.model import LinearModel


class Request(NamedTuple):
    """What a build may use.

    Attributes:
        v: The predictions at which to take the curvature.
        last_image: How the last step changed them.
        first: Whether nothing has been built before.
        exact: Whether a rough version has proved too poor.
    """

    v: Array
    last_image: Array
    first: Array
    exact: Array


class Preconditioner:
    """Made from static shapes at trace time. Its arrays live in the solver's state."""

    has_rough_version = False
    is_fixed = False  # If so, its direction has a worst-case rate of its own.

    def __init__(self, problem: LinearModel) -> None:
        self.problem, self.operator, self.dtype = problem, problem.operator, problem.dtype
        self.n, self.d = problem.operator.shape
        self.l2 = jnp.broadcast_to(jnp.ravel(problem.penalty.l2), (self.d,))
        self.outputs = math.prod(problem.outputs)
        products = 2 * self.operator.product_cost * math.sqrt(self.outputs)
        self.step_cost = (
            products + tuning.ELEMENTWISE_COST * self.n * self.outputs + tuning.FIXED_COST
        )

    def build_cost(self, *, first: bool = False, exact: bool = False) -> float:
        raise NotImplementedError

    @property
    def is_newton(self) -> bool:
        """Whether it is the inverse Hessian, but for rounding and age."""
        return not self.problem.datafit.couples_outputs

    @property
    def is_cheap(self) -> bool:
        """Whether the exact Hessian is so cheap that each step takes its direction and no other."""
        return False

    def empty(self) -> Any:
        raise NotImplementedError

    def build(self, previous: Any, request: Request) -> Any:
        raise NotImplementedError

    def apply(self, built: Any, g: Array, forcing: Array) -> Array:
        raise NotImplementedError
