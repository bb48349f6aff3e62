"""The distribution of the time between two hops over one bond."""

import itertools
from typing import Any

import numpy as np

from klsmft.analysis.headway.waiting import distribution
from klsmft.analysis.problems.pose import pose, warn_of_caveats
from klsmft.analysis.problems.sparse.layout import chain_tables
from klsmft.analysis.state import Initial
from klsmft.errors import InputError
from klsmft.lattices.cluster import ClusterSpec
from klsmft.models.chain import detector_on, forward_bonds, headway_times, site_rates
from klsmft.models.dynamics import Dynamics
from klsmft.models.model import Model
from klsmft.models.values import require_untraced
from klsmft.progress import counted, shows_progress
from klsmft.solvers.failure import OnFailure, check_on_failure, unless_failed
from klsmft.theory.sparse.tables import Tables


@shows_progress("calculating headways")
def time_headways(
    model: Model,
    n: ClusterSpec,
    density: Any = None,
    *,
    times: Any,
    survival: bool = False,
    size: int | None = None,
    at: int | None = None,
    initial: Initial | None = None,
    on_failure: OnFailure = "raise",
    check_stability: bool = True,
) -> np.ndarray:
    """The distribution of the time headway, in the steady state of a chain.

    A headway is the time from one hop along the field over a bond to the next, so its mean is 1 /
    forward flux. The site-by-site equations are followed from just after such a hop, given that no
    other has happened yet. The closure's error is larger than in the flux, and largest in the tail.

    Args:
        model, n, density, size, initial, on_failure, check_stability: as for `solve`.
        times: the headways, in any order and shape; under parallel update, whole numbers.
        survival: give the share of headways that are longer than each time instead.
        at: on a chain with ends or a `PerSite`, the bond from that site to the next. By default it
            is the middle one, which a warning names.

    Returns:
        The probability density at each point, followed by the axes of ``times``. Under parallel
        update it is the probability of just so many steps.

    Raises:
        InputError: if the model is not on a single chain, or has no hop along the field.
        ConvergenceError: if nothing hops over the bond, or the times are too long to follow.

    Example:
        >>> from klsmft import TASEP
        >>> time_headways(TASEP(q=1), 4, density=0.3, times=[1, 2, 5]).round(3)
        array([0.092, 0.166, 0.114])
    """
    times = headway_times(model, times)
    require_untraced("time_headways", model, density, initial)
    check_on_failure(on_failure)
    problem = pose(model, n, density, size=size, initial=initial)
    classes = problem.lattice.classes
    layout = chain_tables(model, n, classes if classes > 1 else size)
    detector = detector_on(layout.chain, at)
    if model.update == "parallel":
        _require_one_at_a_time(layout.dynamics)
    solution = problem.steady(on_failure)
    warn_of_caveats(solution, check_stability)
    tables, solved = problem.plain_tables(solution), solution.converged
    tables = np.where(tables > solution.zero[..., None, None], tables, 0)
    rates = site_rates(model, layout.chain)
    rates = np.broadcast_to(rates, (*tables.shape[:-1], rates.shape[-1]))
    return _at_each_point(layout, tables, rates, solved, detector, times, survival, on_failure)


def _at_each_point(
    layout: Tables,
    tables: np.ndarray,
    rates: np.ndarray,
    solved: np.ndarray,
    detector: int,
    times: np.ndarray,
    survival: bool,
    on_failure: OnFailure,
) -> np.ndarray:
    distinct, which = np.unique(times, return_inverse=True)
    values, outcome = np.full(solved.shape + times.shape, np.nan), np.zeros(solved.shape, int)
    for point in counted("point by point", list(map(tuple, np.argwhere(solved)))):
        found = distribution(layout, tables[point], rates[point], detector, distinct)
        values[point] = (found.survival if survival else found.density)[which].reshape(times.shape)
        outcome[point] = found.outcome
    what = f"the {layout.n}-cluster equations give no time headways"
    return unless_failed(values, outcome, on_failure, lambda _: what, in_time=True)[()]


def _require_one_at_a_time(dynamics: Dynamics) -> None:
    """No two hops over one bond may be possible in the same step."""
    hops = [
        (rule, {x - bond: state for (x, _), state in rule.pattern}, (group, bond - rule.span[0]))
        for rule, group in zip(dynamics.rules, dynamics.alternatives, strict=True)
        for bond in forward_bonds(rule)
    ]
    for (first, needs, one), (second, others, other) in itertools.combinations(hops, 2):
        if one != other and all(needs.get(x, state) == state for x, state in others.items()):
            raise InputError(
                f"rules {first.text!r} and {second.text!r} can both move a particle over one bond "
                "in the same step, so there is no time headway between them"
            )
