"""A part of a graph, rewritten with atoms."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.reading.graph import Node, below, evaluate

# The value of any node that is a constant, or among the ``inputs``.
Get = Callable[[Node], Array]


class Match(NamedTuple):
    """``formula`` gives the value of a node from those of ``inputs``, which lie below it."""

    inputs: Sequence[Node]
    formula: Callable[[Get], Array]


def within(node: Node, get: Get, given: dict[Node, Any]) -> Array:
    """Its value if those nodes had these, through which it alone depends on the variables."""
    between = below(node, lambda n: () if n in given else n.moving)
    parts = (part for n in between if n not in given for part in n.inputs)
    return evaluate(node, {part: get(part) for part in parts if not part.moves} | given)


def provided(condition: Any, value: Array) -> Array:
    """``value`` with a weight of 1, or of NaN. That has no sign, so nothing is lifted or proved."""
    return value * jnp.where(condition, 1, jnp.nan).astype(value.dtype)


def is_nonnegative(node: Node) -> bool:
    """As far as the operations nearest to it show."""
    while node.name in ("reduce_max", "reduce_sum", "broadcast_in_dim", "reshape", "squeeze"):
        node = node.inputs[0]
    if node.name == "max":
        return any(literal(part) == 0 or is_nonnegative(part) for part in node.inputs)
    return node.name in ("abs", "sqrt", "square") or (node.name, node.params.get("result")) == (
        "svd",
        0,
    )


def literal(node: Node) -> float | None:
    """The number that it repeats, if that is part of the program."""
    while node.name in ("broadcast_in_dim", "convert_element_type"):
        node = node.inputs[0]
    is_number = node.name == "literal" and not node.shape and node.aval.dtype.kind in "iuf"
    return float(node.compute()) if is_number and node.compute else None
