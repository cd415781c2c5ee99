"""Twin Polyak: two iterates, each the other's estimate of the optimal value."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import Iterate
from mirror_polyak_jax.core.numerics import all_of, select
from mirror_polyak_jax.methods.base import (
    Assess,
    Context,
    Method,
    Outcome,
    Proposal,
    ending_after,
    has_moved,
)
from mirror_polyak_jax.problems.base import AbstractProblem
from mirror_polyak_jax.status import Status
from mirror_polyak_jax.step.projection import project_onto_cut


def _ranked(first: Iterate, second: Iterate) -> tuple[Iterate, Iterate]:
    """The leader, which is the current iterate, and the trailer, which is the state."""
    swap = second.score.value < first.score.value
    return select(swap, second, first), select(swap, first, second)


class TwinPolyak(Method):
    """Two iterates; the one with the higher value moves by ``2 (f(x) - f(y)) / |g|^2``.

    The second starts at ``x0`` plus standard normal noise. The history follows whichever is
    lower. It needs an unconstrained quadratic map and no ``f_min``, and has no certificate, as
    for ``Level``. It slows down when the two values come close, which can happen above the
    optimum, and ends with ``PRECISION_LIMIT`` if they meet.

    Args:
        key: A ``jax.random`` key for the noise.

    >>> fun = lambda x: jnp.sum((x - 1) ** 2) + 5
    >>> method = mp.TwinPolyak(jax.random.key(0))
    >>> bool(jax.jit(lambda x0: mp.minimize(fun, x0, method=method).value)(jnp.zeros(2)) < 7)
    True

    Reference: Abdukhakimov and others, "Polyak Stepsize: Estimating Optimal Functional Values
    Without Parameters or Prior Knowledge", arXiv:2508.17288, 2025.
    """

    def __init__(self, key: Array) -> None:
        is_key = isinstance(key, jax.Array) and (
            jnp.issubdtype(key.dtype, jax.dtypes.prng_key) or key.dtype == jnp.uint32
        )
        if not is_key:
            raise TypeError(f"key must be a key such as jax.random.key(0), got {key!r}.")
        shape = key.shape[:-1] if key.dtype == jnp.uint32 and key.ndim else key.shape
        if shape or (key.dtype == jnp.uint32 and key.size < 2):
            raise ValueError(
                f"key must be one key, got shape {key.shape}. Use jax.vmap for many keys."
            )
        self.key = key

    def formulate(self, problem: AbstractProblem) -> AbstractProblem:
        primal = problem.primal()
        if not all(m.moves_straight for m in primal.maps):
            raise ValueError(
                "method: TwinPolyak needs a Euclidean map with no constraint and no L1 term. "
                "Level works in every geometry."
            )
        return primal

    def init(self, problem: AbstractProblem, first: Iterate, assess: Assess) -> tuple[Iterate, Any]:
        keys = jax.random.split(self.key, len(first.points))
        twins = [
            point._replace(x=point.x + jax.random.normal(key, point.x.shape, point.x.dtype))
            for point, key in zip(first.points, keys, strict=True)
        ]
        return _ranked(first, assess(twins))

    def ask(
        self, problem: AbstractProblem, current: Iterate, state: Any, context: Context
    ) -> Proposal:
        leader, trailer = current, state
        excess = 2 * (trailer.score.value - leader.score.value)
        step = project_onto_cut(problem.maps, trailer.points, trailer.gradients, excess)
        status = jnp.where(step.status == Status.F_MIN_UNREACHABLE, Status.NON_FINITE, step.status)
        flat = all_of(jnp.all(g == 0) for g in leader.gradients)
        status = jnp.where(flat, Status.ZERO_GRADIENT, status)
        status = ending_after(status, has_moved(trailer.points, step.points))
        return Proposal(step.points, None, step.stepsize, status)

    def tell(
        self, problem: AbstractProblem, old: Iterate, proposal: Proposal, new: Iterate
    ) -> Outcome:
        return Outcome(*_ranked(old, new), proposal.stepsize, proposal.ending)
