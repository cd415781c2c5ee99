"""Kinks between entries: ``abs``, ``maximum``, ``max``, ``where``, and chains of them."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.numerics import divide
from mirror_polyak_jax.kinks.atoms import Largest, PositivePart
from mirror_polyak_jax.kinks.match import Get, Match, is_nonnegative, literal, provided, within
from mirror_polyak_jax.reading.graph import Node, below
from mirror_polyak_jax.reading.pieces import Pieces, tolerance_of

positive_part = PositivePart(rises=True, is_positive=True)
_COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_ARITHMETIC = ("add", "sub", "neg", "mul", "div", "select_n", "convert_element_type")


def broken_line(node: Node, base: Node, pieces: Pieces) -> Match | None:
    """A continuous piecewise linear function is a line, plus a positive part for each break."""
    tolerance = tolerance_of(node)
    if any(part.degree() > 1 for part in pieces.parts) or pieces.jumps(0, tolerance).any():
        return None
    jumps, first = pieces.jumps(1, tolerance)[:, 1], float(pieces.breaks[0])

    def formula(get: Get) -> Array:
        a, line = get(base), pieces.parts[0]
        total = float(line(first)) + float(line.deriv()(first)) * (a - first)
        total = total if line.degree() else jnp.full_like(a, float(line(first)))
        for place, jump in zip(pieces.breaks[jumps != 0], jumps[jumps != 0], strict=True):
            total += float(jump) * positive_part(a - float(place))
        return total

    return Match([base], formula)


def absolute(node: Node) -> Match:
    (part,) = node.inputs
    if is_nonnegative(part):
        return Match([part], lambda get: get(part))
    return Match([part], lambda get: _largest_size(get(part)[..., None]))


def _largest_size(a: Array) -> Array:
    return Largest(is_positive=True)(jnp.concatenate([a, -a], -1))


def greater(node: Node, is_plain: bool) -> Match:
    """Of two. If it ``is_plain``, both are affine and nothing relies on its range."""
    sign, (a, b) = 1 if node.name == "max" else -1, node.inputs
    a, b = (a, b) if a.moves else (b, a)
    floor = literal(b)
    if floor == -sign * np.inf or (sign == 1 and floor == 0 and is_nonnegative(a)):
        return Match([a], lambda get: get(a))

    def formula(get: Get) -> Array:
        first, second = jnp.broadcast_arrays(sign * get(a), sign * get(b))
        # A constant that is data may be infinite.
        if floor is not None or (is_plain and b.moves):
            return sign * (second + positive_part(first - second))
        return sign * Largest(rises=True)(jnp.stack([first, second], -1))

    return Match(node.moving, formula)


def greatest(node: Node) -> Match:
    """Along axes."""
    sign, (part,), axes = 1 if node.name == "reduce_max" else -1, node.inputs, node.params["axes"]
    inner = part.inputs[0] if part.name == "abs" and sign == 1 else part
    if inner is not part and inner.aval.dtype.kind == "f" and not is_nonnegative(inner):
        return Match([inner], lambda get: _largest_size(gathered(get(inner), axes)))
    return Match([part], lambda get: sign * Largest(rises=True)(gathered(sign * get(part), axes)))


def gathered(a: Array, axes: tuple[int, ...]) -> Array:
    """With these axes joined into the last."""
    return lax.collapse(jnp.moveaxis(a, axes, range(-len(axes), 0)), a.ndim - len(axes))


def choice(node: Node) -> Match | None:
    """A comparison ``d > 0`` that picks between two affine functions, as in a pinball loss.

    If they meet where ``d`` is 0, they differ by a multiple of ``d``. That multiple of the positive
    part of ``d`` is then added to the second. Slopes may be traced, so the meeting is a condition.
    """

    def parts(n: Node) -> list[Node]:
        is_arithmetic = n.name in _ARITHMETIC and (n.name != "div" or not n.inputs[1].moves)
        is_own = n is node or not (n.name == "select_n" and n.moving[1:])
        return n.moving if (is_arithmetic and is_own) or n.name in _COMPARISONS else []

    nodes = below(node, parts)
    tests, leaves = [n for n in nodes if n.name in _COMPARISONS], [n for n in nodes if not parts(n)]
    degrees: dict[Node, int] = {}
    for n in nodes:
        own = [degrees[part] for part in parts(n)]
        degrees[n] = (
            0 if n in tests else 1 if not own else sum(own) if n.name == "mul" else max(own)
        )
    is_real = all(n.aval.dtype.kind == "f" and n.shape == node.shape for n in leaves)
    if len(tests) != 1 or degrees[node] != 1 or not is_real or tests[0].shape != node.shape:
        return None
    (test,) = tests
    if any(degrees[part] != 1 for part in test.moving):
        return None

    def formula(get: Get) -> Array:
        def at(values: list[Array]) -> list[Array]:
            """The function if the comparison fails, and if it holds, and ``d``."""
            given = dict(zip(leaves, values, strict=True))
            cases = [{**given, test: jnp.full(test.shape, holds)} for holds in (False, True)]
            left, right = (within(n, get, given) if n.moves else get(n) for n in test.inputs)
            found = [within(node, get, case) for case in cases]
            return [*found, _COMPARISONS[test.name] * (left - right)]

        # Each is affine in every leaf, so a point for each, and the origin, show all of it.
        corners = [
            at([jnp.full(n.shape, n is own, n.aval.dtype) for n in leaves])
            for own in (None, *leaves)
        ]
        fails, holds, d = map(jnp.stack, zip(*corners, strict=True))
        slopes, rises = d[1:] - d[:1], (holds - fails)[1:] - (holds - fails)[:1]
        multiple = divide(jnp.sum(slopes * rises, 0), jnp.sum(slopes**2, 0))
        noise = rounding.SUM * rounding.epsilon(d) * jnp.max(jnp.abs(holds) + jnp.abs(fails), 0)
        meet = jnp.all(jnp.abs(holds - fails - multiple[None] * d) <= noise[None])
        second, _, d = at([get(n) for n in leaves])
        return second + provided(meet, multiple) * positive_part(d)

    return Match(leaves, formula)
