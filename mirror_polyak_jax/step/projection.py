"""The step: the Bregman projection of a point onto the cut ``<g, x - y> >= excess``."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.numerics import divide
from mirror_polyak_jax.core.rounding import epsilon
from mirror_polyak_jax.geometry.base import Geometry, Point
from mirror_polyak_jax.status import Status
from mirror_polyak_jax.step.path import MirrorPath
from mirror_polyak_jax.step.root_finding import find_root


class Step(NamedTuple):
    """Where the step lands. Unless ``status`` is ``SUCCESS``, that is where it began."""

    points: list[Point]
    changes: list[Array]
    stepsize: Array
    status: Array
    evaluations: Array


def project_onto_cut(
    maps: Sequence[Geometry],
    points: Sequence[Point],
    grads: Sequence[Array],
    excess: Array,
    *,
    slack: Any = 0.0,
    cap: Array | None = None,
    damping: Any = 0.0,
    sequential: bool = False,
    guard_range: bool = True,
) -> Step:
    """The paper's step: ``x(a) = grad h*(grad h(x) - a g)`` with ``<g, x - x(a)> = excess``.

    That this mirror descent step is the projection is Proposition 2 of the paper, and with a
    constraint its Lemma 4.

    Args:
        maps: A map for each leaf.
        points: The current point of each leaf.
        grads: The gradient of each leaf.
        excess: ``f(x) - f*``, or the height above another target. It sets the step size's dtype.
        slack: By how much the target may be out of reach before that is reported.
        cap: The largest step size. With one, a target out of reach is no failure.
        damping: Adds ``damping * a`` to the decrease.
        sequential: Project onto the cut alone first, and onto the constraints afterwards.
        guard_range: Spend a pass over the gradient so that its square cannot leave the dtype's
            range. Only the closed form can go without.
    """
    path = MirrorPath(maps, points, grads, excess.dtype, sequential=sequential)
    if path.is_linear:
        root = _closed_form(path, excess, cap, damping, guard_range)
    else:
        root = _search(path, excess, cap, damping, slack)
    status = _diagnose(root, excess)
    stepsize = jnp.where((status == Status.SUCCESS) & (excess > 0), root.stepsize, 0)
    return Step(*path.follow(stepsize), stepsize, status, root.evaluations)


def is_sequential(projection: str) -> bool:
    if projection not in ("joint", "sequential"):
        raise ValueError(f"projection must be 'joint' or 'sequential', got {projection!r}.")
    return projection == "sequential"


class _Root(NamedTuple):
    """A step size, which is infinite if the cut is out of reach, and what would void it."""

    stepsize: Array
    finite: Array
    flat: Array
    evaluations: Array


def _closed_form(
    path: MirrorPath, excess: Array, cap: Array | None, damping: Any, guard_range: bool
) -> _Root:
    """For a quadratic ``h``: Polyak's ``excess / |g|^2``."""
    probe = divide(1, path.gradient_size, 1) if guard_range else jnp.ones_like(excess)
    undamped = path.decrease(probe, linear=True)
    decrease = undamped + jnp.asarray(damping, excess.dtype) * probe
    stepsize = jnp.minimum(divide(excess, decrease) * probe, jnp.inf if cap is None else cap)
    return _Root(stepsize, jnp.isfinite(decrease), undamped == 0, jnp.zeros_like(excess))


def _search(path: MirrorPath, excess: Array, cap: Array | None, damping: Any, slack: Any) -> _Root:
    probe = divide(1, path.gradient_size, 1)
    linear_part = path.decrease(probe, linear=True) + jnp.asarray(damping, excess.dtype) * probe
    finite = jnp.isfinite(linear_part) & jnp.isfinite(path.gradient_size)
    unbounded = linear_part > 0
    unreachable = ~unbounded & path.cannot_reach(excess, slack) & (cap is None)
    target = _short_of_boundary(excess, jnp.where(unbounded, jnp.inf, path.reach))
    skip = ~(finite & jnp.isfinite(excess)) | unreachable | ~(target > 0)

    def decrease(a: Array) -> Array:
        return a / probe * linear_part + path.decrease(a, linear=False)

    slope = jax.jvp(decrease, (jnp.zeros_like(probe),), (probe,))[1]
    root, evaluations = find_root(
        decrease,
        jnp.where(skip, 1, target),
        guess=probe * jnp.where(jnp.isfinite(slope) & ~skip, divide(target, slope, 1), 1),
        limit=path.first_pole,
        cap=jnp.asarray(jnp.inf if cap is None else cap, excess.dtype),
        noise=path.noise,
        skip=skip,
    )
    stepsize = jnp.where(unreachable, jnp.inf, jnp.where(skip, 0, root))
    return _Root(stepsize, finite, (path.gradient_size == 0) & (path.reach == 0), evaluations)


def _short_of_boundary(excess: Array, reach: Array) -> Array:
    """At a boundary optimum the root is at infinity. This still gains sqrt(eps) a step."""
    return jnp.minimum(excess, reach * (1 - epsilon(excess) ** 0.5))


def _diagnose(root: _Root, excess: Array) -> Array:
    status = jnp.where(jnp.isinf(root.stepsize), Status.F_MIN_UNREACHABLE, Status.SUCCESS)
    status = jnp.where(root.flat, Status.ZERO_GRADIENT, status)
    status = jnp.where(excess > 0, status, Status.SUCCESS)
    finite = root.finite & jnp.isfinite(excess)
    return jnp.where(finite, status, Status.NON_FINITE).astype(jnp.int32)
