"""Input checks that raise on concrete values and leave traced ones to the solver's status."""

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


def is_on_host(*values: Any) -> bool:
    """Whether NumPy can read them where they are."""
    arrays = (value for value in values if isinstance(value, jax.Array))
    return namespace(*values) is np and all(
        d.platform == "cpu" for a in arrays for d in a.devices()
    )


def require(condition: Any, message: str) -> None:
    if not is_traced(condition) and not condition:
        raise ValueError(message)


def flag(name: str, value: Any) -> bool:
    """``bool`` alone would read the text "no" as True."""
    if np.ndim(value) != 0 or value not in (True, False, None):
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
    array = np.asarray(value)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a real number or array, got {value!r}.")
    return float(array) if array.ndim == 0 else array.astype(float)


def is_positive(value: Any, *, or_zero: bool = False) -> Any:
    xp = namespace(value)
    value = xp.asarray(value)
    return xp.all(xp.isfinite(value) & (value >= 0 if or_zero else value > 0))


def positive(name: str, value: Any, *, or_zero: bool = False, scalar: bool = True) -> Any:
    value = as_numbers(name, value)
    if scalar and np.ndim(value) != 0:
        raise ValueError(
            f"{name} must be a scalar, got shape {np.shape(value)}. Use jax.vmap for many values."
        )
    plainly_good = isinstance(value, float) and 0 < value < np.inf  # NumPy's check is slow.
    if not (plainly_good or is_traced(value)):
        kind = "non-negative" if or_zero else "positive"
        require(
            is_positive(value, or_zero=or_zero), f"{name} must be {kind} and finite, got {value}."
        )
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
        require(np.isfinite(float(value)), f"{name} must be finite, got {value}.")
    return value
