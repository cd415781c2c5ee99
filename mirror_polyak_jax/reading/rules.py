"""The table: one rule for each primitive. Any other is unknown, and reads all of its operands."""

import enum
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.special

from mirror_polyak_jax.reading import curvature as by
from mirror_polyak_jax.reading import flows
from mirror_polyak_jax.reading.facts import ABSOLUTE
from mirror_polyak_jax.reading.graph import Graph, Node, below


class Kind(enum.Enum):
    """A bilinear operation is linear in each operand. A kinked one is piecewise linear.

    A root is smooth but at 0, where it has a kink if its argument only touches 0.
    """

    LINEAR, BILINEAR, SMOOTH, ROOT, KINKED, UNKNOWN = range(6)


class Rule(NamedTuple):
    """``indices`` are the operands that say where entries go."""

    kind: Kind
    flow: Callable[..., flows.Reads]
    curvature: by.Rule = by.unknown
    indices: slice = slice(0)


def _smooth(*description: Any) -> Rule:
    return Rule(Kind.SMOOTH, flows.entrywise, by.scalar(*description))


_TABLE = {
    """broadcast_in_dim reshape squeeze expand_dims transpose rev slice concatenate split stack
    unstack tile pad""": Rule(Kind.LINEAR, flows.moved, by.picked),
    "gather dynamic_slice": Rule(Kind.LINEAR, flows.moved, by.picked, slice(1, None)),
    "dynamic_update_slice": Rule(Kind.LINEAR, flows.moved, by.picked, slice(2, None)),
    "scatter": Rule(Kind.LINEAR, flows.scattered, by.picked, slice(1, 2)),
    "scatter-add": Rule(Kind.LINEAR, flows.scattered, by.summed, slice(1, 2)),
    "scatter-sub": Rule(Kind.LINEAR, flows.scattered, by.affine, slice(1, 2)),
    "scatter-max": Rule(Kind.KINKED, flows.scattered, by.unknown, slice(1, 2)),
    "scatter-min": Rule(Kind.KINKED, flows.scattered, by.unknown, slice(1, 2)),
    """convert_element_type copy pvary select_n name sharding_constraint reshard
    device_put""": Rule(Kind.LINEAR, flows.entrywise, by.picked),
    "add add_any sub": Rule(Kind.LINEAR, flows.entrywise, by.added),
    "neg": Rule(Kind.LINEAR, flows.entrywise, by.negated),
    "real imag complex conj": Rule(Kind.LINEAR, flows.entrywise, by.affine),
    "fft": Rule(Kind.LINEAR, flows.dense, by.affine),
    "reduce_sum cumsum": Rule(Kind.LINEAR, flows.reduced, by.summed),
    "reduce_window_sum": Rule(Kind.LINEAR, flows.dense, by.affine),
    "mul": Rule(Kind.BILINEAR, flows.entrywise, by.product),
    "dot_general": Rule(Kind.BILINEAR, flows.contracted, by.contraction),
    "conv_general_dilated": Rule(Kind.BILINEAR, flows.convolved, by.convolution),
    "div": Rule(Kind.SMOOTH, flows.entrywise, by.quotient),
    "square integer_pow": Rule(Kind.SMOOTH, flows.entrywise, by.raised(2)),
    "rsqrt": Rule(Kind.SMOOTH, flows.entrywise, by.raised(-0.5)),
    "sqrt": Rule(Kind.ROOT, flows.entrywise, by.raised(0.5)),
    "cbrt": Rule(Kind.ROOT, flows.entrywise, by.scalar(np.cbrt, "+-", "++")),
    "pow": Rule(Kind.ROOT, flows.entrywise, by.power),
    "exp exp2": Rule(Kind.SMOOTH, flows.entrywise, by.exponential),
    "log log2 log1p": Rule(Kind.SMOOTH, flows.entrywise, by.logarithm),
    "expm1": _smooth(np.expm1, "++", "++"),
    "logistic": _smooth(scipy.special.expit, "+-", "++"),
    "tanh": _smooth(np.tanh, "+-", "++"),
    "atan": _smooth(np.arctan, "+-", "++"),
    "asinh": _smooth(np.arcsinh, "+-", "++"),
    "erf": _smooth(scipy.special.erf, "+-", "++"),
    "erfc": _smooth(scipy.special.erfc, "-+", "--"),
    "sinh": _smooth(np.sinh, "-+", "++"),
    "cosh": _smooth(np.cosh, "++", "-+"),
    "lgamma": _smooth(scipy.special.gammaln, "?+", "??"),
    "log_ndtr": _smooth(scipy.special.log_ndtr, "--", "++"),
    """sin cos tan asin acos acosh atanh digamma polygamma erf_inv bessel_i0e bessel_i1e
    igamma igammac""": Rule(Kind.SMOOTH, flows.entrywise),
    "reduce_prod cumprod cumlogsumexp": Rule(Kind.SMOOTH, flows.reduced),
    "slogdet det inv solve cholesky triangular_solve": Rule(Kind.SMOOTH, flows.dense),
    "eigh svd": Rule(Kind.UNKNOWN, flows.dense),
    "kink": Rule(Kind.KINKED, flows.dense, by.atom),
    "abs": Rule(Kind.KINKED, flows.entrywise, by.scalar(*ABSOLUTE)),
    "max": Rule(Kind.KINKED, flows.entrywise, by.largest),
    "min": Rule(Kind.KINKED, flows.entrywise, by.smallest),
    "reduce_max cummax": Rule(Kind.KINKED, flows.reduced, by.largest),
    "reduce_min cummin": Rule(Kind.KINKED, flows.reduced, by.smallest),
    "sort top_k argmax argmin reduce_and reduce_or": Rule(Kind.KINKED, flows.reduced),
    """clamp sign floor ceil round is_finite lt le gt ge eq ne and or not
    xor""": Rule(Kind.KINKED, flows.entrywise),
}
RULES = {name: rule for names, rule in _TABLE.items() for name in names.split()}
_UNKNOWN = Rule(Kind.UNKNOWN, flows.dense)


