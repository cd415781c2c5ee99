"""Second-order cones in a sparse matrix, each as a diagonal plus a term of low rank.

The stiffness of such a cone has two eigenvectors of its own, and one value on all that is
orthogonal to them. So its quadratic form in the rows ``r = (head, tail)`` is

    w0 <u0, r>^2  +  w1 <u1, r>^2  +  w2 min |tail - n t|^2  over one more variable t,

where ``n`` is the direction of their tails. The first term takes the head's row, and the second one
more. Unlike a dense block, this subtracts nothing.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mirror_polyak_jax.core.pytree import PyTreeNode
from mirror_polyak_jax.interior.product import Blocks


class LowRank(PyTreeNode):
    """For a Jacobian of this shape, with entries in these ``rows`` and ``columns``.

    Attributes:
        heads: The first row of each cone.
        tails: All its others, and ``owners`` the cone of each.
        picks: The Jacobian's entries that are in cones.
        rows: With ``columns``, the pattern that it has with the further rows and variables.
    """

    def __init__(self, blocks: Blocks, rows: Any, columns: Any, shape: tuple[int, int]) -> None:
        lengths = np.concatenate([np.full(b.shape[:-1], b.shape[-1]).ravel() for b in blocks])
        members = np.concatenate([np.arange(b.rows.start, b.rows.stop) for b in blocks])
        cones = np.full(shape[0], -1)
        cones[members] = np.repeat(np.arange(len(lengths)), lengths)
        heads, picks = members[np.cumsum(lengths) - lengths], np.flatnonzero(cones[rows] >= 0)
        tails, own = np.setdiff1d(members, heads), cones[rows[picks]]
        rows = np.r_[rows, heads[own], shape[0] + own, tails]
        columns = np.r_[columns, columns[picks], columns[picks], shape[1] + cones[tails]]
        self.heads, self.tails, self.owners, self.picks, self.rows, self.columns = (
            a.astype(np.int32) for a in (heads, tails, cones[tails], picks, rows, columns)
        )

    def weights(self, turned: Array) -> Array:
        """Those of the rows, from those of the eigenvectors."""
        others = turned[self.heads + 2][self.owners]
        return jnp.concatenate([turned.at[self.tails].set(others), turned[self.heads + 1]])

    def entries(self, jacobian: Any, scaled: Array, roots: Array) -> Array:
        """``scaled`` are the entries of the plain Jacobian, and each row is times its root."""
        rows, marks = jacobian.plain.rows, jnp.zeros_like(roots, shape=jacobian.shape[0])
        vectors = [jacobian.basis.back(marks.at[self.heads + k].set(1)) for k in (0, 1)]
        own = [scaled * (1 - marks.at[self.heads].set(1))[rows]]
        own += [scaled[self.picks] * vector[rows[self.picks]] for vector in vectors]
        weighted = jnp.concatenate(own) * roots[self.rows[: -len(self.tails)]]
        return jnp.concatenate([weighted, 2**0.5 * vectors[0][self.tails]])

    def expanded(self, jacobian: Any, turned: Array) -> Array:
        """A vector for these rows, from one in the eigenbasis."""
        rest = jacobian.basis.back(turned.at[self.heads].set(0).at[self.heads + 1].set(0))
        return jnp.concatenate(
            [rest.at[self.heads].set(turned[self.heads]), turned[self.heads + 1]]
        )

    def contracted(self, jacobian: Any, expanded: Array) -> Array:
        """The transpose of that."""
        own, second = jnp.split(expanded, [jacobian.shape[0]])
        rest = jacobian.basis.into(own.at[self.heads].set(0))
        return rest.at[self.heads].set(own[self.heads]).at[self.heads + 1].set(second)
