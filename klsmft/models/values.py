"""Numbers and arrays that a user passes in."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from klsmft.errors import InputError


def is_traced(value: Any) -> bool:
    """Whether ``value`` is a stand-in of ``jit``, ``grad`` or ``vmap``, with no number to check."""
    return isinstance(value, jax.core.Tracer)


def array_module(*trees: Any) -> Any:
    """``jax.numpy`` if anything is traced. Else NumPy, which does not compile for each shape."""
    return jax.numpy if any(map(is_traced, jax.tree.leaves(trees))) else np


def as_values(name: str, value: Any) -> Any:
    """A float, a read-only float64 array, or a tracer as it is. NaN is refused."""
    if is_traced(value):
        return value
    if isinstance(value, list | tuple) and any(map(is_traced, jax.tree.leaves(value))):
        return jax.numpy.asarray(value)
    try:
        if np.asarray(value).dtype.kind not in "iufO" or value is None:
            raise TypeError
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{name} must be a real number or an array of them, got {value!r:.60}"
        ) from None
    if np.isnan(array).any():
        raise InputError(f"{name} must be a number, got NaN")
    array.flags.writeable = False
    return float(array) if array.ndim == 0 else array


def broadcast_shape(shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
    """The common shape of named arrays."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise InputError(f"these shapes do not broadcast together: {listed}") from None
