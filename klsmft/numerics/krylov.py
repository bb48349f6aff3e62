"""Linear equations that are too large for their matrix to be stored."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

Linear = Callable[[Array], Array]

BASIS = 40
"""The number of vectors that GMRES keeps."""

_RESTARTS = 15


def solve_iteratively(
    apply: Linear, target: Array, precondition: Linear = lambda x: x, tolerance: float = 1e-12
) -> Array:
    """x with ``apply(x) = target``, by GMRES; NaN if it is not reached. Differentiable."""

    def gmres(operator: Linear, b: Array, preconditioner: Linear) -> Array:
        scale = abs(b).max()
        unit = b / jnp.where(scale > 0, scale, 1)
        y, _ = jax.scipy.sparse.linalg.gmres(
            lambda y: operator(preconditioner(y)),
            unit,
            tol=tolerance,
            restart=min(BASIS, b.size),
            maxiter=_RESTARTS,
            solve_method="incremental",
        )
        x = preconditioner(y)
        miss = jnp.linalg.norm(operator(x) - unit)
        allowed = 10 * tolerance * (jnp.linalg.norm(unit) + jnp.linalg.norm(x))
        return jnp.where(miss <= allowed, x * scale, jnp.nan)

    def transposed(vector: Array) -> Array:
        return jax.linear_transpose(precondition, target)(vector)[0]

    return jax.lax.custom_linear_solve(
        apply,
        target,
        solve=lambda operator, b: gmres(operator, b, precondition),
        transpose_solve=lambda operator, b: gmres(operator, b, transposed),
    )
