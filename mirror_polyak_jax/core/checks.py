"""Input checks that raise on concrete values and leave traced ones to the solver's status."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def is_distributed(array: Any) -> bool:
    """Whether it lives on a mesh of several devices. Inside shard_map it is one device's own."""
    if not isinstance(array, jax.Array):
        return False
    mesh = jax.typeof(array).sharding.mesh
    return mesh.size > 1 and not mesh.are_all_axes_manual


def namespace(*values: Any) -> Any:
    """NumPy where it can read the values (nothing to compile, and concrete under jit), else jnp."""
    for value in values:
        if is_traced(value) or (isinstance(value, jax.Array) and len(value.devices()) > 1):
            return jnp
    return np


def fetch(value: Any) -> Any:
    """A concrete JAX array as NumPy's, by a transfer that JAX's guard sees as explicit."""
    return jax.device_get(value) if isinstance(value, jax.Array) else value


def fetch_each(data: Any) -> Any:
    """The same for the entries of a list."""
    is_list = isinstance(data, list | tuple) and not set(map(type, data)) <= {int, float, str}
    return [fetch_each(part) for part in data] if is_list else fetch(data)


def read(*values: Any) -> tuple[Any, ...]:
    """Their ``namespace``, and each of them as one of its arrays."""
    if namespace(*values) is np:
        return np, *(np.asarray(fetch(value)) for value in values)
    return jnp, *map(jnp.asarray, values)


def is_zero(value: Any) -> bool:
    return not is_traced(value) and float(fetch(value)) == 0


def is_on_host(*values: Any) -> bool:
    """Whether NumPy can read them where they are."""
    arrays = (value for value in values if isinstance(value, jax.Array))
    return namespace(*values) is np and all(
        d.platform == "cpu" for a in arrays for d in a.devices()
    )


def require(condition: Any, message: str) -> None:
    if not is_traced(condition) and not fetch(condition):
        raise ValueError(message)


def flag(name: str, value: Any) -> bool:
    """``bool`` alone would read the text "no" as True."""
    if not isinstance(value, bool) and (np.ndim(value) != 0 or value not in (True, False, None)):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def require_unmasked(name: str, value: Any) -> None:
    """Conversion drops a mask, and with it the fact that a value is missing."""
    if isinstance(value, list | tuple):
        for part in value:
            if not isinstance(part, int | float | str):
                require_unmasked(name, part)
    elif isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has missing (masked) values. Drop or impute them.")


def as_numbers(name: str, value: Any) -> Any:
    """A real scalar or array that is one pytree leaf, whose type does not depend on its value."""
    if isinstance(value, jax.Array):
        return value
    require_unmasked(name, value)
    array = np.asarray(fetch_each(value))
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a real number or array, got {value!r}.")
    return float(array) if array.ndim == 0 else array.astype(float)


def is_positive(value: Any, *, or_zero: bool = False) -> Any:
    xp, value = read(value)
    return xp.all(xp.isfinite(value) & (value >= 0 if or_zero else value > 0))


def positive(name: str, value: Any, *, or_zero: bool = False, scalar: bool = True) -> Any:
    if type(value) in (int, float, np.float64) and (
        0 < value < math.inf or (or_zero and value == 0)
    ):
        return float(value)  # The usual case, for which NumPy's checks are slow.
    value = as_numbers(name, value)
    if scalar and np.ndim(value) != 0:
        raise ValueError(
            f"{name} must be a scalar, got shape {np.shape(value)}. Use jax.vmap for many values."
        )
    if not is_traced(value) and not is_positive(shown := fetch(value), or_zero=or_zero):
        kind = "non-negative" if or_zero else "positive"
        raise ValueError(f"{name} must be {kind} and finite, got {shown}.")
    return value


def require_broadcast(name: str, value: Any, shape: tuple[int, ...]) -> None:
    own = np.shape(value)
    if len(own) > len(shape) or any(
        size not in (1, full) for size, full in zip(own[::-1], shape[::-1], strict=False)
    ):
        raise ValueError(f"{name} has shape {own}, which does not broadcast to {shape}.")


def finite_scalar(name: str, value: Any) -> Any:
    value = as_numbers(name, value)
    if np.ndim(value) != 0:
        raise ValueError(f"{name} must be a scalar, got shape {np.shape(value)}.")
    if not is_traced(value):
        number = float(fetch(value))
        require(np.isfinite(number), f"{name} must be finite, got {number}.")
    return value


def labels_of(data: Any) -> Any:
    """The index of a pandas frame or series."""
    return data.index if hasattr(type(data), "iloc") else None


def reordered_pairs(named: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """The names of any two pandas indexes that have the same labels in different orders."""
    given = [(name, labels) for name, labels in named.items() if labels is not None]
    for (name, labels), (other_name, other) in itertools.combinations(given, 2):
        if len(labels) == len(other) and not labels.equals(other) and labels.isin(other).all():
            yield name, other_name


def require_one_order(named: dict[str, Any]) -> None:
    """Entries are paired by position, which would pair the wrong labels."""
    for name, other in reordered_pairs(named):
        ours, theirs = next(
            (a, b) for a, b in zip(named[name], named[other], strict=True) if a != b
        )
        raise ValueError(
            f"{name} and {other} have the same labels in different orders: {ours!r} "
            f"stands where {theirs!r} does. Put them in one order, as with .reindex()."
        )
