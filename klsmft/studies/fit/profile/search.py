"""The search for the likeliest values: `joint_newton` in growing clusters, and then a descent."""

import contextlib
import functools
import math
from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple

import numpy as np

from klsmft.errors import ConvergenceError, InputError, PhysicsWarning, warn
from klsmft.studies.fit.descent import Minimum, SearchSpace, converge, minimise
from klsmft.studies.fit.profile.conflicts import without_impossible
from klsmft.studies.fit.profile.data import Measured
from klsmft.studies.fit.profile.newton import (
    LEAST_CHI_SQUARED_GAIN,
    drop_unexplained,
    dropped_a_peak,
    guess_shared_rates,
    joint_newton,
    stationary,
)
from klsmft.studies.fit.profile.prior import Prior
from klsmft.studies.fit.profile.problem import MeasuredChain, Misfit
from klsmft.studies.fit.profile.unknowns import Unknowns
from klsmft.theory.sparse.density import Response
from klsmft.theory.sparse.tables import Tables
from klsmft.theory.sparse.uniqueness import has_one_root


class BestFit(NamedTuple):
    """The end of the search."""

    x: np.ndarray
    chains: list[MeasuredChain]
    responses: list[Response]
    smaller: tuple[int, np.ndarray] | None
    """The cluster before the last, and the coordinates that it led to."""


def search(
    unknowns: Unknowns,
    data: Mapping[Hashable, Measured],
    layouts: Mapping[Hashable, Tables],
    progress: Callable[[float], None],
) -> BestFit:
    """The likeliest coordinates, and the steady states there.

    Newton's method runs in each cluster from the smallest up, starting from the result of the one
    before. If it fails, or the true steady states do not confirm its result, a slower descent on
    steady states takes over. ``layouts`` has each chain's tables in the largest cluster.
    """
    levels = [dict(layouts)]
    while any(tables.smaller() for tables in levels[0].values()):
        levels.insert(0, {gene: tables.smaller() or tables for gene, tables in levels[0].items()})
    x, prior, smaller, converged = unknowns.guess, Prior(unknowns), None, False
    chains = [
        MeasuredChain(gene, data[gene], unknowns, tables) for gene, tables in levels[0].items()
    ]
    for done, level in enumerate(levels):
        if done:
            smaller = (max(chain.tables.n for chain in chains), x) if converged else None
            chains = [_enlarged(chain, unknowns, level[chain.gene]) for chain in chains]
        # With internal states, the densities alone are too poor a start for the probabilities.
        two_states = all(chain.tables.dynamics.states == 2 for chain in chains)
        if two_states and all(has_one_root(c.equations.tables, c.rates(x)[0]) for c in chains):
            x = x if done else guess_shared_rates(chains, unknowns, x)
            final, share = level is levels[-1], 0.9 / 3 ** (len(levels) - 1 - done)
            report = functools.partial(_report_between, progress, share / 3, share)
            x, converged = joint_newton(chains, unknowns, prior, x, converged, final, report)
            if not (done or converged) and (opened := _without_full_widths(chains)):
                return search(unknowns, opened, layouts, progress)
    if not converged and dropped_a_peak(data.values(), chains):
        return search(unknowns, {chain.gene: chain.data for chain in chains}, layouts, progress)
    found = _confirmed(chains, unknowns, x) if converged else None
    starts = [x] if converged else [x, (smaller or (0, x))[1], unknowns.guess]
    x, responses = found or _descended(chains, unknowns, prior, starts)
    while drop_unexplained(chains):
        x, responses = _descended(chains, unknowns, prior, [x])
    for chain, response in zip(chains, responses, strict=True):
        chain.data = chain.data.scaled_to(response.density)
    return BestFit(x, chains, responses, smaller)


