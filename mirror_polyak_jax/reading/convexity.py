"""The curvature of a whole function, for the data that it has now.

Each node gets the facts of its primitive's rule. Where those fall short, it may be part of
something larger that has a rule: a piecewise polynomial, a weighted sum of sorted values, a
log-determinant or a quadratic.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.flatten_util import ravel_pytree

from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.factorizations import is_semidefinite
from mirror_polyak_jax.reading import facts
from mirror_polyak_jax.reading.colouring import Colouring
from mirror_polyak_jax.reading.facts import Facts, Outer
from mirror_polyak_jax.reading.flows import MOST_ENTRIES
from mirror_polyak_jax.reading.graph import Node, below, concrete, evaluate
from mirror_polyak_jax.reading.patterns import Patterns
from mirror_polyak_jax.reading.pieces import Chains, tolerance_of
from mirror_polyak_jax.reading.rules import Kind, rule_for
from mirror_polyak_jax.reading.structure import structures

# The result of each that is sorted. The last two descend, as if more of weight 0 came after.
_SORTED = {"sort": 0, "eigh": 1, "top_k": 0, "svd": 0}
# Each entry of a quadratic takes a factorisation, so only this many are tried.
_MOST_QUADRATICS = 100


def is_sorted(node: Node) -> bool:
    is_plain = len(node.inputs) == 1 and not node.params.get("subset_by_index")
    is_values = is_plain and _SORTED.get(node.name, -1) == node.params.get("result")
    return is_values and node.inputs[0].aval.dtype.kind == "f"


class Convexity:
    """``known`` has the data's values, and ``ranges`` the variables' facts.

    ``points`` gives feasible values of the variables, on which a matrix is tested. ``signs`` are
    the facts of constants whose values are not given.
    """

    def __init__(
        self,
        root: Node,
        known: dict[Node, Any],
        ranges: dict[Node, Facts],
        points: Callable[[], Any],
        signs: dict[Node, Facts] | None = None,
    ) -> None:
        self.root, self.known, self.points, self.variables = root, known, points, list(ranges)
        self.facts, self.structures = dict(ranges), structures(root)
        self.facts |= signs or {}
        self.chains = Chains(root, self.of)
        sources: dict[Node, Node] = {}  # The node that each is affine in.
        for node in below(root):
            sources[node] = node
            if node in ranges or not node.moves:
                continue
            rule, own = rule_for(node), {sources[part] for part in node.moving}
            sources[node] = own.pop() if rule.kind is Kind.LINEAR and len(own) == 1 else node
            for part in node.moving if self.structures[node].degree > 2 else ():
                self._finish(part)
            found = rule.curvature(node, self.of) | self._piecewise(node)
            if not found.is_known:
                found |= self._sorted(node, sources[node]) | self._spectral(node)
            self.facts[node] = found | self._log_determinant(node)
        self._finish(root)

    def of(self, node: Node) -> Facts:
        if node not in self.facts:
            self.facts[node] = facts.constant(concrete(node, self.known))
        return self.facts[node]

    def obstacle(self) -> Node:
        """The first operation on the way to the result whose curvature is not known."""
        node = self.root
        while unknown := [part for part in node.moving if not self.of(part).is_known]:
            node = unknown[0]
        return node

    def is_tip(self, node: Node) -> bool:
        """Whether it is a root of something that only touches 0, as a norm is."""
        inner = self.of(node.inputs[0])
        is_root = rule_for(node).kind is Kind.ROOT
        return is_root and inner.low == 0 and inner.power > 1 == self.of(node).power

    def kinks(self) -> list[Node]:
        return [
            node
            for node in self.chains.outside_smooth(self.root)
            if node.aval.dtype != bool
            and (rule_for(node).kind is Kind.KINKED or node.name in _SORTED or self.is_tip(node))
        ]

    def _piecewise(self, node: Node) -> Facts:
        base, pieces = self.chains[node]
        # A choice would hide the NaN that marks the edge of a domain.
        if base is node or (len(pieces.breaks) and self._may_be_nan(base)):
            return Facts()
        outer, low, high = pieces.outer(*self.of(base)[2:4], tolerance_of(node))
        return outer.of(self.of(base))._replace(low=low, high=high)

    def _may_be_nan(self, root: Node) -> bool:
        partial = (
            n for n in below(root) if n.name in ("log", "log2", "log1p", "rsqrt", "sqrt", "pow")
        )
        return any(self.of(node.inputs[0]).low < 0 for node in partial)

    def _sorted(self, node: Node, source: Node) -> Facts:
        """A weighted sum of sorted values is convex if larger ones have no smaller weights."""
        if not is_sorted(source):
            return Facts()
        with jax.core.eval_context():
            zeros = jnp.zeros(source.shape, source.aval.dtype)
            if zeros.size * node.aval.size > MOST_ENTRIES or not self._has_values(node):
                return Facts()
            weights = jax.jacrev(lambda s: evaluate(node, self.known | {source: s}).ravel())(zeros)
        axis = source.params.get("dimension", source.params.get("axis", -1)) % zeros.ndim
        weights, inner = np.moveaxis(np.asarray(weights), axis + 1, -1), self.of(source.inputs[0])
        if source.name in ("top_k", "svd"):
            weights = np.concatenate([0 * weights[..., :1], weights[..., ::-1]], -1)
        signs = (bool(np.all(s * a >= 0)) for a in (np.diff(weights), weights) for s in (1, -1))
        is_allowed = inner.is_affine or source.name in ("sort", "top_k")
        return Outer(*signs).of(inner) if is_allowed else Facts()

    def _spectral(self, node: Node) -> Facts:
        """The sum or maximum of a convex function of each eigenvalue is convex."""
        if node.name not in ("reduce_sum", "reduce_max", "reduce_min"):
            return Facts()
        base, pieces = self.chains[node.inputs[0]]
        if base.name not in ("eigh", "svd") or not is_sorted(base):
            return Facts()
        is_singular, axes = base.name == "svd", node.params["axes"]
        outer, low, high = pieces.outer(0 if is_singular else -np.inf, np.inf, tolerance_of(node))
        is_whole = self.of(base.inputs[0]).is_affine and len(base.shape) - 1 in axes
        convex = outer.convex and node.name != "reduce_min" and (outer.rises or not is_singular)
        concave = outer.concave and node.name != "reduce_max" and (outer.falls or not is_singular)
        return facts.summed(Facts(is_whole and convex, is_whole and concave, low, high))

    def _log_determinant(self, node: Node) -> Facts:
        """It is concave on positive definite matrices, so it must be given none but those."""
        inner = node.inputs[0] if node.name == "log" and node.inputs[0].name == "det" else node
        if (inner.name, inner is node) not in (("slogdet", True), ("det", False)):
            return Facts()
        matrix, points = inner.inputs[0], self.points()
        if not (points and self.of(matrix).is_affine and self._has_values(matrix)):
            return Facts()
        at = (self.known | dict(zip(self.variables, point, strict=True)) for point in points)
        stack = np.array([concrete(matrix, known) for known in at]).reshape(-1, *matrix.shape[-2:])
        noise = rounding.reproducibility(stack) * abs(stack).max((1, 2), keepdims=True)
        shifted = stack + noise * np.eye(stack.shape[-1])
        is_symmetric = np.all(abs(stack - stack.mT) <= noise)
        return Facts(concave=bool(is_symmetric) and all(map(is_semidefinite, shifted)))

    def _has_values(self, root: Node) -> bool:
        constants = (part for node in below(root) for part in node.inputs if not part.moves)
        return all(concrete(part, self.known) is not None for part in constants)

    def _finish(self, node: Node) -> None:
        """A quadratic's Hessian decides. With its lower terms, that shows if its root is convex."""
        is_open = node.moves and self.structures[node].degree == 2 and not self.of(node).is_known
        if not is_open or node.aval.size > _MOST_QUADRATICS or node.aval.dtype.kind != "f":
            return
        pattern = Patterns(node, self.variables, self.known).hessian()
        if pattern is None or not self._has_values(node):
            return
        with jax.core.eval_context():
            zeros, unravel = ravel_pytree(
                [jnp.zeros(n.shape, n.aval.dtype) for n in self.variables]
            )
            pattern, colouring = pattern.tocoo(), Colouring(pattern.tocoo())

            @jax.jit
            def terms(known: list[Any], k: Any) -> Any:
                def entry(x: Any) -> Any:
                    given = zip([*data, *self.variables], [*known, *unravel(x)], strict=True)
                    return evaluate(node, dict(given)).ravel()[k]

                gradient, product = jax.linearize(jax.grad(entry), zeros)
                return entry(zeros), gradient, colouring.entries(product, product, zeros.dtype)

            data = [part for part, value in self.known.items() if value is not None]
            values = [self.known[part] for part in data]
            found = [jax.device_get(terms(values, k)) for k in range(node.aval.size)]
        self.facts[node] |= facts.either(*(_quadratic(pattern, *own) for own in found))


def _quadratic(pattern: Any, value: Any, gradient: np.ndarray, entries: np.ndarray) -> Facts:
    hessian = scipy.sparse.csc_array((entries, pattern.coords), pattern.shape)
    whole = scipy.sparse.block_array(
        [[hessian, gradient[:, None]], [gradient[None], [[2 * value]]]]
    )
    if is_semidefinite(whole):
        return Facts(True, not entries.any(), 0, np.inf, 2)
    return Facts(is_semidefinite(hessian), is_semidefinite(-hessian))
