"""The weights of a window's states, and the probabilities of patterns, from a 2D table."""

import functools
import itertools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.closures.plane.windows import MAX_LISTED, Window
from klsmft.errors import TooLargeError
from klsmft.hierarchy.cluster import Cluster, Shape, numbering, word_number
from klsmft.memory import format_bytes
from klsmft.models.patterns import Pattern, at_origin, sites_of
from klsmft.numerics.core.logspace import log_sum
from klsmft.numerics.core.table import log_marginals
from klsmft.numerics.plane.sums import Contraction, Scope, Sum, cheapest, count_products

MAX_PRODUCTS = 10_000_000
"""In one evaluation of the equations, or of a probability."""

BYTES_PER_PRODUCT = 300

_NOISE = 1e-11


class Regions:
    """The log probabilities of the regions that some windows are made of, and their factors."""

    def __init__(self, cluster: Cluster, states: int, windows: Sequence[Window]) -> None:
        self.cluster, self.states, self.windows = cluster, states, windows
        used = (region for w in windows for factor in w.factors for region, _ in factor)
        self.shapes = list(dict.fromkeys(map(shape_of, used)))
        sizes = [states ** len(shape) for shape in self.shapes]
        self.starts = dict(zip(self.shapes, itertools.accumulate([0, *sizes]), strict=False))
        self.size = sum(sizes)

    def logs(self, log_table: Array, noisy: bool = False) -> Array:
        """Every state of each of `shapes` in turn.

        In a ``noisy`` table, as from time evolution, zeros are tiny numbers. Kikuchi's product can
        have more of them below the line than above, so there no overlap may be rarer than `_NOISE`.
        """
        logs = log_marginals(self.cluster, self.states, self.shapes, log_table)
        if not noisy or all(window.normalised for window in self.windows):
            return logs
        sizes = np.array([self.states ** len(shape) for shape in self.shapes])
        overlap = np.repeat(sizes < sizes.max(), sizes)
        return jnp.where(overlap & (logs < np.log(_NOISE)), np.log(_NOISE), logs)

    def places(self, region: Shape, among: Shape) -> np.ndarray:
        """For each state of ``among``, where `logs` has the region's."""
        return self.starts[shape_of(region)] + numbering(region, among, self.states)

    def powers(self, window: Window) -> np.ndarray:
        """The matrix that maps `logs` to log W(s), for all states s of a small window."""
        sites = window.sites
        matrix = np.zeros((self.states ** len(sites), self.size))
        for region, power in itertools.chain(*window.factors):
            matrix[np.arange(len(matrix)), self.places(region, sites)] += power
        return matrix

    def factors(self, log_table: Array, noisy: bool = False) -> Array:
        """The value of each factor of each window in turn, for every state of its sites."""
        factors = [factor for window in self.windows for factor in window.factors]
        most, places, powers = max(map(len, factors)), [], []
        for factor in factors:
            sites = factor[0][0]
            padded = [*factor, *[(sites, 0)] * (most - len(factor))]
            places.append(np.stack([self.places(region, sites) for region, _ in padded]))
            powers.append(np.broadcast_to([[float(p)] for _, p in padded], places[-1].shape))
        return jnp.exp((self.logs(log_table, noisy)[np.hstack(places)] * np.hstack(powers)).sum(0))

    def scopes(self, window: Window, start: int = 0) -> list[Scope]:
        """The window's factors, if their values are listed from ``start`` onwards."""
        sites = [factor[0][0] for factor in window.factors]
        starts = itertools.accumulate([start, *(self.states ** len(each) for each in sites)])
        return list(map(Scope, sites, starts))


def window_probabilities(
    regions: Regions, patterns: Sequence[Pattern], log_table: Array, noisy: bool
) -> Array:
    """The probabilities of patterns that lie in the one window of ``regions``."""
    (window,), states = regions.windows, regions.states
    sites = window.sites
    if states ** len(sites) <= MAX_LISTED:
        weights = jnp.dot(regions.powers(window), regions.logs(log_table, noisy))
        shown = functools.cache(lambda named: numbering(named, sites, states))
        matches = np.array([shown(sites_of(p)) == word_number(p, states) for p in patterns], float)
        return jnp.dot(matches, jnp.exp(weights - (0 if window.normalised else log_sum(weights))))
    sums = [cheapest(regions.scopes(window), pattern) for pattern in [*patterns, ()]]
    check_work(sums, states, "this probability")
    totals = Contraction(sums, states)(regions.factors(log_table, noisy))
    return totals[:-1] / totals[-1]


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


def shape_of(sites: Shape) -> Shape:
    """The sites, moved to the origin."""
    return sites_of(at_origin((site, 0) for site in sites))
