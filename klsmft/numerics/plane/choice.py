"""The theory of a cluster on the square lattice."""

from klsmft.closures.plane.windows import MAX_LISTED, PlaneClosure
from klsmft.errors import TooLargeError
from klsmft.memory import format_bytes
from klsmft.numerics.core.theory import Theory
from klsmft.numerics.plane.contracted import ContractedPlane
from klsmft.numerics.plane.network import PlaneNetwork

MAX_STATES = 1024
"""Each of Newton's steps factorises a dense matrix with a row for every state of the cluster."""


def plane_theory(closure: PlaneClosure) -> Theory:
    """Small windows are listed state by state, and large ones contracted."""
    cluster, states, sites = closure.cluster, closure.dynamics.states, closure.cluster.sites
    if states**sites > MAX_STATES:
        size = format_bytes(100.0 * float(states) ** min(2 * sites, 300))
        raise TooLargeError(
            f"the {cluster}-cluster has {states}^{sites} states, and would need at least {size}; "
            f"the limit in 2D is {MAX_STATES} states"
        )
    listed = all(states ** len(move.window.sites) <= MAX_LISTED for move in closure.moves)
    return PlaneNetwork(closure) if listed else ContractedPlane(closure)
