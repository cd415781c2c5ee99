"""What is known of an array's entries as functions of the variables, and how that composes.

Reference: Boyd and Vandenberghe, "Convex Optimization", 2004, section 3.2.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

INF = math.inf


class Facts(NamedTuple):
    """Each holds for every entry, wherever it is not NaN. An affine one is convex and concave.

    Attributes:
        low: The least that it can be, and ``high`` the most.
        power: A ``p`` of at least 1 for which ``f^(1/p)`` is convex, or 0. A sum of squares has 2.
            Infinity says that ``log f`` is convex.
    """

    convex: bool = False
    concave: bool = False
    low: float = -INF
    high: float = INF
    power: float = 0

    @property
    def is_affine(self) -> bool:
        return self.convex and self.concave

    @property
    def is_known(self) -> bool:
        return self.convex or self.concave

    def __or__(self, other: "Facts") -> "Facts":
        """All that follows from both."""
        low, power = max(self.low, other.low), max(self.power, other.power)
        convex = self.convex or other.convex or power >= 1
        power = max(power, 1) if convex and low >= 0 else 0
        return Facts(convex, self.concave or other.concave, low, min(self.high, other.high), power)


def constant(value: np.ndarray | None) -> Facts:
    if value is None or value.dtype.kind == "c":
        return Facts(True, True)
    value = value.astype(float)
    low, high = np.fmin.reduce(value, None, initial=INF), np.fmax.reduce(value, None, initial=-INF)
    return Facts(True, True, low, high, INF if low >= 0 else 0)


def either(*parts: Facts) -> Facts:
    """Each entry is one of those of the parts."""
    convex, concave, low, high, power = zip(*parts, strict=True)
    return Facts(all(convex), all(concave), min(low), max(high), min(power))


def summed(*parts: Facts) -> Facts:
    """Each entry is a sum of one or more of them. ``power`` follows by Minkowski's inequality."""
    both = either(*parts)
    low, high = both.low if both.low >= 0 else -INF, both.high if both.high <= 0 else INF
    return both._replace(low=low, high=high)


def added(a: Facts, b: Facts) -> Facts:
    low, high = np.fmax(float(a.low) + float(b.low), -INF), float(a.high) + float(b.high)
    return either(a, b)._replace(low=low, high=np.fmin(high, INF))


def ranged(a: Facts, b: Facts) -> Facts:
    """The range of a product."""
    ends = [float(u) * float(v) if u and v else 0 for u in a[2:4] for v in b[2:4]]
    return Facts(low=min(ends), high=max(ends))


def weighted(f: Facts, weight: Facts) -> Facts:
    """``f`` times a constant."""
    outer = Outer(True, True, weight.low >= 0, weight.high <= 0)
    return outer.of(f) | ranged(f, weight)._replace(power=f.power if weight.low >= 0 else 0)


def negated(f: Facts) -> Facts:
    return Facts(f.concave, f.convex, -f.high, -f.low) | Facts()


def largest(*parts: Facts) -> Facts:
    return either(*parts)._replace(concave=False, low=max(part.low for part in parts))


class Outer(NamedTuple):
    """A function of one number, on the range of its argument."""

    convex: bool
    concave: bool
    rises: bool
    falls: bool

    def of(self, f: Facts) -> Facts:
        up = f.is_affine or (self.rises and f.convex) or (self.falls and f.concave)
        down = f.is_affine or (self.rises and f.concave) or (self.falls and f.convex)
        return Facts(self.convex and up, self.concave and down)


class Scalar(NamedTuple):
    """A function with one sign of curvature and of slope on each side of 0.

    Attributes:
        bends: Those signs below and above 0, such as "+-". A "?" stands for neither.
        slopes: Likewise.
        domain: Below this it is NaN.
    """

    function: Callable[[Any], Any]
    bends: str
    slopes: str
    domain: float = -INF

    def of(self, f: Facts) -> Facts:
        low, high = max(f.low, self.domain), max(f.high, self.domain)
        sides = slice(int(low >= 0), 1 + (high > 0 or low >= 0))
        bends, slopes = set(self.bends[sides]), set(self.slopes[sides])
        # Outside its domain a convex function counts as infinite, and so does not rise into it.
        rises = slopes == {"+"} and (bends != {"+"} or f.low >= self.domain)
        found = Outer(bends == {"+"}, bends == {"-"}, rises, slopes == {"-"}).of(f)
        if "?" in slopes:
            return found
        with np.errstate(all="ignore"):
            zero = math.copysign(0, low + 0.0)
            ends = self.function(np.array([low + 0.0, min(max(zero, low), high), high or zero]))
        return found | Facts(low=float(np.min(ends)), high=float(np.max(ends)))


ABSOLUTE = Scalar(np.abs, "++", "-+")


def raised(f: Facts, exponent: float) -> Facts:
    """``f ** exponent``."""
    function = functools.partial(lambda p, x: np.float_power(x, p), exponent)
    is_whole, is_even = exponent % 1 == 0, exponent % 2 == 0
    if exponent in (0, 1):
        return f if exponent else Facts(low=1, high=1)
    if exponent < 0 and is_whole and f.low < 0 < f.high:
        return Facts(low=0 if is_even else -INF)  # There is a pole in its range.
    bend, slope = "-" if 0 < exponent < 1 else "+", "+" if exponent > 0 else "-"
    below = ("+", "-" if exponent > 0 else "+") if is_even else ("-", slope)
    found = Scalar(function, below[0] + bend, below[1] + slope, -INF if is_whole else 0).of(f)
    power = (ABSOLUTE.of(f) | f if f.low >= 0 else ABSOLUTE.of(f) if is_even else f).power
    return found | Facts(power=power * exponent if power * exponent >= 1 else 0)
