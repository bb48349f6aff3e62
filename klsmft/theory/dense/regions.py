"""The weights of a window's states, and the probabilities of patterns, from the cluster's table."""

import functools
import itertools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.closures.regions import Window
from klsmft.errors import TooLargeError
from klsmft.lattices.cluster import Cluster, numbering, word_number
from klsmft.lattices.patterns import Pattern, Shape, sites_of
from klsmft.memory import format_bytes
from klsmft.models.counts import condition_of
from klsmft.solvers.logspace import DEEP, NEVER, is_never, log_sum, log_sums
from klsmft.theory.dense.contraction import Contraction, Scope, Sum, cheapest, count_products
from klsmft.theory.dense.form import log_marginals

MAX_PRODUCTS = 10_000_000
"""The most multiplications in one evaluation of the equations, or of a probability."""

BYTES_PER_PRODUCT = 300


class Regions:
    """The log probabilities of the regions that some windows are made of, and their factors."""

    def __init__(self, cluster: Cluster, states: int, windows: Sequence[Window]) -> None:
        self.cluster, self.states, self.windows = cluster, states, windows
        used = (region for w in windows for factor in w.factors for region, _ in factor)
        self.shapes = list(dict.fromkeys(map(cluster.lattice.at_origin, used)))
        sizes = [states ** len(shape) for shape in self.shapes]
        self.starts = dict(zip(self.shapes, itertools.accumulate([0, *sizes]), strict=False))
        self.size = sum(sizes)

    def logs(self, log_table: Array) -> Array:
        """log P of every state of each of `shapes` in turn."""
        return log_marginals(self.cluster, self.states, self.shapes, log_table)

    def places(self, region: Shape, among: Shape) -> np.ndarray:
        """For each state of the sites ``among``, the index in `logs` of the region's state."""
        return self.starts[self.cluster.lattice.at_origin(region)] + numbering(
            region, among, self.states
        )

    def factors(self, log_table: Array, followed: bool = False) -> Array:
        """The log of each factor of each window in turn, for every state of its sites.

        A factor is P(cluster) / P(first overlap), a conditional probability, times a *boost* from
        any further overlaps. In a table that was ``followed`` in time, a probability near `DEEP` is
        only roughly known. Its boost, which could be immense, is then limited.
        """
        places, powers = [], []
        factors = [factor for window in self.windows for factor in window.factors]
        longest = max(3, *map(len, factors))
        for factor in factors:
            sites = factor[0][0]
            padded = [*factor, *[(sites, 0)] * (longest - len(factor))]
            places.append(np.stack([self.places(region, sites) for region, _ in padded]))
            powers.append(np.broadcast_to([[float(p)] for _, p in padded], places[-1].shape))
        own, first, *others = self.logs(log_table)[np.hstack(places)] * np.hstack(powers)
        boost = functools.reduce(jnp.add, others)
        if followed:
            boost = jnp.minimum(boost, jnp.maximum(own - DEEP, 0))
        return jnp.where(is_never(own), NEVER, own + first + boost)

    def members(self, window: Window) -> np.ndarray:
        """``[factor, state of a small window]``: which of `factors` make up log W(s)."""
        scopes = self.scopes(window, self.offset_of(window))
        return np.stack([s.start + numbering(s.sites, window.sites, self.states) for s in scopes])

    def offset_of(self, window: Window) -> int:
        """The index in `factors` at which this window's part begins."""
        earlier = self.windows[: self.windows.index(window)]
        return sum(self.states ** len(f[0][0]) for w in earlier for f in w.factors)

    def scopes(self, window: Window, start: int = 0) -> list[Scope]:
        """The window's factors, if their values are listed from ``start`` onwards."""
        sites = window.clusters
        starts = itertools.accumulate([start, *(self.states ** len(each) for each in sites)])
        return list(map(Scope, sites, starts))


def listed_probabilities(
    regions: Regions, patterns: Sequence[Pattern], log_table: Array, followed: bool
) -> Array:
    """The probabilities of patterns that lie in the one small window of ``regions``."""
    (window,), states = regions.windows, regions.states
    weights = regions.factors(log_table, followed)[regions.members(window)].sum(0)
    shown = functools.cache(lambda named: numbering(named, window.sites, states))
    rows = (np.flatnonzero(shown(sites_of(p)) == word_number(p, states)) for p in patterns)
    logs = log_sums([dict.fromkeys(row.tolist(), 1) for row in rows])(weights)
    return jnp.exp(logs - (0 if window.normalised else log_sum(weights)))


def contracted_probabilities(
    regions: Regions, placed: Sequence[tuple[Window, Pattern]], log_table: Array, followed: bool
) -> Array:
    """The probabilities of patterns in any windows of ``regions``, all in one contraction.

    Each sum ends in a factor of ones, on the pattern's sites and any score. The products that
    contain one of those ones add up to the weight of that state and score.
    """
    states, factors = regions.states, regions.factors(log_table, followed)
    scopes = {
        window: regions.scopes(window, regions.offset_of(window)) for window in regions.windows
    }
    sums, ones, end = dict[object, Sum](), [], len(factors)
    for window, pattern in placed:
        condition = condition_of(pattern)
        if (key := (window, tuple(pattern), condition and condition.score)) not in sums:
            last = Scope(sites_of(pattern) if condition else (), end, condition and condition.score)
            own = cheapest(scopes[window], tuple(pattern), last if condition else None)
            sums[key] = own if condition else own._replace(scopes=(*own.scopes, last))
            end += last.size(states)
        ones.append(sums[key].scopes[-1].places(pattern if condition else (), states))
    everything = [*map(cheapest, scopes.values()), *sums.values()]
    check_work(everything, states, "this probability")
    totals, shares = Contraction(everything, states).in_logs(
        jnp.pad(factors, (0, end - len(factors)))
    )
    found = log_sums([dict.fromkeys(row.tolist(), 1) for row in ones])(shares)
    return jnp.exp(found - totals[np.array([regions.windows.index(w) for w, _ in placed])])


def check_work(sums: Sequence[Sum], states: int, what: str) -> int:
    """The number of products in the sums, if it is within the limit."""
    count = sum(count_products(each, states) for each in sums)
    if count > MAX_PRODUCTS:
        size = min(count, 10**300)
        raise TooLargeError(
            f"{what} takes {size:.2g} products, or about {format_bytes(BYTES_PER_PRODUCT * size)}, "
            f"and the limit is {MAX_PRODUCTS:.0g} products: take a smaller cluster or pattern"
        )
    return count
