"""The theory of a cluster on the square lattice."""

from klsmft.closures.windows import MAX_LISTED, WindowClosure
from klsmft.errors import TooLargeError
from klsmft.memory import format_bytes
from klsmft.theory.accelerated.contracted import ContractedWindows
from klsmft.theory.dense.form import Form
from klsmft.theory.dense.windows import WindowNetwork

MAX_STATES = 1024
"""Each of Newton's steps factorises a dense matrix with a row for every state of the cluster."""


def plane_theory(closure: WindowClosure) -> Form:
    """Small windows are listed state by state, and large ones contracted."""
    cluster, states, sites = closure.cluster, closure.dynamics.states, closure.cluster.sites
    if states**sites > MAX_STATES:
        size = format_bytes(100.0 * float(states) ** min(2 * sites, 300))
        raise TooLargeError(
            f"the {cluster}-cluster has {states}^{sites} states, and would need at least {size}; "
            f"the limit in 2D is {MAX_STATES} states"
        )
    listed = all(states ** len(move.window.sites) <= MAX_LISTED for move in closure.moves)
    return WindowNetwork(closure) if listed else ContractedWindows(closure)
