"""Which closure a cluster stands for, and `close`."""

from klsmft.closures.closed import ClosedEquations
from klsmft.closures.closure import Closure
from klsmft.closures.custom import ClosureFunction, CustomClosure
from klsmft.closures.graphs import ClosedGraphEquations
from klsmft.closures.markov import MarkovClosure
from klsmft.closures.sites import ClosedSiteEquations
from klsmft.closures.window_equations import SummedEquations, WindowEquations
from klsmft.closures.windows import PairClosure, WindowClosure
from klsmft.errors import InputError
from klsmft.hierarchy.derive import MasterEquations, check_symbolic_size
from klsmft.hierarchy.graphs import GraphEquations
from klsmft.hierarchy.sites import SiteEquations
from klsmft.lattices.cluster import Cluster
from klsmft.lattices.graph_clusters import graph_clusters
from klsmft.lattices.lattice import CHAIN
from klsmft.models.dynamics import Dynamics
from klsmft.models.model import Model, dynamics_of


def choose_closure(model: Model, cluster: Cluster, own: ClosureFunction | None = None) -> Closure:
    """The user's own closure if there is one; otherwise the region product for this lattice."""
    dynamics, taken = dynamics_of(model), frozenset(model.parameters)
    if own is not None:
        if not callable(own):
            raise InputError(f"closure must be a function of (pattern, P), got {own!r:.60}")
        if not dynamics.on_chain:
            raise InputError("a closure of your own needs a one-dimensional model, on a chain")
        check_symbolic_size(dynamics, cluster)
        return CustomClosure(dynamics, cluster, taken, own)
    if dynamics.lattice == CHAIN:
        return MarkovClosure(dynamics, cluster, taken)
    in_pairs = cluster.spec == 2 and not dynamics.lattice.crystal
    return (PairClosure if in_pairs else WindowClosure)(dynamics, cluster, taken)


def for_comparison(dynamics: Dynamics, cluster: Cluster) -> Cluster:
    """The cluster with which to compare this one, to estimate the error of its closure.

    It has about half the size, or is the next larger one if there is no smaller. Under rules that
    read more than three sites, as those of KLS do, n = 3 may give the same as n = 2, so it is
    compared with n = 4.
    """
    if (graph := dynamics.lattice.graph) and cluster.sites > 2:  # junctions have no larger cluster
        largest = max(map(len, graph_clusters(graph, cluster.sites).clusters))
        return Cluster(CHAIN, 2 if largest > 2 else 1)
    if cluster.spec == 3 and dynamics.reach[0] > 3 and dynamics.width == 1:
        return Cluster(CHAIN, 4)
    larger = cluster.sites + dynamics.width
    return cluster.smaller(dynamics.width) or Cluster(cluster.lattice, larger)


def close(
    exact: MasterEquations | SiteEquations, *, closure: ClosureFunction | None = None
) -> ClosedEquations | ClosedSiteEquations | ClosedGraphEquations:
    """Close the hierarchy at the level of the cluster, and reduce it to independent unknowns.

    Correlations that reach beyond the cluster are neglected. On a chain a longer pattern becomes
    the Markov product, for n = 2 P(abc) = P(ab) P(bc) / P(b). On other lattices it becomes the like
    product over clusters and their overlaps, as in Bethe's and Kikuchi's approximations. These are
    the equations that `solve` solves.

    Args:
        exact: the result of `derive`.
        closure: on an infinite chain, a function ``closure(pattern, P)`` to use in place of the
            Markov product. It is called for each pattern longer than the cluster, such as
            ``"0110"``, and returns its probability in the SymPy symbols ``P("01")``, ... of
            patterns that fit.

    Returns:
        `ClosedEquations` for `MasterEquations`, and `ClosedSiteEquations` for the `SiteEquations`
        of a chain or of lanes. For a network they are like the latter, with the keys ``(pattern,
        sites)`` and without ``probability``.

    Example:
        >>> from klsmft import KLS, TASEP, derive
        >>> close(derive(KLS(), 3)).unknowns
        (P(10), P(100), P(110))
        >>> close(derive(TASEP(), 2), closure=lambda s, P: P(s[:2]) * P(s[2]))["10"].rhs.factor()
        -q*(P(10) + c**2 - c)
    """
    if type(exact) is GraphEquations and closure is None:
        return ClosedGraphEquations(exact)
    if type(exact) is SiteEquations or type(exact) is GraphEquations:
        if closure is not None:
            raise InputError("a closure of your own is not available on a chain taken site by site")
        return ClosedSiteEquations(exact)
    if not isinstance(exact, MasterEquations):
        raise InputError(f"close takes the result of derive(model, n), got {type(exact).__name__}")
    chosen = choose_closure(exact.model, exact._cluster, closure)
    if not isinstance(chosen, WindowClosure):
        return ClosedEquations(exact.model, chosen)
    plain = all(move.window.normalised and not move.score for move in chosen.moves)
    small = chosen.cluster.spec in (1, 2) and (plain or not chosen.lattice.crystal)
    return (WindowEquations if small else SummedEquations)(exact.model, chosen)
