"""Running a function of one point over any number of points, with one compilation.

The compiled code takes a buffer of fixed size, and the number of points in it that count. Small
problems are vectorised in *bundles*. Larger ones are quicker one by one, as none waits for another.
"""

import functools
import math
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from klsmft.compiled.executables import QUICK_TO_COMPILE, executable
from klsmft.memory import count_cores
from klsmft.models.values import array_module
from klsmft.progress import counted

_BUNDLE_BYTES = 2**20
_SMALLEST_BUNDLE, _LARGEST_BUNDLE = 16, 64
_BUFFER_NUMBERS = 2**14
SLOW_BYTES = 1e6
"""A problem that takes this much is never bundled, and runs for milliseconds at least."""
_LARGE_BYTES = 1e8
"""A larger problem runs long enough to repay full optimisation, and keeps the cores busy itself."""


class Cost(NamedTuple):
    """The rough cost of one point."""

    working_bytes: float
    results: int
    """The number of values that it returns."""


def map_points(
    function: Callable[..., Any],
    statics: tuple[Hashable, ...],
    shape: tuple[int, ...],
    cost: Cost,
    each: tuple[Any, ...],
    shared: tuple[Any, ...] = (),
) -> Any:
    """``function(*statics, *each, *shared)`` at every point: in NumPy arrays, unless traced.

    Every leaf of ``each`` starts with ``shape``, and so does every leaf of the result.
    """
    fitting, count = _BUNDLE_BYTES / max(cost.working_bytes, 80 * cost.results), math.prod(shape)
    if array_module(each, shared) is jnp or count == 0:  # no single point pays for a whole bundle
        bundle = (
            int(min(8 * fitting, 2 * _LARGEST_BUNDLE)) if 8 * fitting >= _SMALLEST_BUNDLE else 1
        )
        return _all_at_once(function, statics, shape, bundle, each, shared)

    bundle = int(min(fitting, _LARGEST_BUNDLE)) if fitting >= _SMALLEST_BUNDLE else 1
    numbers = _BUFFER_NUMBERS * (1 if bundle == 1 else 8)
    capacity = bundle * max(numbers // (bundle * (cost.results + 16)), 1)
    large = cost.working_bytes > _LARGE_BYTES
    threads = 1 if large else count_cores()
    # Slow points go in many small parts, which share the work evenly and show the progress.
    shares = threads * (16 if cost.working_bytes >= SLOW_BYTES else 1)
    stride = min(bundle * math.ceil(count / bundle / shares), capacity)
    each, shared = jax.tree.map(np.asarray, (each, shared))

    def arguments(start: int) -> tuple[Any, ...]:
        places = np.minimum(start + np.arange(capacity), count - 1).reshape(-1, bundle)
        index = np.unravel_index(places, (1, *shape))
        used = math.ceil(min(stride, count - start) / bundle)
        return np.uint32(used), jax.tree.map(lambda x: x[None][index], each), shared

    def run(start: int) -> Any:
        used = min(stride, count - start)
        found = code(*(arguments(start) if start else first))
        return jax.tree.map(lambda x: np.asarray(x).reshape(capacity, *x.shape[2:])[:used], found)

    first, starts = arguments(0), range(0, count, stride)
    code = executable(_first_bundles, (function, statics), first, () if large else QUICK_TO_COMPILE)
    if len(starts) == 1:
        parts = [run(0)]
    else:
        with ThreadPoolExecutor(threads) as pool:
            running = pool.map(run, starts)
            parts = [next(running) for _ in counted("point by point", starts)]
    return jax.tree.map(lambda *x: np.concatenate(x).reshape(shape + x[0].shape[1:]), *parts)


def _first_bundles(
    function: Callable[..., Any], statics: tuple[Hashable, ...], used: Any, each: Any, shared: Any
) -> Any:
    """The results ``[bundle, point, ...]``, of which only the first ``used`` are calculated."""
    one = jax.jit(functools.partial(_bundle, function, statics, shared))  # so as to trace it once

    def advance(k: Any, results: Any) -> Any:
        found = one(jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, k, 0, False), each))
        place = functools.partial(jax.lax.dynamic_update_index_in_dim, index=k, axis=0)
        return jax.tree.map(place, results, found)

    bundles = len(jax.tree.leaves(each)[0])
    shapes = one.eval_shape(jax.tree.map(lambda x: x[0], each))
    blank = jax.tree.map(lambda x: jnp.zeros((bundles, *x.shape), x.dtype), shapes)
    return jax.lax.fori_loop(np.uint32(0), used, advance, blank)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _all_at_once(
    function: Callable[..., Any],
    statics: tuple[Hashable, ...],
    shape: tuple[int, ...],
    bundle: int,
    each: Any,
    shared: Any,
) -> Any:
    """All points in one call, for a user's ``jit`` or ``grad``, which compile for each shape."""
    count = math.prod(shape)
    bundle = math.ceil(count / math.ceil(count / bundle)) if count else 1

    def bundled(x: jax.Array) -> jax.Array:
        x = x.reshape(count, *x.shape[len(shape) :])
        x = jnp.concatenate([x, *[x[-1:]] * (-count % bundle)])
        return x.reshape(len(x) // bundle, bundle, *x.shape[1:])

    one, each = functools.partial(_bundle, function, statics, shared), jax.tree.map(bundled, each)
    if count == bundle:
        found = jax.tree.map(lambda x: x[None], one(jax.tree.map(lambda x: x[0], each)))
    else:
        # As one array: JAX cannot always run a loop backwards if one of its results goes unused.
        unpack = []

        def packed(points: Any) -> jax.Array:
            flat, unravel = ravel_pytree(one(points))
            unpack.append(unravel)
            return flat

        flat = jax.lax.map(packed, each)
        found = jax.vmap(unpack[-1])(flat)
    return jax.tree.map(
        lambda x: jax.lax.collapse(x, 0, 2)[:count].reshape(shape + x.shape[2:]), found
    )


def _bundle(
    function: Callable[..., Any], statics: tuple[Hashable, ...], shared: Any, each: Any
) -> Any:
    def one(point: Any) -> Any:
        return function(*statics, *point, *shared)

    if len(jax.tree.leaves(each)[0]) > 1:
        return jax.vmap(one)(each)
    return jax.tree.map(lambda x: x[None], one(jax.tree.map(lambda x: x[0], each)))
