"""What a function's operations reveal about its shape. A wrong guess costs time, never accuracy."""

import os
from typing import Any, NamedTuple

import numpy as np
from jax.extend import core

from mirror_polyak_jax.core.programs import inner_programs

_LINEAR = """add add_any sub neg reduce_sum cumsum broadcast_in_dim reshape squeeze expand_dims
    transpose rev slice dynamic_slice dynamic_update_slice gather scatter scatter-add concatenate
    split stack unstack tile pad convert_element_type copy real imag complex conj fft pvary"""
_BILINEAR = "mul dot_general conv_general_dilated"
_SMOOTH = """div integer_pow square exp exp2 expm1 log log1p logistic tanh sinh cosh asinh atan sin
    cos erf erfc lgamma digamma rsqrt cholesky triangular_solve"""
_KINKED = """abs max min clamp select_n reduce_max reduce_min cummax cummin sort top_k sign argmax
    argmin lt le gt ge eq ne and or not"""
# JAX's functions that are smooth although they branch inside.
_SMOOTH_FUNCTIONS = """softplus log_sigmoid logaddexp _logaddexp xlogy xlog1py entr slogdet _slogdet
    det _det solve _solve inv cholesky _cholesky"""
# A linear function that JAX writes with a select.
_LINEAR_FUNCTIONS = "trace diag _diag diagonal _diagonal tril triu"
_CALLS = "jit pjit closed_call remat2 checkpoint"


class Shape(NamedTuple):
    """Both are true for an operation that is not known."""

    may_curve: bool
    may_kink: bool


def shape_of(jaxpr: Any, varies: list[bool]) -> Shape:
    """``varies`` says which inputs are the function's variables."""
    moving = {var for var, flag in zip(jaxpr.invars, varies, strict=True) if flag}
    shapes, used = [Shape(False, False)], set(_variables(jaxpr.outvars))
    for equation in reversed(jaxpr.eqns):
        if used & {*equation.outvars} and equation.primitive.name != "stop_gradient":
            used.update(_variables(equation.invars))
    positive: set[Any] = set()  # The absolute value of a sum of exponentials has no kink.
    for equation in jaxpr.eqns:
        name, is_positive = equation.primitive.name, positive & {*_variables(equation.invars)}
        positive.update(
            equation.outvars if name == "exp" or (name == "reduce_sum" and is_positive) else ()
        )
        flags = [not isinstance(v, core.Literal) and v in moving for v in equation.invars]
        # What has no gradient only shifts a formula, as the maximum in logsumexp does.
        if any(flags) and equation.primitive.name != "stop_gradient" and used & {*equation.outvars}:
            shapes += [] if name == "abs" and is_positive else [_shape_of_equation(equation, flags)]
            moving.update(equation.outvars)
    return Shape(*map(any, zip(*shapes, strict=True)))


def _variables(atoms: Any) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def _shape_of_equation(equation: Any, flags: list[bool]) -> Shape:
    name, inner = equation.primitive.name, inner_programs(equation)
    source = getattr(getattr(inner[0], "debug_info", None), "func_src_info", "") if inner else ""
    function = source.split(" ")[0] if f"{os.sep}jax{os.sep}" in source else None
    if name in _LINEAR.split() or function in _LINEAR_FUNCTIONS.split():
        return Shape(False, False)
    if name in _BILINEAR.split() or (name == "div" and not flags[1]):
        return Shape(sum(flags) > 1, False)
    exponent = getattr(equation.invars[-1], "val", 0) if name == "pow" else 0
    if name in _SMOOTH.split() or np.all(exponent >= 2) or function in _SMOOTH_FUNCTIONS.split():
        return Shape(True, False)
    if name in _KINKED.split():
        return Shape(False, name != "select_n" or flags[0])
    if (name in _CALLS.split() or function == "relu") and len(inner[0].invars) == len(flags):
        return shape_of(inner[0], flags)
    return Shape(True, True)
