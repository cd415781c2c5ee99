"""Whether lifting a function's kinks leaves its minimum as it is.

It does if the function rises with each atom, and all that lies between is convex. The rest of the
function need not be understood. That rests on the signs of constants. Those that are traced are
taken to be right here, and the certificate checks them.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.kinks.marked import Marked, inside_curves, is_nonlinear
from mirror_polyak_jax.reading.convexity import Convexity
from mirror_polyak_jax.reading.facts import INF, Facts
from mirror_polyak_jax.reading.graph import Node, below, concrete
from mirror_polyak_jax.reading.rules import rule_for
from mirror_polyak_jax.reading.structure import structures

_PRODUCTS = ("mul", "div", "dot_general", "conv_general_dilated")
_ANY, _POSITIVE, _NEGATIVE = (
    Facts(True, True),
    Facts(True, True, 0, INF, INF),
    Facts(True, True, -INF, 0),
)
# A weight of 0 keeps any curvature.
_EITHER = Facts(True, True, 0, 0)


class Verdict(NamedTuple):
    """The curvature as far as the kinks decide it.

    Attributes:
        obstacle: Where that is lost, if it is.
        assumed: The traced weights inside a kink or a curve, which must not be negative.
    """

    facts: Facts
    obstacle: Node
    assumed: tuple[Node, ...]


class _Skeleton:
    """The operations that lead to kinks or from them, and the constants whose signs matter."""

    def __init__(self, marked: Marked) -> None:
        self.kinked: set[Node] = set()
        for node in below(marked.root):
            self.kinked.update(
                [node] * (node.name == "kink" or not self.kinked.isdisjoint(node.moving))
            )
        inner = inside_curves(marked.root, lambda n: n in self.kinked and is_nonlinear(n))
        degrees = structures(marked.root)
        curved = [
            node
            for node in below(marked.root)
            if (node in inner or node in self.kinked)
            and any(degrees[p].degree > 1 for p in node.moving)
        ]
        operands = [(node, part) for node in curved for part in node.inputs if not part.moves]
        operands = [(node, part) for node, part in operands if part.aval.dtype.kind == "f"]
        self.constants = list(dict.fromkeys(part for _, part in operands))
        self.inner_weights = {
            part
            for node, part in operands
            if node.name in _PRODUCTS and (node in inner or is_nonlinear(node))
        }
        self.has_curves = any(n.moving and is_nonlinear(n) and n.name != "kink" for n in inner)


_skeleton = functools.lru_cache(maxsize=32)(_Skeleton)


def judge(marked: Marked, data: list[Any], ranges: Callable[[], list[Facts]]) -> Verdict:
    """``ranges`` gives those of the variables."""
    given = marked.known | dict(zip(marked.data, data, strict=True))
    skeleton, known = _skeleton(marked), {n: a for n, a in given.items() if not checks.is_traced(a)}
    signs = tuple(_sign(concrete(node, known)) for node in skeleton.constants)
    own = ranges() if skeleton.has_curves else [_ANY] * len(marked.variables)
    return _judged(marked, signs, tuple(_sign(np.array(f[2:4])) for f in own))


def _sign(value: np.ndarray | None) -> Facts | None:
    if value is None:
        return None
    return _POSITIVE if np.all(value >= 0) else _NEGATIVE if np.all(value <= 0) else _ANY


@functools.lru_cache(maxsize=64)
def _judged(marked: Marked, signs: tuple[Any, ...], ranges: tuple[Any, ...]) -> Verdict:
    skeleton = _skeleton(marked)
    given = dict(zip(skeleton.constants, signs, strict=True))
    assumed = tuple(n for n, sign in given.items() if sign is None and n in skeleton.inner_weights)
    # A literal's whole value is known, which says more than its sign.
    inner = {n: sign or _POSITIVE for n, sign in given.items() if sign or n in assumed}
    inner = {node: sign for node, sign in inner.items() if concrete(node, {}) is None}
    variables = {
        n: f._replace(power=0) | Facts() for n, f in zip(marked.variables, ranges, strict=True)
    }

    def parts(node: Node) -> list[Node]:
        return node.moving if node in skeleton.kinked and not is_nonlinear(node) else []

    found = {node: sign or _EITHER for node, sign in given.items()}
    for node in below(marked.root, parts):
        if parts(node):
            found[node] = rule_for(node).curvature(node, lambda part: found.get(part, _ANY))
        elif node in skeleton.kinked:
            own = Convexity(node, {}, variables, list, inner)
            found[node] = own.of(node)
            if not found[node].is_known:
                return Verdict(found[node], own.obstacle(), assumed)
        if node in found and not found[node].is_known:
            return Verdict(found[node], node, assumed)
    return Verdict(found[marked.root], marked.root, assumed)
