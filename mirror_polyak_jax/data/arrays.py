"""Turns data as people bring it into arrays, or says what is wrong with it."""

import datetime
import math
import warnings
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.core.numerics import working_dtype
from mirror_polyak_jax.core.pytree import owned
from mirror_polyak_jax.data.frames import columns_of, has_nulls, has_one_plain_dtype, is_categorical

# A message names at most this many columns.
_MOST_NAMED = 20
_DATES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


# What can be wrong with a column, in the order in which it is reported.
_FAULTS = {
    "missing": (ValueError, "has missing values (None, NaN, NaT or NA){}. Drop or impute them."),
    "text": (TypeError, "has text{}. Encode it as numbers first, such as one-hot."),
    "dates": (TypeError, "must hold real numbers, but has dates or durations{}. Convert them."),
    "other": (TypeError, "must hold real numbers, but has other values{}."),
    "infinite": (ValueError, "contains NaN or infinity{}."),
}


def _refuse(name: str, fault: str, columns: Any = None) -> NoReturn:
    error, message = _FAULTS[fault]
    where = "" if columns is None else f" in columns {list(columns)[:_MOST_NAMED]}"
    raise error(f"{name} {message.format(where)}")


def _is_missing(value: Any) -> bool:
    try:
        return value is None or value is np.ma.masked or bool(value != value)
    except TypeError:  # pandas' NA is neither equal nor unequal.
        return True
    except ValueError:  # An array in a cell.
        return False


def _has_missing(array: np.ndarray) -> bool:
    if array.dtype == object:
        return any(map(_is_missing, array.flat))
    return array.dtype.kind in "Mm" and bool(np.isnat(array).any())


def _to_numpy(name: str, data: Any) -> np.ndarray:
    if scipy.sparse.issparse(data):
        raise TypeError(f"{name} must be dense here. Call .toarray() on it.")
    checks.require_unmasked(name, data)
    try:
        array = np.asarray(checks.fetch_each(data))
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None
    # NumPy writes the numbers of a list that also has text as text, NaN included.
    if array.dtype.kind == "T" or (array.dtype.kind in "US" and isinstance(data, list | tuple)):
        return np.asarray(data, object)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder())


def as_complete(name: str, data: Any, column: Any = None) -> np.ndarray:
    """A NumPy array of any kind of value, with none missing."""
    array = None if has_nulls(data) else _to_numpy(name, data)
    if array is None or _has_missing(array):
        _refuse(name, "missing", None if column is None else [column])
    return array


def _as_numbers(array: np.ndarray) -> np.ndarray | str:
    """The array with a numeric dtype, or the fault that prevents it."""
    if _has_missing(array):
        return "missing"
    if array.dtype == object:
        kinds = set(map(type, array.flat))
        if any(issubclass(kind, str | bytes) for kind in kinds):
            return "text"
        if any(issubclass(kind, _DATES) or hasattr(kind, "to_timestamp") for kind in kinds):
            return "dates"
        try:
            return array.astype(float)
        except (TypeError, ValueError):
            return "other"
    if array.dtype.kind in "biu" or jnp.issubdtype(array.dtype, jnp.floating):
        return array
    return {"U": "text", "S": "text", "M": "dates", "m": "dates"}.get(array.dtype.kind, "other")


def _read_columns(name: str, columns: list[tuple[Any, Any]]) -> np.ndarray:
    def read(column: Any) -> np.ndarray | str:
        array = "missing" if has_nulls(column) else _as_numbers(_to_numpy(name, column))
        if isinstance(array, str) or (array.ndim == 1 and np.isfinite(array).all()):
            return array
        return "other" if array.ndim > 1 else "missing" if np.isnan(array).any() else "infinite"

    arrays: list[Any] = [read(column) for _, column in columns]
    for fault in _FAULTS:
        at_fault = [
            k for k, array in enumerate(arrays) if isinstance(array, str) and array == fault
        ]
        if at_fault:
            _refuse(name, fault, (columns[k][0] for k in at_fault))
    _warn_of_codes(name, [label for label, column in columns if is_categorical(column)])
    return np.column_stack(arrays) if arrays else np.zeros((0, 0))


def _warn_of_codes(name: str, columns: list[Any]) -> None:
    if columns:
        warnings.warn(
            f"{name} has categorical columns {columns[:_MOST_NAMED]}, whose categories are read as "
            "numbers. Encode them as one-hot if they are only names, or convert them to floats.",
            stacklevel=2,
        )


