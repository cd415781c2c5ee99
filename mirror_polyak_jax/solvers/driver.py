"""The one loop: a method proposes a point, the certificate scores it, and the best is kept."""

import dataclasses
import functools
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates import certificate_for
from mirror_polyak_jax.certificates.base import Certificate, Iterate, Score
from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.loops import packed_while_loop
from mirror_polyak_jax.core.numerics import select
from mirror_polyak_jax.core.varying import Axes, vary
from mirror_polyak_jax.methods.base import Method
from mirror_polyak_jax.problems.base import AbstractProblem
from mirror_polyak_jax.solution import History, Solution
from mirror_polyak_jax.solvers.options import Options
from mirror_polyak_jax.solvers.progress import report_progress
from mirror_polyak_jax.solvers.records import Records, first_records, update_records
from mirror_polyak_jax.solvers.stopping import Settling, StoppingRule
from mirror_polyak_jax.status import Status

# A solve that is still running has the status it would end with if it stopped now.
RUNNING = Status.MAX_STEPS


class Loop(NamedTuple):
    """What changes from step to step. ``ending`` is the status unless the gap is small enough."""

    steps: Array
    ending: Array
    current: Iterate
    method: Any
    records: Records
    settling: Settling
    last: Any
    average: Any


class Run(NamedTuple):
    """A solve at rest, with the records of the problem's own start."""

    first: Records
    loop: Loop


