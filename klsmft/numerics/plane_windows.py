"""The weights of a window's states, and the probabilities of patterns, from a 2D table."""

import functools
import itertools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.closures.plane import MAX_LISTED, Window, sites_of
from klsmft.errors import TooLargeError
from klsmft.hierarchy.cluster import Cluster, Shape
from klsmft.hierarchy.events import word_number
from klsmft.memory import format_bytes
from klsmft.models.patterns import Pattern, at_origin
from klsmft.numerics.logspace import NEVER, log_sum
from klsmft.numerics.plane_sums import Contraction, Scope, Sum, cheapest, count_products, numbering
from klsmft.numerics.relaxation import safe_log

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

    def logs(self, log_table: Array, noisy: Array | bool = False) -> Array:
        """Every state of each of `shapes` in turn.

        In a ``noisy`` table, as from time evolution, zeros are tiny numbers. Kikuchi's product can
        have more of them below the line than above, so there no overlap may be rarer than `_NOISE`.
        """
        places = [entries(self.cluster, self.states, shape) for shape in self.shapes]
        widest = max(each.shape[1] for each in places)
        padded = [np.pad(p, ((0, 0), (0, widest - p.shape[1])), constant_values=-1) for p in places]
        logs = log_sum(jnp.append(log_table, NEVER)[np.vstack(padded) % (len(log_table) + 1)])
        if noisy is False or all(window.normalised for window in self.windows):
            return logs
        largest = max(map(len, places))
        overlap = np.concatenate([np.full(len(each), len(each) < largest) for each in places])
        return jnp.where(noisy & overlap & (logs < np.log(_NOISE)), np.log(_NOISE), logs)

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

    def factors(self, log_table: Array, noisy: Array | bool = False) -> Array:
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


def chances(
    cluster: Cluster, states: int, window: Window, patterns: Sequence[Pattern], log_table: Array
) -> Array:
    """The probabilities of patterns that lie in one window."""
    regions, sites = Regions(cluster, states, [window]), window.sites
    noisy = (abs(log_table - safe_log(jnp.zeros(()))) < 1e-9).any()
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


def entries(cluster: Cluster, states: int, sites: Shape, shape: Shape | None = None) -> np.ndarray:
    """``[state of the sites, :]``: the entries of the table that show it, in one of its shapes."""
    shape = shape or next(each for each in cluster.shapes if set(sites) <= set(each))
    rest = [site for site in shape if site not in sites]
    start = cluster.shapes.index(shape) * states**cluster.sites
    return start + numbering(shape, [*sites, *rest], states).reshape(states ** len(sites), -1)


def shape_of(sites: Shape) -> Shape:
    """The sites, moved to the origin."""
    return sites_of(at_origin((site, 0) for site in sites))
