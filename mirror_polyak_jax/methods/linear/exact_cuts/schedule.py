"""When ``ExactCuts`` builds its preconditioner: only as often as that pays."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.core.loops import run_if
from mirror_polyak_jax.core.numerics import divide
from mirror_polyak_jax.methods.linear.exact_cuts import tuning
from mirror_polyak_jax.methods.linear.exact_cuts.base import Request
from mirror_polyak_jax.methods.linear.exact_cuts.preconditioners import choose_preconditioner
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
    zero, plan = jnp.zeros_like(gap), choose_preconditioner(problem)
    return Schedule(
        None if plan.is_cheap else plan.empty(),
        jnp.zeros((), bool),
        zero,
        gap,
        jnp.ones_like(gap),
        zero,
    )


def renew(
    problem: LinearModel,
    schedule: Schedule,
    v: Array,
    last_step: Any,
    *,
    shortfall: Array,
    gap: Array,
    stuck: Array,
    active: Array,
) -> Schedule:
    """Rebuilds if due. ``shortfall`` is the tolerance over the gap."""
    plan = choose_preconditioner(problem)
    if plan.is_cheap:
        yes = jnp.ones((), bool)
        return schedule._replace(built=_build(problem, Request(v, v, yes, yes)), ready=yes)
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

    built = _build_if(problem, due, schedule.built, Request(v, last_step.v, ~schedule.ready, exact))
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


def lane_by_lane(build: Callable[..., Any]) -> Callable[..., Any]:
    """Under vmap, lanes that share A build in turn, since each build makes a weighted copy of it.

    The problem is the first argument.
    """
    wrapped = jax.custom_batching.custom_vmap(build)

    @wrapped.def_vmap
    def build_lanes(size: int, is_batched: Any, *arguments: Any) -> tuple[Any, Any]:
        structure: Any
        leaves, structure = jax.tree.flatten(arguments)
        flags = jax.tree.leaves(is_batched)
        own = {k: leaf for k, leaf in enumerate(leaves) if flags[k]}
        shared = not any(jax.tree.leaves(is_batched[0].operator))
        in_turn = shared and not any(map(checks.is_distributed, own.values()))

        def lane(own: dict[int, Array]) -> Any:
            merged = structure.unflatten([own.get(k, leaf) for k, leaf in enumerate(leaves)])
            return (wrapped if in_turn else build)(*merged)

        built = lax.map(lane, own) if in_turn else jax.vmap(lane)(own)
        return built, jax.tree.map(lambda _: True, built)

    return wrapped


@lane_by_lane
def _build_if(problem: LinearModel, due: Array, built: Any, request: Request) -> Any:
    return run_if(due, lambda old: choose_preconditioner(problem).build(old, request), built)


@lane_by_lane
def _build(problem: LinearModel, request: Request) -> Any:
    plan = choose_preconditioner(problem)
    return plan.build(plan.empty(), request)
