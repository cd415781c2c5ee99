"""States that a release wrote must go on resuming. Never regenerate a file in ``stored/``."""

import functools
import json
import pickle
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, slow
from sklearn.base import clone
from sklearn.exceptions import InconsistentVersionWarning
from stored_solves import (
    SOLVES,
    SOLVES_2,
    STEPS_BEFORE_STORING,
    UNKNOWN_OPTIMUM,
    three_classes,
    train,
)

import mirror_polyak_jax as mp

pytestmark = pytest.mark.filterwarnings("ignore::mirror_polyak_jax.ConvergenceWarning")

STORED = ROOT / "tests" / "stored"
QUICK = ("hessian", "polyak-linear", "polyak-function", "level-linear", "game")
NAMES = [name if name in QUICK else slow(name) for name in SOLVES]


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def recorded(name, part, version=1):
    prefix = f"{name}/{part}/"
    with np.load(STORED / f"states_{version}.npz") as file:
        return {key.removeprefix(prefix): file[key] for key in file if key.startswith(prefix)}


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_a_state_of_version_1_opens_whole_and_reaches_the_same_answer(name):
    state, stored, final = (recorded(name, part) for part in ("state", "stored", "final"))
    digits = 1e-5 if "float32" in name else 1e-9
    opened = SOLVES[name](resume=state, max_steps=0)
    assert opened.steps == STEPS_BEFORE_STORING and opened.state["version"] == 2
    for field in {"x", "intercept", "x_last", "x_average", "value"} & stored.keys():
        np.testing.assert_allclose(flat(getattr(opened, field)), stored[field], digits, digits)
    assert opened.gap <= 1.01 * stored["gap"][0]

    ended = SOLVES[name](resume=state)
    assert ended.success or final["status"][0] != mp.Status.SUCCESS
    # Where twins meet is a matter of chance.
    slack = 1e-3 if "twin" in name else max(final["gap"][0] if ended.success else 0, 1e-7)
    assert abs(ended.value - final["value"][0]) <= slack + digits * abs(ended.value)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["exact cuts", "mirror polyak", "level", "twin polyak", "game"])
def test_a_state_of_version_1_read_from_text(name):
    A, b = np.array([[1.0, 2.0], [-1.0, 0.5], [0.3, -2.0], [2.0, 1.0]]), np.array([1, 0, 0, 0])
    problem = mp.matrix_game(A) if name == "game" else mp.logistic(A, b, 0.5)
    twin = mp.TwinPolyak(jax.random.key(0))
    method = {"mirror polyak": mp.MirrorPolyak(), "level": mp.Level(), "twin polyak": twin}.get(
        name
    )
    stored = json.loads((STORED / "stored_states.json").read_text())[name]["state"]
    state = {key: np.array(values, dtype) for key, (dtype, values) in stored.items()}
    solution = jax.jit(lambda state: mp.solve(problem, method=method, resume=state))(state)
    assert solution.steps > 1
    assert solution.value == pytest.approx(float(mp.solve(problem).value), abs=1e-3)


def test_pickles_of_version_1_load():
    solution, state = pickle.loads((STORED / "objects_1.pickle").read_bytes())
    assert isinstance(solution.history, mp.History) and "MAX_STEPS" in repr(solution)
    assert SOLVES["hessian"](resume=solution).success
    np.testing.assert_allclose(np.exp(state.dual[0]), state.expected[0])


