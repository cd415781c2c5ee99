"""The order of the variables and rows that kinks add. Those that can be eliminated go last."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from mirror_polyak_jax.data.bordered import Layout
from mirror_polyak_jax.kinks.marked import Marked, atom_of, inside_curves, is_nonlinear
from mirror_polyak_jax.problems.constrained.epigraph import Kink, Plan
from mirror_polyak_jax.reading.graph import Node, below

# The border of a Bordered Jacobian is dense, and so takes this many rows at most.
_MOST_BORDER = 100


class _Added(NamedTuple):
    """A kink with the types of its variables and rows. ``readers`` are the kinks or rows above."""

    source: int
    node: Node
    variables: list[Any]
    rows: int
    readers: list[Any]
    is_in_curve: bool


def planned(marked: Any, shapes: Any, dtype: Any) -> tuple[Plan, list[Any], list[bool]]:
    """Also the types of the added variables, and which of them have a bound."""
    found = [
        kink for source, own in enumerate(marked) if own for kink in _listed(source, own, dtype)
    ]
    local, border = _local(found, shapes)
    found = [kink for kink in found if not any(kink is other for other in local)] + local
    # The first variable of each local kink goes last.
    places = [(k, j) for k, kink in enumerate(found) for j in range(len(kink.variables))]
    places.sort(key=lambda place: place[0] >= len(found) - len(local) and not place[1])
    kinks = tuple(
        Kink(
            own.source,
            own.node,
            tuple(places.index((k, j)) for j in range(len(own.variables))),
            len(shapes) + k,
        )
        for k, own in enumerate(found)
    )
    names = [*range(1, len(shapes) + 1), *(kink.node for kink in found)]
    ends = np.cumsum([0, *map(math.prod, shapes), *(kink.rows for kink in found)]).tolist()
    rows = (
        row for k, name in enumerate(names) if name in border for row in range(*ends[k : k + 2])
    )
    groups = tuple((own.variables[0].size, own.rows // own.variables[0].size) for own in local)
    added = [found[k].variables[j] for k, j in places]
    is_positive = [not j and _is_bounded(found[k]) for k, j in places]
    return Plan(marked, kinks, Layout(groups, tuple(rows))), added, is_positive


def _is_bounded(kink: _Added) -> bool:
    """A step may leave the rows, but must not leave the domain of a power of the kink."""
    atom = atom_of(kink.node)
    return atom.has_parts or (kink.is_in_curve and atom.is_positive and len(kink.variables) == 1)


def _listed(source: int, marked: Marked, dtype: Any) -> list[_Added]:
    def reached(root: Node) -> list[Node]:
        return below(root, lambda node: () if node.name == "kink" else node.moving)

    tops = {source: reached(marked.root)} | {k: reached(k.inputs[0]) for k in marked.kinks}
    in_curves = inside_curves(marked.root, lambda node: node.name != "kink" and is_nonlinear(node))
    found = []
    for node in marked.kinks:
        atom, a = atom_of(node), jax.ShapeDtypeStruct(node.inputs[0].shape, dtype)
        variables = jax.eval_shape(atom.variables, a)
        readers = [name for name, nodes in tops.items() if name and node in nodes]
        size = jax.eval_shape(atom.rows, variables, a).size
        found.append(_Added(source, node, variables, size, readers, node in in_curves))
    return found


def _local(kinks: list[_Added], shapes: Any) -> tuple[list[_Added], set[Any]]:
    """Those whose first variable can be eliminated, the largest first, and the border's blocks."""
    sizes: dict[Any, float] = {k + 1: math.prod(shape) for k, shape in enumerate(shapes)}
    sizes |= {kink.node: math.inf if atom_of(kink.node).cone else kink.rows for kink in kinks}
    local, border = list[_Added](), set[Any]()
    for kink in sorted(kinks, key=lambda kink: -kink.variables[0].size):
        rows = sum(sizes[name] for name in border.union(kink.readers))
        is_own = atom_of(kink.node).axes < 2 and not kink.is_in_curve and kink.node not in border
        if is_own and rows <= _MOST_BORDER and kink.variables[0].size > rows + 1:
            local.append(kink)
            border.update(kink.readers)
            sizes[kink.node] = math.inf
    return local, border
