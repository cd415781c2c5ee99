"""The cone of a problem's rows: bounds on each, with blocks of them in curved cones."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.interior.cone import CurvedCone, Eigenbasis, Pair
from mirror_polyak_jax.interior.orthant import Bounds


class Block(NamedTuple):
    """The rows from ``start`` on, in this shape, lie in cones of this kind."""

    kind: type[CurvedCone]
    start: int
    shape: tuple[int, ...]

    @property
    def rows(self) -> slice:
        return slice(self.start, self.start + math.prod(self.shape))

    def read(self, flat: Array) -> Array:
        return flat[self.rows].reshape(self.shape)

    def write(self, flat: Array, part: Any) -> Array:
        # XLA would do an update in place, even of entries that ``part`` has yet to read.
        own = jnp.broadcast_to(part, self.shape).ravel()
        return jnp.concatenate([flat[: self.start], own, flat[self.rows.stop :]])


class Blocks(tuple[Block, ...]):
    """Each method leaves alone the rows that are in no block."""

    def pooled(self, flat: Array) -> Array:
        """The rows of one cone share their mean."""
        for block in self:
            flat = block.write(flat, jnp.mean(block.read(flat), block.kind.axes, keepdims=True))
        return flat

    def raised(self, others: Array, flat: Array, least: Array) -> Array:
        """``others``, but in each cone ``flat`` with no eigenvalue below ``least``."""
        for block in self:
            floor = jnp.max(block.read(least), block.kind.axes)[..., None]
            lift = functools.partial(lambda floor, a: jnp.where(a > floor, a, floor), floor)
            others = block.write(others, block.kind.map_eigenvalues(lift, block.read(flat)))
        return others

    def projected(self, others: Array, flat: Array) -> Array:
        """The same with a ``least`` of 0, which may be differentiated."""
        for block in self:
            others = block.write(others, block.kind.map_eigenvalues(jax.nn.relu, block.read(flat)))
        return others

    def joined(self, others: Array, bases: list[Eigenbasis]) -> Eigenbasis:
        """One for all rows, from that of each block and the values of the ``others``."""

        def apply(functions: Any, flat: Array) -> Array:
            for block, function in zip(self, functions, strict=True):
                flat = block.write(flat, function(block.read(flat)))
            return flat

        values = apply([lambda _, own=basis.values: own for basis in bases], others)
        maps = (functools.partial(apply, [basis[k] for basis in bases]) for k in (1, 2))
        return Eigenbasis(values, *maps)


class Product(Bounds):
    """A row in a block has the bounds 0 and infinity, and its cone's slack as the lower one's.

    ``move`` takes the change in the eigenbasis. Elsewhere, its rounding along a soft direction
    would reach a stiff one, and spoil the multipliers.
    """

    has_active_set = False
    is_curved = True

    def __init__(self, lower: Array, upper: Array, blocks: Blocks) -> None:
        super().__init__(lower, upper)
        self.blocks, self.parts = blocks, [block.kind(block.read(lower)) for block in blocks]
        for block, cone in zip(blocks, self.parts, strict=True):
            self.degree += cone.degree - math.prod(block.shape)

    def _each(self, function: Callable[..., Any], *pairs: Pair) -> list[Any]:
        """``function(block, cone, ...)``, with that block's part of each pair."""
        return [
            function(block, cone, *(Pair(block.read(s[0]), block.read(z[0])) for s, z in pairs))
            for block, cone in zip(self.blocks, self.parts, strict=True)
        ]

    def _with(self, pair: Pair, parts: list[Pair]) -> Pair:
        lower = Pair(pair.slack[0], pair.dual[0])
        for block, part in zip(self.blocks, parts, strict=True):
            lower = jax.tree.map(block.write, lower, part)
        return jax.tree.map(lambda new, old: jnp.stack([new, old[1]]), lower, pair)

    def centered(self, argument: Array, mu: Array) -> Pair:
        parts = self._each(lambda block, cone: cone.centered(block.read(argument), mu))
        return self._with(super().centered(argument, mu), parts)

    def linearize(self) -> None:
        super().linearize()
        self.parts = self._each(lambda _, cone, pair: cone.at(pair, pair.slack), self.pair)
        self.basis = self.blocks.joined(self.diagonal, [cone.eigenvectors() for cone in self.parts])

    def eigenvectors(self) -> Eigenbasis:
        return self.basis

    def move(self, change: Array, mu: Array, predictor: Pair) -> Pair:
        moved, bent = self.basis.back(change), self.basis.back(self.basis.values * change)

        def of_block(block: Block, cone: CurvedCone, own: Pair) -> Pair:
            dual = cone.move(jnp.zeros_like(own.slack), mu, own).dual
            return Pair(block.read(moved), dual - block.read(bent))

        return self._with(super().move(change, mu, predictor), self._each(of_block, predictor))

    def off_edge(self, pair: Pair) -> Pair:
        return self._with(pair, self._each(lambda _, cone, own: cone.off_edge(own), pair))

    def rates(self, move: Pair) -> Array:
        still = self._each(lambda _, cone, own: jax.tree.map(jnp.zeros_like, own), move)
        rates = self._each(lambda _, cone, own: cone.rates(own), move)
        return functools.reduce(jnp.maximum, rates, super().rates(self._with(move, still)))
