"""When two traced programs are the same, so that one compiled solver can serve both.

A wrong match gives a wrong answer, and a missed one only recompiles. So whatever is not
understood here, such as a custom derivative rule, is compared by identity.
"""

import functools
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.scipy import special


def inner_programs(equation: Any) -> list[Any]:
    values = jax.tree.leaves(equation.params)
    programs = (value for value in values if isinstance(value, core.ClosedJaxpr | core.Jaxpr))
    return [getattr(program, "jaxpr", program) for program in programs]


def _source(value: Any) -> str | None:
    """Where a program or rule was written, if this release of JAX says."""
    info = getattr(getattr(value, "jaxpr", value), "debug_info", None)
    return getattr(info, "func_src_info", None)


def _sources(equation: Any) -> Hashable | None:
    """Where a function and its rule were written. None if it wraps another such function."""
    sources = tuple(filter(None, map(_source, equation.params.values())))
    inner = (other for program in inner_programs(equation) for other in program.eqns)
    if len(sources) < 2 or any(other.primitive is equation.primitive for other in inner):
        return None
    return equation.primitive, sources


@functools.cache
def _constant_rules() -> frozenset[Hashable]:
    """JAX's own derivative rules, which are new objects in every trace and read nothing else."""
    nn, linalg = jax.nn, jax.numpy.linalg
    unary = (nn.relu, nn.relu6, special.entr, special.logit, special.log_ndtr, linalg.det)
    binary = (special.xlogy, special.xlog1py)
    probe = jax.make_jaxpr(lambda x: ([f(x) for f in unary], [f(x, x) for f in binary]))
    return frozenset(filter(None, map(_sources, probe(np.eye(4, dtype="float32")).eqns)))


class Identity:
    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self.value is other.value


def _describe(value: Any, rule_is_constant: bool = False) -> Hashable:
    if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        if len(getattr(value, "consts", ())):
            return Identity(value)
        return describe_program(getattr(value, "jaxpr", value))
    if isinstance(value, tuple | list):
        return tuple(map(_describe, value))
    if isinstance(value, int | float):
        return repr(value)
    if source := _source(value):
        return source if rule_is_constant else Identity(value)
    try:
        hash(value)
    except TypeError:
        return Identity(value)
    return value


def describe_program(jaxpr: Any) -> Hashable:
    """A key that is equal for two programs only if they and their derivatives are the same."""
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return numbers.setdefault(atom, len(numbers))

    def equation(eqn: Any) -> Hashable:
        sources = _sources(eqn)
        constant = sources is not None and sources in _constant_rules()
        params = tuple((key, _describe(value, constant)) for key, value in eqn.params.items())
        return eqn.primitive, params, tuple(map(name, [*eqn.invars, *eqn.outvars]))

    inputs = tuple((name(var), var.aval) for var in [*jaxpr.constvars, *jaxpr.invars])
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))
