"""A user's function with an atom in place of each kink."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mirror_polyak_jax.core.compilation import full_precision
from mirror_polyak_jax.core.programs import without_constants
from mirror_polyak_jax.kinks import entrywise, norms
from mirror_polyak_jax.kinks.atoms import Atom
from mirror_polyak_jax.kinks.match import Match, within
from mirror_polyak_jax.kinks.order import order_statistics
from mirror_polyak_jax.reading import Reading, facts
from mirror_polyak_jax.reading.convexity import Convexity
from mirror_polyak_jax.reading.graph import Node, below, concrete, evaluate
from mirror_polyak_jax.reading.pieces import Chains
from mirror_polyak_jax.reading.rules import Kind, rule_for
from mirror_polyak_jax.reading.structure import structures

_ROUGH = ("abs", "max", "min", "reduce_max", "reduce_min", "clamp", "sort", "top_k")


class Marked:
    """Its graph takes the same data and variables as the function's own.

    Attributes:
        kinks: The atoms' nodes, each after those in its argument.
        obstacle: A kink that no atom stands for, or None.
        known: The values of the constants that marking has added.
    """

    def __init__(self, reading: Reading) -> None:
        nodes = below(reading.root, lambda n: n.inputs)
        silent = (n for n in nodes if n.compute is None and n.name not in ("data", "variable"))
        self.kinks, self.obstacle = list[Node](), next(silent, None)
        if self.obstacle is not None:
            return
        matches, inputs = _Matcher(reading).matches(), [*reading.data, *reading.variables]

        def function(*values: Array) -> Array:
            known = dict(zip(inputs, values, strict=True))
            for node, match in matches.items():
                with jax.named_scope(f"node{node.number}"):
                    if match is None:
                        evaluate(node, known)
                        continue
                    value = match.formula(lambda part: evaluate(part, known))
                    known[node] = jnp.broadcast_to(value, node.shape).astype(node.aval.dtype)
            return known[reading.root]

        with full_precision():
            traced = jax.make_jaxpr(function)(*(node.aval for node in inputs))
        count = len(traced.consts)
        own = Reading(without_constants(traced.jaxpr), [False] * count + [n.moves for n in inputs])
        self.root, self.variables, self.data = own.root, own.variables, own.data[count:]
        self.known = dict(zip(own.data, traced.consts, strict=False))
        self._origins = {f"node{node.number}": node for node in matches}
        self.kinks = [node for node in below(self.root) if node.name == "kink"]
        chains = _with_generic_numbers(self.root, self.data)
        rough = filter(self._is_rough, chains.outside_smooth(self.root))
        self.obstacle = next(map(self.origin, rough), None)

    def origin(self, node: Node) -> Node:
        """The operation of the user's that this one is part of."""
        scopes = (str(source.name_stack).split("/") for source in node.sources)
        return next((self._origins[s] for own in scopes for s in own if s in self._origins), node)

    def _is_rough(self, node: Node) -> bool:
        kind = rule_for(node).kind
        if kind is Kind.ROOT:
            ranges = dict.fromkeys(self.variables, facts.Facts(True, True))
            return Convexity(node, {}, ranges, list).is_tip(node)
        if kind is Kind.UNKNOWN:
            return node.name in ("eigh", "svd", "abs") or any(_hidden_kinks(node.params))
        return kind is Kind.KINKED and node.name != "kink"

    def inputs(self, data: list[Any], x: Any) -> dict[Node, Any]:
        values = [*data, *jax.tree.leaves(x)]
        return self.known | dict(zip([*self.data, *self.variables], values, strict=True))

    def evaluate(self, known: dict[Node, Any], output: Callable[[Node, Array], Array]) -> Array:
        """``output`` gives that of each kink from its argument. All values go into ``known``."""
        for kink in self.kinks:
            known[kink] = output(kink, evaluate(kink.inputs[0], known)).astype(kink.aval.dtype)
        return evaluate(self.root, known)


