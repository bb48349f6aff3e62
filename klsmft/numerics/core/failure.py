"""Failure raises, under ``jit`` too."""

from typing import Literal

import jax
import numpy as np
from jax import Array

from klsmft.errors import unknown_name

OnFailure = Literal["raise", "mark"]

INVALID_TRACED_INPUT = "an argument is NaN or out of range, or makes a rate negative"


def check_on_failure(on_failure: str) -> None:
    if on_failure not in ("raise", "mark"):
        raise unknown_name("on_failure", on_failure, ["raise", "mark"])


def concrete(value: Array) -> np.ndarray | None:
    """The value as NumPy, unless it is being traced and has none yet."""
    try:
        return np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        return None


def raising_unless(fine: Array, error: Exception) -> Array | float:
    """1, or the error. Multiply results by it, so that the compiler cannot drop the check.

    Under ``jit`` the error is raised when the computation runs, inside JAX's own runtime error.
    """

    def check(fine: np.ndarray) -> np.ndarray:
        if not np.all(fine):
            raise error
        return np.ones(np.shape(fine), np.float32)

    if (known := concrete(fine)) is not None:
        return float(check(known))
    one = jax.ShapeDtypeStruct((), np.float32)
    return jax.pure_callback(check, one, fine, vmap_method="broadcast_all")
