"""The exact master equations of a cluster."""

import functools
import itertools
from typing import Any

import sympy

from klsmft.errors import InputError, TooLargeError
from klsmft.hierarchy.balance import surroundings
from klsmft.hierarchy.equations import Equations
from klsmft.hierarchy.graphs import GraphEquations
from klsmft.hierarchy.sites import SiteEquations
from klsmft.hierarchy.symbols import probability
from klsmft.lattices.cluster import Cluster, ClusterSpec, pattern_of, rectangle, words
from klsmft.lattices.lattice import CHAIN
from klsmft.lattices.patterns import Pattern
from klsmft.lattices.period import is_auto, parse_period
from klsmft.memory import format_bytes
from klsmft.models.chain import by_site, chain_of, cluster_on
from klsmft.models.dynamics import Dynamics
from klsmft.models.model import Model, cluster_of, dynamics_of
from klsmft.models.periodic import require_periodic, with_period

MAX_EQUATIONS = 1024
MAX_SURROUNDINGS = 40_000

_BYTES_PER_TERM = 1000


class MasterEquations(Equations):
    """The exact equations of an infinite lattice, as `derive` returns them.

    It maps each state of the cluster, such as ``"0110"``, to the `sympy.Eq` for its dP/dt, in the
    probabilities of larger patterns. Nothing is neglected, and nothing assumed but that the state
    is the same at every position. Under parallel update the left side is the change in one step.

    Attributes:
        model: the model whose equations these are.
    """

    def _probability(self, pattern: Pattern) -> sympy.Expr:
        return probability(pattern)


def derive(
    model: Model, n: ClusterSpec, *, size: int | None = None, period: Any = None
) -> MasterEquations | SiteEquations:
    """Derive the exact master equations of the n-cluster, and the flux.

    For each pattern s, dP(s)/dt is the sum of rate × P(state before the move) over the moves that
    produce s, less that over the moves that destroy it. Nothing is neglected, so the right sides
    hold patterns larger than the cluster. `close` approximates those.

    Args:
        model: each parameter has a single value, or is a symbol or a `PerSite`. A `Schedule` stays
            a symbol.
        n, size: as for `solve`.
        period: as for `solve`, but not ``"auto"``. Each site of that larger cell then has a letter
            and probabilities of its own.

    Returns:
        `MasterEquations` for an infinite lattice. With ends, lanes, a network, a `PerSite`, a width
        or a size, `SiteEquations`.

    Raises:
        TooLargeError: if the cluster has more than 1,024 states, or under parallel update depends
            on more than 40,000 states of the sites around it.

    Example:
        >>> from klsmft import TASEP
        >>> exact = derive(TASEP(), 2)
        >>> exact["11"]
        Eq(dP(11)/dt, P(101)*q - P(110)*q)
        >>> exact.flux
        P(10)*q
    """
    if period is not None:
        require_periodic(model, size)
        if is_auto(period):
            raise InputError(
                'period="auto" follows from numbers, and equations have none: give the period '
                "that solve reports, such as (2, 2)"
            )
        model = with_period(model, parse_period(period, model.dim))
    dynamics, cluster = dynamics_of(model), cluster_of(model, n)
    chain = chain_of(model, size) if size is not None or by_site(model) else None
    if chain:
        cluster = Cluster(CHAIN, cluster_on(chain, cluster.sites, model.width))
    across = dynamics.lattice.across
    check_symbolic_size(
        dynamics, cluster if across == 1 else Cluster(CHAIN, cluster.sites * across)
    )
    if not chain:
        return MasterEquations(model, cluster, cluster.patterns(dynamics.states))
    if chain.graph:
        return GraphEquations(model, cluster, chain)
    every = words(cluster.sites, dynamics.states**across, model.width)
    return SiteEquations(
        model, cluster, [pattern_of(x, dynamics.states, across) for x in every], chain
    )


def check_symbolic_size(dynamics: Dynamics, cluster: Cluster) -> None:
    """Refuse a cluster whose equations are too many to write out."""
    equations = cluster.count(dynamics.states, dynamics.width)
    if equations > MAX_EQUATIONS:
        size = format_bytes(equations * cluster.sites * len(dynamics.rules) * _BYTES_PER_TERM)
        whole = dynamics.width == 1 and not dynamics.lattice.crystal
        count = f"{dynamics.states}^{cluster.sites}" if whole else f"{equations:.3g}"
        raise TooLargeError(
            f"the {cluster}-cluster has {count} equations, about {size} "
            f"as symbols, and the limit for symbolic work is {MAX_EQUATIONS}"
        )
    if (
        dynamics.update == "parallel"
        and count_surroundings(dynamics, cluster.sites) > MAX_SURROUNDINGS
    ):
        raise TooLargeError(
            f"under parallel update the {cluster}-cluster depends on too many states of the "
            f"sites around it: the limit is {MAX_SURROUNDINGS:,}"
        )


@functools.lru_cache(maxsize=64)
def count_surroundings(dynamics: Dynamics, n: int) -> int:
    """The number of `surroundings` of the n-cluster, counted only to one above the limit."""
    return sum(
        1 for _ in itertools.islice(surroundings(dynamics, rectangle(n)), MAX_SURROUNDINGS + 1)
    )
