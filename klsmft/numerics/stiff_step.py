"""A Diffrax solver whose steps can grow without bound as a stiff system settles.

Diffrax's own implicit methods estimate their error from unfiltered derivatives. Round-off in those,
times the step, holds the step below about 1e7, while low temperatures relax far more slowly.
"""

import math
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve

_SUBSTEPS = (1, 2, 3, 4, 5, 6)


def _weights(counts: tuple[int, ...]) -> list[float]:
    """Those of the polynomial through the results at h = 1 / count, evaluated at h = 0."""
    return [math.prod(n / (n - m) for m in counts if m != n) for n in counts]


class ExtrapolatedEuler(diffrax.AbstractAdaptiveSolver):
    """Linearly implicit Euler, y += h f(y) / (1 - h J), extrapolated to h = 0. Of order 6."""

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation  # so steps must end on outputs

    def order(self, terms: Any) -> int:
        return len(_SUBSTEPS)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any
    ) -> Any:
        # The order holds for any matrix, so the Jacobian needs no derivative of its own.
        jacobian = jax.jacfwd(terms.vf, argnums=1)(*jax.lax.stop_gradient((t0, y0, args)))

        def advance(count: Array) -> Array:
            h = (t1 - t0) / count
            lu = lu_factor(jnp.eye(len(y0)) - h * jacobian)

            def substep(_: int, moved: Array) -> Array:
                return moved + lu_solve(lu, h * terms.vf(t0, y0 + moved, args))

            return jax.lax.fori_loop(0, count, substep, jnp.zeros_like(y0))

        weights = np.array([_weights(_SUBSTEPS), [0, *_weights(_SUBSTEPS[1:])]])
        best, lower = weights @ jax.lax.map(advance, np.array(_SUBSTEPS))
        error = jnp.where(jnp.isnan(best - lower), jnp.inf, best - lower)  # try a shorter step
        return y0 + best, error, {"y0": y0, "y1": y0 + best}, None, diffrax.RESULTS.successful
