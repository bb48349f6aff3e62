"""The closed equations solved: for their steady state, or in time."""

from typing import Any

import numpy as np

from klsmft.analysis.problems.pose import pose, warn_of_caveats
from klsmft.analysis.state import ClusterState, Initial, state_of
from klsmft.closures.custom import ClosureFunction
from klsmft.errors import TooLargeError
from klsmft.lattices.cluster import ClusterSpec
from klsmft.models.model import Model
from klsmft.models.values import array_module, as_times, is_traced
from klsmft.progress import shows_progress
from klsmft.solvers.failure import OnFailure, check_on_failure

MAX_PARALLEL_STEPS = 10_000_000


@shows_progress("solving")
def solve(
    model: Model,
    n: ClusterSpec,
    density: Any = None,
    *,
    size: int | None = None,
    initial: Initial | None = None,
    closure: ClosureFunction | None = None,
    period: Any = None,
    on_failure: OnFailure = "raise",
    check_stability: bool = True,
) -> ClusterState:
    """The steady state of the n-cluster theory, in which dP/dt = 0 for every state of the cluster.

    Correlations that reach beyond the cluster are neglected. On a chain, each site is taken to
    depend only on the n - 1 sites before it, so that P(abc) = P(ab) P(bc) / P(b) at n = 2.

    Parameters and density may be arrays, and broadcast. It works under ``jit``, ``vmap`` and
    ``grad``, and under ``hessian`` unless the result is a `Profile`.

    With a periodic `Schedule` it finds the periodic state, without derivatives, and each result is
    a mean over a period. Given to `evolve` as ``initial``, that state is the one at the start of a
    period.

    Args:
        model: with a value for every parameter.
        n: the cluster. On a chain, its number of sites; on lanes, its length, as it covers all
            lanes. With ``dim=2`` it is 1, 2 (pairs) or a rectangle ``(along, across)``, and 4 means
            ``(2, 2)``. On a crystal it is 1, 2 or ``"loops"``. On a network it is 1, 2, or for a
            larger n, rows of n sites along the roads and each junction with its neighbours.
        density: particles per site; for several species, one density for each, as ``(c1, c2)``. If
            the rules conserve nothing, it is only the start. An open chain or network takes none,
            since particles enter and leave.
        size: the number of sites of a chain, or of each lane. A `PerSite` or a network implies it,
            and a ring without it is infinite.
        initial: instead of a density, the start to follow the equations from, as in `evolve`.
        closure: on a uniform chain, a function of your own in place of the Markov product; see
            `close`.
        period: lets the gas on an infinite lattice order. It is the number of cells after which the
            state repeats along each vector, as ``(2, 2)``, or the larger cell's vectors, as
            ``[(1, 1), (1, -1)]``. ``"auto"`` follows the wave that grows on the uniform state, if
            one does.
        on_failure: ``"raise"`` a `ConvergenceError`, or ``"mark"`` the point with NaN and
            ``converged = False``.
        check_stability: whether to warn if a wave would grow on the state, or with a period if a
            uniform and an ordered state are both stable.

    Returns:
        A `SteadyState` for an infinite chain, square lattice or crystal. A `Profile` for a chain
        with ends, a `PerSite`, a width or a size, for lanes, and for a network.

    Raises:
        InputError: if an argument cannot be used, or the cluster is too large.
        ConvergenceError: if a point has no trustworthy solution.

    Warns:
        PhysicsWarning: if the state is unstable, holds a shock or depends on the start, or if a
            reaction is too fast for the cluster.

    Example:
        >>> from klsmft import KLS, TASEP
        >>> print(f"{solve(KLS(J=-1, E=3, T=0.5), 2, density=0.5).flux:.9f}")
        0.163494949
        >>> print(solve(TASEP(q=1, alpha=1, beta=1), 3, size=3).density_profile.round(3))
        [0.643 0.5   0.357]
    """
    check_on_failure(on_failure)
    options: Any = {"size": size, "initial": initial, "closure": closure, "period": period}
    problem = pose(model, n, density, may_be_driven=True, **options)
    solution = problem.steady(on_failure)
    warn_of_caveats(solution, check_stability)
    return state_of(solution, on_failure)


@shows_progress("evolving")
def evolve(
    model: Model,
    n: ClusterSpec,
    density: Any = None,
    *,
    times: Any,
    size: int | None = None,
    initial: Initial | None = None,
    closure: ClosureFunction | None = None,
    period: Any = None,
) -> ClusterState:
    """Integrate the n-cluster equations in time, from a given start.

    The closure is that of `solve`. The rates may lie many decades apart, and it works under
    ``jit``, ``vmap`` and ``grad``. On an infinite lattice each probability is followed to 1e-5 of
    its own size or better, and a pattern that cannot occur stays at 0. A `Profile` is good to about
    1e-7. A `Schedule` is followed to about 1e-8, without derivatives.

    Args:
        model, n, size, closure: as for `solve`.
        density: that of the random filling to start from.
        times: one time or a list that never decreases, in sweeps; under parallel update, whole
            numbers.
        initial: instead of a density, one of these starts. An earlier state with the same cluster,
            as before a quench. A pattern that repeats, such as ``"10"``, which on an infinite
            lattice is averaged over its positions. Or on an infinite lattice a mapping from the
            cluster's patterns to their probabilities, which are 0 if left out. Site by site it may
            also be a list of the state of each site.
        period: as for `solve`. A pattern then keeps its position in the larger cell. If a wave
            grows that the start lacks, a share of 1e-4 of the start is taken to be ordered.

    Returns:
        An `Evolution`, or a `Profile` where `solve` gives one. For a list of times, its arrays have
        an axis of times after the axes of the points.

    Raises:
        InputError: if an argument cannot be used, or the cluster is too large.
        ConvergenceError: if the equations cannot be followed reliably to the last time.

    Example:
        >>> from klsmft import TASEP
        >>> print(evolve(TASEP(q=1), 2, times=[0, 100], initial="10").flux.round(6))
        [0.5  0.25]
    """
    options: Any = {"size": size, "initial": initial, "closure": closure, "period": period}
    problem = pose(model, n, density, in_time=True, may_be_driven=True, **options)
    times = as_times(times, model.update)
    if model.update == "parallel" and not is_traced(times) and np.max(times) > MAX_PARALLEL_STEPS:
        raise TooLargeError(f"the limit is {MAX_PARALLEL_STEPS} steps, got {np.max(times):g}")
    solution = problem.evolve(array_module(times).asarray(times), "raise")
    warn_of_caveats(solution)
    return state_of(solution)
