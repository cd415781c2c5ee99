"""A problem whose kinks are lifted: a variable stands for each, and rows keep it above the kink."""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from mirror_polyak_jax.core.numerics import all_of
from mirror_polyak_jax.core.rounding import SIGNIFICANT
from mirror_polyak_jax.data.bordered import Bordered, Layout
from mirror_polyak_jax.data.operators import Operator
from mirror_polyak_jax.kinks.marked import Marked, atom_of
from mirror_polyak_jax.newton.condensed import Condensed
from mirror_polyak_jax.newton.system import NewtonSystem
from mirror_polyak_jax.problems.base import Answer
from mirror_polyak_jax.problems.constrained.problem import Constrained
from mirror_polyak_jax.problems.constrained.rows import Jacobian
from mirror_polyak_jax.problems.functions import is_separable
from mirror_polyak_jax.reading.graph import Node


class Kink(NamedTuple):
    """``source`` is 0 in the objective, or else the number of a block of the user's rows, from 1.

    Attributes:
        variables: The places of its own among those that are added.
        block: That of its rows among all blocks.
    """

    source: int
    node: Node
    variables: tuple[int, ...]
    block: int


class Plan(NamedTuple):
    """What is lifted, and where it goes. ``marked`` has None for a function with no kinks."""

    marked: tuple[Marked | None, ...]
    kinks: tuple[Kink, ...]
    layout: Layout

    def of(self, source: int) -> dict[Node, Kink]:
        return {kink.node: kink for kink in self.kinks if kink.source == source}


class Epigraph(Constrained):
    """Its variables are the user's and a list of added ones. So are its constraints.

    Attributes:
        stated: The user's objective, and each block of rows that has kinks, or else None.
        assumed: For each of those, the weights that must not be negative.
        has_aux: Whether the stated objective has it. The lifted one has too, but it is None.
    """

    static_fields = ("plan", "assumed")
    plan: Plan
    assumed: tuple[tuple[Node, ...], ...]
    stated: list[Any]

    @property
    def own_size(self) -> int:
        """How many of the variables are the user's."""
        return sum(leaf.size for leaf in jax.tree.leaves(self.x0[0]))

    @property
    def has_bound(self) -> Any:
        leaves = zip(self.maps, jax.tree.leaves(self.x0[0]), strict=False)
        bounded = all_of(m.is_bounded(jnp.asarray(x)) for m, x in leaves)
        return bounded if self.modulus is None else bounded | (self.strong_convexity > 0)

    @property
    def strong_convexity(self) -> Array:
        """A slope that is a subgradient only to within an error keeps half of it."""
        return super().strong_convexity / 2

    @property
    def has_exact_edges(self) -> bool:
        own = self.maps[: len(jax.tree.leaves(self.x0[0]))]
        return any(m.l1 is not None or (m.is_closed and m.constraint) for m in own)

    @property
    def system(self) -> NewtonSystem:
        systems = [super().system]
        if self.plan.layout.groups and not self.sparsity:
            systems.append(Condensed(all(map(is_separable, self.functions)), self.plan.layout))
        return min(systems, key=lambda system: system.cost(self.size, self.rows.size))

    @property
    def softness(self) -> Any:
        """Added rows have an interior and never depend on each other, so they need less."""
        own = sum(map(math.prod, self.rows.shapes[: len(self.stated) - 1]))
        least = jnp.asarray(jnp.finfo(self.dtype).eps ** 0.5 / SIGNIFICANT, self.dtype)
        return jnp.where(jnp.arange(self.rows.size) < own, super().softness, least)

    def jacobian(self, x: Array) -> Operator:
        if (self.prepared and self.prepared.jacobian) or not isinstance(self.system, Condensed):
            return super().jacobian(x)
        return Bordered(Jacobian(self.values, x), self.plan.layout, x.dtype)

    def origin(self, kink: Kink) -> Node:
        marked: Any = self.plan.marked[kink.source]
        return marked.origin(kink.node)

    def completed(self, x: Any) -> tuple[Any, list[Array]]:
        """The user's variables, with the added ones at which each equals its kink."""
        added = list(self.x0[1])
        for source, marked in enumerate(self.plan.marked):

            def output(node: Node, a: Array, source: int = source) -> Array:
                own = atom_of(node).variables(a)
                for k, part in zip(self.plan.of(source)[node].variables, own, strict=True):
                    added[k] = jnp.where(jnp.isfinite(part), part, 0).astype(self.dtype)
                return atom_of(node).output(own)

            if marked is not None:
                marked.evaluate(marked.inputs(self.stated[source].data, x), output)
        return x, added

    def prepare(self, *, moments: bool) -> Self:
        fixed = lax.stop_gradient(self)
        added = fixed.completed(fixed.answer(fixed.start()).x[0])[1]
        return Constrained.prepare(self._replace(x0=(self.x0[0], added)), moments=moments)

    def to_user(self, answer: Answer, *, inverse: bool = False) -> Answer:
        x, dual, _ = answer
        if not inverse:
            return Answer(x[0], dual and dual[0])
        zeros = self.rows.unflatten(jnp.zeros(self.rows.size, self.dtype))
        return Answer(self.completed(x), None if dual is None else (dual, zeros[1]))

    def aux(self) -> Any:
        return self.stated[0] if self.has_aux else None
