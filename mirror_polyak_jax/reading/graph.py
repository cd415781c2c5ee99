"""A jaxpr as a graph with no calls in it, in which equal computations are one node."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCSR
from jax.extend import core

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.core.compilation import full_precision
from mirror_polyak_jax.core.programs import Identity, describe_parameters

_CALLS = "jit pjit closed_call remat2 checkpoint"


@dataclasses.dataclass(eq=False, repr=False)
class Node:
    """One result of one operation.

    Attributes:
        name: The primitive's, or ``variable``, ``data``, ``literal`` or ``effect``.
        params: The primitive's, the types of its ``results``, and the ``result`` that this is. For
            an input, its ``index``.
        compute: Its value from those of its inputs, or None if that must not be run.
        moves: Whether it depends on the variables.
        sources: Where it was traced, from the innermost call outwards.
        number: Its inputs have lower ones.
        stable: A node with the same value and less rounding.
    """

    name: str
    inputs: tuple["Node", ...]
    params: dict[str, Any]
    aval: Any
    compute: Callable[..., Any] | None
    moves: bool
    sources: tuple[Any, ...] = ()
    number: int = 0
    stable: "Node | None" = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.aval.shape

    @property
    def moving(self) -> list["Node"]:
        return [node for node in self.inputs if node.moves]


class Graph:
    """Unless it ``compares``, no two operations count as equal, which is far quicker."""

    def __init__(self, compares: bool = True) -> None:
        self.nodes: dict[Hashable, Node] = {}
        self.variables: list[Node] = []
        self.compares = compares

    def add(self, node: Node, key: Hashable) -> Node:
        node.number = len(self.nodes)
        return self.nodes.setdefault((node.name, node.inputs, key), node)

    def input(self, index: int, aval: Any, moves: bool) -> Node:
        name = "variable" if moves else "data"
        node = self.add(Node(name, (), {"index": index}, aval, None, moves), index)
        self.variables += [node] * moves
        return node

    def literal(self, value: Any, aval: Any) -> Node:
        is_number = not aval.shape and not checks.is_traced(value) and hasattr(aval.dtype, "kind")
        key = (aval.dtype, np.asarray(checks.fetch(value)).tobytes()) if is_number else None
        node = Node("literal", (), {}, aval, lambda: value, False)
        return self.add(node, key or Identity(value))

    def call(self, function: Callable[..., Any], inputs: Sequence[Node], sources: Any = ()) -> Node:
        with full_precision():
            traced = jax.make_jaxpr(function)(*(node.aval for node in inputs))
        return self.inline(traced, inputs, sources)[0]

    def inline(self, program: Any, inputs: Sequence[Node], sources: Any = ()) -> list[Node]:
        """The nodes of its outputs."""
        jaxpr, values = getattr(program, "jaxpr", program), getattr(program, "consts", ())
        known = {v: self.literal(a, v.aval) for v, a in zip(jaxpr.constvars, values, strict=True)}
        known.update(zip(jaxpr.invars, inputs, strict=True))

        def read(atoms: Any) -> list[Node]:
            return [
                self.literal(a.val, a.aval) if isinstance(a, core.Literal) else known[a]
                for a in atoms
            ]

        for equation in jaxpr.eqns:
            results = self._results(equation, read(equation.invars), sources)
            known.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)

    def _results(self, equation: Any, inputs: list[Node], sources: Any) -> list[Node]:
        primitive, params, name = equation.primitive, equation.params, equation.primitive.name
        avals, sources = [v.aval for v in equation.outvars], (equation.source_info, *sources)
        if name in _CALLS.split():
            return self.inline(params.get("jaxpr") or params["call_jaxpr"], inputs, sources)
        if params.get("branches_platforms"):  # Each branch computes the same.
            return self.inline(params["branches"][-1], inputs[1:], sources)
        if name in ("bcoo_dot_general", "bcsr_dot_general") and _is_plain(inputs[0], params):
            return [self.call(functools.partial(_sparse_product, params), inputs, sources)]
        if name == "convert_element_type" and avals[0].dtype == inputs[0].aval.dtype:
            return inputs
        if equation.effects or any(hasattr(v.aval, "inner_aval") for v in equation.invars):
            # A mutable array may hold anything that was computed before.
            reads = (*inputs, *self.variables)
            nodes = [Node("effect", reads, {}, aval, None, True, sources) for aval in avals]
            return [self.add(node, Identity(node)) for node in nodes]

        def compute(result: int, *values: Any) -> Any:
            found = primitive.bind(*values, **primitive.get_bind_params(params))
            return found[result] if primitive.multiple_results else found

        with full_precision():
            key = describe_parameters(equation) if self.compares else Identity(equation)
        moves, results = any(node.moves for node in inputs), []
        for k, aval in enumerate(avals):
            own = None if "callback" in name else functools.partial(compute, k)
            known = {**params, "results": avals, "result": k}
            node = Node(name, tuple(inputs), known, aval, own, moves, sources)
            results.append(self.add(node, (key, k)))
        return results


def _is_plain(data: Node, params: Any) -> bool:
    shape, ((summed, _), _) = params["lhs_spinfo"].shape, params["dimension_numbers"]
    return (len(shape), len(data.shape), len(summed)) == (2, 1, 1)


def _sparse_product(params: Any, *operands: Any) -> Any:
    """As the gather and the scatter that it is."""
    (*parts, other), shape = operands, params["lhs_spinfo"].shape
    ((own,), (summed,)), _ = params["dimension_numbers"]
    indices = parts[1] if len(parts) == 2 else BCSR(tuple(parts), shape=shape).to_bcoo().indices
    picked = jnp.moveaxis(other, summed, 0).at[indices[:, own]].get(mode="fill", fill_value=0)
    terms = parts[0].reshape(-1, *[1] * (other.ndim - 1)) * picked
    return (
        jnp.zeros_like(terms, shape=(shape[1 - own], *terms.shape[1:]))
        .at[indices[:, 1 - own]]
        .add(terms)
    )


def below(root: Node, inputs: Callable[[Node], Iterable[Node]] = lambda n: n.moving) -> list[Node]:
    """``root`` and all that it is computed from, each after its ``inputs``."""
    found, waiting = {root}, [root]
    while waiting:
        new = set(inputs(waiting.pop())) - found
        found |= new
        waiting += new
    return sorted(found, key=lambda node: node.number)


def evaluate(root: Node, known: dict[Node, Any], tap: Any = lambda node, value: value) -> Any:
    """Adds to ``known``. A value is None if it needs an unknown one. ``tap`` may alter each."""
    for node in below(root, lambda n: () if n in known else (n.stable or n).inputs):
        if node not in known:
            own = node.stable or node
            values = [known[part] for part in own.inputs]
            is_known = all(value is not None for value in values)
            known[node] = tap(node, own.compute(*values)) if own.compute and is_known else None
    return known[root]


def concrete(root: Node, known: dict[Node, Any]) -> np.ndarray | None:
    """The value as NumPy's, also while another function is being traced."""
    with jax.core.eval_context(), jax.transfer_guard("allow"):
        value = evaluate(root, known, lambda _, value: None if checks.is_traced(value) else value)
        return None if value is None else np.asarray(value)