def check_resumed(name, solve):
    """It ends as the release's own solve did, and ``least``, from Clarabel, refutes no gap."""
    final = recorded(name, "final", 2)
    rounding = (1e-6 if "float32" in name else 1e-9) * max(1, abs(final["least"]))
    for solution in (solve(max_steps=0), solve(max_steps=3), ended := solve()):
        assert -rounding <= solution.value - final["least"] <= solution.gap + rounding, solution
    if final["status"] in (mp.Status.SUCCESS, mp.Status.STATIONARY):
        assert ended.status == final["status"], ended
    # Where twins meet is a matter of chance.
    accuracy = 1e-3 if "twin" in name else 1e-4 if "float32" in name else 1e-6
    assert ended.value - final["least"] <= accuracy, ended


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVES_2)
def test_a_state_of_version_2_opens_whole_and_reaches_the_right_answer(name):
    state, stored = recorded(name, "state", 2), recorded(name, "stored", 2)
    solve = functools.partial(SOLVES_2[name], resume=state)
    digits = 1e-5 if "float32" in name else 1e-9
    opened = solve(max_steps=0)
    assert opened.steps == state["steps"] > 0
    fields = {
        "x": "best.x",
        "intercept": "best.intercept",
        "x_last": "last.x",
        "x_average": "average",
    }
    for field, prefix in fields.items():
        expected = [state[key] for key in sorted(state) if key.startswith(prefix)]
        if expected:
            np.testing.assert_allclose(flat(getattr(opened, field)), flat(expected), digits, digits)
    np.testing.assert_allclose(opened.value, stored["value"], digits, digits)
    assert name in UNKNOWN_OPTIMUM or opened.gap <= 1.01 * stored["gap"]
    check_resumed(name, solve)


@pytest.fixture
def objects():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InconsistentVersionWarning)
        return pickle.loads((STORED / "objects_2.pickle").read_bytes())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hessian", "quantile-l1", "barrier-pytree"])
def test_a_pickled_solution_of_version_2_resumes(name, objects):
    solution = objects["solutions"][name]
    assert "MAX_STEPS" in repr(solution) and not solution.success
    assert isinstance(solution.history, mp.History) == (name == "hessian")
    np.testing.assert_array_equal(flat(jax.tree.map(np.copy, solution).x), flat(solution.x))
    check_resumed(name, functools.partial(SOLVES_2[name], resume=solution))


def test_a_pickled_training_state_takes_the_same_steps(objects):
    params, state, expected = objects["training"]
    assert isinstance(state, mp.MirrorPolyakState)
    params, state = train(params, state, 3)
    assert state.count == 6
    np.testing.assert_allclose(flat(params), flat(expected), rtol=1e-8)


@pytest.mark.parametrize("name", ["multinomial", "hinge", "quantile", "poisson"])
def test_a_pickled_estimator_predicts_the_same(name, objects):
    estimator, expected = objects["estimators"][name]
    found = estimator.predict(pd.DataFrame(three_classes()[0], columns=list("uvw")))
    assert found.tolist() == pytest.approx(expected.tolist())
    assert clone(estimator).get_params() == estimator.get_params()
    assert 0 <= estimator.gap_ < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [*QUICK, "coupled", "polyak-lifted", "twin-function", "quantile-l1", "barrier-then-bundle"],
)
def test_the_stable_part_alone_is_enough(name):
    part = SOLVES_2[name](max_steps=2)
    stable = {key: value for key, value in part.state.items() if not key.startswith("cache.")}
    assert {key.split(".")[0] for key in stable} == {"version", "best", "last", "average", "steps"}
    opened = SOLVES_2[name](resume=stable, max_steps=0)
    for field in ("x", "x_last", "x_average", "value", "steps"):
        found, expected = (flat(getattr(solution, field)) for solution in (opened, part))
        np.testing.assert_allclose(found, expected, 1e-9, 1e-9)
    assert name in UNKNOWN_OPTIMUM or opened.gap <= 1.01 * part.gap


def test_a_state_serves_another_method_and_dtype():
    A, b = np.random.default_rng(0).standard_normal((20, 3)), np.arange(20) % 2
    part = mp.solve(mp.logistic(A.astype("float32"), b, 1.0), method=mp.Level(), max_steps=9)
    solution = mp.solve(mp.logistic(A, b, 1.0), resume=part.state)
    assert solution.success and solution.steps > 9 and solution.x.dtype == np.float64


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hessian", "polyak-function", "game", "polyak-lifted"])
def test_no_damage_to_a_state_makes_a_gap_wrong(name):
    state, best = SOLVES[name](max_steps=2).state, SOLVES[name](rtol=1e-13, atol=1e-13)
    for key, value in state.items():
        for factor in (0, -3) if value.dtype.kind == "f" else ():
            solution = SOLVES[name](resume={**state, key: factor * np.asarray(value)}, max_steps=3)
            assert -1e-12 <= solution.value - best.value <= solution.gap + 1e-12, key
