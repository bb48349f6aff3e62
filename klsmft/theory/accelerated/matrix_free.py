"""Clusters whose Jacobian is too large to store, by Newton-Krylov."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from klsmft.closures.closure import Closure
from klsmft.solvers.elimination import factorised
from klsmft.solvers.krylov import Linear, basis_length, solve_iteratively
from klsmft.solvers.newton import MAX_IMBALANCE, Linearised, Point, Step
from klsmft.theory.accelerated.blocks import long_flows, overhang
from klsmft.theory.accelerated.odds import corners, count_odds, levels_from_odds, padded
from klsmft.theory.accelerated.odds_form import ChainOdds

_FLOOR = 1e-280
"""A flow as small as this would soon underflow. Its states are left to the Markov closure."""
_ARRAYS_PER_STATE = 75


class ChainKrylov(ChainOdds):
    """Newton's step solves J δ = -f by GMRES, with a smaller cluster as the coarse grid.

    That cluster's log odds ratios are the first of the unknowns. It gives the first guess, and the
    equations of the short patterns, which hold the slow modes. The other equations are summed from
    the flows of the whole cluster. Scaled by their gross rates they have J ≈ -1, so the
    preconditioner is diag(the coarse J⁻¹, -1).
    """

    def __init__(self, closure: Closure, coarse: ChainOdds) -> None:
        super().__init__(closure)
        self.coarse, dynamics = coarse, closure.dynamics
        self._shared = coarse.n - overhang(dynamics) if coarse.n >= dynamics.reach[0] else 1
        """Patterns up to this long have the same equations on both grids."""

    @property
    def working_bytes(self) -> float:
        per_state = _ARRAYS_PER_STATE + 6 * self.states ** overhang(self.dynamics)
        numbers = per_state * self.states**self.n + self.size * basis_length(self.size)
        return 8.0 * numbers + self.coarse.working_bytes

    def residual(self, unknowns: Array, point: Point) -> tuple[Array, Array]:
        short, _ = self.coarse.residual(unknowns[: self.coarse.size], point)
        long, (imbalance, _) = self._long_patterns(unknowns, point)
        return self._joined(short, long, imbalance)

    def linearise(self, unknowns: Array, point: Point) -> Linearised:
        short, _, jacobian = self.coarse.with_jacobian(unknowns[: self.coarse.size], point)
        inverse, regular = factorised(jax.lax.stop_gradient(jacobian))
        residual, imbalance, _, solve = self._fine(unknowns, point, short, jacobian, inverse)
        return Linearised(residual, imbalance, lambda b: solve(b, tolerance=1e-10), regular)

    def newton_step(self, unknowns: Array, point: Point) -> Step:
        split = self.coarse.size
        short, coarse_imbalance, jacobian = self.coarse.with_jacobian(unknowns[:split], point)
        inverse, regular = factorised(jacobian)

        def on_the_coarse_grid() -> Step:
            step = padded(-inverse(short), self.size)
            return Step(step, coarse_imbalance, regular, jnp.array(False))

        def on_both() -> Step:
            f, imbalance, frozen, solve = self._fine(unknowns, point, short, jacobian, inverse)
            # Far from the root an accurate step is wasted, but none may be so rough as to miss the
            # slow modes. The coarse grid has those too, and tells how slow they are.
            slowness = abs(inverse(jnp.cos(jnp.arange(split) ** 2.0))).max()
            share = jnp.where(imbalance > 1e-3, 0.3, 0.003)
            last = imbalance < MAX_IMBALANCE
            share = jnp.where(last, jnp.minimum(share, 1e-11 / imbalance), share)
            tol = jnp.clip(share / slowness, 1e-10, 0.03)
            return Step(-solve(jnp.where(frozen, 0, f), tolerance=tol), imbalance, regular, frozen)

        ready = regular & ((coarse_imbalance < 1e-3) | unknowns[split:].any())
        return jax.lax.cond(ready, on_both, on_the_coarse_grid)

    def _fine(
        self, unknowns: Array, point: Point, short: Array, jacobian: Array, inverse: Linear
    ) -> tuple[Array, Array, Array, Callable[..., Array]]:
        """Residual, imbalance, `Step.frozen`, and the Jacobian's inverse to any tolerance."""
        split, shared = self.coarse.size, count_odds(self.states, self._shared)
        long, tangent, (imbalance, frozen) = jax.linearize(
            lambda u: self._long_patterns(u, point), unknowns, has_aux=True
        )

        def apply(step: Array) -> Array:
            return jnp.concatenate([jacobian[:shared] @ step[:split], tangent(step)])

        def precondition(vector: Array) -> Array:
            return jnp.concatenate([inverse(vector[:split]), -vector[split:]])

        solve = functools.partial(solve_iteratively, apply, precondition=precondition)
        return *self._joined(short, long, imbalance), frozen, solve

    def _joined(self, short: Array, long: Array, imbalance: Array) -> tuple[Array, Array]:
        short = short[: count_odds(self.states, self._shared)]
        return jnp.concatenate([short, long]), jnp.maximum(imbalance, abs(short).max(initial=0))

    def _long_patterns(self, unknowns: Array, point: Point) -> tuple[Array, tuple[Array, Array]]:
        """The equations beyond the shared ones; their imbalance, and whether they are frozen."""
        levels = levels_from_odds(unknowns, jnp.log(point.filling), self.n)
        flows = top = long_flows(self.dynamics, self.n)(levels, point.log_rates)
        blocks: list[Array] = []
        weights: list[Array] = []
        for length in range(self.n, self._shared, -1):
            blocks.insert(0, corners(flows, self.states, sum))
            # Moves outside a pattern add to its gain and loss alike, and dilute their ratio.
            weights.insert(0, jnp.full(blocks[0].shape[-1], self.n / length))
            by_last_site = jnp.unstack(flows.reshape(2, -1, self.states), axis=2)
            flows = functools.reduce(jnp.add, by_last_site)
        gain, loss = jnp.concatenate(blocks, axis=-1).swapaxes(0, 1) + _FLOOR
        # Not a quotient: its derivative, as XLA arranges it, would underflow.
        scale = jax.lax.stop_gradient(1 / loss)
        excess = jnp.log(gain * scale) - jnp.log(loss * scale)
        residual = jnp.concatenate(weights) * (excess[0] - excess[1] - excess[2] + excess[3])
        residual -= _FLOOR * scale.max(0) * unknowns[-len(residual) :]

        frozen = ((top[1] < 1e-200) & (levels[-1] > -230)).any()  # the floor would decide its odds
        return residual, (abs(jnp.where(loss > 1e-250, excess, 0)).max(), frozen)
