"""The theory of a cluster on the square lattice."""

from klsmft.closures.kikuchi import plane_closure
from klsmft.closures.plane import MAX_LISTED
from klsmft.errors import TooLargeError
from klsmft.hierarchy.cluster import Cluster
from klsmft.memory import format_bytes
from klsmft.models.dynamics import Dynamics
from klsmft.numerics.plane_contracted import ContractedPlane
from klsmft.numerics.plane_network import PlaneNetwork
from klsmft.numerics.theory import Theory

MAX_STATES = 1024
"""Each of Newton's steps factorises a dense matrix with a row for every state of the cluster."""


def plane_theory(dynamics: Dynamics, cluster: Cluster) -> Theory:
    """Small windows are listed state by state, and large ones contracted."""
    states, sites = dynamics.states, cluster.sites
    if states**sites > MAX_STATES:
        size = format_bytes(100.0 * float(states) ** min(2 * sites, 300))
        raise TooLargeError(
            f"the {cluster}-cluster has {states}^{sites} states, and would need at least {size}; "
            f"the limit in 2D is {MAX_STATES} states"
        )
    closure = plane_closure(dynamics, cluster)
    listed = all(states ** len(move.window.sites) <= MAX_LISTED for move in closure.moves)
    return PlaneNetwork(closure) if listed else ContractedPlane(closure)
