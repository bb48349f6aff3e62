"""Large clusters on a chain, as array operations in log odds ratios."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from klsmft.hierarchy.cluster import Cluster
from klsmft.models.dynamics import Dynamics
from klsmft.numerics.chain import Chain
from klsmft.numerics.chain_flows import Flows
from klsmft.numerics.krylov import Linear, basis_length, solve_iteratively
from klsmft.numerics.level_groups import padded
from klsmft.numerics.newton import find_root
from klsmft.numerics.odds import count_odds, levels_from_odds, odds_residual
from klsmft.numerics.theory import Linearised, Point


class ChainOdds(Chain):
    """The unknowns are the log odds ratios of every level up to n: see `klsmft.numerics.odds`."""

    longest_step = 2.0

    @property
    def size(self) -> int:
        return count_odds(self.states, self.n)

    @property
    def working_bytes(self) -> float:
        return self._bytes_per_pass * (self.size + 8)

    @property
    def _bytes_per_pass(self) -> float:
        """The closure's longest patterns, and a weight for each placement of the rules."""
        overhang = self.states ** (self.dynamics.reach[0] - 1)
        return 8.0 * self.states**self.n * (10 * overhang + 6 * self.n)

    def first_guess(self, point: Point) -> Array:
        return padded(self.pair_odds(point), self.size)

    def log_table(self, unknowns: Array, filling: Array) -> Array:
        return levels_from_odds(unknowns, jnp.log(filling), self.n)[-1]

    def residual(self, unknowns: Array, point: Point) -> tuple[Array, Array]:
        levels = levels_from_odds(unknowns, jnp.log(point.filling), self.n)
        flows = [pair for part in self._every_level for pair in part(levels, point.log_rates)]
        residual = jnp.concatenate([odds_residual(*pair, self.states) for pair in flows])
        return residual, abs(jnp.concatenate([gain - loss for gain, loss in flows])).max()

    @functools.cached_property
    def _every_level(self) -> list[Flows]:
        return self._lowered(2)


class ChainKrylov(ChainOdds):
    """The same equations without their Jacobian, by Newton-Krylov.

    A smaller cluster's unknowns are the first of these, so it is a ready-made coarse grid: its root
    is the first guess, and its Jacobian the preconditioner. The other equations are scaled by their
    own gross rates, which leaves them close to minus the identity.
    """

    def __init__(self, dynamics: Dynamics, cluster: Cluster, coarse: ChainOdds) -> None:
        super().__init__(dynamics, cluster)
        self.coarse = coarse

    @property
    def working_bytes(self) -> float:
        basis = 8.0 * self.size * basis_length(self.size)
        return self._bytes_per_pass + basis + self.coarse.working_bytes

    def first_guess(self, point: Point) -> Array:
        root, found = find_root(self.coarse, point)
        return padded(jnp.where(found, root, jnp.nan), self.size)

    def linearise(self, unknowns: Array, point: Point) -> Linearised:
        residual, apply, imbalance = jax.linearize(
            lambda u: self.residual(u, point), unknowns, has_aux=True
        )
        split = self.coarse.size
        coarse = self.coarse.linearise(*jax.lax.stop_gradient((unknowns[:split], point)))

        def precondition(vector: Array) -> Array:
            return jnp.concatenate([coarse.solve(vector[:split]), -vector[split:]])

        def solver(tolerance: float | Array) -> Linear:
            return lambda b: solve_iteratively(apply, b, precondition, tolerance)

        # Far from the root an accurate step is wasted, but none may be so rough as to miss the slow
        # modes. The coarse grid has those too, and tells how slow they are.
        slowness = abs(coarse.solve(jnp.cos(jnp.arange(split) ** 2.0))).max()
        rough = jnp.clip(jnp.where(imbalance > 1e-3, 0.3, 0.003) / slowness, 1e-10, 0.03)
        return Linearised(residual, imbalance, solver(1e-10), coarse.regular, solver(rough))
