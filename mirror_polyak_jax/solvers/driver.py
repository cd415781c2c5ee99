"""The one loop: a method proposes a point, the certificate scores it, and the best is kept."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array

from mirror_polyak_jax.certificates import certificate_for
from mirror_polyak_jax.certificates.base import Iterate, Score
from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.loops import packed_while_loop, while_loop
from mirror_polyak_jax.core.numerics import select
from mirror_polyak_jax.core.varying import Axes, vary
from mirror_polyak_jax.methods.base import Context, Method
from mirror_polyak_jax.problems.base import AbstractProblem
from mirror_polyak_jax.solution import History, Solution
from mirror_polyak_jax.solvers.history import first_history, pad_history, write_history
from mirror_polyak_jax.solvers.options import Options
from mirror_polyak_jax.solvers.pace import Pace, first_pace, update_pace
from mirror_polyak_jax.solvers.progress import report_progress
from mirror_polyak_jax.solvers.records import Records, first_records, is_no_worse, update_records
from mirror_polyak_jax.solvers.stopping import Settling, StoppingRule
from mirror_polyak_jax.status import RUNNING, Status


class Loop(NamedTuple):
    """What changes from step to step. ``ending`` is the status, if the solve cannot go on.

    ``highest`` is the highest value seen. It hints at how much the function cancels inside.
    """

    steps: Array
    ending: Array
    current: Iterate
    method: Any
    records: Records
    pace: Pace
    settling: Settling
    highest: Array
    last: Any
    average: Any


class Standing(NamedTuple):
    """Whether a solve has met its ``tolerance``, or else can stop on the method's estimate."""

    tolerance: Array
    is_proved: Array
    is_stationary: Any


class Run(NamedTuple):
    """A solve at rest, with the records of the problem's own start."""

    first: Records
    loop: Loop


