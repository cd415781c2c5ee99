"""A function whose optimal value is bounded by its own tangents."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.fingerprint import fingerprint
from mirror_polyak_jax.core.kernels import has_fast_loops
from mirror_polyak_jax.core.linalg import Linear, hessian_product
from mirror_polyak_jax.core.numerics import add_up, all_of, dot, largest_entry, like
from mirror_polyak_jax.core.programs import constants_within
from mirror_polyak_jax.core.rounding import epsilon
from mirror_polyak_jax.geometry.base import Geometry, Point
from mirror_polyak_jax.geometry.sets.box import Box
from mirror_polyak_jax.interior.product import Blocks
from mirror_polyak_jax.newton import system_for
from mirror_polyak_jax.newton.system import Guess, Hessian, NewtonSystem
from mirror_polyak_jax.problems.base import Answer
from mirror_polyak_jax.problems.functions import structure_of
from mirror_polyak_jax.problems.objective import Objective
from mirror_polyak_jax.problems.sparsity import Sparsity, find_sparsity
from mirror_polyak_jax.reading import read

# Beyond this many unknowns, finding the patterns would take minutes and gigabytes.
_MOST_READ = 2 * 10**6


class Filing(NamedTuple):
    """What the certificate is to do with the cuts that it keeps, in this order.

    Attributes:
        weights: Those of a combination to put in slot 0. All zeros leave it as it is.
        promoted: The slot of a cut that is to serve as the bound from now on, or -1.
        slot: Where to put the new tangent.
    """

    weights: Array
    promoted: Array
    slot: Array


class Probe(NamedTuple):
    """What a method proposes. The certificate checks all of it.

    Attributes:
        points: Where to take the gradient.
        candidate: A flat point nearby, such as one with exact zeros, which takes their place as
            the answer if it is feasible and no worse.
        subgradient: For L1 terms that the maps do not keep exact, the flat slope to give them.
        filing: None if the problem keeps no cuts.
        multipliers: One for each row of the constraints, if there are any.
    """

    points: list[Point]
    candidate: Array
    subgradient: Array | None
    filing: Filing | None
    multipliers: Any = None


class Scales(NamedTuple):
    """The size of each variable and row at a point, and the mean ``cost`` of one such size."""

    variables: Array
    rows: Any
    cost: Array


class Probed(Objective):
    """Its points are a ``Probe``.

    Attributes:
        capacity: How many cuts the certificate keeps, for a method that combines them.
        relies_on_cuts: False if ``f_min`` alone is to give the gap, so that cuts only guide steps.
    """

    static_fields = ("capacity", "relies_on_cuts")
    capacity: int
    relies_on_cuts: bool
    has_rows = False

    @classmethod
    def of(cls, objective: Any, capacity: int = 0, *, relies_on_cuts: bool = True) -> Self:
        probed = object.__new__(cls)
        vars(probed).update(vars(objective), capacity=capacity, relies_on_cuts=relies_on_cuts)
        return probed

    def without_cuts(self) -> Objective:
        """The form whose points are plain."""
        objective = object.__new__(Objective)
        vars(objective).update(vars(self))
        return objective

    @property
    def has_affine_rows(self) -> bool:
        return True

    @property
    def is_programme(self) -> bool:
        """Whether it is a linear or quadratic programme, for which Newton's model is exact."""
        return False

    @property
    def system(self) -> NewtonSystem:
        if self.sparsity:
            return self.sparsity.system
        return system_for(self.size, 0, False, self.structure.degree <= 2)

    @property
    def functions(self) -> list[Any]:
        """The objective, and then each block of rows."""
        return [self.function]

    def with_sparsity(self) -> Self:
        """With a sparse Newton system if that is the cheaper one. Index arrays must be concrete."""
        return self._replace(sparsity=self._sparsity(self.functions, 0, True, Blocks()))

    def _sparsity(
        self, functions: list[Any], rows: int, has_links: bool, cones: Blocks
    ) -> Sparsity | None:
        if not has_fast_loops() or self.size > _MOST_READ:
            return None
        budget = self.system.cost(self.size, rows)
        return find_sparsity(functions, self.maps, self.x0, budget, has_links, cones)

    def curved_terms(self, x: Array, y: Any, is_elastic: Any = False) -> Array:
        """The Lagrangian, up to an affine function. If it ``is_elastic``, it has no objective."""
        return self.flat_smooth_value(x)

    def hessian(
        self, x: Array, y: Any, guess: Guess | None = None, is_elastic: Any = False
    ) -> tuple[Hessian, Linear]:
        """The Lagrangian's, and the product with it."""
        product = hessian_product(lambda x: self.curved_terms(x, y, is_elastic), x)
        is_whole = not self.sparsity or self.sparsity.system.is_whole
        listed = product if is_whole else self._without_links(x, y, is_elastic)
        hessian = self.system.hessian(listed, x, guess, self._given_hessian())
        return hessian, self.system.product(hessian, product)

    def _given_hessian(self) -> Array | None:
        return None

    def _weights(self, y: Any, is_elastic: Any) -> list[Any]:
        """Those of the ``functions`` in the Lagrangian."""
        return [1]

    def _without_links(self, x: Array, y: Any, is_elastic: Any) -> Linear:
        """The product with the part of the Hessian that its pattern has."""
        parts = zip(self.functions, self.sparsity.links, self._weights(y, is_elastic), strict=True)
        terms = [
            read(function).without_links(links, function.data, self.unflatten(x), weights)
            for function, links, weights in parts
            if structure_of(function).degree > 1
        ]
        return hessian_product(lambda x: add_up((f(self.unflatten(x)) for f in terms), x.dtype), x)

    def scales(self, x: Array, y: Any, gradient: Array, curvature: Any, jacobian: Any) -> Scales:
        """``gradient`` is the objective's, and ``curvature`` the diagonal of the Hessian."""
        sizes = jnp.abs(x) + jnp.mean(jnp.abs(x))
        return Scales(sizes, 0, dot(jnp.abs(gradient) + self.l1_weights(), sizes) / x.size)

    @property
    def cutting_maps(self) -> list[Geometry]:
        """The maps without the L1 terms that become part of each cut."""
        return [m if m.keeps_l1 else m._replace(l1=None) for m in self.maps]

    @property
    def strong_convexity(self) -> Array:
        return jnp.asarray(0 if self.modulus is None else self.modulus, self.dtype)

    @property
    def has_bound(self) -> Any:
        """Whether every cut has a minimum, so that a proof is to be expected."""
        leaves = zip(self.maps, jax.tree.leaves(self.x0), strict=True)
        bounded = all_of(m.is_bounded(jnp.asarray(x)) for m, x in leaves)
        return bounded if self.modulus is None else bounded | (self.strong_convexity > 0)

    @property
    def has_exact_edges(self) -> bool:
        """Whether an answer may lie exactly on a bound, or on the kink of an L1 term."""
        return any(m.l1 is not None or (m.is_closed and m.constraint) for m in self.maps)

    def flatten(self, leaves: Sequence[Any]) -> Array:
        return jnp.concatenate([jnp.ravel(getattr(leaf, "x", leaf)) for leaf in leaves])

    def unflatten(self, flat: Array) -> list[Array]:
        leaves = jax.tree.leaves(self.x0)
        parts = jnp.split(flat, list(itertools.accumulate(leaf.size for leaf in leaves))[:-1])
        return [part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True)]

    def l1_weights(self, maps: Sequence[Geometry] | None = None) -> Array:
        pairs = zip(maps or self.maps, jax.tree.leaves(self.x0), strict=True)
        return self.flatten([like(0 if m.l1 is None else m.l1, x) for m, x in pairs])

    def cut_l1_weights(self) -> Array | None:
        """The flat weights of the L1 terms that become part of each cut, if there are any."""
        if all(m.l1 is None or m.keeps_l1 for m in self.maps):
            return None
        return self.l1_weights() - self.l1_weights(self.cutting_maps)

    @property
    def flat_start(self) -> Array:
        return self.flatten(jax.tree.leaves(self.x0))

    def flat_bounds(self, x: Array) -> tuple[Array, Array]:
        pairs = [m.bounds(leaf) for m, leaf in zip(self.maps, self.unflatten(x), strict=True)]
        return self.flatten([p[0] for p in pairs]), self.flatten([p[1] for p in pairs])

    def in_box(self, x: Array) -> Array:
        """Whether each entry's set is a box, which leaves it free of the others."""
        leaves = zip(self.maps, self.unflatten(x), strict=True)
        return self.flatten([jnp.full(a.shape, isinstance(m.region(a), Box)) for m, a in leaves])

    def is_open(self, x: Array, slope: Array) -> Array:
        """Whether each entry can go downhill to infinity by itself."""
        lower, upper = self.flat_bounds(x)
        return self.in_box(x) & jnp.where(slope > 0, lower == -jnp.inf, upper == jnp.inf)

    @property
    def least_sizes(self) -> Array:
        """The size of each variable where it is 0: 1, or that of the start or its set if less."""
        lower, upper = self.flat_bounds(self.flat_start)
        start = largest_entry(self.flat_start)
        return jnp.minimum(upper - lower, jnp.where(start > 0, jnp.minimum(start, 1), 1))

    def plain_sizes(self, x: Array) -> Array:
        """The size of each entry, but at most 1, since a shift could inflate it at will."""
        least = self.least_sizes
        # An entry that is next to 0 counts for little, unless all are.
        small = epsilon(x) ** 0.25 * least
        return jnp.clip(jnp.abs(x), jnp.where(jnp.all(jnp.abs(x) <= small), least, small), 1)

    def probe(self, points: list[Point]) -> Probe:
        """The plainest proposal of these points."""
        x, weights, slot = self.flatten(points), self.cut_l1_weights(), jnp.int32(self.capacity - 1)
        filing = Filing(jnp.zeros_like(x, shape=self.capacity), jnp.int32(-1), slot)
        subgradient = None if weights is None else weights * jnp.sign(x)
        return Probe(points, x, subgradient, filing if self.capacity else None)

    def start(self) -> Any:
        return self.probe(super().start())

    def points(self, answer: Answer) -> Any:
        return self.probe(super().points(answer))

    def answer(self, points: Any) -> Answer:
        return super().answer([Point(x, None) for x in self.unflatten(points.candidate)])

    def admits(self, flat: Array) -> Any:
        return all_of(m.admits(x) for m, x in zip(self.maps, self.unflatten(flat), strict=True))

    def flat_smooth_value(self, flat: Array) -> Array:
        return self.smooth_value(self._variables([Point(x, None) for x in self.unflatten(flat)]))

    def flat_penalty(self, flat: Array, maps: Sequence[Geometry] | None = None) -> Array:
        terms = (m.penalty(x) for m, x in zip(maps or self.maps, self.unflatten(flat), strict=True))
        return add_up(terms, flat.dtype)

    def fingerprint(self, stored: Any, function: Callable[[Array], Any]) -> Array:
        """A checksum of a stored run, of the problem's data and of ``function``'s operations."""
        program = jax.make_jaxpr(function)(self.flat_start)
        inner = constants_within(program.jaxpr)
        data = self._replace(x0=None, sparsity=None), stored, inner
        return fingerprint(data, f"{program}{jax.tree.structure(self.maps)}")
