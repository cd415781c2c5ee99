"""Every factorisation and triangular solve that the library makes, in a form that cannot hang.

Some releases of jaxlib split a batch of matrices among the CPU's threads, and then wait for them on
one of those same threads. Once every thread waits, none is left to work. So each LAPACK operation
has a twin here, which differs only in handing over its batch in pieces too small to be split. The
batch is known only after every vmap and derivative, which is why the twin is a primitive.
"""

import functools
import math
import weakref
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jax import Array, lax
from jax.extend import core, linear_util
from jax.interpreters import ad, batching, mlir

F = TypeVar("F", bound=Callable[..., Any])

# jaxlib splits a batch that it expects to take this many operations.
_SPLIT_WORK = 200_000
# No less than it expects for one matrix, as a multiple of the size cubed.
_WORK = {"cholesky": 1 / 3, "triangular_solve": 1, "lu": 1, "tridiagonal_solve": 30}
_WORK |= dict.fromkeys(("eig", "eigh", "svd", "schur", "hessenberg", "tridiagonal"), 30)
_WORK |= dict.fromkeys(("qr", "geqrf", "geqp3", "householder_product", "ormqr"), 30)
# Up to this size, written-out arithmetic is several times faster than LAPACK under vmap.
_WRITTEN_OUT = 5
_rewritten: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def without_deadlock(function: F) -> F:
    """``function`` with twins in place of its LAPACK operations, whoever wrote them."""
    if jax.__version_info__ >= (0, 11, 2):
        return function

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        closed, shapes = jax.make_jaxpr(lambda: function(*args, **kwargs), return_shape=True)()
        outputs = jax.core.eval_jaxpr(_rewrite(closed.jaxpr), closed.consts)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return cast(F, call)


def _rewrite(value: Any, name: str = "") -> Any:
    """A program, or a parameter of one of its operations, with twins all the way down."""
    if isinstance(value, linear_util.WrappedFun):
        # A derivative rule. That of a backward pass computes, and the others return a program.
        rule = value.call_wrapped
        new = without_deadlock(rule) if name == "bwd" else lambda *args: _rewrite(rule(*args))
        return linear_util.wrap_init(new, debug_info=value.debug_info)
    if isinstance(value, tuple):
        return jax.tree.map(_rewrite, value, is_leaf=lambda part: part is not value)
    if not isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return value
    if value not in _rewritten:  # JAX's own caches rely on a shared program staying shared.
        if isinstance(value, core.Jaxpr):
            _rewritten[value] = value.replace(eqns=list(map(_rewrite_equation, value.eqns)))
        else:
            _rewritten[value] = value.replace(jaxpr=_rewrite(value.jaxpr))
    return _rewritten[value]


def _rewrite_equation(equation: Any) -> Any:
    params = {name: _rewrite(value, name) for name, value in equation.params.items()}
    return equation.replace(primitive=_twin(equation.primitive), params=params)


class _Twin(core.Primitive):
    """It has the name, parameters and rules of the operation that it stands for."""


@functools.cache
def _twin(original: Any) -> Any:
    if original.name not in _WORK or isinstance(original, _Twin):
        return original
    twin = _Twin(original.name)
    twin.multiple_results = original.multiple_results
    twin.def_impl(original.bind)
    twin.def_effectful_abstract_eval(original.abstract_eval)
    for rules in (ad.primitive_jvps, ad.primitive_transposes):
        if original in rules:
            rules[twin] = without_deadlock(rules[original])

    def batch(args: Any, axes: Any, **params: Any) -> Any:
        batched = jax.vmap(functools.partial(original.bind, **params), tuple(axes))
        outputs = without_deadlock(batched)(*args)
        return outputs, jax.tree.map(lambda _: 0, outputs)

    batching.primitive_batchers[twin] = batch
    for platform, call in ((None, original.bind), ("cpu", functools.partial(_in_pieces, original))):
        mlir.register_lowering(twin, mlir.lower_fun(call, twin.multiple_results), platform)
    return twin


