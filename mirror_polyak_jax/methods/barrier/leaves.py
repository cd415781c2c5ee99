"""The sets and cones of all leaves, acting on one flat vector."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.geometry.base import Geometry, Point
from mirror_polyak_jax.interior.cone import Cone, Pair
from mirror_polyak_jax.interior.step import complementarity
from mirror_polyak_jax.problems.constrained.problem import Constrained
from mirror_polyak_jax.problems.probed import Probe, Probed


class Variables(NamedTuple):
    """A primal-dual point.

    Attributes:
        pairs: The slacks and multipliers of the set's cones, and last those of any rows.
        free: The multipliers of the equalities, and 0 for other rows. None if there are no rows.
    """

    x: Array
    pairs: list[Pair]
    free: Any

    @property
    def is_finite(self) -> Array:
        total = complementarity(self.pairs, self.x.dtype) + jnp.sum(self.x)
        return jnp.isfinite(total if self.free is None else total + jnp.sum(self.free))


class Leaves:
    """``cones`` is one list for all leaves. Other lists "for each cone" follow its order.

    A list of pairs may go on with those of the rows.
    """

    def __init__(self, problem: Probed) -> None:
        self.problem, self.maps = problem, problem.maps
        starts = problem.unflatten(problem.flat_start)
        self.regions = [m.region(x) for m, x in zip(self.maps, starts, strict=True)]
        nested = [m.cones(x) for m, x in zip(self.maps, starts, strict=True)]
        self.cones = list(itertools.chain.from_iterable(nested))
        self.owners = [k for k, own in enumerate(nested) for _ in own]
        has_curved_rows = isinstance(problem, Constrained) and problem.rows.cones
        self.has_active_set = all(c.has_active_set for c in self.cones) and not has_curved_rows
        # Without inequalities, Newton's own steps make good use of a warm start.
        has_cones = problem.has_rows or bool(self.cones)
        self.starts_warm = problem.is_warm and has_cones and self.has_active_set

    def map(self, function: Callable[..., Array], *others: Any) -> Array:
        """``function`` of each leaf's part of the arguments: lists, or flat vectors to split."""
        columns = (o if isinstance(o, list) else self.problem.unflatten(o) for o in others)
        return self.problem.flatten([function(*row) for row in zip(*columns, strict=True)])

    def by_leaf(self, for_each_cone: Sequence[Any]) -> list[list[Any]]:
        pairs = list(zip(self.owners, for_each_cone, strict=True))
        return [[part for owner, part in pairs if owner == k] for k in range(len(self.maps))]

    def spread(self, flat: Array) -> list[Array]:
        """Each cone's part of a flat vector."""
        parts = self.problem.unflatten(flat)
        return [parts[owner] for owner in self.owners]

    def gather(self, forces: Sequence[Array]) -> Array:
        """The transpose of ``spread``."""
        zeros = jnp.zeros_like(self.problem.flat_start)
        return self.map(sum, self.by_leaf(forces), zeros)

    def linearized(self, pairs: Sequence[Pair], x: Array) -> list[Cone]:
        return [c.at(pair, r) for c, pair, r in zip(self.cones, pairs, self.spread(x), strict=True)]

    def centered(self, x: Array, mu: Array) -> list[Pair]:
        return [cone.centered(r, mu) for cone, r in zip(self.cones, self.spread(x), strict=True)]

    def restore(self, x: Array, free: Array) -> Array:
        return self.map(lambda region, *rest: region.restore(*rest), self.regions, x, free)

    def open_sides(self, x: Array) -> tuple[Array, Array]:
        sides, distances = (
            self.map(lambda region, x, k=k: region.open_sides(x)[k], self.regions, x)
            for k in range(2)
        )
        return sides, distances

    def unbounded(self, x: Array) -> Array:
        """Whether each entry can go to infinity."""

        def of_leaf(m: Geometry, x: Array) -> Array:
            lower, upper = m.bounds(x)
            return (upper - lower == jnp.inf) & ~jnp.asarray(m.is_bounded(x))

        return self.map(of_leaf, self.maps, x)

    def feasible(self, x: Array) -> Array:
        """A nearly feasible ``x``, moved just inside the set."""
        return self.map(lambda set_, x: set_.off_edge(set_.restore(x, x == x)), self.regions, x)

    def snapped(
        self, x: Array, pairs: Sequence[Pair], moves: Sequence[Pair], reaches_edges: bool = False
    ) -> Array:
        """``x``, exactly on the bounds and zeros that a step from ``pairs`` heads for."""

        def snap(m: Geometry, x: Array, own: list[Any]) -> Array:
            # The edge of an open domain is out of bounds, but the zeros of an L1 term may not be.
            is_closed = m.is_closed or reaches_edges
            for cone, pair, move in own if is_closed else own[-1:] if m.l1 is not None else ():
                x = cone.snapped(x, pair, move)
            return x

        snapped = self.map(
            snap, self.maps, x, self.by_leaf(list(zip(self.cones, pairs, moves, strict=True)))
        )
        return jnp.where(jnp.all(snapped == x), x, self.restore(snapped, snapped == x))

    def probe(self, x: Array, pairs: Sequence[Pair] | None = None) -> Probe:
        """Proposes ``x``, with the force of each L1 term."""
        points = [
            Point(leaf, m.to_dual(leaf) if m.keeps_dual else None)
            for m, leaf in zip(self.maps, self.problem.unflatten(x), strict=True)
        ]

        def l1_force(m: Geometry, x: Array, own: list[Any]) -> Array:
            return jnp.zeros_like(x) if m.l1 is None else own[-1][0].force(own[-1][1].dual)

        probe = self.problem.probe(points)
        if probe.subgradient is None or pairs is None:
            return probe
        own = self.by_leaf(list(zip(self.cones, pairs, strict=False)))
        return probe._replace(subgradient=self.map(l1_force, self.maps, x, own))
