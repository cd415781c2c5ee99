import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mirror_polyak_jax as mp
from mirror_polyak_jax.solvers import progress

LINE = re.compile(r"\[(#*) *\] step (\d+)/(\d+)  (?:gap (\S+) -> (\S+)|no gap) *")


def solve(curvature, **options):
    def fun(x):
        return x[0] ** 2 + curvature * x[1] ** 2

    options = {"f_min": 0.0, "max_steps": 500, "progress": True, **options}
    return mp.minimize(fun, jnp.ones(2), **options)


@pytest.fixture
def drawn(capsys, monkeypatch):
    """Returns the fields of every line so far, which must make up one finished bar."""
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_DRAWS", 0)
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)

    def read():
        jax.effects_barrier()
        out, err = capsys.readouterr()
        assert not out and err.endswith("\n") and err.count("\n") == 1
        lines = err[1:-1].split("\r")
        assert list(map(len, lines)) == sorted(map(len, lines))
        return [LINE.fullmatch(line).groups() for line in lines]

    return read


def test_the_bar_fills_as_the_gap_falls(drawn, float32):
    solution = jax.jit(solve)(30.0)
    bars, steps, limits, gaps, goals = zip(*drawn(), strict=True)
    assert solution.success and len(bars) > 5 and set(limits) == {"500"}
    assert list(bars) == sorted(bars) and len(bars[0]) < 8 and len(bars[-1]) == 24
    assert steps[:3] == ("1", "2", "3") and int(steps[-1]) == solution.steps
    assert (gaps[-1], goals[-1]) == (f"{solution.gap:.2e}", f"{solution.tolerance:.2e}")


@pytest.mark.slow
def test_with_no_gap_it_counts_steps_and_calls_back_rarely(drawn):
    with pytest.warns(mp.ConvergenceWarning):
        solve(30.0, method=mp.Level(1e-4, 1.0), f_min=None, max_steps=5000)
    lines = drawn()
    assert 20 < len(lines) < 500
    for bar, steps, _, gap, _ in lines:
        assert gap is None and len(bar) == int(24 * (int(steps) / 5000))


def test_vmap_draws_one_bar_for_the_slowest_lane(drawn):
    curvatures = jnp.array([[1.0, 5.0], [1e3, 30.0]])
    solution = jax.jit(jax.vmap(jax.vmap(lambda c: solve(c, max_steps=20))))(curvatures)
    lines = drawn()
    assert solution.success.any() and not solution.success.all()
    assert [int(line[1]) for line in lines] == [*range(1, 21), 20]
    worst = np.argmax(solution.gap / solution.tolerance)
    assert lines[-1][3] == f"{solution.gap.ravel()[worst]:.2e}"


@pytest.mark.slow
def test_it_draws_once_under_grad(drawn):
    def total(centre):
        return mp.minimize(lambda x: (x - centre) ** 2, 0.0, f_min=0.0, progress=True).x

    assert jax.jit(jax.grad(total))(1.0) == pytest.approx(1)
    assert len(drawn()[-1][0]) == 24


@pytest.mark.parametrize("shown", [False, True])
def test_only_a_program_with_a_bar_has_a_callback(shown):
    program = jax.jit(lambda c: solve(c, progress=shown)).trace(1.0).jaxpr
    assert ("callback" in str(program)) == shown


def test_draws_are_spaced_in_time_except_the_last(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_DRAWS", 1e9)
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    for step in range(5):
        progress.draw_bar(progress.Progress(step, 9, 1.0, 2.0, 0.0, done=step == 4))
    assert re.findall(r"step (\d)", capsys.readouterr().err) == ["0", "4"]


def test_tqdm_draws_the_bar_where_it_is_installed(capsys):
    solution = solve(30.0)
    jax.effects_barrier()
    last = capsys.readouterr().err.split("\r")[-1]
    assert last.startswith("100%|") and f"step {solution.steps}/500" in last


def test_a_callback_takes_the_place_of_the_bar(capsys):
    seen = []
    solution = solve(30.0, progress=seen.append)
    jax.effects_barrier()
    assert not capsys.readouterr().err
    assert [report.done for report in seen] == [False] * (len(seen) - 1) + [True]
    assert seen[0][:2] == (1, 500) and seen[0].first_gap == 31
    assert (seen[-1].steps, seen[-1].gap) == (solution.steps, solution.gap)
