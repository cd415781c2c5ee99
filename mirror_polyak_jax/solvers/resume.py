"""Going on from a stored state, whose values, gaps and feasibility are all derived again."""

import functools
import zlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mirror_polyak_jax.certificates.base import Record, gap_between
from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.loops import Packing
from mirror_polyak_jax.core.numerics import largest_entry, select
from mirror_polyak_jax.core.pytree import leaf_names
from mirror_polyak_jax.core.varying import vary
from mirror_polyak_jax.problems.base import Answer
from mirror_polyak_jax.solution import Solution
from mirror_polyak_jax.solvers import checkpoint
from mirror_polyak_jax.solvers.driver import Driver, Run, finite_part
from mirror_polyak_jax.solvers.records import Records, first_records, update_records
from mirror_polyak_jax.solvers.stopping import StoppingRule
from mirror_polyak_jax.status import Status


class _Cache(NamedTuple):
    """A run, and what it reported, by which a change of problem is noticed."""

    run: Run
    value: Array
    gap: Array


def _pack(driver: Driver, cache: _Cache) -> dict[str, Any]:
    scalars, arrays = Packing(cache).pack(cache)
    # Names tell apart two layouts whose arrays happen to have the same shapes.
    layout = zlib.crc32(" ".join(leaf_names(cache)).encode())
    packed = {"scalars": scalars, "arrays": arrays}
    return {f"{layout:08x}": {**packed, "seal": driver.certificate.seal(packed)}}


def store(driver: Driver, run: Run, solution: Solution) -> dict[str, Any]:
    best = Answer(solution.x, solution.dual, solution.intercept)
    last = finite_part(driver.problem.answer(run.loop.current.points))._replace(x=solution.x_last)
    last = last._replace(dual=best.dual) if last.dual is None else last
    best, last, average = map(driver.original.to_user, (best, last, Answer(solution.x_average)))
    stable = checkpoint.Stable(best, last, average.x, solution.steps)
    # A solve with constraints may return a point near the best one, whose value differs.
    value = solution.value if solution.multipliers is None else run.loop.records.score.value
    return checkpoint.flatten(stable, _pack(driver, _Cache(run, value, solution.gap)))


def restore(driver: Driver, stored: dict[str, Any]) -> Run:
    start = driver.problem.start()
    answer, steps = driver.original.to_user(driver.problem.answer(start)), jnp.zeros((), jnp.int32)
    stable = checkpoint.read_stable(checkpoint.Stable(answer, answer, answer.x, steps), stored)

    def fresh_cache() -> _Cache:
        run = driver.begin(driver.assess(start))
        return _Cache(run, *run.first.score[:2])

    shapes = jax.eval_shape(fresh_cache)
    found = checkpoint.read_cache(jax.eval_shape(functools.partial(_pack, driver), shapes), stored)
    if found is None:
        return _rebuilt(driver, vary(stable, driver.axes))
    (packed,) = vary(found, driver.axes).values()
    seal = packed.pop("seal")
    intact = None if seal is None else jnp.all(seal == driver.certificate.seal(packed))
    return _checked(driver, Packing(shapes).unpack((packed["scalars"], packed["arrays"])), intact)


def _rebuilt(driver: Driver, stable: checkpoint.Stable) -> Run:
    problem, certificate = driver.problem, driver.certificate
    stored = stable.best, stable.last, Answer(stable.average)
    *answers, average = (driver.original.to_user(answer, inverse=True) for answer in stored)
    points = jax.tree.map(lambda *p: jnp.stack(p), problem.start(), *map(problem.points, answers))
    scored = lax.map(driver.assess, points)  # One program for all three.
    start, best, last = (jax.tree.map(lambda a, k=k: a[k], scored) for k in range(3))
    first, loop = driver.begin(last, first_records(certificate, start))
    records = update_records(first_records(certificate, best), loop.records)[0]
    records = select(best.score.is_finite, records, loop.records)
    settling = StoppingRule(certificate, driver.options, first).start(best, records)
    kept = {"steps": stable.steps, "last": answers[1].x, "average": average.x}
    return Run(first, loop._replace(records=records, settling=settling, **kept))


def _checked(driver: Driver, cache: _Cache, intact: Array | None) -> Run:
    certificate, (first, loop) = driver.certificate, cache.run
    pair = loop.records.best.variables, loop.records.bound.variables
    others = certificate.split(loop.current.points), tuple(r.variables for r in first[:2])
    placed = [certificate.project(*stored) for stored in (pair, *others)]
    moves = jax.tree.map(jnp.subtract, placed, [pair, *others])
    reproducible = rounding.reproducibility(cache.value)
    feasible = ~(largest_entry(moves) > reproducible * largest_entry([p[0] for p in placed]))
    # Projecting a feasible point could change its last bit, and with it the steps to come.
    pair = select(feasible, pair, placed[0])

    answer, fresh = certificate.certify(*pair)
    noise = reproducible * jnp.abs(fresh.value) + fresh.resolution + fresh.noise
    noise += rounding.SIGNIFICANT * rounding.epsilon(noise) * jnp.abs(first.best.score.value)
    # A gap at its rounding floor repeats only in its order of magnitude.
    growth = jnp.where(loop.ending == Status.PRECISION_LIMIT, rounding.SIGNIFICANT**2, 2)
    changed = jnp.abs(fresh.value - cache.value) > noise
    if intact is None:
        changed |= fresh.gap > growth.astype(noise.dtype) * cache.gap + noise
    changed |= ~fresh.is_finite
    valid = driver.original.is_valid() & driver.method.is_valid()
    foreign = ~valid | ~feasible | (changed & jnp.isfinite(cache.value))

    if intact is not None:
        # A bound that cannot be proved again serves only the very problem that it was found for.
        anew = driver.begin(driver.assess(driver.problem.points(answer)), first)
        anew_loop = anew.loop._replace(steps=loop.steps, last=loop.last, average=loop.average)
        loop = select(intact, loop, anew_loop)
        return Run(
            first, loop._replace(ending=jnp.where(foreign, Status.INVALID_INPUT, loop.ending))
        )
    best = certificate.rescored(Record(pair[0], loop.records.best.score), fresh)
    bound = Record(pair[1], select(foreign, best.score, loop.records.bound.score))
    ending = jnp.where(
        foreign,
        Status.INVALID_INPUT,
        driver.ending(fresh, loop.ending, loop.highest, loop.settling.change),
    )
    records = Records(best, bound, gap_between(bound.score, best.score))
    return Run(first, loop._replace(records=records, ending=ending.astype(jnp.int32)))
