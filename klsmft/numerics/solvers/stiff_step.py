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
_ROUND_OFF = 1e-8
"""The most that is put down to round-off in a step. A slow mode magnifies it by its time scale."""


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
        # The order holds for any matrix, so the Jacobian needs no derivative. It is taken
        # a hair nearer the start, y = 0: at an absorbing state it would be a ratio of round-offs.
        nearly = jax.lax.stop_gradient((t0, (1 - 1e-13) * y0, args))
        jacobian = jax.jacfwd(terms.vf, argnums=1)(*nearly)

        def advance(count: Array) -> Array:
            h = (t1 - t0) / count
            lu = lu_factor(jnp.eye(len(y0)) - h * jacobian)

            def substep(_: int, moved: Array) -> Array:
                return moved + lu_solve(lu, h * terms.vf(t0, y0 + moved, args))

            return jax.lax.fori_loop(0, count, substep, jnp.zeros_like(y0))

        results = jax.lax.map(advance, np.array(_SUBSTEPS))
        best, lower = np.array([_weights(_SUBSTEPS), [0, *_weights(_SUBSTEPS[1:])]]) @ results
        # Extrapolating magnifies round-off 300 times. Near rest there is nothing else to magnify,
        # and the finest Euler result is better. Derivatives may not be at rest: they are left.
        plain_error = _SUBSTEPS[-2] * abs(results[-1] - results[-2]).max()
        noise = jnp.minimum(1e-15 * (t1 - t0) * abs(jacobian).max(), _ROUND_OFF)
        resting = plain_error < jnp.minimum(abs(best - lower).max(), noise)
        y1 = y0 + (best + jax.lax.stop_gradient(jnp.where(resting, results[-1] - best, 0)))
        error = jnp.where(resting, 0, best - lower)
        error = jnp.where(jnp.isnan(error), jnp.inf, error)  # try a shorter step
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful
