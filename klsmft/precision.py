"""64-bit floats: switched on for the whole process at import, and checked before a calculation.

A context manager around our own code would not do. A user's ``jax.grad`` or ``jax.jit`` converts
its arguments before klsmft sees them, and runs the backward pass after klsmft has returned.
"""

import os
import sys

from klsmft.errors import InputError


def enable_float64() -> None:
    """Switch JAX to 64 bits, without importing it if nobody has yet."""
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ["JAX_ENABLE_X64"] = "1"


def require_float64() -> None:
    """Refuse to calculate if 64-bit mode has been switched off again."""
    import jax

    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise InputError(
            "klsmft needs 64-bit floats, and JAX has been set to 32 bits: "
            "call jax.config.update('jax_enable_x64', True)"
        )