def _in_pieces(original: Any, *args: Array, **params: Any) -> Any:
    call = functools.partial(original.bind, **params)
    *batch, rows, columns = max((a.shape for a in args[::-1]), key=len)
    weight = _WORK[original.name] * (3 if jnp.iscomplexobj(args[0]) else 1)
    count, size, width = math.prod(batch), rows * columns * args[0].shape[-1], 1
    if not jax.export.is_symbolic_dim(count * size):
        if count == 1 or count * size * weight < _SPLIT_WORK:
            return call(*args)
        mesh = jax.typeof(args[0]).sharding.mesh
        if mesh.size > 1 and not mesh.manual_axes and batch[0] % mesh.size == 0:
            # A loop over sharded lanes would bring them all to every device.
            lanes, own = jax.P(mesh.axis_names), functools.partial(_in_pieces, original, **params)
            args = jax.reshard(args, jax.NamedSharding(mesh, lanes)) if mesh.explicit_axes else args
            return jax.shard_map(own, mesh=mesh, in_specs=lanes, out_specs=lanes)(*args)
        most = math.ceil(_SPLIT_WORK / (size * weight))
        width = max(k for k in range(1, most + 1) if count % k == 0)

    def flip(tree: Any) -> Any:
        """LAPACK stores by columns, and a piece that is stored so needs no rearranging."""
        return jax.tree.map(lambda a: a.mT if a.ndim == len(batch) + 2 else a, tree)

    def split(a: Array) -> Array:
        return a.reshape(-1, *[1] * (len(batch) - 1), width, *a.shape[len(batch) :])

    outputs = lax.map(lambda piece: flip(call(*flip(piece))), jax.tree.map(split, flip(args)))
    return flip(jax.tree.map(lambda a: a.reshape(*batch, *a.shape[len(batch) + 1 :]), outputs))


@jax.jit
@without_deadlock
def cholesky(matrix: Array) -> Array:
    """The lower factor, from the lower triangle alone. It is NaN unless that is definite."""
    if matrix.ndim == 2 and 0 < len(matrix) <= _WRITTEN_OUT:
        return _small_cholesky(matrix)
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


@jax.jit(static_argnames="transpose")
@without_deadlock
def solve_triangular(lower: Array, rhs: Array, *, transpose: bool = False) -> Array:
    if rhs.ndim == 1 and 0 < len(rhs) <= _WRITTEN_OUT:
        return _substituted(lower.T if transpose else lower, rhs, transpose)
    return jax.scipy.linalg.solve_triangular(lower, rhs, lower=True, trans=int(transpose))


def _small_cholesky(matrix: Array) -> Array:
    index = jnp.arange(len(matrix))
    columns: list[Array] = []
    for k in range(len(matrix)):
        rest = matrix[:, k] - sum(column * column[k] for column in columns)
        root = jnp.sqrt(jnp.where(rest[k] > 0, rest[k], jnp.nan))
        columns.append(jnp.where(index > k, rest / root, jnp.where(index == k, root, 0)))
    return jnp.stack(columns, axis=1)


def _substituted(triangle: Array, rhs: Array, backwards: bool) -> Array:
    x: dict[int, Array] = {}
    for k in sorted(range(len(rhs)), reverse=backwards):
        x[k] = (rhs[k] - sum(triangle[k, j] * x[j] for j in x)) / triangle[k, k]
    return jnp.stack([x[k] for k in range(len(rhs))])


@jax.jit
@without_deadlock
def svd(matrix: Array) -> Any:
    """The left singular vectors and the singular values."""
    return jnp.linalg.svd(matrix)[:2]


@jax.jit
@without_deadlock
def qr(matrix: Array) -> Array:
    """The triangular factor alone."""
    return jnp.linalg.qr(matrix, mode="r")


eigh = jax.jit(without_deadlock(jnp.linalg.eigh))
eigvalsh = jax.jit(without_deadlock(jnp.linalg.eigvalsh))
inverse = jax.jit(without_deadlock(jnp.linalg.inv))
# These are only traced, to recognise them in a user's function.
LINEAR_ALGEBRA = {name: getattr(jnp.linalg, name) for name in ("det", "slogdet", "inv", "solve")}

# SuperLU, on the host, with the same order for rows and columns.
_SYMMETRIC: Any = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0}
_SYMMETRIC["options"] = {"SymmetricMode": True}


def minimum_degree(graph: Any) -> np.ndarray:
    """An order of elimination that fills little. SciPy offers it only with a factorisation."""
    if not graph.shape[0]:
        return np.zeros(0, int)
    dominant = (scipy.sparse.diags_array(1e3 * graph.sum(0) + 1.0) + graph).tocsc()
    return np.argsort(scipy.sparse.linalg.spilu(dominant, 0.5, 1, **_SYMMETRIC).perm_c)


def is_semidefinite(matrix: Any) -> bool:
    """Up to rounding, for a symmetric matrix on the host."""
    eps, matrix = np.finfo(matrix.dtype).eps, scipy.sparse.csc_array(matrix, dtype=float)
    used = np.flatnonzero(abs(matrix).sum(0) != 0)
    matrix = matrix[used][:, used]
    if not len(used) or not np.all(matrix.diagonal() > 0):
        return not len(used)
    margin = 4 * eps * np.diff(matrix.indptr).max() * scipy.sparse.diags_array(matrix.diagonal())
    try:
        factors = scipy.sparse.linalg.splu((matrix + margin).tocsc(), **_SYMMETRIC)
    except RuntimeError:
        return False
    return bool(np.all(factors.U.diagonal() > 0) and np.all(factors.perm_r == factors.perm_c))
