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


def fingerprint(tree: Any, description: str) -> Array:
    """Two words that change with any bit of any leaf, or with ``description``."""
    # Addresses and source locations differ between processes.
    stable = re.sub(r" at (0x[0-9a-f]+|\S+:\d+)", "", description)
    groups: dict[Any, list[Array]] = {}
    for leaf in map(jnp.asarray, jax.tree.leaves(tree)):
        groups.setdefault(leaf.dtype, []).append(leaf.reshape(-1))
    words = jnp.concatenate([_words(jnp.concatenate(group)) for group in groups.values()])
    mixed = (words ^ lax.iota(jnp.uint32, words.size) * _MIXERS[1]) * _MIXERS[0]
    mixed ^= mixed >> np.uint32(15)
    sums = jnp.stack([jnp.sum(part, dtype=jnp.uint32) for part in (mixed, mixed * mixed)])
    return sums + np.uint32(zlib.crc32(stable.encode()))


def _words(leaf: Array) -> Array:
    if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        leaf = jax.random.key_data(leaf)
    if jnp.issubdtype(leaf.dtype, jnp.complexfloating):
        leaf = jnp.stack([leaf.real, leaf.imag])
    leaf = leaf.astype(jnp.float32) if leaf.dtype.itemsize < 4 else leaf
    return lax.bitcast_convert_type(leaf, jnp.uint32).reshape(-1)
