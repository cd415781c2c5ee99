"""Data as people bring it gives the clean problem, or an error that names the cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental.sparse import BCOO, BCSR
from linear_reference import Model

import mirror_polyak_jax as mp

RNG = np.random.default_rng(0)
A = RNG.integers(-2, 3, (60, 8)).astype(float)
POSITIVE = A[:, 0] + RNG.standard_normal(60) > 0
SIGNS = np.where(POSITIVE, 1.0, -1.0)
FORMATS = ("csr", "csc", "coo", "lil", "dok", "bsr", "dia")


def fit(A, b):
    return mp.solve(mp.logistic(A, b, 1.0))


def scrambled(A):
    """CSR with unsorted indices, and every entry split into two."""
    csr = scipy.sparse.csr_array(A[:, ::-1])
    parts = np.repeat(csr.data / 2, 2), np.repeat(A.shape[1] - 1 - csr.indices, 2), 2 * csr.indptr
    return scipy.sparse.csr_array(parts, A.shape)


MATRICES = {
    "jax": jnp.asarray,
    "list": np.ndarray.tolist,
    "integer": lambda A: A.astype(np.int8),
    "fortran": np.asfortranarray,
    "strided": lambda A: np.repeat(A, 2, axis=1)[:, ::2],
    "big-endian": lambda A: A.astype(">f8"),
    "object": lambda A: A.astype(object),
    "frame": pd.DataFrame,
    "nullable frame": lambda A: pd.DataFrame(A).astype({0: "Int64", 1: "Float64"}),
    "sparse matrix": scipy.sparse.csr_matrix,
    "scrambled": scrambled,
    "padded BCOO": lambda A: BCOO.fromdense(A, nse=A.size),
    "BCSR": BCSR.fromdense,
}
LABELS = {
    "zero and one": POSITIVE.astype(int),
    "one and two": POSITIVE + 1.0,
    "boolean": POSITIVE,
    "jax": jnp.asarray(POSITIVE),
    "list": SIGNS.tolist(),
    "column": SIGNS[:, None],
    "frame": pd.DataFrame({"label": SIGNS}),
    "text": np.where(POSITIVE, "yes", "no"),
    "text series": pd.Series(np.where(POSITIVE, "yes", "no")),
    "nullable boolean": pd.Series(POSITIVE, dtype="boolean"),
    "categorical": pd.Categorical(np.where(POSITIVE, "b", "a")),
    "ordered": pd.Series(pd.Categorical.from_codes(1 * POSITIVE, ["low", "high"], ordered=True)),
    "beyond float64": 2**60 + POSITIVE.astype(np.int64),
}


@pytest.mark.parametrize("form", MATRICES)
def test_every_form_of_a_matrix_gives_the_same_fit(form):
    np.testing.assert_allclose(fit(MATRICES[form](A), SIGNS).x, fit(A, SIGNS).x, atol=1e-12)


@pytest.mark.parametrize("form", LABELS)
def test_the_larger_of_any_two_labels_is_positive(form):
    Model("logistic", A, SIGNS, 1.0).check(fit(A, LABELS[form]))


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
def test_every_sparse_format_of_a_large_matrix_and_the_input_is_left_alone():
    large = scipy.sparse.random_array((600, 500), density=0.01, rng=RNG).toarray()
    b, messy = RNG.standard_normal(600), scrambled(large)
    expected = np.linalg.solve(large.T @ large + np.eye(500), large.T @ b)
    forms = [scipy.sparse.csr_array(large).asformat(name) for name in FORMATS]
    for matrix in (*forms, messy, messy.tocoo(), BCOO.fromdense(large)):
        np.testing.assert_allclose(mp.solve(mp.ridge(matrix, b, 1.0)).x, expected, atol=1e-3)
    np.testing.assert_array_equal(messy.indices, scrambled(large).indices)


def test_the_matrix_sets_the_dtype(dtype):
    assert fit(A, SIGNS).x.dtype == fit(A.astype(int), POSITIVE).x.dtype == dtype
    assert fit(A.astype("float32"), SIGNS).x.dtype == jnp.float32


def test_reusing_the_targets_array_does_not_change_the_problem():
    b = SIGNS.copy()
    problem = mp.ridge(A, b, 1.0)
    b[:] = 0
    Model("ridge", A, SIGNS, 1.0).check(mp.solve(problem))


def spoilt(array, value):
    copy = np.array(array, dtype=object if value is None else None)
    copy.flat[3] = value
    return copy


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"A": spoilt(A, np.nan)}, ValueError, "A contains NaN or infinity"),
        ({"A": jnp.asarray(spoilt(np.ones((60, 999)), np.inf))}, ValueError, "A contains NaN"),
        ({"A": scipy.sparse.csr_array(spoilt(A, np.inf))}, ValueError, "A contains NaN"),
        ({"A": spoilt(A, None)}, ValueError, "A has missing values"),
        ({"A": np.ma.masked_equal(A, 1)}, ValueError, "A has missing"),
        ({"A": pd.DataFrame(spoilt(A, None), dtype="Float64")}, ValueError, r"missing.*\[3\]"),
        (
            {"A": pd.DataFrame(A).assign(city="Oslo")},
            TypeError,
            r"A has text in columns \['city'\]",
        ),
        ({"A": A.astype(str)}, TypeError, "A has text"),
        ({"A": A + 1j}, TypeError, "A must hold real numbers"),
        ({"A": A[:, 0]}, ValueError, r"A must have shape \(samples, features\)"),
        ({"A": A[:, :0]}, ValueError, "A must have at least one row and one column"),
        ({"A": [[1, 2], [3]]}, ValueError, "A is not a rectangular array"),
        ({"A": scipy.sparse.linalg.aslinearoperator(A)}, TypeError, "Use mp.LinearOperator"),
        ({"A": mp.LinearOperator(jnp.cumsum, (60, 8))}, ValueError, r"A.matvec must give shape"),
        ({"b": SIGNS[1:]}, ValueError, "b has 59 rows, but A has 60"),
        ({"b": A}, ValueError, r"b must have shape \(n,\)"),
        ({"b": spoilt(SIGNS, 0)}, ValueError, "b has more than two classes"),
        ({"b": spoilt(SIGNS, np.nan)}, ValueError, "b contains NaN"),
        ({"b": pd.Series(spoilt(POSITIVE, None), dtype="boolean")}, ValueError, "b has missing"),
        ({"b": np.ones(60), "intercept": True}, ValueError, "there is no minimiser"),
        ({"lam": 0}, ValueError, "lam must be positive"),
        ({"nonnegative": "no"}, TypeError, "nonnegative must be True or False, got 'no'"),
        ({"lam": -1.0}, ValueError, "lam must be non-negative"),
        ({"lam": np.inf}, ValueError, "lam must be non-negative and finite"),
        ({"lam": [1.0, 2.0]}, ValueError, "lam must be a scalar"),
        ({"lam": "1"}, TypeError, "lam must be a real number"),
        ({"sample_weight": -np.ones(60)}, ValueError, "sample_weight must be non-negative"),
        ({"sample_weight": np.zeros(60)}, ValueError, "sample_weight is zero everywhere"),
        ({"sample_weight": np.ones(3)}, ValueError, "sample_weight has 3 entries"),
    ],
)
def test_bad_data_is_named(changes, error, message):
    with pytest.raises(error, match=message):
        mp.logistic(**{"A": A, "b": SIGNS, "lam": 1.0, **changes})


def test_a_lasso_with_no_penalty_names_only_l1():
    with pytest.raises(ValueError, match=r"^l1 must be positive\. "):
        mp.lasso(A, SIGNS, 0)


@pytest.mark.parametrize("name", ["history", "progress", "has_aux"])
def test_text_is_no_flag(name):
    with pytest.raises(TypeError, match=f"{name} must be True or False"):
        mp.minimize(lambda x: x**2, 1.0, **{name: "no"})


def test_targets_that_do_not_suit_the_loss():
    with pytest.raises(ValueError, match="b must be non-negative"):
        mp.poisson(A, SIGNS, 1.0)
    with pytest.raises(ValueError, match="b has fractional values"):
        mp.multinomial(A, RNG.uniform(size=60), 1.0)
    with pytest.raises(ValueError, match="b must hold integers from 0 to 2"):
        mp.multinomial(A, np.arange(60), 1.0, num_classes=3)
    with pytest.raises(TypeError, match="num_classes must be given"):
        jax.jit(lambda b: mp.multinomial(A, b, 1.0))(np.arange(60))


def test_float64_values_that_float32_cannot_hold(float32):
    with pytest.raises(ValueError, match="A has values too large for float32"):
        mp.ridge(1e300 * A, SIGNS, 1.0)
    with pytest.raises(ValueError, match="b has values too large for float32"):
        mp.ridge(A, 1e300 * SIGNS, 1.0)
    with pytest.raises(ValueError, match="lam is too small for float32"):
        mp.ridge(A, SIGNS, 1e-60)
