"""Which closure a cluster stands for, and `close`."""

from typing import Any

from klsmft.closures.closed import ClosedEquations
from klsmft.closures.closure import Closure
from klsmft.closures.custom import ClosureFunction, CustomClosure
from klsmft.closures.markov import MarkovClosure
from klsmft.closures.plane.equations import KikuchiEquations, PlaneEquations
from klsmft.closures.plane.kikuchi import KikuchiClosure
from klsmft.closures.plane.pair import PairClosure, SiteClosure
from klsmft.closures.sites import ClosedSiteEquations
from klsmft.errors import InputError
from klsmft.hierarchy.cluster import Cluster
from klsmft.hierarchy.derive import MasterEquations, check_symbolic_size
from klsmft.hierarchy.sites import SiteEquations
from klsmft.models.model import Model, dynamics_of


def choose_closure(model: Model, cluster: Cluster, own: ClosureFunction | None = None) -> Closure:
    """The user's own if there is one; else Markov on a chain, and in 2D as the cluster says."""
    dynamics, taken = dynamics_of(model), frozenset(model.parameters)
    if own is not None:
        if not callable(own):
            raise InputError(f"closure must be a function of (pattern, P), got {own!r:.60}")
        if dynamics.dim != 1:
            raise InputError("a closure of your own needs a one-dimensional model")
        check_symbolic_size(dynamics, cluster)
        return CustomClosure(dynamics, cluster, taken, own)
    if dynamics.dim == 1:
        return MarkovClosure(dynamics, cluster, taken)
    if cluster.sites == 1:
        return SiteClosure(dynamics, cluster, taken)
    kind = PairClosure if len(cluster.rectangles) == 2 else KikuchiClosure
    return kind(dynamics, cluster, taken)


def close(exact: MasterEquations | SiteEquations, *, closure: ClosureFunction | None = None) -> Any:
    """Close the hierarchy at the level of the cluster, and reduce it to independent unknowns.

    It gives `ClosedEquations`, or for a chain `ClosedSiteEquations`.

    Args:
        exact: the result of `derive`.
        closure: in 1D, a function ``closure(pattern, P)`` to use in place of the Markov product.
            It is called for each pattern longer than the cluster, such as ``"0110"``, and returns
            its probability in the SymPy symbols ``P("01")``, ... of patterns that fit.

    >>> from klsmft import KLS, TASEP, derive
    >>> close(derive(KLS(), 3)).unknowns
    (P(10), P(100), P(110))
    >>> close(derive(TASEP(), 2), closure=lambda s, P: P(s[:2]) * P(s[2]))["10"].rhs.factor()
    -q*(P(10) + c**2 - c)
    """
    if type(exact) is SiteEquations:
        if closure is not None:
            raise InputError("a closure of your own is not available on a chain taken site by site")
        return ClosedSiteEquations(exact)
    if not isinstance(exact, MasterEquations):
        raise InputError(f"close takes the result of derive(model, n), got {type(exact).__name__}")
    chosen = choose_closure(exact.model, exact._cluster, closure)
    if isinstance(chosen, KikuchiClosure):
        return KikuchiEquations(exact.model, chosen)
    return (ClosedEquations if exact.model.dim == 1 else PlaneEquations)(exact.model, chosen)
