"""Class labels of any sortable type."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.data.arrays import (
    as_complete,
    as_traceable,
    drop_single_column,
    require_finite,
)
from mirror_polyak_jax.data.frames import columns_of, declared_order


def as_labels(name: str, data: Any) -> tuple[Any, list[Any] | None]:
    """A vector whose entries sort as the classes do, and any ordered categories that it indexes."""
    column, columns = None, columns_of(data)
    if columns is not None and len(columns) == 1:
        column, data = columns[0]
    data = as_traceable(data)
    labels = data if isinstance(data, jax.Array) else as_complete(name, data, column)
    labels = drop_single_column(name, labels)
    if (order := declared_order(data)) is not None:
        rank = {category: k for k, category in enumerate(np.asarray(order, labels.dtype).tolist())}
        return np.array([rank[label] for label in labels.tolist()], int), order
    if labels.dtype.kind == "c":
        raise TypeError(f"{name} must hold class labels, got dtype {labels.dtype}.")
    if jnp.issubdtype(labels.dtype, jnp.floating):
        require_finite(name, labels, labels)
    if labels.dtype == object and len({isinstance(label, str) for label in labels}) > 1:
        raise TypeError(f"{name} mixes text and numbers, so its classes have no order.")
    return checks.read(labels)[1], None


def class_names(classes: Any, order: list[Any] | None) -> Any:
    """What the user calls these entries of ``as_labels``."""
    return classes if order is None else np.asarray(order)[classes]
