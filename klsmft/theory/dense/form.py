"""What the solvers need to know about a closed system, whatever its lattice or closure."""

import functools
import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.closures.closure import Closure
from klsmft.hierarchy.symbols import probability
from klsmft.lattices.cluster import Cluster, numbering
from klsmft.lattices.patterns import Pattern, Shape
from klsmft.solvers.elimination import factorised
from klsmft.solvers.logspace import NEVER, log_sum
from klsmft.solvers.newton import Linearised, Point, Step
from klsmft.theory.dense import transfer
from klsmft.theory.dense.lowering import Terms


class Form(ABC):
    """A closure of one model's hierarchy at one cluster, in JAX. Every method sees a single point.

    A *table* lists the probabilities of the cluster's states, as in `Cluster.patterns`. The
    *unknowns* are unconstrained numbers that give a table at a given filling; zero is the random
    filling itself.
    """

    longest_step = 8.0
    """How far one Newton step may move an unknown."""
    patience, max_steps = 10, 400
    """Newton steps before turning to an easier problem on the way, and before giving up."""

    cancels_exactly = True
    """Whether the equations in time are worth reducing so that fast moves cancel without error."""

    def __init__(self, closure: Closure) -> None:
        """Cheap: nothing of the cluster's size is built until it is used."""
        self.closure, self.dynamics, self.cluster = closure, closure.dynamics, closure.cluster
        self.states = closure.dynamics.states
        self.table_size = self.cluster.count(self.states)

    @property
    def fingerprint(self) -> object:
        """What its compiled code depends on: the closure, and any other forms that it uses."""
        helpers = {name: x for name, x in vars(self).items() if isinstance(x, Form)}
        return self.closure, sorted(helpers.items())

    def log_random_table(self, filling: Array) -> Array:
        """The log table of independent sites."""
        tables = []
        for sites, alike in itertools.groupby(self.cluster.shapes, len):
            logs = [jnp.log(filling)] * sites
            one_shape = functools.reduce(lambda left, right: (left[:, None] + right).ravel(), logs)
            tables.append(jnp.tile(one_shape, len(list(alike))))
        return jnp.concatenate(tables)

    # The steady state, for rules that conserve every species.

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of unknowns."""

    @property
    @abstractmethod
    def working_bytes(self) -> float:
        """About how much memory solving one point takes, gradient included."""

    @abstractmethod
    def log_table(self, unknowns: Array, filling: Array) -> Array:
        """The logarithm of the table."""

    @abstractmethod
    def residual(self, unknowns: Array, point: Point) -> tuple[Array, Array]:
        """The equations, and the imbalance, which is the largest |log(gain / loss)|.

        There are at least `size` equations, each of order one however rare its patterns are.
        """

    def first_guess(self, point: Point) -> Array:
        """Where Newton's method starts."""
        return jnp.zeros(self.size)

    def linearise(self, unknowns: Array, point: Point) -> Linearised:
        """The residual here, and a way to solve with its Jacobian: by default, factorised."""
        residual, imbalance, jacobian = self.with_jacobian(unknowns, point)
        return Linearised(residual, imbalance, *factorised(jacobian))

    def newton_step(self, unknowns: Array, point: Point) -> Step:
        """The change of the unknowns that would cancel the residual; an approximate one will do."""
        here = self.linearise(unknowns, point)
        return Step(-here.solve(here.residual), here.imbalance, here.regular)

    def with_jacobian(self, unknowns: Array, point: Point) -> tuple[Array, Array, Array]:
        """The residual, the imbalance and the Jacobian."""

        def equations(u: Array) -> tuple[Array, tuple[Array, Array]]:
            residual, imbalance = self.residual(u, point)
            return residual, (residual, imbalance)

        jacobian, (residual, imbalance) = jax.jacfwd(equations, has_aux=True)(unknowns)
        return residual, imbalance, jacobian

    @abstractmethod
    def growth(self, unknowns: Array, point: Point) -> Array:
        """The largest growth rate of a uniform perturbation of a root, over the fastest rate.

        If that is positive, the root is unstable, and is not accepted as a steady state.
        """

    # Time evolution, for any rules.

    @property
    @abstractmethod
    def motion(self) -> np.ndarray:
        """``[entry of the table, move]``: what each of the `moves` adds to that entry."""

    @abstractmethod
    def moves(self, log_table: Array, log_rates: Array) -> Terms:
        """How often each move happens. Entries of the table and rates may be `NEVER`."""

    def gain_and_loss(self, log_table: Array, log_rates: Array) -> Array:
        """``[gain or loss, entry]``, in plain numbers."""
        both = np.stack([self.motion.clip(0), (-self.motion).clip(0)])
        return jnp.dot(both, self.moves(log_table, log_rates).values)

    def change(self, log_table: Array, log_rates: Array) -> Array:
        """d(table)/dt, or its change in one parallel step."""
        return jnp.subtract(*self.gain_and_loss(log_table, log_rates))

    def updated(self, log_table: Array, log_rates: Array) -> Array:
        """The log table after one parallel step; NaN if that leaves a negative probability."""
        later = jnp.exp(log_table) + self.change(log_table, log_rates)
        return jnp.where(later == 0, NEVER, jnp.log(jnp.where(later == 0, 1, later)))

    def check_evolvable(self) -> None:  # noqa: B027
        """Refuse if this form is too slow to follow in time."""

    @functools.cached_property
    def by_unknown(self) -> np.ndarray:
        """``[entry of the table, unknown of the closure]``: each entry is linear in those."""
        unknowns = list(map(probability, self.closure.unknowns))
        forms = (self.closure.reduce(p) for p in self.cluster.patterns(self.states))
        weights = (form.as_coefficients_dict() for form in forms)
        return np.array([[each[u] for u in unknowns] for each in weights], float)

    @functools.cached_property
    def overlapping(self) -> list[list[np.ndarray]]:
        """For each overlap of two clusters, its `entries` at each of its places in a cluster."""
        return [
            [
                entries(self.cluster, self.states, placed, shape)
                for shape, placed in self.cluster.places(overlap)
            ]
            for overlap in self.cluster.overlaps
        ]

    def total_filling(self, sites: Shape) -> np.ndarray:
        """``[state, entry]``: maps a table to the sum of P(state) over these sites."""
        found = np.zeros((self.states, self.table_size))
        for site in sites:
            found[np.c_[: self.states], entries(self.cluster, self.states, (site,))] += 1
        return found

    def consistency(self) -> np.ndarray:
        """A matrix that maps to zero exactly those tables whose overlapping parts agree."""
        unit = np.eye(self.table_size)
        rows = [
            unit[x].sum(1) - unit[first].sum(1)
            for first, *others in self.overlapping
            for x in others
        ]
        return np.vstack([unit[:0], *rows])

    # Observables.

    @abstractmethod
    def probabilities(
        self, log_table: Array, patterns: tuple[Pattern, ...], followed: bool
    ) -> Array:
        """The probability of each pattern, through the closure where it does not fit.

        A table that was ``followed`` in time is only rough below `DEEP`.
        """

    def gap_distribution(self, log_table: Array, count: int) -> Array:
        """The chance that a particle has 0 to ``count - 1`` empty sites ahead of it."""
        return transfer.gap_distribution(self.levels(log_table), count)

    def pair_correlation(self, log_table: Array, count: int) -> Array:
        """<n_0 n_r> - c² along the field, for r = 0 to ``count - 1``."""
        return transfer.pair_correlation(self.levels(log_table), count)

    def structure_factor(self, log_table: Array, marked: tuple[bool, ...], k: Array) -> Array:
        """Σ_r e^{ikr} (<n_0 n_r> - c²) of the marked states; NaN if it cannot be trusted."""
        return transfer.structure_factor(self.levels(log_table), np.array(marked), k)

    def levels(self, log_table: Array) -> list[Array]:
        """The Markov chain that a row of sites is read as: see `transfer`."""
        return transfer.marginals(log_table, self.states, self.cluster.sites)


def entries(cluster: Cluster, states: int, sites: Shape, shape: Shape | None = None) -> np.ndarray:
    """``[state of the sites, :]``: the entries of the table in which these sites have that state.

    They are those of the given shape, or else of the first into which the sites can be translated.
    """
    if shape is None:
        shape, sites = (sites and cluster.find(sites)) or (cluster.shapes[0], sites)
    rest = [site for site in shape if site not in sites]
    start = cluster.starts(states)[shape]
    return start + numbering(shape, [*sites, *rest], states).reshape(states ** len(sites), -1)


def log_marginals(cluster: Cluster, states: int, parts: Sequence[Shape], log_table: Array) -> Array:
    """log P of every state of each of these parts of the cluster in turn."""
    places = [entries(cluster, states, part) for part in parts]
    widest, nothing = max(each.shape[1] for each in places), len(log_table)
    padded = [
        np.pad(p, [(0, 0), (0, widest - p.shape[1])], constant_values=nothing) for p in places
    ]
    return log_sum(jnp.append(log_table, NEVER)[np.vstack(padded)])
