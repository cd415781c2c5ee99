"""``analyze``: what the rules show of a problem, in words."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.core.function import TracedFunction
from mirror_polyak_jax.geometry.base import Geometry
from mirror_polyak_jax.methods.handover import Handover
from mirror_polyak_jax.methods.quasi_newton.handover import GradientsFirst
from mirror_polyak_jax.problems.constrained.epigraph import Epigraph
from mirror_polyak_jax.problems.constrained.lifting import lift_kinks, range_of
from mirror_polyak_jax.problems.constrained.problem import Constrained
from mirror_polyak_jax.problems.objective import Objective
from mirror_polyak_jax.problems.probed import Probed
from mirror_polyak_jax.reading import Reading
from mirror_polyak_jax.reading.convexity import Convexity
from mirror_polyak_jax.reading.graph import Node
from mirror_polyak_jax.reading.rules import RULES
from mirror_polyak_jax.solvers.entry import as_problem, with_method

# A matrix under a determinant is tested at the start, and at random points this far from it.
_DISTANCES = (0, 0.1, 1, 1, 10, 10, 1000)
_LIBRARIES = tuple(os.path.dirname(module.__file__ or "") + os.sep for module in (jax, optax))
_ADVICE = {
    "custom_jvp_call": "It has a derivative rule of its own, which may say anything.",
    "custom_vjp_call": "It has a derivative rule of its own, which may say anything.",
    "stop_gradient": "It changes what the gradient means.",
    "effect": "It reads a mutable array, or has a side effect.",
    "slogdet": "Its matrix must be affine in x, and symmetric positive definite on the whole set.",
}


@dataclasses.dataclass(frozen=True, repr=False)
class Analysis:
    """What ``analyze`` found. Print it for the details.

    Attributes:
        is_convex: True only if rules show that the objective and the feasible set are convex.
            False means that they do not show it.
    """

    is_convex: bool
    _text: str

    def __repr__(self) -> str:
        return self._text


def analyze(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    mirror: Any = None,
    penalty: Any = None,
    constraints: Any = None,
    has_aux: bool = False,
) -> Analysis:
    """Reads a problem for ``minimize``, and solves nothing.

    Printed, the result says whether rules show the problem to be convex, and if not, at which
    operation and line they stop. It lists the kinks, and names the method and the Newton system
    that would run. The arguments are those of ``minimize``. Signs are read from the data, so call
    it outside ``jit``.

    >>> mp.analyze(lambda x: jax.nn.logsumexp(x) + jnp.abs(x).sum(), jnp.zeros(3)).is_convex
    True
    >>> mp.analyze(lambda x: x[0] * x[1], jnp.zeros(2)).is_convex
    False
    """
    problem = as_problem(fun, x0, args, mirror, penalty, constraints, has_aux, None)
    parts = [("The objective", problem.function, True, False)]
    if isinstance(problem, Constrained):
        rows = problem.rows
        names = jax.tree.leaves_with_path(rows.layout.unflatten(range(len(rows.blocks))))
        for (path, _), block, (lower, upper) in zip(names, rows.blocks, rows.sides, strict=True):
            name = f"constraints{jax.tree_util.keystr(path)}"
            parts.append((name, block, _is_closed(upper), _is_closed(lower)))
    with jax.core.eval_context():
        verdicts, lines = zip(*(_judged(problem, *part) for part in parts), strict=True)
    head = "The problem is convex." if all(verdicts) else "The rules do not show that it is convex."
    return Analysis(
        all(verdicts), "\n".join([head, *lines, *_lifting(problem, parts), _plan(problem)])
    )


def _is_closed(side: Any) -> bool:
    return checks.is_traced(side) or bool(np.isfinite(checks.fetch(side)).any())


def _judged(
    problem: Objective, name: str, function: Any, convex: bool, concave: bool
) -> tuple[bool, str]:
    """Whether a function has the curvature that is asked for, and a few lines on it."""
    if not isinstance(function, TracedFunction):
        return True, f"- {name} is affine."
    reading = Reading(function.program.jaxpr, function.varies)  # A shared one has others' lines.
    data = zip(reading.data, function.data, strict=True)
    known = {
        node: np.asarray(checks.fetch(a), node.aval.dtype) for node, a in data if _is_number(a)
    }
    leaves = list(zip(problem.maps, jax.tree.leaves(problem.x0), strict=True))
    ranges = dict(zip(reading.variables, (range_of(*leaf) for leaf in leaves), strict=True))
    found = Convexity(reading.root, known, ranges, lambda: _points(leaves))
    facts = found.of(reading.root)
    holds = facts.convex >= convex and facts.concave >= concave
    text = f"- {name} is {_word(facts.convex, facts.concave)}"
    if not holds and facts.is_known:
        text += f", and needs to be {_word(convex, concave)}. It ends with {_place(reading.root)}"
    elif not holds:
        text += f". The rules stop at {_place(node := found.obstacle())}. {_reason(found, node)}"
    kinks = dict.fromkeys(map(_place, found.kinks()))
    return holds, text.rstrip(".") + "." + "".join(f"\n  It has a kink: {k}." for k in kinks)


def _is_number(value: Any) -> bool:
    is_key = jax.dtypes.issubdtype(jnp.result_type(value), jax.dtypes.extended)
    return not (checks.is_traced(value) or is_key)


def _points(leaves: list[tuple[Geometry, Any]]) -> list[Any]:
    """Feasible values of the variables, or none if those are traced."""
    if any(map(checks.is_traced, jax.tree.leaves(leaves))):
        return []
    rng = np.random.default_rng(0)

    def near(m: Geometry, x: Any, distance: float) -> Any:
        shift = distance * (np.max(np.abs(x)) or 1) * rng.standard_normal(x.shape)
        return m.region(x).nearest(jnp.asarray(x + shift, x.dtype))

    return [[near(*leaf, distance) for leaf in leaves] for distance in _DISTANCES]


def _word(convex: bool, concave: bool) -> str:
    return ("of unknown curvature", "concave", "convex", "affine")[2 * convex + concave]


def _reason(found: Convexity, node: Node) -> str:
    if node.name in _ADVICE or node.name not in RULES:
        return _ADVICE.get(node.name, "There is no rule for it.")

    def described(part: Node) -> str:
        facts = found.of(part)
        sign = "not negative" if facts.low >= 0 else "not positive" if facts.high <= 0 else None
        word = _word(facts.convex, facts.concave) if part.moves else "constant"
        return f"{word} and {sign or 'of either sign'}"

    operands = (part for part in node.inputs if jnp.issubdtype(part.aval.dtype, jnp.inexact))
    return f"What it is applied to is {'; and '.join(map(described, operands))}."


def _place(node: Node) -> str:
    """The operation, and the innermost line that is the user's own."""
    frames = (f for source in node.sources if source.traceback for f in source.traceback.frames)
    frame = next((f for f in frames if not f.file_name.startswith(_LIBRARIES)), None)
    return f"`{node.name}`" + (f" in {frame.file_name}:{frame.line_num}" if frame else "")


def _lifting(problem: Objective, parts: list[Any]) -> list[str]:
    # A shared reading may have the lines of another function.
    found = lift_kinks(problem, lambda own: Reading(own.program.jaxpr, own.varies))
    if isinstance(found, Epigraph):
        added = found.size - problem.size
        return [f"The kinks are lifted exactly, and add {added:,} to the unknowns."]
    if found is None:
        return []
    name = parts[found.source][0]
    place = found.node and _place(found.node)
    reason = found.reason.format(f"{place}, in {name.replace('The', 'the')}")
    return [f"The kinks are not lifted. {reason}"]


def _plan(problem: Objective) -> str:
    problem, method = with_method(problem, None)
    first = ""
    if isinstance(method, GradientsFirst):
        first, method = "MirrorLBFGS, or where that is slow ", method.newton
    name = "Barrier, and Bundle if a kink stops it" if isinstance(method, Handover) else None
    text = f"Method: {first}{name or type(method).__name__}."
    if not method.takes_constraints:
        return f"{text}\nNewton system: none."
    form = problem if isinstance(problem, Constrained) else Probed.of(problem)
    rows = problem.rows.size if isinstance(problem, Constrained) else 0
    return f"{text}\nNewton system: {form.system.describe(problem.size, rows)}."