def as_traceable(data: Any) -> Any:
    """A list that has traced entries as one JAX array. Anything else is left alone."""
    traced = isinstance(data, list | tuple) and any(map(checks.is_traced, jax.tree.leaves(data)))
    return jnp.asarray(data) if traced else data


def as_array(name: str, data: Any) -> Any:
    """A real NumPy or JAX array, with its dtype left as it is where that is numeric."""
    data = as_traceable(data)
    if isinstance(data, jax.Array):
        if not (data.dtype.kind in "biu" or jnp.issubdtype(data.dtype, jnp.floating)):
            raise TypeError(f"{name} must hold real numbers, got dtype {data.dtype}.")
        return data
    if has_one_plain_dtype(data) and np.isfinite(whole := np.asarray(data)).all():
        return whole
    if (columns := columns_of(data)) is not None:
        return _read_columns(name, columns)
    if has_nulls(data):
        _refuse(name, "missing")
    raw = _to_numpy(name, data)
    array = _as_numbers(raw)
    if isinstance(array, str):
        if raw.ndim == 2:
            return _read_columns(name, list(enumerate(raw.T)))
        _refuse(name, array)
    _warn_of_codes(name, [getattr(data, "name", 0)] if is_categorical(data) else [])
    return array


def float_dtype(dtype: Any) -> Any:
    """The dtype to solve in: that of floating data, and JAX's default for any other."""
    floating = jnp.issubdtype(dtype, jnp.floating) and dtype != np.longdouble
    return jax.dtypes.canonicalize_dtype(working_dtype(dtype if floating else np.float64))


@jax.jit
def _all_finite(array: Any) -> Any:
    return jnp.sum(array * 0) == 0


def _is_finite(array: Any) -> Any:
    if not checks.is_on_host(array):
        return _all_finite(array)
    flat = checks.fetch(array).ravel("K")
    with np.errstate(over="ignore", invalid="ignore"):  # The product is quicker, but may overflow.
        return np.isfinite(flat @ flat) or np.isfinite(flat).all()


def require_finite(name: str, cast: Any, original: Any) -> None:
    """Traced values pass, and end in ``Status.INVALID_INPUT``."""
    finite = True if checks.is_traced(cast) else _is_finite(cast)
    if checks.is_traced(finite) or checks.fetch(finite):
        return
    if checks.fetch(_is_finite(original)):
        raise ValueError(
            f"{name} has values too large for {cast.dtype}. Rescale it, or solve in float64 with "
            "jax.config.update('jax_enable_x64', True)."
        )
    named = original.ndim == 2 and checks.namespace(original) is np
    columns = (
        np.flatnonzero(~np.isfinite(checks.fetch(original)).all(0)).tolist() if named else None
    )
    _refuse(name, "infinite", columns)


def as_finite(name: str, array: Any, dtype: Any) -> Any:
    with np.errstate(over="ignore"):
        cast = array.astype(dtype, copy=False)
    require_finite(name, cast, array)
    return cast


def as_targets(name: str, data: Any, *, many: bool = False) -> Any:
    """Finite targets with a row for each sample. A single column is a vector."""
    array = drop_single_column(name, as_array(name, data), many)
    if not jnp.issubdtype(array.dtype, jnp.floating):
        return array.astype(float)
    require_finite(name, array, array)
    return owned(array)


def drop_single_column(name: str, array: Any, many: bool = False) -> Any:
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1 and not (many and array.ndim == 2):
        wanted = "(n,) or (n, targets)" if many else "(n,)"
        raise ValueError(f"{name} must have shape {wanted}, got {array.shape}.")
    return array


def aligned(shape: tuple[int, ...], dtype: Any, allocate: Any = np.zeros) -> np.ndarray:
    """With the alignment at which JAX adopts a buffer without copying it."""
    size, alignment = math.prod(shape) * np.dtype(dtype).itemsize, 64
    memory = allocate(size + alignment, np.uint8)
    return memory[-memory.ctypes.data % alignment :][:size].view(dtype).reshape(shape)


def as_offset(offset: Any, n: int, outputs: tuple[int, ...]) -> Any:
    xp, offset = checks.read(as_array("offset", offset))
    offset = xp.broadcast_to(offset, (n,)) if offset.ndim == 0 else offset
    offset = as_targets("offset", offset, many=bool(outputs))
    if offset.shape not in ((n,), (n, *outputs)):
        raise ValueError(f"offset has shape {offset.shape}, but predictions have {(n, *outputs)}.")
    return xp.broadcast_to(xp.reshape(offset, (n, *[-1] * len(outputs))), (n, *outputs))
