"""The search for the likeliest values: `joint_newton` in growing clusters, and then a descent."""

import functools
import math
from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple

import numpy as np

from klsmft.errors import ConvergenceError
from klsmft.studies.fit.descent import Minimum, SearchSpace, converge, minimise
from klsmft.studies.fit.profile.data import Measured
from klsmft.studies.fit.profile.newton import LEAST_CHI_SQUARED_GAIN, as_measured, joint_newton
from klsmft.studies.fit.profile.problem import MeasuredChain, Misfit, Prior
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
    """The likeliest coordinates, and the steady states there."""
    levels = [dict(layouts)]
    while any(tables.smaller() for tables in levels[0].values()):
        levels.insert(0, {gene: tables.smaller() or tables for gene, tables in levels[0].items()})
    x, prior, smaller, converged = unknowns.guess, Prior(unknowns), None, False
    chains = [
        MeasuredChain(gene, data[gene], unknowns, tables, as_measured(tables, data[gene]))
        for gene, tables in levels[0].items()
    ]
    for done, level in enumerate(levels):
        if done:
            smaller = (max(chain.tables.n for chain in chains), x) if converged else None
            chains = [_enlarged(chain, unknowns, level[chain.gene]) for chain in chains]
        # With internal states the densities say too little of the tables to start from.
        plain = all(chain.tables.dynamics.states == 2 for chain in chains)
        if plain and all(
            has_one_root(chain.equations.tables, chain.rates(x)[0]) for chain in chains
        ):
            x, converged = joint_newton(chains, unknowns, prior, x, near=converged)
        progress(0.8 * (done + 1) / len(levels))
    starts = [x] if converged or smaller is None else [x, smaller[1]]
    x, responses = _descended(chains, unknowns, prior, starts)
    return BestFit(x, chains, responses, smaller)


def _enlarged(chain: MeasuredChain, unknowns: Unknowns, tables: Tables) -> MeasuredChain:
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
        return minimise(linearise, x, space, steps, tolerance=LEAST_CHI_SQUARED_GAIN / len(misfit))

    starts = [x for x in starts if steady(*x)] or [x for x in [unknowns.guess] if steady(*x)]
    if not starts:
        raise ConvergenceError("the theory could not be solved for these rates: give first guesses")
    start = min(starts, key=lambda x: float(np.sum(linearise(x)[0] ** 2)))
    misfit, jacobian = linearise(start)
    # A Gauss-Newton step would gain |Qᵀr|², where J = QR.
    gain = np.sum((misfit @ np.linalg.qr(jacobian[:, unknowns.moving])[0]) ** 2)
    best = Minimum(start, float(misfit @ misfit), gain < 10 * LEAST_CHI_SQUARED_GAIN)
    x = converge(descend, best, len(misfit)).x
    return x, steady(*x) or []
