"""What a function's operations prove about its derivatives. An unknown operation proves nothing."""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.extend import core

from mirror_polyak_jax.core.programs import inner_programs

_SELECTING = "broadcast_in_dim reshape squeeze expand_dims transpose rev slice"
_LINEAR = """add add_any sub neg copy pvary convert_element_type select_n reduce_sum cumsum gather
    dynamic_slice dynamic_update_slice scatter scatter-add concatenate split stack unstack
    tile pad"""
_BILINEAR = "mul dot_general conv_general_dilated"
_ENTRYWISE = """add add_any sub neg copy pvary convert_element_type select_n mul div integer_pow pow
    square sqrt rsqrt exp exp2 expm1 log log1p logistic tanh sinh cosh asinh atan sin cos erf erfc
    lgamma digamma abs max min clamp sign is_finite lt le gt ge eq ne and or not"""
_CALLS = "jit pjit closed_call remat2 checkpoint custom_jvp_call"


class Structure(NamedTuple):
    """Of each entry of an array, as a function of the variables.

    Attributes:
        degree: As a polynomial, and infinite if it may be none.
        separable: Whether it is a sum of functions of one variable each, with a diagonal Hessian.
        source: If it depends on one variable alone, a key that says on which. Otherwise None.
    """

    degree: float
    separable: bool
    source: Hashable = None


def joined(structures: list[Structure]) -> Structure:
    """That of a weighted sum."""
    degree = max((s.degree for s in structures), default=0)
    return Structure(degree, all(s.separable for s in structures))


def structure_of(jaxpr: Any, varies: list[bool]) -> Structure:
    """``varies`` says which inputs are the function's variables. Only the first output counts."""
    inputs = [Structure(1, True, k) if flag else None for k, flag in enumerate(varies)]
    return _outputs(jaxpr, inputs)[0] or Structure(0, True)


def _outputs(jaxpr: Any, inputs: list[Structure | None]) -> list[Structure | None]:
    """None stands for a constant."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atoms: Any) -> list[Structure | None]:
        return [None if isinstance(atom, core.Literal) else known.get(atom) for atom in atoms]

    for equation in jaxpr.eqns:
        operands, inner = read(equation.invars), inner_programs(equation)
        if not any(operands):
            continue
        if equation.primitive.name in _CALLS.split() and len(inner[0].invars) == len(operands):
            known.update(zip(equation.outvars, _outputs(inner[0], operands), strict=True))
        else:
            known.update(dict.fromkeys(equation.outvars, _result(equation, operands)))
    return read(jaxpr.outvars)


def _result(equation: Any, operands: list[Structure | None]) -> Structure:
    name, moving = equation.primitive.name, [s for s in operands if s is not None]
    degree, sources = _degree(equation, operands), {s.source for s in moving}
    source = sources.pop() if len(sources) == 1 else None
    if source is not None and name in _ENTRYWISE.split():
        return Structure(degree, True, source)
    if source is not None and name in _SELECTING.split() and len(moving) == len(operands):
        return Structure(degree, True, (name, str(equation.params), source))
    if source is not None and name == "dot_general" and len(moving) == 2:
        summed, batch = equation.params["dimension_numbers"]
        aligned = summed[0] == summed[1] and batch[0] == batch[1]
        return Structure(degree, aligned and equation.outvars[0].aval.ndim == len(batch[0]))
    return Structure(degree, _is_linear(equation, operands) and joined(moving).separable)


def _is_linear(equation: Any, operands: list[Structure | None]) -> bool:
    """In those operands that move. An index or a condition that moves is not linear."""
    name = equation.primitive.name
    atoms = [atom for atom, s in zip(equation.invars, operands, strict=True) if s is not None]
    if not all(jnp.issubdtype(v.aval.dtype, jnp.floating) for v in [*atoms, *equation.outvars]):
        return False
    if name in _BILINEAR.split() or (name == "div" and operands[1] is None):
        return len(atoms) == 1
    return name in _LINEAR.split() or name in _SELECTING.split()


def _degree(equation: Any, operands: list[Structure | None]) -> float:
    name, degrees = equation.primitive.name, [s.degree for s in operands if s is not None]
    if _is_linear(equation, operands):
        return max(degrees)
    if name in _BILINEAR.split() and len(degrees) == 2:
        return sum(degrees)
    if name == "square" or (name == "integer_pow" and equation.params["y"] == 2):
        return 2 * degrees[0]
    return math.inf
