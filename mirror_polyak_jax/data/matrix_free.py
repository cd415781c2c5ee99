"""A matrix known only by its products."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mirror_polyak_jax.core.function import TracedFunction
from mirror_polyak_jax.core.pytree import owned
from mirror_polyak_jax.data.operators import Operator


class LinearOperator:
    """A matrix known only by its products, to pass as ``A``.

    Args:
        matvec: A linear JAX function ``matvec(x, *args)`` from shape ``(d,)`` to ``(n,)``.
        shape: ``(n, d)``.
        rmatvec: The transposed product. By default JAX derives it.
        args: Data for both functions.
        dtype: The dtype to solve in. By default JAX's default float.

    >>> running_sum = mp.LinearOperator(jnp.cumsum, (4, 4))
    >>> bool(mp.solve(mp.ridge(running_sum, jnp.arange(4.0), 0.1)).success)
    True
    """

    def __init__(
        self,
        matvec: Callable[..., Array],
        shape: tuple[int, int],
        *,
        rmatvec: Callable[..., Array] | None = None,
        args: tuple[Any, ...] = (),
        dtype: Any = None,
    ) -> None:
        if np.shape(shape) != (2,):
            raise ValueError(f"shape must be (rows, columns), got {shape!r}.")
        self.matvec, self.rmatvec, self.args = matvec, rmatvec, tuple(args)
        self.shape = (int(shape[0]), int(shape[1]))
        self.dtype = jnp.dtype(float if dtype is None else dtype)


class MatrixFree(Operator):
    static_fields = ("size",)
    has_entries = False

    def __init__(self, operator: LinearOperator, dtype: Any) -> None:
        def trace(name: str, fun: Callable[..., Array], takes: int, gives: int) -> TracedFunction:
            traced = TracedFunction(fun, np.zeros(takes, dtype), operator.args, keep_source=True)
            if getattr(traced.output_shape(), "shape", None) != (gives,):
                raise ValueError(f"A.{name} must give shape ({gives},): {traced.output_shape()}.")
            return owned(traced)

        n, d = self.size = operator.shape
        self.forward = trace("matvec", operator.matvec, d, n)
        self.backward = operator.rmatvec and trace("rmatvec", operator.rmatvec, n, d)

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    def matvec(self, x: Array) -> Array:
        if x.ndim > 1:
            return jax.vmap(self.matvec, 1, 1)(x)
        return self.forward(x).astype(x.dtype)

    def rmatvec(self, y: Array) -> Array:
        if y.ndim > 1:
            return jax.vmap(self.rmatvec, 1, 1)(y)
        if self.backward is not None:
            return self.backward(y).astype(y.dtype)
        return jax.vjp(self.matvec, jnp.zeros_like(y, shape=self.size[1]))[1](y)[0]
