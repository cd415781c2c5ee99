"""When two traced programs are the same, so that one compiled solver can serve both.

A wrong match gives a wrong answer, and a missed one only recompiles. So whatever is not
understood here, such as the backward pass of a ``custom_vjp``, is compared by identity.
"""

import contextlib
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core, linear_util

from mirror_polyak_jax.core import checks

# Rules that lead to ever new rules are followed to this order of derivative.
_HIGHEST_ORDER = 6


def without_constants(jaxpr: Any) -> Any:
    """They become its first inputs. A jaxpr may hold their values, which a cache would keep."""
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])


def constants_within(jaxpr: Any) -> list[Any]:
    """The arrays that it holds at any depth, as an inner ``jax.jit`` does. Its text omits them."""
    found = list(getattr(jaxpr, "consts", ()))
    for equation in jaxpr.eqns:
        literals = (atom.val for atom in equation.invars if isinstance(atom, core.Literal))
        found += [value for value in literals if np.ndim(value)]
        for value in jax.tree.leaves(equation.params):
            found += (
                constants_within(value) if isinstance(value, core.ClosedJaxpr | core.Jaxpr) else []
            )
    return found


def _bytes(constant: Any) -> bytes:
    return np.asarray(checks.fetch(constant)).tobytes()


class Identity:
    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self.value is other.value


def describe_program(jaxpr: Any, lower_orders: tuple[Hashable, ...] = ()) -> Hashable:
    """A key that is equal for two programs only if they and their derivatives are the same.

    A ``custom_jvp`` rule is a new object in every trace, so it is described by its own program.
    That usually calls the function again, and so the search ends where a program repeats.
    """
    customs: list[Any] = []
    key = _describe_operations(jaxpr, customs)
    if key in lower_orders:
        return key
    return key, tuple(_describe_rule(eqn, (*lower_orders, key)) for eqn in customs)


def describe_parameters(equation: Any) -> Hashable:
    """The same for one operation, whatever its operands."""
    customs: list[Any] = []
    key = _describe_operation(equation, customs)
    return key, tuple(_describe_rule(eqn, (key,)) for eqn in customs)


def _describe_rule(equation: Any, lower_orders: tuple[Hashable, ...]) -> Hashable:
    params = equation.params
    rule, count = params["jvp_jaxpr_fun"], len(equation.invars) - params["num_consts"]
    # With symbolic zeros, a rule has another program for each set of inputs that move.
    if not params["symbolic_zeros"] and len(lower_orders) <= _HIGHEST_ORDER:
        with contextlib.suppress(Exception):  # It may refuse to run, or read traced values.
            jaxpr, constants, _ = rule.call_wrapped(*[False] * count)
            values = tuple(_bytes(constant) for constant in constants)
            return describe_program(jaxpr, lower_orders), values
    return Identity(rule)


def _describe(value: Any, customs: list[Any]) -> Hashable:
    if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        if len(getattr(value, "consts", ())):
            return Identity(value)
        return _describe_operations(getattr(value, "jaxpr", value), customs)
    if isinstance(value, tuple | list):
        return tuple(_describe(part, customs) for part in value)
    if isinstance(value, int | float):
        return repr(value)
    try:
        hash(value)
    except TypeError:
        return Identity(value)
    return Identity(value) if isinstance(value, linear_util.WrappedFun) else value


def _describe_operation(equation: Any, customs: list[Any]) -> Hashable:
    params = dict(equation.params)
    if params.pop("jvp_jaxpr_fun", None):
        customs.append(equation)
    return equation.primitive, tuple((key, _describe(a, customs)) for key, a in params.items())


def _describe_operations(jaxpr: Any, customs: list[Any]) -> Hashable:
    """Without the ``custom_jvp`` rules, whose operations are added to ``customs``."""
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, _bytes(atom.val)
        return numbers.setdefault(atom, len(numbers))

    def equation(eqn: Any) -> Hashable:
        return _describe_operation(eqn, customs), tuple(map(name, [*eqn.invars, *eqn.outvars]))

    inputs = tuple((name(var), var.aval) for var in [*jaxpr.constvars, *jaxpr.invars])
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))