def _without_full_widths(chains: list[MeasuredChain]) -> dict[Hashable, Measured] | None:
    """The data without the highest sites of nearly full widths, or None if that changes nothing.

    With few reads, a width may be too full by less than its error, and still stop the flux. A chain
    that would lose 5% of its sites or more is taken to be jammed, and is left as it is.
    """
    found = {chain.gene: chain.data for chain in chains}
    for chain in (chain for chain in chains if chain.by_site):
        with contextlib.suppress(InputError):
            data = without_impossible(chain.data, chain.tables.dynamics.width, strictly=True)
            if (chain.data.seen & ~data.seen).mean() < 0.05:
                found[chain.gene] = data
    return found if any(found[chain.gene] is not chain.data for chain in chains) else None


def _report_between(
    progress: Callable[[float], None], first: float, last: float, done: float
) -> None:
    progress(first + done * (last - first))


def _confirmed(
    chains: list[MeasuredChain], unknowns: Unknowns, x: np.ndarray
) -> tuple[np.ndarray, list[Response]] | None:
    """x and its steady states; None if they fit worse than the profiles of Newton's method."""
    reached = [chain.rows(chain.equations.density @ chain.state).values for chain in chains]
    try:
        x, responses = stationary(chains, unknowns, x), []
    except (InputError, RuntimeError):  # a rate out of its range, or a singular matrix
        return None
    for chain, misfit in zip(chains, reached, strict=True):
        if not (response := chain.steady(x, banded=True)):
            return None
        loss = np.sum(chain.rows(response.density).values ** 2) - misfit @ misfit
        if loss > max(1, np.mean(misfit**2)):
            return None
        chain.state = response.unknowns
        responses.append(response)
    return x, responses


def _enlarged(chain: MeasuredChain, unknowns: Unknowns, tables: Tables) -> MeasuredChain:
    """The chain in a larger cluster, starting from the closure of its present state."""
    state = tables.extended(chain.tables, chain.equations.on_sites(chain.state))
    return MeasuredChain(chain.gene, chain.data, unknowns, tables, np.maximum(state, 1e-250))


def _descended(
    chains: list[MeasuredChain], unknowns: Unknowns, prior: Prior, starts: list[np.ndarray]
) -> tuple[np.ndarray, list[Response]]:
    """Least squares on true steady states, from the best of the starts."""

    @functools.lru_cache(maxsize=2)
    def steady(*x: float) -> list[Response] | None:
        found = [chain.steady(np.array(x)) for chain in chains]
        return [each for each in found if each] if all(found) else None

    def linearise(x: np.ndarray) -> Misfit:
        if (responses := steady(*x)) is None:
            return misfit * math.nan, jacobian
        for chain, response in zip(chains, responses, strict=True):
            chain.state = response.unknowns
        return prior.added_to([c.misfit(r) for c, r in zip(chains, responses, strict=True)], x)

    def descend(x: np.ndarray, steps: int) -> Minimum:
        space = SearchSpace(unknowns.low, unknowns.high, np.ones(len(x)), unknowns.moving)
        tolerance = LEAST_CHI_SQUARED_GAIN / len(misfit)
        reached.append(minimise(linearise, x, space, steps, tolerance=tolerance))
        return reached[-1]

    starts = [x for x in starts if steady(*x)] or [x for x in [unknowns.guess] if steady(*x)]
    if not starts:
        raise ConvergenceError("the theory could not be solved for these rates: give first guesses")
    start = min(starts, key=lambda x: float(np.sum(linearise(x)[0] ** 2)))
    misfit, jacobian = linearise(start)
    # A Gauss-Newton step would gain |Qᵀr|², where J = QR.
    gain = np.sum((misfit @ np.linalg.qr(jacobian[:, unknowns.moving])[0]) ** 2)
    reached = [Minimum(start, float(misfit @ misfit), gain < 10 * LEAST_CHI_SQUARED_GAIN)]
    try:
        converge(descend, reached[0], len(misfit))
    except ConvergenceError as error:
        warn(f"{error}. These are the best values that were reached", PhysicsWarning)
    linearise(reached[-1].x)  # so that the chains hold these states
    return reached[-1].x, steady(*reached[-1].x) or []
