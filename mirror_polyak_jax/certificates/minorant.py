"""The bound for a problem whose kinks are lifted. It believes none of the added variables.

Each kink is ``phi(a) = max <p, a>`` over a set, so any ``p`` of that set gives a linear function
below it. Let ``w`` be the Lagrangian's slope in the kink's output. If no ``w`` is negative, the
chain rule with each ``p`` as a gradient gives a tangent that lies below the user's Lagrangian, once
it is lowered by

    sum w (phi(a) - <p, a>).

The method only suggests ``p``, by the multipliers of the kink's rows. The value and the violation
come from the user's own functions.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.lagrangian import LagrangianBound, Linearised
from mirror_polyak_jax.certificates.tangents import Tangent
from mirror_polyak_jax.core.numerics import add_up, all_of, divide, dot
from mirror_polyak_jax.kinks.atoms import Atom
from mirror_polyak_jax.kinks.marked import atom_of
from mirror_polyak_jax.problems.constrained.epigraph import Epigraph
from mirror_polyak_jax.reading.graph import Node
from mirror_polyak_jax.status import Status


class _Tally(NamedTuple):
    """What the backward pass reports of a kink, as the cotangent of a stand-in."""

    error: Array
    wrong_signs: Array


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _selected(atom: Atom, a: Array, z: Array, tally: _Tally) -> Array:
    """The atom's value. Its gradient is the selection that the multipliers ``z`` suggest."""
    return atom.output(atom.variables(a))


def _forward(atom: Atom, a: Array, z: Array, tally: _Tally) -> Any:
    value = _selected(atom, a, z, tally)
    return value, (a, z, value)


def _backward(atom: Atom, saved: Any, weight: Array) -> Any:
    a, z, value = saved
    share = divide(z, weight.reshape(*weight.shape, *[1] * (z.ndim - weight.ndim)))
    p = atom.selection(jnp.where(jnp.isfinite(share), share, 0), a)
    below = jnp.sum(jnp.where(p == 0, 0, p * a), tuple(range(-atom.axes, 0)))
    tally = _Tally(dot(weight, jnp.abs(value - below)), jnp.sum(weight < 0, dtype=a.dtype))
    return weight.reshape(*weight.shape, *[1] * atom.axes) * p, None, tally


_selected.defvjp(_forward, _backward)


class MinorantBound(LagrangianBound):
    problem: Epigraph

    @property
    def status_of_proof(self) -> Any:
        """A proof that only lifting makes possible keeps the code that programs test for."""
        plan = self.problem.plan
        is_new = plan.marked[0] and (len(plan.marked) == 1 or self.problem.structure.may_curve)
        return jnp.where(self.expects_proof | (not is_new), Status.SUCCESS, Status.STATIONARY)

    def _evaluated(self, x: Array) -> tuple[Array, Array, Array]:
        problem = self.problem
        own = problem.as_variables(x)[0]
        x = problem.flatten(jax.tree.leaves(problem.completed(own)))
        value, *stated = (function and function(own) for function in problem.stated)
        parts = problem.rows.split(problem.values(x))
        parts[: len(stated)] = [b if a is None else a for a, b in zip(stated, parts, strict=False)]
        value = jnp.asarray(value[0] if problem.has_aux else value, x.dtype)
        # The added rows hold by construction.
        parts[len(stated) :] = map(jnp.zeros_like, parts[len(stated) :])
        return x, value, problem.rows.flatten(parts, x.dtype)

    def _linearised(self, x: Array, y: Array, side: Array) -> Linearised:
        problem, (x, value, values) = self.problem, self._evaluated(x)
        lifted, parts = super()._linearised(x, y, side), problem.rows.split(y)
        count = len(problem.stated) - 1
        zeros = [_Tally(*[jnp.zeros((), kink.node.aval.dtype)] * 2) for kink in problem.plan.kinks]
        gradient = jax.grad(self._lagrangian, (0, 1), has_aux=True)
        (slope, tallies), (marked, holds) = gradient(x, zeros, parts)

        stated = [value, *problem.rows.split(values)]
        # The marked functions are the user's but for rounding, which is charged too.
        differences = [jnp.abs(a - b).astype(x.dtype) for a, b in zip(marked, stated, strict=False)]
        error = add_up([differences[0], *(tally.error for tally in tallies)], x.dtype)
        error += add_up(map(dot, map(jnp.abs, parts[:count]), differences[1:]), x.dtype)
        own = problem.rows.flatten([*parts[:count], *map(jnp.zeros_like, parts[count:])], x.dtype)
        slackness = jnp.sum(jnp.abs(jnp.where(own == 0, 0, own * (values - side))))
        # A condition that fails is a weight of NaN.
        pairs = zip(marked, stated, strict=False)
        holds &= all_of(jnp.all(~jnp.isnan(a) | ~jnp.isfinite(b)) for a, b in pairs)
        return lifted._replace(
            smooth=value,
            stated=values,
            slope=slope,
            slackness=slackness + error * (1 if problem.modulus is None else 2),
            is_exact=jnp.arange(x.size) >= problem.own_size,
            is_convex=holds & all_of(tally.wrong_signs == 0 for tally in tallies),
        )

    def _lagrangian(self, x: Array, tallies: list[_Tally], y: list[Array]) -> tuple[Array, Any]:
        """Also the value of each function, and whether the weights inside have the right signs."""
        problem, variables = self.problem, self.problem.as_variables(x)
        values, holds = [], True

        def output(source: int, node: Node, a: Array) -> Array:
            kink = problem.plan.of(source)[node]
            tally = tallies[problem.plan.kinks.index(kink)]
            return _selected(atom_of(node), a, -y[kink.block].astype(a.dtype), tally)

        for source, marked in enumerate(problem.plan.marked):
            if marked is None and not source:
                values.append(problem.flat_smooth_value(x))
            elif marked is None:
                values.append(problem.functions[source](variables).reshape(y[source - 1].shape))
            else:
                known = marked.inputs(problem.stated[source].data, variables[0])
                values.append(marked.evaluate(known, functools.partial(output, source)))
                holds &= all_of(jnp.all(known[node] >= 0) for node in problem.assumed[source])
        terms = (dot(own, value.astype(x.dtype)) for own, value in zip(y, values[1:], strict=False))
        return add_up([values[0], *terms], x.dtype), (values, jnp.asarray(holds))

    def _tangent_to_test(self, tangent: Tangent) -> Tangent:
        """A modulus is that of the user's function. The lifted one need not have it."""
        problem = self.problem
        if problem.modulus is None:
            return tangent
        x = jnp.where(jnp.arange(problem.size) < problem.own_size, tangent.x, 0)
        return tangent._replace(x=x, gradient=jax.grad(lambda x: self._evaluated(x)[1])(x))

    def _bend(self, move: Array) -> Array:
        return 2 * super()._bend(move)  # The proof keeps only half of the modulus.

    def seal(self, stored: Any) -> Array | None:
        problem = self.problem._replace(prepared=None, function=None)
        blocks = [
            None if own else b
            for own, b in zip(problem.stated[1:], problem.rows.blocks, strict=False)
        ]
        problem = problem._replace(rows=problem.rows._replace(blocks=blocks))
        return problem.fingerprint(
            stored, lambda x: (self.problem.flat_smooth_value(x), self.problem.values(x))
        )
