"""The exact master equations of a cluster."""

import sympy

from klsmft.errors import TooLargeError
from klsmft.hierarchy.cluster import Cluster, ClusterSpec, parse_cluster, rectangle
from klsmft.hierarchy.equations import Equations
from klsmft.hierarchy.placements import placements
from klsmft.hierarchy.symbols import probability
from klsmft.memory import format_bytes
from klsmft.models.dynamics import Dynamics
from klsmft.models.model import Model, dynamics_of
from klsmft.models.patterns import Pattern

MAX_EQUATIONS = 1024
MAX_PARALLEL_WINDOWS = 4096

_BYTES_PER_TERM = 1000


class MasterEquations(Equations):
    """The exact equation of every state of a cluster, in the probabilities of larger patterns.

    A mapping from pattern to `sympy.Eq`. Nothing is neglected, and nothing assumed but that the
    state is the same at every position. Under parallel update the left side is the change in one
    step.
    """

    def _probability(self, pattern: Pattern) -> sympy.Expr:
        return probability(pattern)


def derive(model: Model, n: ClusterSpec) -> MasterEquations:
    """Derive the exact master equations of the n-cluster, and the flux.

    >>> from klsmft import TASEP
    >>> derive(TASEP(), 2)["11"]
    Eq(dP(11)/dt, P(101)*q - P(110)*q)
    """
    dynamics = dynamics_of(model)
    cluster = parse_cluster(n, dynamics.dim)
    check_symbolic_size(dynamics, cluster)
    return MasterEquations(model, cluster, cluster.patterns(dynamics.states))


def check_symbolic_size(dynamics: Dynamics, cluster: Cluster) -> None:
    """Refuse a cluster whose equations are too many to write out."""
    equations = dynamics.states**cluster.sites
    if equations > MAX_EQUATIONS:
        size = format_bytes(equations * cluster.sites * len(dynamics.rules) * _BYTES_PER_TERM)
        raise TooLargeError(
            f"the {cluster}-cluster has {dynamics.states}^{cluster.sites} equations, about {size} "
            f"as symbols, and the limit for symbolic work is {MAX_EQUATIONS}"
        )
    if dynamics.update == "parallel":
        nearby = placements(dynamics, rectangle(cluster.sites))
        read = len({site for placed in nearby for site, _ in placed.before})
        if dynamics.states**read > MAX_PARALLEL_WINDOWS:
            raise TooLargeError(
                f"under parallel update the {cluster}-cluster depends on {read} sites, with "
                f"{dynamics.states}^{read} states, and the limit is {MAX_PARALLEL_WINDOWS}"
            )
