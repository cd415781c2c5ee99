"""When ``ExactCuts`` builds its preconditioner: only as often as that pays."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.core.loops import run_if
from mirror_polyak_jax.core.numerics import divide
from mirror_polyak_jax.methods.exact_cuts import tuning
from mirror_polyak_jax.methods.exact_cuts.base import Request
from mirror_polyak_jax.methods.exact_cuts.preconditioners import choose_preconditioner
from mirror_polyak_jax.problems.linear.model import LinearModel


class Schedule(NamedTuple):
    """The preconditioner, and the evidence on whether to renew it.

    Attributes:
        built: Its arrays.
        ready: Whether it has been built.
        age: The steps since then, or since the start.
        reference: The gap at that time.
        progress: The factor by which the last step changed the gap.
        strikes: How often a fresh one misjudged the curvature along its own direction.
    """

    built: Any
    ready: Array
    age: Array
    reference: Array
    progress: Array
    strikes: Array


def start_schedule(problem: LinearModel, gap: Array) -> Schedule:
    zero, empty = jnp.zeros_like(gap), choose_preconditioner(problem).empty()
    return Schedule(empty, jnp.zeros((), bool), zero, gap, jnp.ones_like(gap), zero)


def renew(
    problem: LinearModel,
    schedule: Schedule,
    v: Array,
    last_image: Array,
    *,
    shortfall: Array,
    gap: Array,
    stuck: Array,
    active: Array,
) -> Schedule:
    """Rebuilds if due. ``shortfall`` is the tolerance over the gap."""
    plan = choose_preconditioner(problem)
    exact = ((schedule.strikes >= tuning.STRIKES) | stuck) & plan.has_rough_version

    def in_steps(**kind: bool) -> Array:
        return jnp.asarray(plan.build_cost(**kind) / plan.step_cost, gap.dtype)

    due: Any = True
    if plan.build_cost(first=True) > tuning.CHEAP_BUILD * plan.step_cost:
        # Not while gradient steps, at their pace so far, would finish sooner.
        cost, pace = in_steps(first=True), jnp.minimum(divide(gap, schedule.reference, 1), 1)
        slow = pace ** divide(cost + tuning.CHEAP_BUILD, schedule.age) > shortfall
        due = (
            stuck
            | (schedule.age >= 2 * cost)
            | (slow & (schedule.age >= jnp.maximum(cost / tuning.TRIAL, tuning.TRIAL)))
        )

    cost = jnp.where(exact, in_steps(exact=True), in_steps())
    unfinished = jnp.minimum(schedule.progress, 1) ** (cost + 1) > shortfall
    stale = unfinished & (tuning.FRESHNESS * schedule.age >= cost)
    if problem.datafit.loss.traits.quadratic:
        stale &= plan.has_rough_version & (schedule.strikes <= tuning.STRIKES)
    stale |= exact & (schedule.strikes <= tuning.STRIKES)
    due = active & jnp.where(schedule.ready, stale, due)

    built = _build_if(due, problem, schedule.built, Request(v, last_image, ~schedule.ready, exact))
    return schedule._replace(
        built=built,
        ready=schedule.ready | due,
        age=jnp.where(due, 0, schedule.age),
        strikes=jnp.where(due & exact, tuning.STRIKES + 1, schedule.strikes),
    )


def record(schedule: Schedule, progress: Array, misjudged: Array) -> Schedule:
    strike = schedule.ready & (schedule.age == 0) & misjudged
    strikes = schedule.strikes + strike.astype(progress.dtype)
    return schedule._replace(age=schedule.age + 1, progress=progress, strikes=strikes)


def _build_if_plain(due: Array, problem: LinearModel, built: Any, request: Request) -> Any:
    return run_if(due, lambda old: choose_preconditioner(problem).build(old, request), built)


_build_if = jax.custom_batching.custom_vmap(_build_if_plain)


@_build_if.def_vmap
def _build_lanes(size: int, is_batched: Any, *arguments: Any) -> tuple[Any, Any]:
    """Lanes that share a large A build in turn, since each build makes a weighted copy of it."""
    structure: Any
    leaves, structure = jax.tree.flatten(arguments)
    flags = jax.tree.leaves(is_batched)
    own = {k: leaf for k, leaf in enumerate(leaves) if flags[k]}
    shared = not any(jax.tree.leaves(is_batched[1].operator))
    in_turn = shared and not any(map(checks.is_distributed, own.values()))

    def lane(own: dict[int, Array]) -> Any:
        merged = structure.unflatten([own.get(k, leaf) for k, leaf in enumerate(leaves)])
        return (_build_if if in_turn else _build_if_plain)(*merged)

    built = lax.map(lane, own) if in_turn else jax.vmap(lane)(own)
    return built, jax.tree.map(lambda _: True, built)
