"""A chain of entrywise operations on one array, as a piecewise polynomial in one number.

The kinks of such a chain may cancel, as in Huber's loss, and ``where`` may pick between lines that
meet. Neither shows in any one operation.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.reading.facts import Facts, Outer
from mirror_polyak_jax.reading.graph import Node, below

# Chains that are longer than any loss is are left to the other rules.
_MOST_DEGREE, _MOST_BREAKS = 4, 32
_TESTS = {"lt": operator.lt, "le": operator.le, "gt": operator.gt, "ge": operator.ge}
# Each is given a point, and the operands' polynomials around it.
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": lambda t, a, b: a + b,
    "sub": lambda t, a, b: a - b,
    "mul": lambda t, a, b: a * b,
    "div": lambda t, a, b: a / b(t) if b.trim().degree() == 0 and b(t) else a * np.nan,
    "neg": lambda t, a: -a,
    "square": lambda t, a: a * a,
    "integer_pow": lambda t, a, b: (
        a ** int(b(t)) if b(t) in range(_MOST_DEGREE + 1) else a * np.nan
    ),
    "convert_element_type": lambda t, a: a,
    "abs": lambda t, a: a if a(t) >= 0 else -a,
    "max": lambda t, a, b: a if a(t) >= b(t) else b,
    "min": lambda t, a, b: a if a(t) <= b(t) else b,
    "select_n": lambda t, which, *cases: cases[int(which(t))],
    "and": lambda t, a, b: a * b,
    "or": lambda t, a, b: a + b - a * b,
    "not": lambda t, a: 1 - a,
}
_OPERATIONS["pow"] = _OPERATIONS["integer_pow"]
for _name, _test in _TESTS.items():
    _OPERATIONS[_name] = lambda t, a, b, test=_test: Polynomial([float(test(a(t), b(t)))])


class Pieces(NamedTuple):
    """``parts`` has a polynomial before the first break, one at it, one after it, and so on."""

    breaks: np.ndarray
    parts: list[Polynomial]

    @staticmethod
    def whole(*coefficients: float) -> "Pieces":
        return Pieces(np.zeros(0), [Polynomial(coefficients)])

    def at(self, t: float) -> Polynomial:
        return self.parts[
            np.searchsorted(self.breaks, t) + np.searchsorted(self.breaks, t, "right")
        ]

    def jumps(self, order: int, tolerance: float) -> np.ndarray:
        """Those of a derivative at each break, from the left to the break and on to the right."""
        found = np.zeros((len(self.breaks), 2))
        for k, t in enumerate(self.breaks):
            parts = [part.deriv(order) for part in self.parts[2 * k : 2 * k + 3]]
            parts[1] = parts[0] if order else parts[1]  # A point has no slope of its own.
            noise = tolerance * sum(Polynomial(np.abs(part.coef))(abs(t)) for part in parts)
            changes = np.diff([part(t) for part in parts])
            found[k] = np.where(abs(changes) > noise, changes, 0)
        return found

    def outer(self, low: float, high: float, tolerance: float) -> tuple[Outer, float, float]:
        """Its shape between ``low`` and ``high``, and its least and greatest value there."""
        roots = _roots(part.deriv(k) for part in self.parts for k in (1, 2))
        breaks = np.union1d(self.breaks, [t for t in (*roots, low, high) if np.isfinite(t)])
        points = _samples(breaks)
        cells = [t for t in points[::2] if low <= t <= high]
        slopes, bends = ([self.at(t).deriv(k)(t) for t in cells] for k in (1, 2))
        values = [self.at(t)(t) for t in points if low <= t <= high]
        values += [-np.sign(slope) * np.inf for slope in slopes[:1] if slope and low == -np.inf]
        values += [np.sign(slope) * np.inf for slope in slopes[-1:] if slope and high == np.inf]
        if self.jumps(0, tolerance).any():
            return Outer(False, False, False, False), -np.inf, np.inf
        inside = (low < self.breaks) & (self.breaks < high)
        bends += [*self.jumps(1, tolerance)[inside, 1]]
        signs = (all(s * a >= 0 for a in found) for found in (bends, slopes) for s in (1, -1))
        return Outer(*signs), min(values, default=-np.inf), max(values, default=np.inf)


class Chains(dict[Node, tuple[Node, Pieces]]):
    """For each node, the one that it is a piecewise polynomial of, and that polynomial.

    ``of`` gives the facts of a constant.
    """

    def __init__(self, root: Node, of: Callable[[Node], Facts]) -> None:
        for node in below(root):
            self[node] = self._chain(node, of) or (node, Pieces.whole(0, 1))

    def _chain(self, node: Node, of: Callable[[Node], Facts]) -> tuple[Node, Pieces] | None:
        bases = {self[part][0] for part in node.moving}
        kinds = {getattr(part.aval, "dtype", np.dtype(int)).kind for part in (node, *node.moving)}
        if len(bases) != 1 or not kinds <= {"f", "b"} or node.name not in _OPERATIONS:
            return None
        if node.name == "convert_element_type" and node.aval.dtype == bool:
            return None
        operands = []
        for part in node.inputs:
            low, high = (0, 0) if part.moves else of(part)[2:4]
            if low != high or not np.isfinite(low):
                return None
            operands.append(self[part][1] if part.moves else Pieces.whole(low))
        operands += [Pieces.whole(node.params["y"])] if node.name == "integer_pow" else []
        pieces = _combined(node.name, operands)
        return None if pieces is None else (bases.pop(), pieces)

    def is_smooth(self, node: Node) -> bool:
        """Whether it is a chain with a continuous slope."""
        (base, pieces), tolerance = self[node], tolerance_of(node)
        return base is not node and not any(pieces.jumps(k, tolerance).any() for k in (0, 1))

    def outside_smooth(self, root: Node) -> list[Node]:
        """The operations that are not only part of such chains."""
        nodes = below(root, lambda n: [self[n][0]] if self.is_smooth(n) else n.moving)
        return [node for node in nodes if node.moving and not self.is_smooth(node)]


def tolerance_of(node: Node) -> float:
    is_float = getattr(node.aval, "dtype", np.dtype(int)).kind == "f"
    return rounding.SUM * rounding.epsilon(node.aval) if is_float else 0


def _combined(name: str, operands: list[Pieces]) -> Pieces | None:
    """None if that is no piecewise polynomial."""
    breaks = np.unique(np.concatenate([operand.breaks for operand in operands]))
    if name in (*_TESTS, "abs", "max", "min"):
        a, b = [*operands, Pieces.whole(0)][:2]
        breaks = np.union1d(breaks, _roots(a.at(t) - b.at(t) for t in _samples(breaks)[::2]))
    parts = [_OPERATIONS[name](t, *(a.at(t) for a in operands)).trim() for t in _samples(breaks)]
    is_plain = all(np.isfinite(p.coef).all() and p.degree() <= _MOST_DEGREE for p in parts)
    return Pieces(breaks, parts) if is_plain and len(breaks) <= _MOST_BREAKS else None


def _roots(polynomials: Iterable[Any]) -> list[float]:
    """The real parts: a break too many does no harm."""
    return [root.real for polynomial in polynomials for root in polynomial.trim().roots()]


def _samples(breaks: np.ndarray) -> np.ndarray:
    """A point for each part."""
    far = 2 * np.max(abs(breaks), initial=0) + 1
    ends = np.r_[-far, breaks, far]
    return np.c_[(ends[:-1] + ends[1:]) / 2, ends[1:]].ravel()[:-1]
