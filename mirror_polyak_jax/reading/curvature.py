"""The curvature of an operation's result, where that takes a look at the operation itself.

Each rule is given the node, and ``of``, which gives the facts of any node before it.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from mirror_polyak_jax.reading import facts
from mirror_polyak_jax.reading.facts import INF, Facts, Scalar
from mirror_polyak_jax.reading.graph import Node

Of = Callable[[Node], Facts]
Rule = Callable[[Node, Of], Facts]
_ONE = Facts(True, True, 1, 1, INF)


def _numbers(node: Node, of: Of) -> list[Facts]:
    """Those of its inputs that are no indices or conditions."""
    return [of(part) for part in node.inputs if jnp.issubdtype(part.aval.dtype, jnp.inexact)]


def unknown(node: Node, of: Of) -> Facts:
    return Facts()


def affine(node: Node, of: Of) -> Facts:
    """For a linear operation with weights of either sign."""
    return Facts(*[all(of(part).is_affine for part in node.inputs)] * 2)


def picked(node: Node, of: Of) -> Facts:
    fill = np.asarray(
        np.nan if node.params.get("fill_value") is None else node.params["fill_value"]
    )
    return facts.either(*_numbers(node, of), facts.constant(fill))


def summed(node: Node, of: Of) -> Facts:
    found = facts.summed(*_numbers(node, of))
    return found if node.inputs[0].aval.size else facts.constant(np.zeros(()))


def added(node: Node, of: Of) -> Facts:
    a, b = map(of, node.inputs)
    return facts.added(a, facts.negated(b) if node.name == "sub" else b)


def negated(node: Node, of: Of) -> Facts:
    return facts.negated(of(node.inputs[0]))


def largest(node: Node, of: Of) -> Facts:
    return facts.largest(*map(of, node.inputs))


def smallest(node: Node, of: Of) -> Facts:
    return facts.negated(facts.largest(*(facts.negated(of(part)) for part in node.inputs)))


def atom(node: Node, of: Of) -> Facts:
    """For a kink that is marked to be lifted. A norm rises only with what is not negative."""
    own, f = node.params["atom"], of(node.inputs[0])
    rises = own.rises and (own.cone is None or f.low >= 0)
    low = 0 if own.is_positive or (rises and f.low >= 0) else -INF
    return Facts(f.is_affine or (rises and f.convex), low=low) | Facts()


def modulus(node: Node, of: Of) -> Facts:
    return Facts(of(node.inputs[0]).is_affine, low=0)


def scalar(*description: Any) -> Rule:
    return lambda node, of: Scalar(*description).of(of(node.inputs[0]))


def raised(exponent: float) -> Rule:
    return lambda node, of: facts.raised(of(node.inputs[0]), node.params.get("y", exponent))


def exponential(node: Node, of: Of) -> Facts:
    f, function = of(node.inputs[0]), getattr(np, node.name)
    return Scalar(function, "++", "++").of(f) | Facts(power=INF if f.convex else 0)


def logarithm(node: Node, of: Of) -> Facts:
    (part,), function = node.inputs, np.log2 if node.name == "log2" else np.log
    f = facts.added(of(part), _ONE) if node.name == "log1p" else of(part)
    return Scalar(function, "--", "++", 0).of(f) | Facts(convex=f.power == INF)


def power(node: Node, of: Of) -> Facts:
    base, exponent = map(of, node.inputs)
    if not node.inputs[1].moves and exponent.low == exponent.high:
        return facts.raised(base, exponent.low)
    is_exponential = not node.inputs[0].moves and base.low > 0 and exponent.is_affine
    return Facts(low=0, power=INF) if is_exponential else Facts()


def quotient(node: Node, of: Of) -> Facts:
    (a, b), inverse = node.inputs, facts.raised(of(node.inputs[1]), -1)
    if not (a.moves and b.moves):
        return facts.weighted(*(of(a), inverse)[:: 1 if a.moves else -1])
    # A square over a positive number is convex, and falls with that number.
    is_convex = of(a).power >= 2 and of(b).concave and of(b).low >= 0
    return facts.ranged(of(a), inverse) | Facts(is_convex)


def product(node: Node, of: Of) -> Facts:
    a, b = node.inputs
    if not (a.moves and b.moves):
        return facts.weighted(*map(of, (a, b) if a.moves else (b, a)))
    (first, a), (second, b) = _scaled(a, of), _scaled(b, of)
    found = facts.ranged(of(a), of(b)) | Facts(
        power=INF if of(a).power == of(b).power == INF else 0
    )
    found |= facts.raised(of(a), 2) if a is b else _entropy(a, b, of) | _entropy(b, a, of)
    return facts.weighted(found, facts.ranged(first, second))


def contraction(node: Node, of: Of) -> Facts:
    """A sum of products, which pair equal entries only if both operands have the same axes."""
    (a, b), (sums, batch) = node.inputs, node.params["dimension_numbers"]
    is_aligned = sums[0] == sums[1] and batch[0] == batch[1] and len(node.shape) == len(batch[0])
    if not math.prod(a.shape) or (a.moves and b.moves and not is_aligned):
        return Facts()
    return facts.summed(product(node, of))


def convolution(node: Node, of: Of) -> Facts:
    if len(node.moving) > 1:
        return Facts()
    return facts.summed(product(node, of), facts.constant(np.zeros(())))  # For the padding.


def _scaled(node: Node, of: Of) -> tuple[Facts, Node]:
    """A constant and a node whose product this is."""
    weight = _ONE
    while len(node.moving) == 1 and node.name in ("mul", "div", "neg"):
        other = next((of(part) for part in node.inputs if not part.moves), facts.negated(_ONE))
        if node.name == "div" and node.inputs[1].moves:
            break
        other = facts.raised(other, -1) if node.name == "div" else other
        weight, node = facts.ranged(weight, other), node.moving[0]
    return weight, node


def _entropy(t: Node, g: Node, of: Of) -> Facts:
    """Of ``t g``, where ``g`` is ``log t`` or ``log(t / y)``, but for constants."""

    def is_t(node: Node) -> bool:
        weight, core = _scaled(node, of)
        return core is t and weight.low >= 0 and of(t).is_affine

    def logged(node: Node) -> Node | None:
        return node.inputs[0] if node.name in ("log", "log2") else None

    if g.name in ("add", "sub") and len(g.moving) == 1:
        weight, core = _scaled(g.moving[0], of)
        found = facts.weighted(_entropy(t, core, of), weight)
        return facts.negated(found) if g.name == "sub" and g.inputs[1].moves else found
    if g.name == "sub" and g.inputs[0].name == g.inputs[1].name:
        top, bottom = map(logged, g.inputs)
        return Facts(bool(top and bottom and is_t(top) and of(bottom).concave))
    if (ratio := logged(g)) is not None and ratio.name == "div" and ratio.inputs[1].moves:
        top, bottom = ratio.inputs
        return Facts(is_t(top) and of(bottom).concave and of(bottom).low >= 0)
    return Facts(ratio is not None and is_t(ratio))