class Driver:
    """Runs ``method`` on its form of ``original``. Problems differ along the mesh ``axes``."""

    def __init__(
        self, original: AbstractProblem, method: Method, options: Options, axes: Axes
    ) -> None:
        self.original, self.method, self.options, self.axes = original, method, options, axes
        form = method.formulate(original._replace(notes=None))
        self.certificate = certificate_for(form, options)
        self.problem = form._replace(notes=original.notes)

    def assess(self, points: Any) -> Iterate:
        return self.certificate.assess(vary(points, self.axes), jnp.ones((), bool))

    def assess_start(self) -> Iterate:
        """Scores the problem's start or, if that has a value but no gradient, a point beside it."""
        start = self.problem.start()
        if not self.problem.may_have_cusp:
            return self.assess(start)

        def lacks_gradient(carry: tuple[Array, Iterate]) -> Array:
            trips, found = carry
            gradients = found.gradients or found.tangent.gradient
            unusable = found.score.is_finite & ~jnp.isfinite(optax.tree.sum(gradients))
            return (trips == 0) | ((trips == 1) & unusable)

        def score(carry: tuple[Array, Iterate]) -> tuple[Array, Iterate]:
            beside = self.problem.beside(start, jnp.finfo(self.problem.dtype).eps.item() ** 0.5)
            return carry[0] + 1, self.assess(select(carry[0] == 0, start, beside))

        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(self.assess, start))
        return while_loop(lacks_gradient, score, (jnp.zeros((), jnp.int32), nothing))[1]

    def begin(self, start: Iterate, first: Records | None = None) -> Run:
        """A run from ``start``, which is the problem's own unless ``first`` is given."""
        records = first_records(self.certificate, start)

        def assess(points: Any) -> Iterate:
            nonlocal records
            scored = self.assess(points)
            records = update_records(records, first_records(self.certificate, scored))[0]
            return scored

        current, state = self.method.init(self.problem, start, assess)
        current, first = current._replace(ledger=start.ledger), records if first is None else first
        valid = self.original.is_valid() & self.method.is_valid()
        if self.certificate.nan_means_bad_data:
            valid &= ~jnp.isnan(first.best.score.value + first.best.score.gap)
        ending = self.ending(current.score, RUNNING, -jnp.inf, 0 * current.score.noise)
        ending = jnp.where(self.certificate.is_convex(), ending, Status.NOT_CONVEX)
        ending = jnp.where(valid, ending, Status.INVALID_INPUT).astype(jnp.int32)
        steps, x = jnp.zeros((), jnp.int32), self.problem.answer(current.points).x
        pace, settling = (
            first_pace(self.problem.dtype, steps),
            self._rule(first).start(current, records),
        )
        highest = _higher(-jnp.inf, current.score.value)
        loop = Loop(steps, ending, current, state, records, pace, settling, highest, x, x)
        return Run(first, loop)

    def advance(self, run: Run) -> tuple[Run, Standing, History | None]:
        """Takes up to ``max_steps`` steps."""
        rule, before = self._rule(run.first), run.loop.steps
        max_steps = jnp.asarray(self.options.max_steps, jnp.int32)

        def flags(loop: Loop, standing: Standing) -> tuple[Array, Any]:
            """Whether a step is to be taken, and whether it is one of a polish."""
            done, is_running = standing.is_proved | standing.is_stationary, loop.ending == RUNNING
            is_over = self.method.polishes(loop.method)
            if is_over is not False:
                is_over &= jnp.where(is_running, done, loop.ending == Status.PRECISION_LIMIT)
            return ((is_running & ~done) | is_over) & (loop.steps - before < max_steps), is_over

        def step(carry: Any) -> Any:
            old, standing, history = carry
            loop, stepsize = self._step(rule, old, standing.tolerance, *flags(old, standing))
            if history is not None:
                index = jnp.where(loop.steps > old.steps, loop.steps - before, -1)
                history = write_history(history, index, loop.current.score, stepsize)
            standing = self._standing(rule, loop)
            self.report(run, loop.steps, loop.records.gap, standing.tolerance, done=False)
            return loop, standing, history

        history = first_history(run.loop.current.score, self.options.history_size)
        start = run.loop, self._standing(rule, run.loop), history
        loop, standing, history = packed_while_loop(lambda c: flags(*c[:2])[0], step, start)
        return Run(run.first, loop), standing, history and pad_history(history, loop.steps - before)

    def conclude(
        self, run: Run, standing: Standing, history: History | None, is_chunk: bool
    ) -> tuple[Solution, Array]:
        """The solution, in the problem's own variables, and ``atol + rtol * |value|``."""
        rule, loop, certificate = self._rule(run.first), run.loop, self.certificate
        best, bound, _ = loop.records
        answer, score = certificate.conclude(best, bound, run.first.best, loop.current.ledger)
        if certificate.is_on_trust and score.lost is not None:
            # A value below f_min by no more than the function's own rounding refutes nothing.
            is_noise = (loop.ending == Status.F_MIN_TOO_HIGH) & (
                jnp.abs(score.excess) <= score.lost
            )
            loop = loop._replace(ending=jnp.where(is_noise, Status.PRECISION_LIMIT, loop.ending))
        feasible = certificate.admits(best.variables, bound.variables)
        gap = jnp.where(~_is_void(loop.ending) & score.is_finite & feasible, score.gap, jnp.inf)
        # A gap that met the tolerance in the loop, and no longer does, was made of rounding.
        met = standing.is_proved & (loop.ending == RUNNING)
        lost = met & ~(gap <= standing.tolerance)
        ending = jnp.where(lost, Status.PRECISION_LIMIT, loop.ending)
        # Steps that only tell 0 from a tiny minimiser are not required. A chunk must not end early.
        lenient, settling = loop.settling.at_zero & (not is_chunk), loop.settling
        fine = jnp.where(lenient, rule.rtol * settling.scale, settling.fine)
        tolerance = rule.tolerance(
            loop.records.score._replace(value=score.value, lost=score.lost),
            settling._replace(fine=fine),
            loop.pace,
            loop.steps,
            ending,
        )
        success = (gap <= tolerance) & jnp.isfinite(gap)
        status = jnp.where(met, Status.PRECISION_LIMIT, Status.MAX_STEPS)
        status = jnp.where(ending == RUNNING, status, ending)
        status = jnp.where(standing.is_stationary, Status.STATIONARY, status)
        status = jnp.where(score.is_finite | _is_void(ending), status, Status.NON_FINITE)
        # Only a start that was not finite leaves anything to clean, and the status says so.
        answer, last, average, tolerance = finite_part((answer, loop.last, loop.average, tolerance))
        solution = Solution(
            **answer._asdict(),
            value=jnp.where(jnp.isnan(score.value), jnp.inf, score.value),
            gap=gap,
            tolerance=tolerance,
            success=success,
            status=jnp.where(success, certificate.status_of_proof, status).astype(jnp.int32),
            steps=loop.steps,
            x_last=last,
            x_average=average,
            aux=None,
            history=history,
            state={},
            multipliers=None if score.violation is None else answer.dual,
            violation=jnp.zeros_like(gap) if score.violation is None else score.violation,
        )
        asked = certificate.contract.asked(score.value)
        return solution, jnp.maximum(asked, jnp.where(solution.converged, tolerance, 0))

    def _step(
        self, rule: StoppingRule, loop: Loop, tolerance: Array, active: Array, is_over: Any
    ) -> tuple[Loop, Array]:
        problem, certificate, old = self.problem, self.certificate, loop.current
        asked, pace = certificate.contract.asked(loop.records.score.value), loop.pace
        context = Context(tolerance, asked, active, pace.slow_steps, pace.idle_steps, is_over)
        proposal = self.method.ask(problem, old, loop.method, context)
        scored = certificate.assess(proposal.points, active, old.ledger)
        outcome = self.method.tell(problem, old, proposal, scored)
        # The records and the ledger take nothing from the method, only from the certificate.
        current, seen = (
            outcome.iterate._replace(ledger=scored.ledger),
            first_records(certificate, scored),
        )
        chex.assert_trees_all_equal_shapes_and_dtypes((old, loop.method), (current, outcome.state))
        estimate = certificate.trusted(outcome.estimate, scored.score).astype(tolerance.dtype)
        estimate = jnp.where(outcome.may_stop, estimate, jnp.inf)
        verdict = None
        if is_over is not False:
            liked = is_no_worse(loop.records, scored, loop.settling.estimate, tolerance)
            verdict = is_over, liked & outcome.may_stop
            current = select(is_over & ~verdict[1], old, current)
            current = current._replace(ledger=select(is_over, old.ledger, scored.ledger))
            estimate = jnp.where(is_over & ~verdict[1], jnp.inf, estimate)
        estimates = estimate, loop.settling.estimate
        records, improved = update_records(loop.records, seen, estimates, verdict)

        counted = current.score.is_finite & ((outcome.ending == RUNNING) | improved)
        steps = loop.steps + counted.astype(jnp.int32)
        share = 1 / jnp.maximum(steps, 1).astype(tolerance.dtype)
        last = select(counted, problem.answer(current.points).x, loop.last)
        average = jax.tree.map(
            lambda mean, x: jnp.where(counted, mean + share * (x - mean), mean), loop.average, last
        )
        pace = update_pace(loop.pace, scored.score, outcome)
        # An estimate stands until the value clearly falls by more than it allowed.
        refuted = (pace.value < loop.pace.value) & (
            loop.pace.value - pace.value > loop.settling.estimate
        )
        if scored.score.lost is not None:  # A value that is all rounding refutes nothing.
            refuted &= jnp.abs(pace.value) + jnp.abs(loop.pace.value) > scored.score.lost
        estimate = jnp.minimum(estimate, jnp.where(refuted, jnp.inf, loop.settling.estimate))
        if outcome.begins_anew is not False:
            pace = select(outcome.begins_anew, first_pace(tolerance.dtype, steps), pace)
        settling = rule.update(
            loop.settling._replace(estimate=estimate), current, records, improved
        )

        highest = _higher(loop.highest, current.score.value)
        spread = jnp.maximum(highest - records.score.value, 0)
        status = certificate.verdict(old, scored, loop.records.bound.score, spread)
        status = jnp.where(status == RUNNING, outcome.ending, status)
        # A method cannot declare that it has arrived, only that it can go no further.
        stalled = (status == Status.SUCCESS) | (status == Status.STATIONARY)
        if (patience := self.method.patience(outcome.state)) is not None:
            stalled |= (status == RUNNING) & pace.has_stalled(patience, steps)
        status = jnp.where(stalled, Status.PRECISION_LIMIT, status)
        ending = self.ending(current.score, status, loop.highest, settling.change)
        ending = jnp.where(is_over, loop.ending, ending)
        loop = Loop(
            steps, ending, current, outcome.state, records, pace, settling, highest, last, average
        )
        return loop, outcome.stepsize

    def ending(self, score: Score, status: Any, highest: Any, change: Array) -> Array:
        """The status after a step that gave ``status``, and a point with this score."""
        ending = jnp.where(score.is_finite | self.method.leaves_start, RUNNING, Status.NON_FINITE)
        ending = jnp.where(status == RUNNING, ending, status)
        # Only a clear contradiction is blamed on the optimal value, however tight the tolerance.
        spread = jnp.maximum(highest - score.value, 0)
        allowed = rounding.reproducibility(spread) * (jnp.abs(score.value) + spread)
        allowed = jnp.maximum(allowed, self.certificate.contract.asked(score.value))
        allowed += score.noise + self.certificate.rounding(score, change)
        blamed = (status == Status.F_MIN_UNREACHABLE) | (status == Status.ZERO_GRADIENT)
        ending = jnp.where(blamed & (score.excess <= allowed), Status.PRECISION_LIMIT, ending)
        refuted = score.is_finite & (-score.excess > allowed)
        return jnp.where(refuted, Status.F_MIN_TOO_HIGH, ending).astype(jnp.int32)

    def _rule(self, first: Records) -> StoppingRule:
        return StoppingRule(self.certificate, self.options, first)

    def _standing(self, rule: StoppingRule, loop: Loop) -> Standing:
        score = loop.records.score
        tolerance = rule.tolerance(score, loop.settling, loop.pace, loop.steps, loop.ending)
        is_proved = (score.gap <= tolerance) & (score.gap < jnp.inf)
        is_stationary = self.certificate.expects_proof is not True and rule.is_stationary(
            score, loop.settling, loop.ending
        )
        return Standing(
            tolerance, is_proved & (score.is_tight is None or score.is_tight), is_stationary
        )

    def report(self, start: Run, steps: Array, gap: Array, tolerance: Array, done: bool) -> None:
        """Calls ``progress``, if there is one."""
        if self.options.progress is not None:
            counts = steps - start.loop.steps, jnp.asarray(self.options.max_steps, jnp.int32)
            gaps = jnp.stack([gap, start.first.score.gap, tolerance])
            report_progress(self.options.progress, *counts, gaps, done=done)


def finite_part(tree: Any) -> Any:
    return jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), tree)


def _higher(highest: Any, value: Array) -> Array:
    return jnp.maximum(highest, jnp.where(jnp.isfinite(value), value, -jnp.inf))


def _is_void(ending: Array) -> Array:
    refuted = (ending == Status.F_MIN_TOO_HIGH) | (ending == Status.NOT_CONVEX)
    return refuted | (ending == Status.INFEASIBLE) | (ending == Status.INVALID_INPUT)
