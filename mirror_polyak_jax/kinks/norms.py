"""Roots of sums of squares, and of quadratic forms, as the length of a vector."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.factorizations import eigvalsh
from mirror_polyak_jax.core.numerics import all_of, divide, matmul, safe_sqrt
from mirror_polyak_jax.core.spectral import apply_to_spectrum, diagonal_of, outer
from mirror_polyak_jax.kinks.atoms import LargestNorm, Norm
from mirror_polyak_jax.kinks.entrywise import gathered
from mirror_polyak_jax.kinks.match import Get, Match, literal, provided, within
from mirror_polyak_jax.reading.flows import MOST_ENTRIES
from mirror_polyak_jax.reading.graph import Node, below
from mirror_polyak_jax.reading.rules import Kind, rule_for
from mirror_polyak_jax.reading.structure import exponent_of

_MOVES = ("reshape", "squeeze", "broadcast_in_dim", "transpose", "slice", "convert_element_type")


class Squares(NamedTuple):
    """``roots`` gives an array with one more axis, along which its squares add up to a node.

    It appends to a list the conditions for that.
    """

    inputs: list[Node]
    roots: Callable[[Get, list[Any]], Array]


def is_root(node: Node) -> bool:
    return node.name == "sqrt" or exponent_of(node) == 0.5


def is_length(node: Node) -> bool:
    """Whether it is a root, or the modulus of a complex number."""
    return is_root(node) or (node.name == "abs" and node.inputs[0].aval.dtype.kind == "c")


def norm(node: Node, is_affine: Callable[[Node], bool]) -> Match | None:
    if (found := _under(node)) is None:
        return None
    atom = Norm(rises=not all(map(is_affine, found.inputs)), is_positive=True)
    return _match(found, lambda a: atom(_widened(a)))


def largest_norm(node: Node, is_affine: Callable[[Node], bool]) -> Match | None:
    """For a maximum along axes."""
    found = _under(node.inputs[0]) if is_length(node.inputs[0]) else None
    if found is None or not all(map(is_affine, found.inputs)):
        return None
    rows = jax.vmap(lambda a: gathered(a, node.params["axes"]), -1, -1)
    return _match(found, lambda a: LargestNorm(is_positive=True)(_widened(rows(a))))


def _under(length: Node) -> Squares | None:
    return _of_entries(length) if length.name == "abs" else _squares(length.inputs[0])


def _widened(a: Array) -> Array:
    """A cone needs two entries beside its first."""
    return a if a.shape[-1] > 1 else jnp.concatenate([a, 0 * a], -1)


def squared_norm(node: Node) -> Match | None:
    """The square of a root has no kink, though its gradient as written is NaN at 0."""
    base = _base(node)
    if base is not None and is_root(base):
        return Match(base.inputs[:1], lambda get: get(base.inputs[0]))
    is_modulus = base is not None and base.name == "abs" and base.inputs[0].aval.dtype.kind == "c"
    return as_squares(_of_entries(base)) if base and is_modulus else None


def as_squares(found: Squares | None) -> Match | None:
    return found and _match(found, lambda a: jnp.sum(a**2, -1))


def _match(found: Squares, function: Callable[[Array], Array]) -> Match:
    def formula(get: Get) -> Array:
        conditions: list[Any] = []
        value = function(found.roots(get, conditions))
        return provided(all_of(conditions), value) if conditions else value

    return Match(found.inputs, formula)


def _base(node: Node) -> Node | None:
    """What it is the square of."""
    is_product = node.name == "mul" and node.inputs[0] is node.inputs[1]
    return node.inputs[0] if is_product or exponent_of(node) == 2 else None


def _of_entries(base: Node) -> Squares | None:
    if is_root(base):
        return _squares(base.inputs[0])
    base = base.inputs[0] if base.name == "abs" else base
    parts = (jnp.real, jnp.imag) if base.aval.dtype.kind == "c" else (lambda a: a,)
    return Squares([base], lambda get, _: jnp.stack([part(get(base)) for part in parts], -1))


def _squares(node: Node) -> Squares | None:
    if not node.moves:
        return None
    if (base := _base(node)) is not None and base.aval.dtype.kind == "f":
        return _of_entries(base)
    if node.name == "real" and (product := node.inputs[0]).name == "mul":
        first, second = product.inputs
        return _of_entries(first) if second.name == "conj" and second.inputs[0] is first else None
    if rule_for(node).kind is Kind.BILINEAR:
        return _scaled_square(node) or quadratic_form(node)
    if rule_for(node).kind is not Kind.LINEAR:
        return None
    parts = [_squares(part) for part in node.moving]
    is_sum = node.name in ("add", "add_any")
    # With a constant under it, a root has no kink.
    has_constant = is_sum and any(literal(part) != 0 for part in node.inputs if not part.moves)
    if not all(parts) or has_constant or (len(parts) > 1 and not is_sum):
        return quadratic_form(node)
    return _combined(node, [part for part in parts if part])


def _combined(node: Node, parts: list[Squares]) -> Squares | None:
    """For a linear operation on sums of squares."""
    (inner, *_), name = node.moving, node.name
    is_plain = name in (*_MOVES, "add", "add_any", "reduce_sum", "mul", "div")
    if not is_plain and node.aval.size * inner.aval.size > MOST_ENTRIES:
        return None

    def roots(get: Get, conditions: list[Any]) -> Array:
        def apply(a: Array) -> Array:
            return within(node, get, {inner: a})

        a, *others = (part.roots(get, conditions) for part in parts)
        if name in ("add", "add_any"):
            wide = (jnp.broadcast_to(b, (*node.shape, b.shape[-1])) for b in (a, *others))
            return jnp.concatenate(list(wide), -1)
        if name == "reduce_sum":
            return gathered(a, (*node.params["axes"], a.ndim - 1))
        if name in _MOVES:
            return jax.vmap(apply, -1, -1)(a)
        ones = jnp.ones(inner.shape, inner.aval.dtype)
        weights = apply(ones) if is_plain else jax.jacrev(apply)(ones)
        conditions += [jnp.all(weights >= 0), jnp.all(apply(0 * ones) == 0)]
        scaled = safe_sqrt(weights)[..., None] * jnp.broadcast_to(a, (*weights.shape, a.shape[-1]))
        return scaled.reshape(*node.shape, -1)

    return Squares([base for part in parts for base in part.inputs], roots)


def _scaled_square(node: Node) -> Squares | None:
    """``u @ u``, or ``w * u * u``."""
    first, second = sorted(node.inputs, key=lambda part: part.number)
    if node.name == "dot_general" and first is second and first.aval.dtype.kind == "f":
        sums, batch = node.params["dimension_numbers"]
        if sums[0] == sums[1] and batch[0] == batch[1] and len(node.shape) == len(batch[0]):
            order = *batch[0], *sums[0]
            return Squares(
                [first], lambda get, _: get(first).transpose(order).reshape(*node.shape, -1)
            )
    if node.name != "mul" or second.name not in ("mul", "div") or second.moving != [first]:
        return None

    def roots(get: Get, conditions: list[Any]) -> Array:
        weights = within(second, get, {first: jnp.ones(first.shape, first.aval.dtype)})
        conditions.append(jnp.all(weights >= 0))
        return (safe_sqrt(weights) * get(first))[..., None]

    return Squares([first], roots) if rule_for(second).kind is Kind.LINEAR else None


def quadratic_form(node: Node) -> Squares | None:
    """``u @ S @ u`` in any spelling, by the root of its Hessian in ``u``."""
    product = node.inputs[0] if node.name == "reduce_sum" else node
    if rule_for(product).kind is not Kind.BILINEAR or (product is node and node.name == "mul"):
        return None
    paths = [_linear_path(part) for part in product.inputs]
    u = next((n for n in paths[0] if n in paths[1]), None)
    if u is None or u.aval.dtype.kind != "f" or node.aval.size * u.aval.size**2 > MOST_ENTRIES:
        return None

    def roots(get: Get, conditions: list[Any]) -> Array:
        def form(flat: Array) -> Array:
            return within(node, get, {u: flat.reshape(u.shape)})

        zeros = jnp.zeros(u.aval.size, u.aval.dtype)
        matrix = jax.hessian(form)(zeros) / 2
        sizes = safe_sqrt(diagonal_of(matrix))
        scaled = divide(matrix, outer(sizes))
        # A Gram matrix is often formed in float32.
        is_definite = eigvalsh(scaled) >= -zeros.size * float(jnp.finfo(jnp.float32).eps)
        is_whole = (matrix == 0) | (outer(sizes) > 0)
        conditions += map(jnp.all, (is_definite, is_whole, jax.jacrev(form)(zeros) == 0))
        conditions.append(jnp.all(form(zeros) == 0))
        root = apply_to_spectrum(safe_sqrt, scaled) * sizes[..., None, :]
        return matmul(root, get(u).ravel())

    return Squares([u], roots)


def _linear_path(node: Node) -> list[Node]:
    """It and each node that it is computed from by products with constants, nearest first."""

    def parts(n: Node) -> list[Node]:
        is_product = n.name in ("mul", "div", "neg", "dot_general", *_MOVES[:4])
        return n.moving if is_product and rule_for(n).kind is Kind.LINEAR else []

    return below(node, parts)[::-1]
