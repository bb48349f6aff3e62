"""The closed equations in time."""

from typing import Any

import numpy as np

from klsmft.analysis.problems.pose import pose, warn_of_caveats
from klsmft.analysis.state import ClusterState, Initial, state_of
from klsmft.closures.custom import ClosureFunction
from klsmft.errors import TooLargeError
from klsmft.lattices.cluster import ClusterSpec
from klsmft.models.model import Model
from klsmft.models.values import array_module, as_times, is_traced

MAX_PARALLEL_STEPS = 10_000_000


def evolve(
    model: Model,
    n: ClusterSpec,
    density: Any = None,
    *,
    times: Any,
    size: int | None = None,
    initial: Initial | None = None,
    closure: ClosureFunction | None = None,
) -> ClusterState:
    """Integrate the n-cluster equations in time. Stiff-safe, and differentiable.

    Probabilities are followed to 1e-5 of their own size or better, and zeros stay zero. It gives an
    `Evolution`; or for a chain, as in `solve`, a `Profile` that is good to about 1e-7.

    Args:
        model: with a value for every parameter.
        n: the cluster, as for `solve`.
        density: of the random filling to start from.
        times: increasing, in sweeps; whole numbers under parallel update.
        size: as for `solve`.
        initial: instead of a density: a steady state, as before a quench; the probability of each
            of the cluster's patterns (0 if left out); or a pattern that repeats, such as "10".
        closure: as for `solve`.

    >>> from klsmft import TASEP
    >>> print(evolve(TASEP(q=1), 2, times=[0, 100], initial="10").flux.round(6))
    [0.5  0.25]
    """
    problem = pose(model, n, density, size=size, initial=initial, closure=closure)
    times = as_times(times, model.update)
    if model.update == "parallel" and not is_traced(times) and np.max(times) > MAX_PARALLEL_STEPS:
        raise TooLargeError(f"the limit is {MAX_PARALLEL_STEPS} steps, got {np.max(times):g}")
    solution = problem.evolve(array_module(times).asarray(times), "raise")
    warn_of_caveats(solution)
    return state_of(solution)
