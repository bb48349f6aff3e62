"""Which dense forms a closure is solved in, in the order of trying, and how large it may be."""

import functools

from klsmft.closures.closure import Closure
from klsmft.closures.markov import MarkovClosure
from klsmft.closures.windows import MAX_LISTED, WindowClosure
from klsmft.errors import TooLargeError
from klsmft.hierarchy.derive import check_symbolic_size
from klsmft.hierarchy.events import count_events
from klsmft.memory import format_bytes
from klsmft.models.dynamics import Dynamics
from klsmft.models.mixing import mixes
from klsmft.theory.accelerated.chain import markov_closure
from klsmft.theory.accelerated.contracted import ContractedWindows
from klsmft.theory.accelerated.light import ChainFlows, TreeFlows
from klsmft.theory.accelerated.matrix_free import ChainKrylov
from klsmft.theory.accelerated.network import ChainNetwork
from klsmft.theory.accelerated.odds_form import ChainOdds
from klsmft.theory.accelerated.rescue import FrozenChain, OverdeterminedChain
from klsmft.theory.dense.form import Form
from klsmft.theory.dense.general import GeneralForm
from klsmft.theory.dense.windows import WindowNetwork

Forms = tuple[Form, ...]
"""Forms of the same equations. Each is tried at the points where those before it fail."""

MAX_STATES = 2**26
MAX_WINDOW_STATES = 1024
"""Off the chain, each of Newton's steps factorises a matrix with a row for each of these."""

# Limits on the states of all windows together: for listing them first on a crystal, and at all.
_QUICKLY_LISTED = 1024
_MOST_LISTED = 100_000

_SMALL = 4
"""The sites of the small cluster that the forms in `rescue` start from."""
_DENSE_STATES = 256
"""The most states of a cluster whose Jacobian in log odds ratios is stored."""
_OVERDETERMINED_STATES = 1024

# Limits on (states of the cluster) × (events): for a network as the first form, and as a fallback.
# For KLS they allow n = 6 and n = 8.
_QUICK_NETWORK = 300_000
_LARGEST_NETWORK = 10_000_000


@functools.lru_cache(maxsize=64)
def forms_for(closure: Closure) -> Forms:
    """The forms of a closure. They are cached, so that their compiled code is reused."""
    if isinstance(closure, WindowClosure):
        return _window_forms(closure)
    return _chain_forms(closure) if type(closure) is MarkovClosure else (GeneralForm(closure),)


@functools.lru_cache(maxsize=64)
def light_form(theory: Form) -> Form:
    """The form of the same equations in time that is quickest to evaluate."""
    closure = theory.closure
    if type(closure) is MarkovClosure:
        return ChainFlows(closure)
    if isinstance(closure, WindowClosure) and closure.cluster.spec == 2:
        small = all(len(move.rules[0].reads) <= 3 for move in closure.moves)
        if small and all(move.window.normalised for move in closure.moves):
            return TreeFlows(closure)
    return theory


def _window_forms(closure: WindowClosure) -> Forms:
    """Small windows are listed state by state, and large ones are contracted.

    A crystal has many windows, so contraction comes first there; it also keeps the symmetry between
    the sites of a cell. Listing copes with stiffer rates.
    """
    cluster, states = closure.cluster, closure.dynamics.states
    if (table := cluster.largest_table(states)) > MAX_WINDOW_STATES:
        size = format_bytes(100.0 * float(min(table, 10**150)) ** 2)
        raise TooLargeError(
            f"{cluster.size_in_words(states)}, and would need at least {size}; "
            f"the limit off the chain is {MAX_WINDOW_STATES} states"
        )
    sizes = [states ** len(window.sites) for window in {move.window for move in closure.moves}]
    if not sizes:
        return (WindowNetwork(closure),)
    if max(sizes) > MAX_LISTED or sum(sizes) > _MOST_LISTED:
        return (ContractedWindows(closure),)
    if cluster.lattice.classes > 1 or (cluster.lattice.crystal and sum(sizes) > _QUICKLY_LISTED):
        return ContractedWindows(closure), WindowNetwork(closure)
    return (WindowNetwork(closure),)


def _chain_forms(closure: Closure) -> Forms:
    """A network of events while that is quick; beyond it log odds ratios, with fallbacks."""
    dynamics, n, states = closure.dynamics, closure.cluster.sites, closure.dynamics.states
    if dynamics.update == "parallel":
        check_symbolic_size(dynamics, closure.cluster)
        if states**n > _DENSE_STATES and mixes(dynamics):
            raise TooLargeError(
                f"the {n}-cluster has {states}^{n} states, and the limit under parallel update is "
                f"{_DENSE_STATES}"
            )
        if n > 1:  # moves that happen together cannot be listed as events
            return (ChainOdds(closure),)
    if n == 1 or _network_size(dynamics, n) <= _QUICK_NETWORK:
        return (ChainNetwork(closure),)

    dense = max(m for m in range(2, n + 1) if states**m <= _DENSE_STATES)
    first = odds = ChainOdds(markov_closure(dynamics, dense))
    if n > dense:
        first = ChainKrylov(closure, coarse=odds)
    if states**n > MAX_STATES:
        size = format_bytes(first.working_bytes if states**n < 1e300 else float("inf"))
        raise TooLargeError(
            f"the {n}-cluster has {states}^{n} states and would need {size}; "
            f"the limit is 2^{MAX_STATES.bit_length() - 1} states"
        )

    if _network_size(dynamics, n) <= _LARGEST_NETWORK:
        return first, ChainNetwork(closure)
    if _network_size(dynamics, small := min(n, _SMALL)) > _QUICK_NETWORK:
        return (first,)
    network = ChainNetwork(markov_closure(dynamics, small))
    if states**n > _OVERDETERMINED_STATES:
        return first, FrozenChain(closure, network)
    return first, FrozenChain(closure, network), OverdeterminedChain(closure, network)


def _network_size(dynamics: Dynamics, n: int) -> int:
    return int(dynamics.states**n) * count_events(dynamics, n)