@dataclasses.dataclass(frozen=True)
class Driver:
    """Runs ``method`` on its form of ``original``. Problems differ along the mesh ``axes``."""

    original: AbstractProblem
    method: Method
    options: Options
    axes: Axes

    @functools.cached_property
    def problem(self) -> AbstractProblem:
        return self.method.formulate(self.original)

    @functools.cached_property
    def certificate(self) -> Certificate:
        return certificate_for(self.problem)

    def assess(self, points: Any) -> Iterate:
        return self.certificate.assess(vary(points, self.axes), jnp.ones((), bool))

    def begin(self, start: Iterate, first: Records | None = None) -> Run:
        """A run from ``start``, which is the problem's own unless ``first`` is given."""
        current, state = self.method.init(self.problem, start, self.assess)
        records = first_records(self.certificate, current)
        first = records if first is None else first
        valid = self.original.is_valid() & self.method.is_valid()
        if self.certificate.nan_means_bad_data:
            valid &= ~jnp.isnan(first.best.score.value + first.best.score.gap)
        ending = self.ending(first, current.score, jnp.asarray(RUNNING), None)
        ending = jnp.where(valid, ending, Status.INVALID_INPUT).astype(jnp.int32)
        steps, x = jnp.zeros((), jnp.int32), self.problem.answer(current.points).x
        settling = self._rule(first).start(current, records, steps)
        return Run(first, Loop(steps, ending, current, state, records, settling, x, x))

    def advance(self, run: Run) -> tuple[Run, History | None]:
        """Takes up to ``max_steps`` steps."""
        rule, before = self._rule(run.first), run.loop.steps
        max_steps = jnp.asarray(self.options.max_steps, jnp.int32)

        def is_running(loop: Loop) -> Array:
            unmet = ~(loop.records.score.gap <= self._tolerance(rule, loop))
            return (loop.ending == RUNNING) & unmet & (loop.steps - before < max_steps)

        def step(carry: tuple[Array, Loop, History | None]) -> tuple[Array, Loop, History | None]:
            running, old, history = carry
            loop, stepsize = self._step(rule, old, running)
            if history is not None:
                index = jnp.where(loop.steps > old.steps, loop.steps - before, -1)
                history = _write_history(history, index, self._shown(loop.current.score), stepsize)
            self.report(
                run,
                loop.steps,
                self._shown(loop.records.score).gap,
                self._tolerance(rule, loop),
                False,
            )
            return is_running(loop), loop, history

        history = _first_history(self._shown(run.loop.current.score), self.options.history_size)
        start = is_running(run.loop), run.loop, history
        _, loop, history = packed_while_loop(lambda carry: carry[0], step, start)
        return Run(run.first, loop), history and _pad_history(history, loop.steps - before)

    def conclude(self, run: Run, history: History | None, is_chunk: bool) -> tuple[Solution, Array]:
        """The solution, in the problem's own variables, and ``atol + rtol * |value|``."""
        rule, loop = self._rule(run.first), run.loop
        answer, score = self.certificate.conclude(*loop.records, run.first.best)
        gap = jnp.where(_is_void(loop.ending) | ~score.is_finite, jnp.inf, score.gap)
        # A gap that met the tolerance in the loop, and no longer does, was made of rounding.
        met = loop.records.score.gap <= self._tolerance(rule, loop)
        lost = met & (loop.ending == RUNNING) & ~(gap <= self._tolerance(rule, loop))
        ending = jnp.where(lost, Status.PRECISION_LIMIT, loop.ending)
        # Steps that only tell 0 from a tiny minimiser are not required. A chunk must not end early.
        settling = loop.settling
        lenient = settling.at_zero & (not is_chunk)
        settling = settling._replace(
            fine=jnp.where(lenient, rule.rtol * settling.scale, settling.fine)
        )
        tolerance = rule.tolerance(
            loop.records.score._replace(value=score.value), settling, loop.steps, ending
        )
        small = (gap <= tolerance) & jnp.isfinite(gap)
        success = small & self.certificate.proves
        failure = jnp.where(met & (ending == RUNNING), Status.PRECISION_LIMIT, ending)
        failure = jnp.where(small & (ending == RUNNING), Status.STATIONARY, failure)
        failure = jnp.where(score.is_finite | _is_void(ending), failure, Status.NON_FINITE)
        # Only a start that was not finite leaves anything to clean, and the status says so.
        answer, last, average, tolerance = finite_part((answer, loop.last, loop.average, tolerance))
        solution = Solution(
            **answer._asdict(),
            value=jnp.where(jnp.isnan(score.value), jnp.inf, score.value),
            gap=jnp.where(self.certificate.proves, gap, jnp.inf),
            tolerance=tolerance,
            success=success,
            status=jnp.where(success, Status.SUCCESS, failure).astype(jnp.int32),
            steps=loop.steps,
            x_last=last,
            x_average=average,
            aux=None,
            history=history,
            state={},
        )
        return solution, jnp.maximum(rule.nominal(score), tolerance)

    def _step(self, rule: StoppingRule, loop: Loop, active: Array) -> tuple[Loop, Array]:
        problem, old = self.problem, loop.current
        proposal = self.method.ask(problem, old, loop.method, self._tolerance(rule, loop), active)
        scored = self.certificate.assess(proposal.points, active)
        current, state, stepsize, status = self.method.tell(problem, old, proposal, scored)
        chex.assert_trees_all_equal_shapes_and_dtypes((old, loop.method), (current, state))
        records, improved = update_records(loop.records, first_records(self.certificate, current))

        counted = current.score.is_finite & ((status == Status.SUCCESS) | improved)
        steps = loop.steps + counted.astype(jnp.int32)
        share = 1 / jnp.maximum(steps, 1).astype(stepsize.dtype)
        last = select(counted, problem.answer(current.points).x, loop.last)
        average = jax.tree.map(
            lambda mean, x: jnp.where(counted, mean + share * (x - mean), mean), loop.average, last
        )
        settling = rule.update(loop.settling, current, records, steps, improved)
        spread = settling.highest - records.score.value
        verdict = self.certificate.verdict(old, current, loop.records.bound.score, spread)
        status = jnp.where(verdict == Status.SUCCESS, status, verdict)
        # Settling without a small gap is all that can be asked for only where there is no bound.
        spent = (status == Status.STATIONARY) & self.certificate.proves
        status = jnp.where(spent, Status.PRECISION_LIMIT, status)
        ending = self.ending(rule.first, current.score, status, loop.settling)
        return Loop(steps, ending, current, state, records, settling, last, average), stepsize

    def ending(
        self, first: Records, score: Score, status: Array, settling: Settling | None
    ) -> Array:
        """The status after a step that gave ``status``, and a point with this score."""
        ending = jnp.where(score.is_finite | self.method.leaves_start, RUNNING, Status.NON_FINITE)
        ending = jnp.where((status == Status.SUCCESS) | (status == RUNNING), ending, status)
        # Only a clear contradiction is blamed on the optimal value, however tight the tolerance.
        rule = self._rule(first)
        allowed = rule.relative(score, rounding.reproducibility(score.value), settling)
        allowed = jnp.maximum(allowed, rule.nominal(score))
        allowed += rounding.SUM * score.excess_noise + score.noise + score.resolution
        blamed = (status == Status.F_MIN_UNREACHABLE) | (status == Status.ZERO_GRADIENT)
        ending = jnp.where(blamed & (score.excess <= allowed), Status.PRECISION_LIMIT, ending)
        refuted = score.is_finite & (-score.excess > allowed)
        return jnp.where(refuted, Status.F_MIN_TOO_HIGH, ending).astype(jnp.int32)

    def _shown(self, score: Score) -> Score:
        return score._replace(gap=jnp.where(self.certificate.proves, score.gap, jnp.inf))

    def _rule(self, first: Records) -> StoppingRule:
        return StoppingRule(self.certificate, self.options, first)

    def _tolerance(self, rule: StoppingRule, loop: Loop) -> Array:
        return rule.tolerance(loop.records.score, loop.settling, loop.steps, loop.ending)

    def report(self, start: Run, steps: Array, gap: Array, tolerance: Array, done: bool) -> None:
        """Calls ``progress``, if there is one."""
        if self.options.progress is not None:
            counts = steps - start.loop.steps, jnp.asarray(self.options.max_steps, jnp.int32)
            gaps = jnp.stack([gap, start.first.score.gap, tolerance])
            report_progress(self.options.progress, *counts, gaps, done=done)


def finite_part(tree: Any) -> Any:
    return jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), tree)


def _is_void(ending: Array) -> Array:
    refuted = (ending == Status.F_MIN_TOO_HIGH) | (ending == Status.NOT_CONVEX)
    return refuted | (ending == Status.INVALID_INPUT)


def _first_history(score: Score, size: int | None) -> History | None:
    if size is None:
        return None
    value, gap = (jnp.full(size, jnp.where(jnp.isnan(a), jnp.inf, a)) for a in score[:2])
    return History(value, gap, jnp.zeros_like(value))


def _write_history(history: History, index: Array, score: Score, stepsize: Array) -> History:
    """A negative index drops the entry."""
    dropping: Any = {"mode": "drop", "wrap_negative_indices": False}
    return History(
        history.value.at[index].set(score.value, **dropping),
        history.gap.at[index].set(score.gap, **dropping),
        history.stepsize.at[index - 1].set(stepsize, **dropping),
    )


def _pad_history(history: History, steps: Array) -> History:
    index = jnp.minimum(jnp.arange(len(history.value), dtype=jnp.int32), steps)
    return History(history.value[index], history.gap[index], history.stepsize)
