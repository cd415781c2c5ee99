"""What a solve returns."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.status import Status


class History(NamedTuple):
    """One entry for each iterate, with ``max_steps + 1`` entries in all.

    Index 0 is the initial point and the step from it. After the last iterate, ``value`` and
    ``gap`` repeat and ``stepsize`` is 0.
    """

    value: Array
    gap: Array
    stepsize: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Solution:
    """The result of ``minimize`` or ``solve``: a pytree, so it passes through jit and vmap.

    Attributes:
        x: The best point seen.
        dual: The dual point that certifies it, for a lifted problem.
        intercept: The intercept, if the problem has one.
        value: The primal objective at ``x``.
        gap: An upper bound on ``value - f*``, and infinite if there is none.
        tolerance: The gap that counts as success: ``atol + rtol * abs(value)``, or by default
            less. Once progress has stopped, it includes the rounding of this value.
        success: Whether ``gap <= tolerance``.
        status: The ``Status`` code that says how the solve ended.
        steps: The number of steps taken, including those before a ``resume``.
        x_last: The last finite iterate.
        x_average: The mean of the iterates after the initial one.
        aux: With ``has_aux=True``, the objective's second output at ``x``.
        history: With ``history=True``, a ``History``.
        state: A flat dict of arrays, from which ``resume=`` continues the solve.
        multipliers: One for each row of the constraints, in their pytree. It is positive at an
            upper side and negative at a lower, so ``d value / d side = -multiplier``. After
            ``INFEASIBLE`` or ``NOT_CONVEX``, those that are not 0 mark the rows at fault.
        violation: The most by which a row is missed, relative to that row's size.
        centred_intercept: For ``predict``, the intercept as the solver held it, with the data moved
            to 0. It has digits that ``intercept`` loses to a column such as a timestamp.
    """

    x: Any
    dual: Any
    intercept: Any
    value: Array
    gap: Array
    tolerance: Array
    success: Array
    status: Array
    steps: Array
    x_last: Any
    x_average: Any
    aux: Any
    history: History | None
    state: dict[str, Array]
    multipliers: Any = None
    violation: Any = 0.0
    centred_intercept: Any = None

    @property
    def converged(self) -> Array:
        """Whether the status is ``SUCCESS`` or ``STATIONARY``."""
        return (self.status == Status.SUCCESS) | (self.status == Status.STATIONARY)

    def __repr__(self) -> str:
        readable = isinstance(self.status, jax.Array | np.ndarray | np.integer)
        if not readable or checks.is_traced(self.status):
            return f"Solution(status={self.status!r})"
        if np.ndim(self.status) > 0:
            return f"Solution(shape={self.status.shape}, status={count_statuses(self.status)})"
        status, steps = (int(checks.fetch(a)) for a in (self.status, self.steps))
        return (
            f"Solution(status={Status(status).name}, value={_number(self.value, 10)}, "
            f"gap={_number(self.gap, 3)}, steps={steps})"
        )


jax.export.register_namedtuple_serialization(History, serialized_name="mirror_polyak_jax.History")
jax.export.register_pytree_node_serialization(
    Solution,
    serialized_name="mirror_polyak_jax.Solution",
    serialize_auxdata=lambda _: b"",
    deserialize_auxdata=lambda _: (),
)


def _number(value: Any, digits: int) -> str:
    value = jax.lax.stop_gradient(value)
    return "traced" if checks.is_traced(value) else f"{float(checks.fetch(value)):.{digits}g}"


def count_statuses(status: Any) -> dict[str, int]:
    codes, counts = np.unique(checks.fetch(status), return_counts=True)
    return {Status(code).name: int(count) for code, count in zip(codes, counts, strict=True)}
