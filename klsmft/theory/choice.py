"""Which form of the equations a chain's cluster is solved in, and how large it may be."""

from klsmft.closures.closure import Closure
from klsmft.errors import TooLargeError
from klsmft.hierarchy.derive import check_symbolic_size
from klsmft.hierarchy.events import count_events
from klsmft.memory import format_bytes
from klsmft.models.dynamics import Dynamics
from klsmft.models.mixing import mixes
from klsmft.theory.accelerated.chain import Chain, markov_closure
from klsmft.theory.accelerated.matrix_free import ChainKrylov
from klsmft.theory.accelerated.network import ChainNetwork
from klsmft.theory.accelerated.odds_form import ChainOdds
from klsmft.theory.accelerated.rescue import FrozenChain, OverdeterminedChain

MAX_STATES = 2**26

_SMALL = 4
_DENSE_STATES = 256
_OVERDETERMINED_STATES = 1024
# States of the cluster times events. For KLS: n = 6 as a matter of course, and n = 8 in need.
_QUICK_NETWORK = 300_000
_LARGEST_NETWORK = 10_000_000


def chain_theory(closure: Closure) -> Chain:
    """The network while it is quick; beyond that the odds, with a network to fall back on."""
    dynamics, n, states = closure.dynamics, closure.cluster.sites, closure.dynamics.states
    if dynamics.update == "parallel":
        check_symbolic_size(dynamics, closure.cluster)
        if states**n > _DENSE_STATES and mixes(dynamics):
            raise TooLargeError(
                f"the {n}-cluster has {states}^{n} states, and the limit under parallel update is "
                f"{_DENSE_STATES}"
            )
        if n > 1:  # moves that happen together cannot be listed as events
            return ChainOdds(closure)
    if n == 1 or _network_size(dynamics, n) <= _QUICK_NETWORK:
        return ChainNetwork(closure)

    dense = max(m for m in range(2, n + 1) if states**m <= _DENSE_STATES)
    theory = ChainOdds(markov_closure(dynamics, dense))
    if n > dense:
        theory = ChainKrylov(closure, coarse=theory)
    if states**n > MAX_STATES:
        size = format_bytes(theory.working_bytes if states**n < 1e300 else float("inf"))
        raise TooLargeError(
            f"the {n}-cluster has {states}^{n} states and would need {size}; "
            f"the limit is 2^{MAX_STATES.bit_length() - 1} states"
        )

    small = min(n, _SMALL)
    if _network_size(dynamics, n) <= _LARGEST_NETWORK:
        theory.fallback = ChainNetwork(closure)
    elif _network_size(dynamics, small) <= _QUICK_NETWORK:
        network = ChainNetwork(markov_closure(dynamics, small))
        theory.fallback = FrozenChain(closure, network)
        if states**n <= _OVERDETERMINED_STATES:
            theory.fallback.fallback = OverdeterminedChain(closure, network)
    return theory


def _network_size(dynamics: Dynamics, n: int) -> int:
    return int(dynamics.states**n) * count_events(dynamics, n)
