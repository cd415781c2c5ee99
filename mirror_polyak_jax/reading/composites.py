"""Library functions whose code hides what they are, and the plain formula of each.

``logsumexp`` shifts by a maximum that cancels, and ``relu`` has a derivative rule of its own. Such
a function is recognised by tracing it on the arguments that it would have. Only if that gives the
very same node, derivative rules included, is the node replaced by the formula.
"""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax, nn
from jax.scipy import special

from mirror_polyak_jax.core.factorizations import LINEAR_ALGEBRA
from mirror_polyak_jax.reading.graph import Graph, Node, below

# Every composite has one of these in it.
_SIGNS = {"custom_jvp_call", "stop_gradient", "eq"}
_SHAPING = {"broadcast_in_dim", "convert_element_type", "reshape", "squeeze"}


class Composite(NamedTuple):
    """``formula`` may be the name of a rule. ``shapes`` are arguments on which its code differs."""

    function: Callable[..., Array]
    formula: Any
    arity: int = 1
    has_axis: bool = False
    shapes: tuple[tuple[int, ...], ...] = ((3, 4),)


def _logsumexp(x: Array, axis: Any, keepdims: bool = True) -> Array:
    # The value is the same for any shift, so this one may count as a constant.
    shift = lax.stop_gradient(jnp.max(x, axis, keepdims=True))
    total = jnp.log(jnp.sum(jnp.exp(x - shift), axis, keepdims=True)) + shift
    return total if keepdims else jnp.squeeze(total, axis)


_SQUARE = (2, 2), (3, 3), (6, 6)
COMPOSITES = (
    Composite(nn.logsumexp, functools.partial(_logsumexp, keepdims=False), has_axis=True),
    Composite(functools.partial(nn.logsumexp, keepdims=True), _logsumexp, has_axis=True),
    Composite(_logsumexp, _logsumexp, has_axis=True),
    Composite(nn.log_softmax, lambda x, axis: x - _logsumexp(x, axis), has_axis=True),
    Composite(nn.softmax, lambda x, axis: jnp.exp(x - _logsumexp(x, axis)), has_axis=True),
    Composite(
        optax.losses.safe_softmax_cross_entropy,
        lambda x, labels: jnp.sum(labels * (_logsumexp(x, -1) - x), -1),
        2,
    ),
    Composite(nn.relu, lambda x: jnp.maximum(x, 0)),
    Composite(jnp.logaddexp, lambda x, y: jnp.log(jnp.exp(x) + jnp.exp(y)), 2),
    Composite(jnp.logaddexp2, lambda x, y: jnp.log2(jnp.exp2(x) + jnp.exp2(y)), 2),
    Composite(jnp.hypot, lambda x, y: jnp.sqrt(x**2 + y**2), 2),
    Composite(special.entr, lambda x: -x * jnp.log(x)),
    Composite(special.rel_entr, lambda x, y: x * (jnp.log(x) - jnp.log(y)), 2),
    Composite(special.kl_div, lambda x, y: x * (jnp.log(x) - jnp.log(y)) - x + y, 2),
    Composite(special.xlogy, lambda x, y: x * jnp.log(y), 2),
    Composite(special.xlog1py, lambda x, y: x * jnp.log1p(y), 2),
    Composite(special.logit, lambda x: jnp.log(x) - jnp.log1p(-x)),
    Composite(special.ndtr, lambda x: (1 + special.erf(x / 2**0.5)) / 2),
    Composite(special.log_ndtr, "log_ndtr"),
    Composite(lambda x: LINEAR_ALGEBRA["slogdet"](x)[1], "slogdet", shapes=_SQUARE),
    Composite(LINEAR_ALGEBRA["det"], "det", shapes=_SQUARE),
    Composite(LINEAR_ALGEBRA["inv"], "inv", shapes=_SQUARE[-1:]),
    Composite(LINEAR_ALGEBRA["solve"], "solve", 2, shapes=_SQUARE[-1:]),
)


