"""Frames and labels from pandas, polars and pyarrow are read as meant, or refused by name."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from jax.experimental.sparse import BCOO

import mirror_polyak_jax as mp

RNG = np.random.default_rng(0)
A = RNG.standard_normal((6, 2))
UP = np.array([True, False, True, True, False, False])
TEXT = np.where(UP, "high", "low").tolist()
ORDERED = pd.Categorical(TEXT, ["low", "high"], ordered=True)
ENUM = pl.Series("y", TEXT, dtype=pl.Enum(["low", "high"]))
FRAMES = {"pandas": pd.DataFrame, "polars": pl.DataFrame, "pyarrow": pa.table}
DAY = datetime.date(2024, 6, 1)


def same(problem, other):
    jax.tree.map(np.testing.assert_array_equal, problem, other)


@pytest.mark.parametrize(
    "labels",
    [
        pd.DataFrame({"y": ORDERED}),
        pd.CategoricalIndex(ORDERED),
        pd.Series(pd.arrays.ArrowExtensionArray(pa.array(ORDERED))),
        ENUM,
        ENUM.to_frame(),
        pa.array(ORDERED),
        pa.table({"y": pa.chunked_array([pa.array(ORDERED[:2]), pa.array(ORDERED[2:])])}),
    ],
)
def test_ordered_categories_keep_their_order_in_any_container(labels):
    same(mp.logistic(A, labels, 1.0), mp.logistic(A, UP, 1.0))
    same(mp.multinomial(A, labels, 1.0), mp.multinomial(A, UP, 1.0))


@pytest.mark.parametrize(
    "labels",
    [
        [np.nan, *TEXT[1:]],
        [pd.NA, *TEXT[1:]],
        np.array([pd.NaT, *TEXT[1:]], object),
        np.array(["NaT", *["2024-06-01"] * 5], "datetime64[D]"),
        np.array([np.nan, *TEXT[1:]], np.dtypes.StringDType(na_object=np.nan)),
        pl.Series([None, *TEXT[1:]], dtype=ENUM.dtype),
        pa.array([None, *TEXT[1:]]).dictionary_encode(),
        pl.DataFrame({"y": [None, 1, 0, 1, 0, 1]}),
        list(np.ma.masked_equal(np.arange(6), 1)[:, None]),
    ],
)
@pytest.mark.parametrize("model", [mp.logistic, mp.multinomial])
def test_a_missing_label_is_no_class(model, labels):
    with pytest.raises(ValueError, match="b has missing"):
        model(A, labels, 1.0)


@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize(
    ("column", "error", "cause"),
    [
        (TEXT, TypeError, "has text"),
        ([DAY] * 6, TypeError, "has dates"),
        ([datetime.datetime(2024, 6, 1, tzinfo=datetime.UTC)] * 6, TypeError, "has dates"),
        ([datetime.timedelta(1)] * 6, TypeError, "has dates or durations"),
        ([None, 1, 2, 3, 4, 5], ValueError, "has missing values"),
        ([np.nan, 1.0, 2.0, 3.0, 4.0, 5.0], ValueError, "has missing values"),
        ([np.inf, 1.0, 2.0, 3.0, 4.0, 5.0], ValueError, "infinity"),
        ([[1.0, 2.0]] * 6, TypeError, "must hold real numbers"),
    ],
)
def test_a_bad_column_is_named_with_its_cause(frame, column, error, cause):
    with pytest.raises(error, match=rf"^A .*{cause}.* in columns \['bad'\]"):
        mp.ridge(FRAMES[frame]({"good": A[:, 0], "bad": column}), UP, 1.0)


@pytest.mark.parametrize("frame", FRAMES)
def test_a_frame_of_mixed_numbers(frame):
    columns = {"x": A[:, 0], "flag": UP, "count": np.arange(6)}
    same(mp.ridge(FRAMES[frame](columns), UP, 1.0), mp.ridge(np.c_[*columns.values()], UP, 1.0))


def test_masks_and_pandas_na_outside_a_frame():
    with pytest.raises(ValueError, match="A has missing"):
        mp.ridge(list(np.ma.masked_greater(A, 0.5)), UP, 1.0)
    with pytest.raises(ValueError, match=r"A has missing.*\[1\]"):
        mp.ridge([[1.0, pd.NA]] * 6, UP, 1.0)
    with pytest.raises(ValueError, match="upper has missing"):
        mp.Box(0.0, np.ma.masked_equal([1.0, 2.0], 2.0))
    with pytest.raises(ValueError, match="x0 has missing"):
        mp.minimize(jnp.sum, np.ma.masked_equal([1.0, 2.0], 2.0), f_min=0.0)


def test_readings_that_may_be_meant_are_kept_with_a_warning():
    b = pd.Series(A[:, 0])
    with pytest.warns(UserWarning, match="b has the index of A in another order"):
        same(mp.ridge(pd.DataFrame(A), b[::-1], 1.0), mp.ridge(A, A[::-1, 0], 1.0))
    with pytest.warns(UserWarning, match="sample_weight has the index of b in another order"):
        mp.logistic(A, b > 0, 1.0, sample_weight=abs(b[::-1]))
    with pytest.warns(UserWarning, match=r"A has categorical columns \['zip'\]"):
        codes = pd.DataFrame({"x": b, "zip": pd.Categorical(10 * np.arange(6))})
        same(mp.ridge(codes, UP, 1.0), mp.ridge(np.c_[b, 10 * np.arange(6)], UP, 1.0))


def test_a_float32_matrix_does_not_round_away_a_float64_target():
    matrix = RNG.standard_normal((50, 2)).astype("float32")
    b = matrix.astype(float) @ [10, -5]
    assert mp.ridge(matrix, b, 1.0).dtype == np.float32

    def fit(b):
        return mp.solve(mp.ridge(matrix, b, 1e-6, intercept=True))

    for solve in (fit, jax.jit(fit)):
        np.testing.assert_allclose(solve(1.7e9 + b).x, [10, -5], rtol=1e-4)
    assert fit(1.7e9 + b).intercept == pytest.approx(1.7e9, abs=1e-3)


def test_negative_indices_of_a_bcoo_count_from_the_end():
    indices = jnp.array([[0, 0], [1, 1], [-1, -1], [-4, 0], [3, 3]])
    matrix = BCOO((jnp.array([1.0, 2.0, 3.0, 4.0, 5.0]), indices), shape=(3, 3))

    def fit(A):
        return mp.solve(mp.ridge(A, jnp.ones(3), 1.0)).x

    for solve in (fit, jax.jit(fit)):
        np.testing.assert_allclose(solve(matrix), fit(matrix.todense()))
