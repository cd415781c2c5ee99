"""A checksum of arrays and of the programs that use them, which is the same in every process."""

import re
import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Odd multipliers whose products mix all 32 bits (those of the MurmurHash3 finaliser).
_MIXERS = np.uint32(0x85EBCA6B), np.uint32(0xC2B2AE35)
# Leaves up to this size are joined, which saves kernels. Larger ones stay where they are.
_SMALL = 2**16


def fingerprint(tree: Any, description: str) -> Array:
    """Two words that change with any bit of any leaf, or with ``description``."""
    # Addresses and source locations differ between processes.
    stable = re.sub(r" at (0x[0-9a-f]+|\S+:\d+)", "", description)
    leaves = list(map(jnp.asarray, jax.tree.leaves(tree)))
    groups: dict[Any, list[Array]] = {}
    for leaf in (leaf for leaf in leaves if leaf.size <= _SMALL):
        groups.setdefault(leaf.dtype, []).append(leaf.reshape(-1))
    sums, first = jnp.full(2, np.uint32(zlib.crc32(stable.encode()))), 0
    for array in [*map(jnp.concatenate, groups.values()), *(a for a in leaves if a.size > _SMALL)]:
        words = _words(array)
        places = lax.iota(jnp.uint32, words.size).reshape(words.shape) + np.uint32(first % 2**32)
        mixed = (words ^ places * _MIXERS[1]) * _MIXERS[0]
        mixed ^= mixed >> np.uint32(15)
        # One pass for both sums, so that nothing as large as the array is written out.
        zeros, axes = (np.uint32(0),) * 2, tuple(range(words.ndim))
        sums += jnp.stack(lax.reduce((mixed, mixed * mixed), zeros, _add_pairs, axes))
        first += words.size
    return sums


def _add_pairs(a: Any, b: Any) -> tuple[Array, Array]:
    return a[0] + b[0], a[1] + b[1]


def _words(leaf: Array) -> Array:
    if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        leaf = jax.random.key_data(leaf)
    if jnp.issubdtype(leaf.dtype, jnp.complexfloating):
        leaf = jnp.stack([leaf.real, leaf.imag])
    leaf = leaf.astype(jnp.float32) if leaf.dtype.itemsize < 4 else leaf
    return lax.bitcast_convert_type(leaf, jnp.uint32)