def with_formulas(graph: Graph, root: Node) -> Node:
    """``root``, with each composite in it replaced."""
    if not any(node.name in _SIGNS for node in below(root)):
        return root
    matches: dict[Node, Any] = {}

    def inputs(node: Node) -> list[Node]:
        if node not in matches:
            matches[node] = next(_matches(graph, node), None)
        return [part for part in (matches[node] or node).inputs if part.moves]

    new: dict[Node, Node] = {}
    for node in below(root, inputs):
        match = matches[node] or node
        own = tuple(new.get(part, part) for part in match.inputs)
        if own != match.inputs or match is not node:
            new[node] = graph.add(dataclasses.replace(match, inputs=own), node)
        if callable(formula := match.params.get("formula")):
            new[node] = _formula(graph, formula, new[node])
    return new.get(root, root)


def _formula(graph: Graph, formula: Callable[..., Array], composite: Node) -> Node:
    """It is traced apart, since its shifts and its ``stable`` form must not serve other nodes."""
    own, count = Graph(), len(composite.inputs)
    new = {own.input(k, part.aval, True): part for k, part in enumerate(composite.inputs)}
    root = own.call(formula, own.variables[:count])
    for node in below(root, lambda n: n.inputs):
        if node not in new:
            inputs = tuple(new[part] for part in node.inputs)
            moves = node.name != "stop_gradient" and any(part.moves for part in inputs)
            copy = dataclasses.replace(node, inputs=inputs, moves=moves, sources=composite.sources)
            new[node] = graph.add(copy, node)
    if not any(node.name == "stop_gradient" for node in new):
        new[root].stable = composite
    return new[root]


def _matches(graph: Graph, node: Node) -> Iterator[Node]:
    """A node that calls the composite, for each that ``node`` turns out to be."""
    for composite, paths in _templates():
        for inputs in itertools.product(*(_follow(node, path) for path in paths)):
            for options in _axes(len(inputs[0].shape)) if composite.has_axis else [{}]:
                function, formula = functools.partial(composite.function, **options), composite[1]
                traced = None
                with contextlib.suppress(TypeError, ValueError):  # The shapes may not suit it.
                    traced = graph.call(function, inputs)
                if traced is node and isinstance(formula, str):
                    yield Node(formula, inputs, {}, node.aval, function, True, node.sources)
                elif traced is node:
                    params = {"formula": functools.partial(formula, **options)}
                    yield Node("composite", inputs, params, node.aval, function, True, node.sources)


def _axes(count: int) -> list[dict[str, Any]]:
    subsets = (itertools.combinations(range(count), k + 1) for k in range(count))
    return [{"axis": axes[0] if len(axes) == 1 else axes} for s in subsets for axes in [*s][::-1]]


def _label(node: Node) -> Any:
    """Only a hint, which saves tracing every composite at every node."""
    inner = node.params.get("call_jaxpr")
    return node.name, inner and getattr(inner, "jaxpr", inner).debug_info.func_name


def _follow(node: Node, path: list[tuple[Any, int]]) -> list[Node]:
    """The node at the end of the path, and those that it is only a reshaped copy of."""
    found = [node]
    for label, k in path:
        while found[-1].name in _SHAPING:
            found.append(found[-1].inputs[0])
        if _label(found[-1]) != label or k >= len(found[-1].inputs):
            return []
        found = [found[-1].inputs[k]]
    while found[-1].name in _SHAPING:
        found.append(found[-1].inputs[0])
    return found


@functools.cache
def _templates() -> list[tuple[Composite, list[Any]]]:
    """Each composite, with a path from its result to each argument."""
    templates = []
    for composite in COMPOSITES:
        for shape in composite.shapes:
            graph, aval = Graph(compares=False), jax.typeof(np.zeros(shape, np.float32))
            inputs = [graph.input(k, aval, True) for k in range(composite.arity)]
            options = {"axis": 1} if composite.has_axis else {}
            root = graph.call(functools.partial(composite.function, **options), inputs)
            paths: dict[Node, list[Any]] = {root: []}
            for node in reversed(below(root)):
                for k, part in enumerate(node.inputs):
                    path = paths[node] + [(_label(node), k)] * (node.name not in _SHAPING)
                    paths[part] = max(paths.get(part, path), path, key=len)
            template = composite, [paths[node] for node in inputs]
            templates += [template] * (template not in templates)
    return templates
