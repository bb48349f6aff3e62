"""The fallbacks at low temperature, for a cluster that is too large for a network of events.

Both start from the network of a small cluster, which is accurate however stiff the rates.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.closures.closure import Closure
from klsmft.solvers.newton import Linearised, Point, find_root
from klsmft.theory.accelerated.chain import Chain
from klsmft.theory.accelerated.network import ChainNetwork
from klsmft.theory.accelerated.odds import odds_from_levels, padded
from klsmft.theory.accelerated.odds_form import ChainOdds
from klsmft.theory.dense.transfer import extended

_SMALLEST_SINGULAR_VALUE = 1e-9
"""Below this, round-off could move the root by more than about 1e-5."""


class FrozenChain(Chain):
    """A large cluster where a small one finds that nothing moves, as for attraction at T = 0.

    With no event left to happen, the small cluster's state is steady for every larger one too.
    """

    def __init__(self, closure: Closure, small: ChainNetwork) -> None:
        super().__init__(closure)
        self.small = small

    @property
    def size(self) -> int:
        return self.small.size

    @property
    def working_bytes(self) -> float:
        return self.small.working_bytes + 32.0 * self.states**self.n

    def first_guess(self, point: Point) -> Array:
        return self.small.first_guess(point)

    def log_table(self, unknowns: Array, filling: Array) -> Array:
        return extended(self.small.levels(self.small.log_table(unknowns, filling)), self.n)[-1]

    def residual(self, unknowns: Array, point: Point) -> tuple[Array, Array]:
        return self.small.residual(unknowns, point)

    def linearise(self, unknowns: Array, point: Point) -> Linearised:
        here = self.small.linearise(unknowns, point)
        events = self.small.events(self.small.log_table(unknowns, point.filling), point.log_rates)
        return here._replace(regular=here.regular & (events.logs.max() < np.log(1e-250)))


class OverdeterminedChain(ChainOdds):
    """The balance of every pattern, four times as many as there are unknowns, by Gauss-Newton.

    Where two cells of a table are both rare, one equation for the table cannot tell them apart. The
    level below does, but only at the order of their rarity, and Newton's method fails. So the step
    δ minimises |f + J δ|, where f is log(gain / loss) of each pattern.
    """

    patience = max_steps = 30

    def __init__(self, closure: Closure, small: ChainNetwork) -> None:
        super().__init__(closure)
        self.small = small

    def first_guess(self, point: Point) -> Array:
        table = self.small.log_table(find_root(self.small, point)[0], point.filling)
        return padded(odds_from_levels(self.small.levels(table)), self.size)

    def residual(self, unknowns: Array, point: Point) -> tuple[Array, Array]:
        excess = jnp.subtract(*self.flows(unknowns, point))
        return excess, abs(excess).max()

    def linearise(self, unknowns: Array, point: Point) -> Linearised:
        residual, imbalance, jacobian = self.with_jacobian(unknowns, point)
        q, r = jnp.linalg.qr(jacobian)
        regular = jnp.linalg.svdvals(jax.lax.stop_gradient(r))[-1] > _SMALLEST_SINGULAR_VALUE
        return Linearised(
            residual, imbalance, lambda b: jax.scipy.linalg.solve_triangular(r, b @ q), regular
        )
