"""What pandas, polars and pyarrow know about their columns, without importing any of them."""

import warnings
from typing import Any

import numpy as np

from mirror_polyak_jax.core import checks


def columns_of(data: Any) -> list[tuple[Any, Any]] | None:
    """Each column of a frame with its name. None for anything else."""
    kind = type(data)
    if hasattr(kind, "itertuples"):
        return list(data.items())
    if hasattr(kind, "get_columns"):
        return [(column.name, column) for column in data.get_columns()]
    if hasattr(kind, "column_names"):
        return list(zip(data.column_names, data.columns, strict=True))
    return None


def has_one_plain_dtype(frame: Any) -> bool:
    """Whether a pandas frame converts whole, which is faster than column by column."""
    dtypes = set(frame.dtypes) if hasattr(type(frame), "itertuples") else ()
    return len(dtypes) == 1 and all(isinstance(t, np.dtype) and t.kind in "biuf" for t in dtypes)


def has_nulls(column: Any) -> bool:
    """Nulls that conversion to NumPy could turn into an ordinary value."""
    if hasattr(type(column), "isna"):
        return bool(np.any(column.isna()))
    count = getattr(column, "null_count", 0)
    return bool(count() if callable(count) else count)


def _arrow_type(column: Any) -> Any:
    if hasattr(type(column), "null_count") and hasattr(column, "type"):
        return column.type
    return getattr(getattr(column, "dtype", None), "pyarrow_dtype", None)


def is_categorical(column: Any) -> bool:
    dtype = getattr(column, "dtype", None)
    return hasattr(dtype, "categories") or hasattr(_arrow_type(column), "index_type")


def declared_order(column: Any) -> list[Any] | None:
    """The categories of an ordered column, from the lowest up."""
    if getattr(_arrow_type(column), "ordered", False):
        array = column.array if hasattr(type(column), "iloc") else column
        array = array.__arrow_array__() if hasattr(array, "__arrow_array__") else array
        whole = array.combine_chunks() if hasattr(array, "combine_chunks") else array
        return whole.dictionary.to_pylist()
    dtype = getattr(column, "dtype", None)
    if getattr(dtype, "ordered", False) or type(dtype).__name__ == "Enum":
        return list(dtype.categories)  # type: ignore[union-attr]
    return None


def column_names(data: Any) -> list[Any] | None:
    """Those of a frame, or the index of a pandas series that has an entry for each column."""
    if hasattr(type(data), "column_names"):
        return data.column_names
    names = data.columns if hasattr(type(data), "columns") else checks.labels_of(data)
    return None if names is None else list(names)


def column_labels(data: Any) -> Any:
    """The same as a pandas index, and None for other libraries."""
    return data.axes[-1] if hasattr(type(data), "iloc") else None


def in_column_order(name: str, array: Any, names: Any, fitted: Any) -> Any:
    """``array``, whose last axis has ``names``, with that axis in the order of ``fitted``."""
    if names is None or fitted is None or names == fitted:
        return array
    places = {label: k for k, label in enumerate(names)}
    if len(places) == len(names) and places.keys() == set(fitted):
        return array[..., [places[label] for label in fitted]]
    if list(range(len(names))) not in (names, fitted):  # pandas' default labels name nothing.
        own, other = next(pair for pair in zip(names, fitted, strict=True) if pair[0] != pair[1])
        warnings.warn(
            f"{name} has {own!r} where the model has the column {other!r}, and its names cannot be "
            "paired with the model's. Columns are matched by position.",
            stacklevel=2,
        )
    return array


def warn_of_row_order(**indexes: Any) -> None:
    for first, name in checks.reordered_pairs(indexes):
        warnings.warn(
            f"{name} has the index of {first} in another order. Rows are matched by position; "
            f"to match them by label, reorder {name} with .loc[{first}.index].",
            stacklevel=2,
        )