def atom_of(kink: Node) -> Atom:
    return kink.params["atom"]


@functools.lru_cache(maxsize=32)
def mark(reading: Reading) -> Marked:
    return Marked(reading)


def inside_curves(root: Node, is_curve: Callable[[Node], bool]) -> set[Node]:
    """The nodes that such an operation is applied to, directly or not."""
    found: set[Node] = set()
    for node in reversed(below(root)):
        found.update(node.moving if node in found or is_curve(node) else ())
    return found


def is_nonlinear(node: Node) -> bool:
    return rule_for(node).kind is not Kind.LINEAR


class _Matcher:
    def __init__(self, reading: Reading) -> None:
        self.root = root = reading.root
        self.structures, self.order = structures(root), order_statistics(root)
        self.chains = Chains(root, lambda node: facts.constant(concrete(node, {})))
        self.smooth = _with_generic_numbers(root, reading.data)
        self.nested = inside_curves(root, is_nonlinear)
        self.in_kinks = inside_curves(root, lambda n: n.name in _ROUGH)

    def matches(self) -> dict[Node, Match | None]:
        """For each node that the result needs, after its inputs."""
        match = functools.cache(self._match)
        nodes = below(
            self.root, lambda n: own.inputs if (own := match(n)) else (n.stable or n).moving
        )
        return {node: match(node) for node in nodes}

    def _is_affine(self, node: Node) -> bool:
        return self.structures[node].degree <= 1

    def _match(self, node: Node) -> Match | None:
        if not node.moving or getattr(node.aval.dtype, "kind", "") != "f" or not node.aval.size:
            return None
        if self.smooth.is_smooth(node) and len(self.smooth[node][1].breaks):
            inner = self.smooth[node][0]
            return Match([inner], lambda get: within(node, get, {inner: get(inner)}))
        (base, pieces), is_outermost = self.chains[node], node not in self.nested
        found = self.order.get(node) or norms.squared_norm(node)
        if is_outermost and len(pieces.breaks) and self._is_affine(base):
            found = found or entrywise.broken_line(node, base, pieces)
        with contextlib.suppress(RecursionError):
            return found or self._by_name(node, is_outermost)
        return None

    def _by_name(self, node: Node, is_outermost: bool) -> Match | None:
        name, first = node.name, node.inputs[0]
        if norms.is_length(node):
            return norms.norm(node, self._is_affine)
        if name == "abs":
            return entrywise.absolute(node)
        if name in ("max", "min"):
            return entrywise.greater(node, is_outermost and all(map(self._is_affine, node.moving)))
        if name in ("reduce_max", "reduce_min") and first.aval.size:
            shared = name == "reduce_max" and norms.largest_norm(node, self._is_affine)
            return shared or entrywise.greatest(node)
        if (name == "select_n" and first.moves) or (name == "mul" and len(node.moving) == 2):
            return entrywise.choice(node)
        is_form = node in self.in_kinks and self.structures[node].degree == 2
        # Whether it is convex depends on its data, which its squares then have as a condition.
        return norms.as_squares(norms.quadratic_form(node)) if is_form else None


def _with_generic_numbers(root: Node, data: list[Node]) -> Chains:
    """Huber's loss is smooth whatever its threshold, so a number that is data may be any."""
    rng = np.random.default_rng(0)
    numbers = (n for n in data if not n.shape and getattr(n.aval.dtype, "kind", "") == "f")
    known = {node: np.asarray(rng.uniform(1, 2), node.aval.dtype) for node in numbers}
    return Chains(root, lambda node: facts.constant(concrete(node, known)))


def _hidden_kinks(params: Any) -> Iterator[Any]:
    """Those in the programs that an operation with no rule runs, such as a loop's body."""
    for value in jax.tree.leaves(params):
        for equation in getattr(getattr(value, "jaxpr", value), "eqns", ()):
            if equation.primitive.name in _ROUGH and equation.outvars[0].aval.dtype.kind == "f":
                yield equation
            yield from _hidden_kinks(equation.params)
