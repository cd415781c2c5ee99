"""A user's function as a pytree, so that what it closes over is data like any other."""

import copy
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.core.compilation import full_precision
from mirror_polyak_jax.core.programs import describe_program, without_constants
from mirror_polyak_jax.core.pytree import PyTreeNode
from mirror_polyak_jax.core.varying import Axes, vary, varying_axes


def _is_data(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray):
        return leaf.dtype.kind not in "OUSMm"
    kinds = jax.Array | jax.ShapeDtypeStruct | np.number | int | float
    return isinstance(leaf, kinds) and not isinstance(leaf, bool)


class _Source(NamedTuple):
    """A function, the shape of its ``x``, and its ``args`` with None where they are data."""

    fun: Callable[..., Any]
    x: Any
    structure: Any
    static_args: tuple[Any, ...]

    def trace(self, x: Any, data: list[Any], axes: Axes = frozenset()) -> tuple[Any, Any]:
        # A new function each time: JAX's cache of traces would miss a change in what fun reads.
        def call(x: Any, data: list[Any]) -> Any:
            rest = iter(data)
            merged = [next(rest) if leaf is None else leaf for leaf in self.static_args]
            return self.fun(x, *self.structure.unflatten(merged))

        if axes:
            x = jax.eval_shape(lambda x: vary(x, axes), x)
        with full_precision():
            return jax.make_jaxpr(call, return_shape=True)(x, data)


class _Program:
    """A jaxpr that equals any other with the same operations, so that jit reuses its solver."""

    def __init__(self, traced: Any, output: Any, *, source: _Source | None) -> None:
        self.jaxpr = without_constants(traced.jaxpr)
        self.output_structure: Any = jax.tree.structure(output)
        self.source = source
        meshes = [var.aval.sharding.mesh for var in self.jaxpr.invars]
        meshes.append(jax.sharding.get_abstract_mesh())
        self.explicit = frozenset(axis for mesh in meshes for axis in mesh.explicit_axes)
        with full_precision():  # This traces the function's derivative rules.
            self.key = describe_program(self.jaxpr), self.output_structure, self.explicit
        self.hash = hash(self.key)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Program) and self.key == other.key)

    def __call__(self, *inputs: Any) -> Any:
        """With the explicit shardings that it was traced for, even if the solve has let them go."""
        call = functools.partial(jax.core.eval_jaxpr, self.jaxpr, [])
        axes = tuple(a for a in jax.sharding.get_abstract_mesh().auto_axes if a in self.explicit)
        if axes:
            specs = tuple(var.aval.sharding.spec for var in self.jaxpr.invars)
            call = jax.sharding.explicit_axes(call, axes=axes, in_sharding=specs)
        return self.output_structure.unflatten(call(*inputs))


class TracedFunction(PyTreeNode):
    """``x -> fun(x, *args)``, traced once for arguments shaped like ``x``.

    Its leaves are ``args`` and the arrays and tracers that ``fun`` closes over. So they are not
    baked into the compiled solver, and its derivative rule can reach them.

    With ``keep_source`` it can be traced again, for pickle and shard_map. That also keeps ``fun``
    and its closure alive as long as the compiled solver.
    """

    static_fields = ("program",)

    def __init__(
        self, fun: Callable[..., Any], x: Any, args: tuple[Any, ...], *, keep_source: bool
    ) -> None:
        leaves, structure = jax.tree.flatten(args)
        self.args = [leaf for leaf in leaves if _is_data(leaf)]
        shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), x)
        static_args = tuple(None if _is_data(leaf) else leaf for leaf in leaves)
        source = _Source(fun, shapes, structure, static_args)
        traced, output = source.trace(x, self.args)
        if varying_axes(output) - varying_axes(x):  # One problem for each device.
            traced, output = source.trace(x, self.args, varying_axes((x, output)))
        self.constants = list(traced.consts)
        keep_source &= not any(map(checks.is_traced, self.constants))
        self.program = _Program(traced, output, source=source if keep_source else None)

    def output_shape(self) -> Any:
        outputs = [out.aval for out in self.program.jaxpr.outvars]
        return self.program.output_structure.unflatten(outputs)

    @property
    def data(self) -> list[Any]:
        return [*self.constants, *self.args]

    @property
    def varies(self) -> tuple[bool, ...]:
        """Which of its program's inputs are the variables, and not ``data``."""
        count = len(self.program.jaxpr.invars) - len(self.data)
        return (False,) * len(self.constants) + (True,) * count + (False,) * len(self.args)

    def __call__(self, x: Any) -> Any:
        program, inputs = self.program, [*self.constants, *jax.tree.leaves(x), *self.args]
        expected = [varying_axes(var.aval) for var in program.jaxpr.invars]
        if program.source is not None and list(map(varying_axes, inputs)) != expected:
            program = _Program(*program.source.trace(x, self.args), source=None)
            expected = [varying_axes(var.aval) for var in program.jaxpr.invars]
        return program(*map(vary, inputs, expected))

    def __deepcopy__(self, memo: Any) -> Self:
        return jax.tree.map(lambda leaf: copy.deepcopy(leaf, memo), self)

    def __getstate__(self) -> Any:
        source = self.program.source
        if source is None:
            raise TypeError("A function that closes over traced values cannot be pickled.")
        shapes = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), source.x)
        constants = jax.device_get(self.constants)
        return source._replace(x=shapes), self.args, list(map(np.asarray, constants))

    def __setstate__(self, state: Any) -> None:
        source, self.args, self.constants = state
        self.program = _Program(*source.trace(source.x, self.args), source=source)
        inputs = jax.tree.leaves((self.constants, source.x, self.args))
        if len(inputs) != len(self.program.jaxpr.invars):
            raise ValueError(f"{source.fun!r} has changed since this problem was pickled.")

    def __repr__(self) -> str:
        return "<function>"
