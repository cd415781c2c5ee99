"""From a problem with kinks to its ``Epigraph``. The work is done once for each program."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.core.function import TracedFunction
from mirror_polyak_jax.core.varying import in_shard_map
from mirror_polyak_jax.geometry.base import Geometry
from mirror_polyak_jax.geometry.euclidean import Euclidean
from mirror_polyak_jax.geometry.sets.box import NonNegative
from mirror_polyak_jax.geometry.user_map import UserMap
from mirror_polyak_jax.interior.product import Block, Blocks
from mirror_polyak_jax.kinks.exactness import judge
from mirror_polyak_jax.kinks.marked import Marked, atom_of, mark
from mirror_polyak_jax.newton.system import LARGEST_ORDER
from mirror_polyak_jax.problems.constrained.epigraph import Epigraph, Kink, Plan
from mirror_polyak_jax.problems.constrained.placement import planned
from mirror_polyak_jax.problems.constrained.problem import Constrained
from mirror_polyak_jax.problems.constrained.rows import Rows
from mirror_polyak_jax.problems.functions import structure_of
from mirror_polyak_jax.problems.objective import Objective
from mirror_polyak_jax.reading import Reading, read
from mirror_polyak_jax.reading.facts import Facts
from mirror_polyak_jax.reading.graph import Node, evaluate


class Refusal(NamedTuple):
    """Why kinks are not lifted. ``source`` is as for a ``Kink``."""

    reason: str
    source: int = 0
    node: Node | None = None


def lift_kinks(
    problem: Objective, reader: Callable[..., Reading] = read
) -> Epigraph | Refusal | None:
    """None if it has no kinks."""
    if not problem.structure.may_kink:
        return None
    if any(isinstance(m, UserMap) for m in problem.maps):
        return Refusal("A map of your own may have a domain that Newton steps cannot see.")
    if not isinstance(problem, Constrained):
        problem = Constrained.from_rows(problem, Rows(None, problem.x0, {}))
    assert isinstance(problem, Constrained)
    functions = problem.functions
    meshes = (jax.typeof(a).sharding.mesh for a in jax.tree.leaves((functions, problem.x0)))
    if in_shard_map() or any(mesh.explicit_axes for mesh in meshes):
        return Refusal("The added variables would need a sharding of their own.")

    marked = [mark(reader(f)) if structure_of(f).may_kink else None for f in functions]
    for source, own in enumerate(marked):
        if own and own.obstacle:
            return Refusal("There is no rule to lift {}.", source, own.obstacle)
    marked = [own if own and own.kinks else None for own in marked]
    if not any(marked):
        return None
    assumed = [own and _assumed(problem, source, own) for source, own in enumerate(marked)]
    if refusals := [found for found in assumed if isinstance(found, Refusal)]:
        return refusals[0]
    lifted = _assembled(problem, tuple(marked))._replace(assumed=tuple(a or () for a in assumed))
    for kink in lifted.plan.kinks:
        if atom_of(kink.node).cone and structure_of(lifted.rows.blocks[kink.block]).degree > 1:
            return Refusal("What {} is applied to is curved.", kink.source, lifted.origin(kink))
    lifted = lifted.with_sparsity()
    if (order := lifted.system.order(lifted.size, lifted.rows.size)) > LARGEST_ORDER:
        return Refusal(f"Lifted, they would need a dense matrix of order {order:,}.")
    return lifted


def _assumed(problem: Constrained, source: int, marked: Marked) -> tuple[Node, ...] | Refusal:
    leaves = list(zip(problem.maps, jax.tree.leaves(problem.x0), strict=True))
    data = problem.functions[source].data
    verdict = judge(marked, data, lambda: [range_of(*leaf) for leaf in leaves])
    lower, upper = map(_has_a_side, problem.rows.sides[source - 1]) if source else (False, True)
    if verdict.facts.is_known and verdict.facts.convex >= upper and verdict.facts.concave >= lower:
        return verdict.assumed
    return Refusal(
        "The rules do not show the right curvature at {}.", source, marked.origin(verdict.obstacle)
    )


def _has_a_side(side: Any) -> bool:
    return not checks.is_traced(side) and bool(np.isfinite(checks.fetch(side)).any())


def range_of(m: Geometry, x: Any) -> Facts:
    """What is known of a variable from its map."""
    if any(map(checks.is_traced, jax.tree.leaves(m))):
        return Facts(True, True)
    with jax.core.eval_context(), jax.transfer_guard("allow"):
        lower, upper = jax.device_get(m.bounds(jnp.zeros(x.shape, x.dtype)))
    return Facts(True, True) | Facts(low=lower.min(initial=np.inf), high=upper.max(initial=-np.inf))


def _assembled(problem: Constrained, marked: tuple[Marked | None, ...]) -> Epigraph:
    functions, rows = problem.functions, problem.rows
    readings = tuple(read(f) if isinstance(f, TracedFunction) else None for f in functions)
    plan, added, is_positive, templates = _traced(readings, marked, rows.shapes, problem.has_aux)
    sources = [*range(len(functions)), *(kink.source for kink in plan.kinks)]
    function, *blocks = (
        own._replace(args=functions[k].data) if own else functions[k]
        for k, own in zip(sources, templates, strict=True)
    )
    shapes = tuple(block.output_shape().shape for block in blocks[len(rows.blocks) :])
    starts = np.cumsum([0, *map(math.prod, (*rows.shapes, *shapes))]).tolist()
    kinds = (
        (atom_of(kink.node).cone, kink, shape)
        for kink, shape in zip(plan.kinks, shapes, strict=True)
    )
    rows = rows._replace(
        blocks=blocks,
        sides=[*rows.sides, *[(0.0, np.inf)] * len(shapes)],
        shapes=(*rows.shapes, *shapes),
        layout=jax.tree.structure(
            (rows.layout.unflatten([0] * len(rows.shapes)), [0] * len(shapes))
        ),
        cones=Blocks(Block(kind, starts[kink.block], shape) for kind, kink, shape in kinds if kind),
    )
    return Epigraph.of(problem)._replace(
        function=function,
        rows=rows,
        x0=(problem.x0, [np.zeros(a.shape, a.dtype) for a in added]),
        maps=[*problem.maps, *(_POSITIVE if own else _FREE for own in is_positive)],
        stated=[
            f if own or not k else None
            for k, (f, own) in enumerate(zip(functions, marked, strict=True))
        ],
        plan=plan,
        is_warm=False,
        multipliers=None,
    )


_FREE, _POSITIVE = Euclidean(), Euclidean(constraint=NonNegative())


@functools.lru_cache(maxsize=32)
def _traced(
    readings: tuple[Any, ...], marked: tuple[Any, ...], shapes: tuple[Any, ...], has_aux: bool
) -> tuple[Plan, list[Any], list[bool], list[TracedFunction | None]]:
    """Also the added variables, which of them have a bound, and the functions without data."""
    x = [_type_of(node) for node in readings[0].variables]
    plan, added, is_positive = planned(marked, shapes, x[0].dtype)

    def traced(source: int, function: Callable[..., Any]) -> TracedFunction:
        types = tuple(map(_type_of, readings[source].data))
        own = TracedFunction(
            functools.partial(function, source), (x, added), types, keep_source=False
        )
        return own._replace(args=[])

    def known(source: int, variables: Any, data: Any) -> dict[Node, Any]:
        kinks = plan.of(source).values()
        outputs = (atom_of(k.node).output([variables[1][j] for j in k.variables]) for k in kinks)
        own = {k.node: t.astype(k.node.aval.dtype) for k, t in zip(kinks, outputs, strict=True)}
        return marked[source].inputs(data, variables[0]) | own

    def stated(source: int, variables: Any, *data: Any) -> Any:
        reading: Reading = readings[source]
        if marked[source] is None:
            inputs = zip([*reading.data, *reading.variables], [*data, *variables[0]], strict=True)
            value = evaluate(reading.root, dict(inputs))
        else:
            value = evaluate(marked[source].root, known(source, variables, data))
        return (value, None) if has_aux and not source else value

    def rows(kink: Kink, source: int, variables: Any, *data: Any) -> Array:
        def argument(variables: Any) -> Array:
            return evaluate(kink.node.inputs[0], known(source, variables, data)).astype(x[0].dtype)

        atom, own = atom_of(kink.node), [variables[1][k] for k in kink.variables]
        found = atom.rows(own, argument(variables))
        if atom.cone or not atom.rises:
            return found
        # An entry that is masked by minus infinity leaves its row empty.
        origin = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), variables)
        return jnp.where(argument(origin) == -jnp.inf, 1, found)

    templates = [own and traced(source, stated) for source, own in enumerate(readings)]
    templates += [traced(kink.source, functools.partial(rows, kink)) for kink in plan.kinks]
    return plan, added, is_positive, templates


def _type_of(node: Node) -> Any:
    return jax.ShapeDtypeStruct(node.shape, node.aval.dtype, weak_type=node.aval.weak_type)
