"""What a function's jaxpr shows: its degree, its smoothness, its curvature and its patterns."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mirror_polyak_jax.core.function import TracedFunction
from mirror_polyak_jax.reading.composites import with_formulas
from mirror_polyak_jax.reading.graph import Graph, Node, below, evaluate
from mirror_polyak_jax.reading.patterns import Patterns
from mirror_polyak_jax.reading.rules import rule_for
from mirror_polyak_jax.reading.structure import Structure, structures


class Reading:
    """The graph of a program's first output. ``varies`` says which inputs are the variables."""

    def __init__(self, jaxpr: Any, varies: Sequence[bool]) -> None:
        graph = Graph()
        inputs = [graph.input(k, v.aval, varies[k]) for k, v in enumerate(jaxpr.invars)]
        self.root = with_formulas(graph, graph.inline(jaxpr, inputs)[0])
        self.variables, self.data = graph.variables, [node for node in inputs if not node.moves]
        self.structure: Structure = structures(self.root)[self.root]

    @functools.cached_property
    def is_separable(self) -> bool:
        """Whether the Hessian of each entry is diagonal, whatever the data."""
        if self.structure.degree <= 1:
            return True
        pattern = Patterns(self.root, self.variables, {}).hessian()
        return pattern is not None and pattern.nnz == pattern.diagonal().sum()

    @functools.cached_property
    def indices(self) -> list[Node]:
        """The whole numbers among the data that say where entries go."""
        used = (part for node in below(self.root) for part in node.inputs[rule_for(node).indices])
        read = {node for part in used for node in below(part, lambda node: node.inputs)}
        return [node for node in self.data if node in read and node.aval.dtype.kind in "iub"]

    def without_links(self, links: Sequence[Node], data: Any, x: Any, weights: Array) -> Any:
        """A function with the gradient of ``weights @ f`` at ``x``, and the Hessian of its pattern.

        Each link is held at its value, and enters once more with its multiplier.
        """

        def total(x: Any, tap: Any) -> Array:
            known = dict(zip([*self.data, *self.variables], [*data, *x], strict=True))
            return jnp.sum(weights * evaluate(self.root, known, tap))

        def shifted(shifts: list[Array]) -> Array:
            given = dict(zip(links, shifts, strict=True))
            return total(x, lambda node, value: value + given[node] if node in given else value)

        zeros = [jnp.zeros(link.shape, link.aval.dtype) for link in links]
        multipliers = dict(zip(links, jax.grad(shifted)(zeros), strict=True))

        def function(x: Any) -> Array:
            terms = []

            def held(node: Node, value: Array) -> Array:
                terms.extend([jnp.sum(multipliers[node] * value)] if node in multipliers else [])
                return lax.stop_gradient(value) if node in multipliers else value

            return total(x, held) + sum(terms)

        return function


def read(function: TracedFunction) -> Reading:
    """Equal programs share one."""
    return _read(function.program, function.varies)


@functools.lru_cache(maxsize=32)
def _read(program: Any, varies: tuple[bool, ...]) -> Reading:
    return Reading(program.jaxpr, varies)