def rule_for(node: Node) -> Rule:
    """As far as it holds for the operands that move."""
    rule = RULES.get(node.name, _UNKNOWN)
    if node.name == "scan" and _is_affine_scan(node):
        rule = Rule(Kind.LINEAR, flows.dense, by.affine)
    kind, is_complex = rule.kind, any(_is(n, jnp.complexfloating) for n in (node, *node.inputs))
    if any(part.moves for part in node.inputs[rule.indices]):
        return Rule(Kind.KINKED, flows.dense)
    if kind in (Kind.LINEAR, Kind.BILINEAR) and not all(
        _is(part, jnp.inexact) for part in (node, *node.moving)
    ):  # A choice, or a rounding to whole numbers.
        is_plain = rule.flow is flows.entrywise or kind is Kind.BILINEAR
        kind = Kind.KINKED if kind is Kind.LINEAR else Kind.UNKNOWN
        return Rule(kind, rule.flow if is_plain else flows.dense)
    if (kind is Kind.BILINEAR and len(node.moving) == 1) or (
        node.name == "div" and not node.inputs[1].moves
    ):
        rule = rule._replace(kind=Kind.LINEAR)
    if is_complex and node.name in ("abs", "sign"):
        modulus = by.modulus if node.name == "abs" else by.unknown
        return Rule(Kind.UNKNOWN, flows.entrywise, modulus)
    if is_complex:
        return rule._replace(curvature=by.affine if rule.kind is Kind.LINEAR else by.unknown)
    return rule


@functools.lru_cache(maxsize=64)
def _is_affine_scan(node: Node) -> bool:
    """Whether its body is affine in all that may depend on the variables after any trip."""
    body, moves = node.params["jaxpr"], [part.moves for part in node.inputs]
    # The carry ends the inputs that are not scanned over, and begins the results.
    end = sum(n.aval.ndim == a.ndim for n, a in zip(node.inputs, body.in_avals, strict=True))
    count = sum(
        a.ndim == b.ndim for a, b in zip(node.params["results"], body.out_avals, strict=True)
    )
    while True:
        graph = Graph(compares=False)
        outputs = graph.inline(
            body, list(map(graph.input, itertools.count(), body.in_avals, moves))
        )
        carry = [
            old or new.moves for old, new in zip(moves[end - count : end], outputs, strict=False)
        ]
        if carry == moves[end - count : end]:
            inner = (
                n for output in outputs for n in below(output) if n.moving or n.name == "effect"
            )
            return all(rule_for(n).kind is Kind.LINEAR for n in inner)
        moves[end - count : end] = carry


def _is(node: Node, kind: Any) -> bool:
    return jnp.issubdtype(getattr(node.aval, "dtype", bool), kind)
