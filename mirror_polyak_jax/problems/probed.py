"""A function whose optimal value is bounded by its own tangents."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.numerics import add_up, largest_entry, like
from mirror_polyak_jax.geometry.base import Geometry, Point
from mirror_polyak_jax.problems.base import Answer
from mirror_polyak_jax.problems.objective import Objective


class Cut(NamedTuple):
    """``constant + <slope, y> + modulus |y|^2 / 2``, which is below the objective everywhere.

    It leaves out the L1 terms that the maps keep exact. ``slope`` is flat. Leading axes stack cuts.
    """

    constant: Array
    slope: Array


class Probe(NamedTuple):
    """What a method proposes.

    Attributes:
        points: Where to take the gradient.
        candidate: A flat feasible point nearby, such as one with exact zeros, which takes their
            place as the answer if it is no worse.
        subgradient: For L1 terms that the maps do not keep exact, the flat slope to give them.
        cut: A convex combination of earlier cuts, which may prove more than the new one.
    """

    points: list[Point]
    candidate: Array
    subgradient: Array | None
    cut: Cut | None


class Probed(Objective):
    """Its points are a ``Probe``, which has a ``cut`` if the method ``combines`` cuts."""

    static_fields = ("combines",)
    combines: bool

    @classmethod
    def of(cls, objective: Any, *, combines: bool) -> "Probed":
        probed = object.__new__(cls)
        vars(probed).update(vars(objective), combines=combines)
        return probed

    @property
    def cutting_maps(self) -> list[Geometry]:
        """The maps without the L1 terms that become part of each cut."""
        return [m if m.keeps_l1 else m._replace(l1=None) for m in self.maps]

    def flatten(self, leaves: Sequence[Any]) -> Array:
        return jnp.concatenate([jnp.ravel(getattr(leaf, "x", leaf)) for leaf in leaves])

    def unflatten(self, flat: Array) -> list[Array]:
        leaves = jax.tree.leaves(self.x0)
        parts = jnp.split(flat, list(itertools.accumulate(leaf.size for leaf in leaves))[:-1])
        return [part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True)]

    def cut_l1_weights(self) -> Array | None:
        """The flat weights of the L1 terms that become part of each cut, if there are any."""
        if all(m.l1 is None or m.keeps_l1 for m in self.maps):
            return None
        pairs = zip(self.maps, jax.tree.leaves(self.x0), strict=True)
        return self.flatten([like(0 if m.l1 is None or m.keeps_l1 else m.l1, x) for m, x in pairs])

    @property
    def flat_start(self) -> Array:
        return self.flatten(jax.tree.leaves(self.x0))

    def size_of(self, flat: Array) -> Array:
        """The size of a point. One near 0 has that of the start, up to 1."""
        size = largest_entry(jnp.maximum(jnp.abs(flat), jnp.minimum(jnp.abs(self.flat_start), 1)))
        return jnp.where(size > 0, size, 1)

    def probe(self, points: list[Point]) -> Probe:
        """The plainest proposal of these points."""
        x = self.flatten(points)
        no_cut = Cut(jnp.full_like(x, -jnp.inf, shape=()), jnp.zeros_like(x))
        weights = self.cut_l1_weights()
        subgradient = None if weights is None else weights * jnp.sign(x)
        return Probe(points, x, subgradient, no_cut if self.combines else None)

    def start(self) -> Any:
        return self.probe(super().start())

    def points(self, answer: Answer) -> Any:
        return self.probe(super().points(answer))

    def answer(self, points: Any) -> Answer:
        return super().answer([Point(x, None) for x in self.unflatten(points.candidate)])

    def flat_smooth_value(self, flat: Array) -> Array:
        return self.smooth_value(self._variables([Point(x, None) for x in self.unflatten(flat)]))

    def flat_penalty(self, flat: Array) -> Array:
        terms = (m.penalty(x) for m, x in zip(self.maps, self.unflatten(flat), strict=True))
        return add_up(terms, flat.dtype)
