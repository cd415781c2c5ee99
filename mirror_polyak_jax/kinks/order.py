"""Sums of the largest or smallest sorted values, eigenvalues and singular values."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mirror_polyak_jax.kinks import atoms
from mirror_polyak_jax.kinks.entrywise import gathered
from mirror_polyak_jax.kinks.match import Get, Match, within
from mirror_polyak_jax.reading.convexity import is_sorted
from mirror_polyak_jax.reading.graph import Node, below, evaluate
from mirror_polyak_jax.reading.rules import Kind, rule_for

# Weights that are data may step anywhere, which takes a row for each pair of entries.
_MOST_WEIGHTED = 100


def order_statistics(root: Node) -> dict[Node, Match]:
    """For the first node above each sort that adds up its extreme values with equal weights."""
    matches: dict[Node, Any] = {}
    sources: dict[Node, Node] = {}  # The sorted array that each is linear in.
    for node in below(root):
        own = {sources.get(part) for part in node.moving}
        source = node if is_sorted(node) else own.pop() if len(own) == 1 else None
        if source is not None and (source is node or rule_for(node).kind is Kind.LINEAR):
            matches[node] = _weighted(node, source)
            sources.update({} if matches[node] else {node: source})
        elif node.name in ("reduce_max", "reduce_min", "reduce_sum"):
            matches[node] = _reduced(node)
    return {node: match for node, match in matches.items() if match}


def _axis(source: Node) -> int:
    return source.params.get("dimension", source.params.get("axis", -1)) % len(source.shape)


def _weighted(node: Node, source: Node) -> Match | None:
    axis, zeros = _axis(source), np.zeros(source.shape, source.aval.dtype)
    with jax.core.eval_context(), jax.transfer_guard("allow"):
        value, pull = jax.vjp(lambda a: evaluate(node, {source: a}), zeros)
        if value is None:
            return _with_any_weights(node, source)
        # A generic sum of its entries has equal weights only if each of them has.
        generic = np.random.default_rng(0).uniform(1, 2, node.shape).astype(value.dtype)
        weights = np.moveaxis(np.asarray(pull(generic)[0]), axis, -1).reshape(-1, zeros.shape[axis])
    weights = weights if source.name in ("top_k", "svd") else weights[:, ::-1]
    used = np.flatnonzero(weights.any(0))
    if not len(used) or not np.all(weights[:, used] == weights[:, used[:1]]):
        return None
    count, is_top = len(used), used[-1] == len(used) - 1
    if not is_top and (used[0] + count < weights.shape[1] or source.name in ("top_k", "svd")):
        return None

    def formula(get: Get) -> Array:
        mean = _extremes(source.name, _operand(source, get), count, 1 if is_top else -1) / count
        return within(
            node, get, {source: jnp.broadcast_to(jnp.expand_dims(mean, axis), zeros.shape)}
        )

    return Match(source.inputs, formula)


def _with_any_weights(node: Node, source: Node) -> Match | None:
    """``w @ sort(x)`` is a sum over k of the k largest, each times the step in ``w`` there."""
    if node.shape or len(source.shape) > 1 or source.inputs[0].aval.size > _MOST_WEIGHTED:
        return None

    def formula(get: Get) -> Array:
        zeros, a = jnp.zeros(source.shape, source.aval.dtype), _operand(source, get)
        constant, weights = jax.value_and_grad(lambda s: within(node, get, {source: s}))(zeros)
        weights = weights if source.name == "top_k" else weights[::-1]
        steps, count = -jnp.diff(weights, append=jnp.zeros(1, weights.dtype)), zeros.size
        inner = count - (count == a.size)
        atom = atoms.SumOfLargest(tuple(range(1, inner + 1)), rises=True)
        sums = atom(jnp.broadcast_to(a, (inner, a.size)))
        rest = 0 if inner == count else steps[-1] * jnp.sum(a)
        return constant + jnp.sum(steps[:inner] * sums) + rest

    is_sort = source.name in ("sort", "top_k") and source.inputs[0].aval.size > 1
    return Match(source.inputs, formula) if is_sort else None


def _reduced(node: Node) -> Match | None:
    """The extreme of sorted values. The sizes of eigenvalues are singular values."""
    (source,), axes, sign = node.inputs, node.params["axes"], -1 if node.name == "reduce_min" else 1
    is_size = source.name == "abs" and source.inputs[0].name in ("eigh", "svd")
    source = source.inputs[0] if is_size else source
    name = "svd" if is_size else source.name
    if (
        not is_sorted(source)
        or _axis(source) not in axes
        or (sign < 0 and name in ("top_k", "svd"))
    ):
        return None
    count = source.shape[_axis(source)] if node.name == "reduce_sum" else 1

    def formula(get: Get) -> Array:
        own = _extremes(name, _operand(source, get), count, sign)
        rest = gathered(jnp.expand_dims(own, _axis(source)), axes)
        if node.name == "reduce_sum" or rest.shape[-1] == 1:
            return jnp.sum(rest, -1)
        return sign * atoms.Largest(rises=True)(sign * rest)

    return Match(source.inputs, formula)


def _operand(source: Node, get: Get) -> Array:
    a = get(source.inputs[0])
    if source.name == "eigh":  # It reads one triangle.
        lower = np.broadcast_to(np.tri(a.shape[-1], dtype=bool), a.shape)
        return jnp.where(lower == source.params["lower"], a, a.mT)
    return a if source.name == "svd" else jnp.moveaxis(a, _axis(source), -1)


def _extremes(name: str, a: Array, count: int, sign: int) -> Array:
    """The sum of the ``count`` largest values, or with a negative ``sign`` of the smallest."""
    if name == "svd":
        if count == min(a.shape[-2:]):
            return atoms.NuclearNorm(is_positive=True)(a)
        zeros = [jnp.zeros_like(a, shape=(*a.shape[:-2], k, k)) for k in a.shape[-2:]]
        a = jnp.block([[zeros[0], a], [a.mT, zeros[1]]])  # They are its largest eigenvalues.
    is_matrix = name in ("eigh", "svd")
    if count == a.shape[-1]:
        return jnp.trace(a, axis1=-2, axis2=-1) if is_matrix else jnp.sum(a, -1)
    kinds = atoms.Largest, atoms.SumOfLargest, atoms.LargestEigenvalue, atoms.SumOfEigenvalues
    return sign * kinds[2 * is_matrix + (count > 1)](count, not is_matrix, name == "svd")(sign * a)
