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
    """The steady state of the n-cluster theory: a `SteadyState` of the infinite lattice, or with
    ends, a `PerSite`, a width or a size, the `Profile` of a chain.

    Correlations that reach beyond the cluster are neglected. Parameters and density may be arrays,
    and broadcast. Works under ``jit``, ``vmap``, ``grad`` and, but for a chain, ``hessian``.

    With a periodic `Schedule` it is the state that repeats, and each result is a mean over a
    period. As the ``initial`` of `evolve`, it is the state at the start of a period.

    Args:
        model: with a value for every parameter.
        n: the number of sites; in 2D 1, 2 or a rectangle ``(along, across)``.
        density: one for each species. If the rules conserve nothing, it is only the start.
        size: the number of sites of a chain; a `PerSite` implies it.
        initial: instead of a density, the start to follow the equations from, as in `evolve`.
        closure: in 1D, a function of your own in place of the Markov product: see `close`.
        period: lets the gas order. It is the number of cells after which the state repeats along
            each vector, as ``(2, 2)``, or the larger cell's vectors, as ``[(1, 1), (1, -1)]``.
            ``"auto"`` follows the wave that grows on the uniform state, if one does.
        on_failure: ``"raise"`` a `ConvergenceError`, or ``"mark"`` the point with NaN and
            ``converged = False``.
        check_stability: whether to warn if a wave would grow on the state, or with a period if
            a uniform and an ordered one are both stable.

    >>> from klsmft import KLS
    >>> print(f"{solve(KLS(J=-1, E=3, T=0.5), 2, density=0.5).flux:.9f}")
    0.163494949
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
    """Integrate the n-cluster equations in time. Stiff-safe, and differentiable.

    Probabilities are followed to 1e-5 of their own size or better, and zeros stay zero. It gives an
    `Evolution`; or for a chain, as in `solve`, a `Profile` that is good to about 1e-7.
    A `Schedule` is followed to about 1e-8, without derivatives.

    Args:
        model: with a value for every parameter.
        n: the cluster, as for `solve`.
        density: of the random filling to start from.
        times: increasing, in sweeps; whole numbers under parallel update.
        size: as for `solve`.
        initial: instead of a density: a steady state, as before a quench; the probability of each
            of the cluster's patterns (0 if left out); or a pattern that repeats, such as "10".
        closure, period: as for `solve`. A pattern is then not averaged over its positions. If a
            wave grows that the start lacks, a share of 1e-4 of the start is taken to be ordered.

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
