"""What a function's operations alone prove, whatever its data."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mirror_polyak_jax.reading.graph import Node, below
from mirror_polyak_jax.reading.rules import Kind, rule_for


class Structure(NamedTuple):
    """Of each entry of a function.

    Attributes:
        degree: As a polynomial, and infinite if it may be none.
        may_curve: False if it is piecewise linear.
        may_kink: False if it is smooth.
        may_cusp: Whether autodiff may give NaN where the value is finite, as for a norm at 0.
    """

    degree: float
    may_curve: bool = False
    may_kink: bool = False
    may_cusp: bool = False


def joined(structures: Iterable[Structure]) -> Structure:
    """That of a weighted sum."""
    return Structure(*map(max, zip(Structure(0), *structures, strict=True)))


def exponent_of(node: Node) -> float | None:
    """For a power whose exponent is part of the program."""
    last = node.inputs[-1] if node.name == "pow" else None
    if last and last.name == "literal" and last.compute and not last.shape:
        return float(np.real(last.compute()))
    return {"square": 2, "integer_pow": node.params.get("y")}.get(node.name)


def structures(root: Node) -> dict[Node, Structure]:
    """For each node that moves."""
    found: dict[Node, Structure] = {}
    for node in below(root):
        if node.name == "variable" or not node.moves:
            found[node] = Structure(int(node.moves))
            continue
        kind, parts = rule_for(node).kind, [found[part] for part in node.moving]
        degree, exponent = joined(parts).degree, exponent_of(node) or 0
        if kind is Kind.LINEAR:
            own = Structure(degree)
        elif kind is Kind.BILINEAR:
            own = Structure(sum(part.degree for part in parts), True)
        elif exponent >= 1 and exponent % 1 == 0:
            own = Structure(exponent * degree, True)
        else:
            is_rough = kind is Kind.UNKNOWN or (kind is Kind.ROOT and exponent < 2)
            kinks = kind in (Kind.KINKED, Kind.UNKNOWN) or (is_rough and degree > 1)
            own = Structure(math.inf, kind is not Kind.KINKED, kinks, is_rough)
        found[node] = joined([own, *parts])
    return found
