"""How fast the powers of a matrix grow.

LAPACK's eigenvalues would tell, but it takes longer to load than a small solve takes to run, and
batches of its calls from two threads can wait for each other for ever.
"""

import jax
import jax.numpy as jnp
from jax import Array

_SQUARINGS = 32


def log_spectral_radius(matrix: Array) -> Array:
    """log max |eigenvalue|, to about 1e-8, as log ‖Aᴺ‖ / N for N = 2³².

    >>> print(f"{jnp.exp(log_spectral_radius(jnp.array([[0.0, -8.0], [0.5, 0.0]]))):.6f}")
    2.000000
    """

    def square(power: Array, weight: Array) -> tuple[Array, Array]:
        size = jnp.maximum(abs(power).max(), 1e-300)
        return (power / size) @ (power / size), weight * jnp.log(size)

    return jax.lax.scan(square, matrix, 0.5 ** jnp.arange(_SQUARINGS + 1))[1].sum()
