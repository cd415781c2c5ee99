"""Which entries of a function's Jacobian and Hessian can be non-zero."""

import contextlib
import math
from typing import Any

import jax
import numpy as np
import scipy.sparse

from mirror_polyak_jax.reading import flows
from mirror_polyak_jax.reading.flows import MOST_ENTRIES, Reads
from mirror_polyak_jax.reading.graph import Node, below, concrete
from mirror_polyak_jax.reading.rules import Kind, rule_for

# Conjugate gradients make up for each link in about one iteration, so there may only be this many.
_MOST_LINKS = 100


def is_wide(counts: Any, size: int) -> Any:
    """Whether a row counts as dense: this is the rule of Amestoy, Davis and Duff's ordering."""
    return counts > max(10 * math.sqrt(size), 16)


class Patterns:
    """Those of ``root``, over the flat ``variables``. ``known`` has the values of index arrays.

    A pattern is a boolean sparse matrix, or None if it is too large to list.

    Attributes:
        links: If they are allowed, a few wide sums that something curved is applied to. The
            Hessian's pattern takes them for constants, and so leaves out a term of low rank.
    """

    def __init__(
        self, root: Node, variables: list[Node], known: dict[Node, Any], has_links: bool = False
    ) -> None:
        self.root, self.known, self.has_links = root, known, has_links
        self.size, self.links = sum(node.aval.size for node in variables), list[Node]()
        table, first = scipy.sparse.eye_array(self.size + 1, self.size, k=-1, dtype=bool).tocsr(), 1
        self.reads: dict[Node, Reads] = {}
        for node in variables:
            ids = np.arange(first, first := first + node.aval.size, dtype=np.int32)
            self.reads[node] = Reads(ids.reshape(node.shape), table)

    def jacobian(self) -> Any:
        if not self.root.moves:
            return scipy.sparse.csr_array((self.root.aval.size, self.size), dtype=bool)
        reads = self._of(self.root)
        return reads.table[reads.ids.ravel()] if reads.widths.sum() <= MOST_ENTRIES else None

    def hessian(self) -> Any:
        """That of any weighted sum of its entries."""
        total = scipy.sparse.csr_array((self.size, self.size), dtype=bool)
        for node in below(self.root):
            is_leaf = node.name == "variable" or not node.moves
            if is_leaf or rule_for(node).kind in (Kind.LINEAR, Kind.KINKED):
                continue
            a, b = self._meeting(node)
            first, second, _ = flows.distinct_pairs(a, b)
            if a.with_ids(first).widths.astype(float) @ b.with_ids(second).widths > MOST_ENTRIES:
                return None
            total += a.table[first].T @ b.table[second]
        return (total + total.T).tocsr()

    def _meeting(self, node: Node) -> tuple[Reads, Reads]:
        """Two arrays whose entries the operation multiplies in pairs."""
        rule, parts = rule_for(node), [self._of(part) for part in node.moving]
        if rule.kind is Kind.BILINEAR and rule.flow is flows.entrywise:
            return parts[0], parts[1]
        if rule.kind is Kind.BILINEAR and rule.flow is flows.contracted:
            for k, axes in enumerate(zip(*node.params["dimension_numbers"], strict=True)):
                kept = [*axes[0], *axes[1]]
                own = flows.along(parts[k], [*set(range(parts[k].ids.ndim)) - set(kept)])
                parts[k] = own.with_ids(np.moveaxis(own.ids, kept, range(len(kept))).ravel())
            return parts[0], parts[1]
        return (self._flow(node),) * 2

    def _of(self, root: Node) -> Reads:
        for node in below(root, lambda node: () if node in self.reads else node.moving):
            if node not in self.reads:
                self.reads[node] = reads = self._flow(node)
                count = sum(link.aval.size for link in (node, *self.links))
                is_few = self.has_links and count <= _MOST_LINKS and node.aval.dtype.kind == "f"
                if is_few and np.any(is_wide(reads.widths, self.size)):
                    self.links.append(node)
                    self.reads[node] = reads.with_ids(np.zeros(node.shape))
        return self.reads[root]

    def _flow(self, node: Node) -> Reads:
        rule, operands = rule_for(node), [self.reads.get(part) for part in node.inputs]
        indices = [concrete(part, self.known) for part in node.inputs[rule.indices]]
        if all(index is not None for index in indices):
            operands[rule.indices] = indices  # type: ignore[assignment]
            # An operation may refuse to run on ids, as on a mesh. Then it is not known.
            refusals = contextlib.suppress(TypeError, ValueError, NotImplementedError)
            with jax.core.eval_context(), jax.transfer_guard("allow"), refusals:
                return rule.flow(node, operands)
        return flows.dense(node, operands)
