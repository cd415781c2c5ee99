"""Class labels of any sortable type."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.data.arrays import as_complete, as_finite, as_traceable, drop_single_column
from mirror_polyak_jax.data.frames import columns_of, declared_order


def as_labels(name: str, data: Any) -> Any:
    """A vector whose entries sort as the classes do. Ordered categories keep their own order."""
    column, columns = None, columns_of(data)
    if columns is not None and len(columns) == 1:
        column, data = columns[0]
    data = as_traceable(data)
    labels = data if isinstance(data, jax.Array) else as_complete(name, data, column)
    labels = drop_single_column(name, labels)
    if (order := declared_order(data)) is not None:
        rank = {category: k for k, category in enumerate(np.asarray(order, labels.dtype).tolist())}
        return np.array([rank[label] for label in labels.tolist()], int)
    if labels.dtype.kind == "c":
        raise TypeError(f"{name} must hold class labels, got dtype {labels.dtype}.")
    if jnp.issubdtype(labels.dtype, jnp.floating):
        as_finite(name, labels, labels.dtype)
    if labels.dtype == object and len({isinstance(label, str) for label in labels}) > 1:
        raise TypeError(f"{name} mixes text and numbers, so its classes have no order.")
    return checks.read(labels)[1]


def classes_of(data: Any, *, binary: bool = False) -> Any:
    """The labels that occur, in the order of ``as_labels``. Of traced ones, the two extremes."""
    labels, columns = as_labels("b", data), columns_of(data)
    if checks.namespace(labels) is not np:
        return jnp.stack([jnp.min(labels), jnp.max(labels)])
    if binary and labels.size and labels.dtype.kind in "biuf":  # Saves sorting them all.
        labels = np.array([labels.min(), labels.max()])
    order = declared_order(data if columns is None else columns[0][1])
    return np.unique(labels) if order is None else np.asarray(order)[np.unique(labels)]
