"""What the interior-point step needs of a group of inequalities.

A cone constrains or penalises an *argument* ``r``, which is a variable or a row such as ``A x``.
It has slacks ``s`` that determine ``r`` and multipliers ``z``, both strictly inside the cone. The
multipliers exert a *force* ``u`` on the argument: the cone's share of the Lagrangian's gradient.

Newton's method on ``s z = mu`` makes the change in the force an affine function of the change in
the argument, ``du = stiffness dr + pull``. That is all that a Newton system has to know of a cone.

Reference: Nocedal and Wright, "Numerical Optimization", 2006, sections 14.2 and 19.3.
"""

import abc
import copy
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.numerics import divide, dot, soft_threshold


class Pair(NamedTuple):
    """Slacks and their multipliers, or a change in both."""

    slack: Array
    dual: Array


class Eigenbasis(NamedTuple):
    """A cone's stiffness is ``back(values * into(r))``, where both maps are orthogonal."""

    values: Array
    into: Callable[[Array], Array]
    back: Callable[[Array], Array]


def share_below(a: Array, b: Array) -> Array:
    """The divided difference of ``min(t, 0)`` between two eigenvalues."""
    return divide(-jnp.minimum(a, 0) - jnp.minimum(b, 0), jnp.abs(a) + jnp.abs(b), 1)


class Cone(abc.ABC):
    """A new object describes the inequalities. ``at`` gives one that is linearised at a point.

    Attributes:
        degree: How many inequalities it counts as: on the central path, ``<s, z> = degree * mu``.
        pair: The point.
        residual: By how much the argument differs from the one that the slacks stand for.
        diagonal: The stiffness is ``diag(diagonal) + spike spike'``, unless ``stiffen`` says
            otherwise. Then this is its diagonal.
        is_curved: Whether its boundary is.
        spike: None if there is no such term.
        fixed: Which entries of the argument have no room to move.
        has_active_set: Whether ``through`` is defined.
    """

    degree: Array
    pair: Pair
    residual: Array
    diagonal: Array
    spike: Array | None = None
    fixed: Any = False
    has_active_set = False
    is_curved = False

    @abc.abstractmethod
    def centered(self, argument: Array, mu: Array) -> Pair:
        """A start on or near the central path, for an argument strictly inside."""

    def through(self, argument: Array, force: Array, unit: Array, mu: Array) -> Pair:
        """The point of the central path that has the same ``argument + unit * force``."""
        raise NotImplementedError

    @abc.abstractmethod
    def argument(self, slack: Array) -> Array:
        """The argument that these slacks stand for."""

    @abc.abstractmethod
    def pull(self, dual: Array) -> Array:
        """The change in the force for this change in the multipliers."""

    def force(self, dual: Array) -> Array:
        return self.pull(dual)

    def at(self, pair: Pair, argument: Array) -> Self:
        """The next full step removes the residual, except what is only the argument's rounding."""
        cone, noise = copy.copy(self), rounding.OPERATION * rounding.epsilon(argument)
        residual = argument - self.argument(pair.slack)
        cone.pair, cone.residual = pair, soft_threshold(residual, noise * jnp.abs(argument))
        cone.linearize()
        return cone

    @abc.abstractmethod
    def linearize(self) -> None:
        """Sets ``diagonal``, and whatever else ``move`` needs, from ``pair``."""

    @abc.abstractmethod
    def move(self, change: Array, mu: Array, predictor: Pair) -> Pair:
        """Newton's step towards ``s z = mu - ds dz``, where ``ds`` and ``dz`` are ``predictor``.

        ``change`` is that of the argument which the slacks stand for.
        """

    @abc.abstractmethod
    def rates(self, move: Pair) -> Array:
        """One over the step lengths at which the slacks, and the multipliers, leave the cone."""

    def stiffen(self, change: Array) -> Array:
        """The product with the stiffness."""
        image = self.diagonal * change
        return image if self.spike is None else image + dot(self.spike, change) * self.spike

    def eigenvectors(self) -> Eigenbasis:
        """Those of the stiffness, for a cone that may hold rows."""
        return Eigenbasis(self.diagonal, lambda r: r, lambda r: r)

    def eigenbasis(self, curvature: Array) -> tuple[Array | None, Array]:
        """A basis in which the stiffness plus ``diag(curvature)`` is diagonal, and that diagonal.

        None stands for the entries themselves. The spike is left out.
        """
        return None, self.diagonal + curvature

    def off_edge(self, pair: Pair) -> Pair:
        """Moved by a few roundings, if those could take it out of the cone."""
        return pair

    def snapped(self, argument: Array, pair: Pair, move: Pair) -> Array:
        """The argument, put exactly on the bounds and kinks that a move from ``pair`` heads for."""
        return argument


class CurvedCone(Cone):
    """A batch of symmetric cones, each of which spans ``axes``. The slack is the argument."""

    axes: tuple[int, ...]
    is_curved = True

    @abc.abstractmethod
    def __init__(self, x: Array) -> None:
        """For arguments like ``x``."""

    @staticmethod
    @abc.abstractmethod
    def map_eigenvalues(function: Callable[[Array], Array], x: Array) -> Array:
        """``x`` with ``function`` applied to its eigenvalues, which are positive inside."""

    @staticmethod
    @abc.abstractmethod
    def outward_shares(x: Array) -> Eigenbasis:
        """The Jacobian of what projecting onto the cone takes from ``x``.

        Each of its eigenvectors belongs to two eigenvalues of ``x``, and has their ``share_below``.
        """

    def argument(self, slack: Array) -> Array:
        return slack

    def pull(self, dual: Array) -> Array:
        return -self.argument(dual)
